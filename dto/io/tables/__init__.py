"""Measured data: files, tables and arrays become fields and frames of channels."""
