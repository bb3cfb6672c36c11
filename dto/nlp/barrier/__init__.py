"""The barrier method."""
