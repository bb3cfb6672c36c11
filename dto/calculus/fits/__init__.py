"""Readings, and several experiments together, in normal form."""
