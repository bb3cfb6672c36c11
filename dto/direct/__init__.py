"""Discretize, then optimize: a problem on a grid as a Pyomo model."""
