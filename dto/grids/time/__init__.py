"""Schemes in time, and piecewise polynomials."""
