"""Flows and transport on a grid: the space of a pressure, the grids that are stable, and what a result may show."""
