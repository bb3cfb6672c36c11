"""How far a solution is from the continuous one, and grids that bring it closer."""
