"""Measured data: files, tables and arrays become fields."""
