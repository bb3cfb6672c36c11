"""What is decided before a solve: the starting grid, its size, and the method."""
