"""Mesh files: a small reader for each format, which fills one `Contents`."""
