"""Terms that lie off the grid's own points: at readings, on walls, on faces, and in a part's own coordinates."""
