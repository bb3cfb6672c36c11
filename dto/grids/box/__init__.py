"""Grids on a box, which act axis by axis."""
