"""The state equations marched through time, one element after another."""
