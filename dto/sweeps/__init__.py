"""One builder over many parameters, methods and grids."""
