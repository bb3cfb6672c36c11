"""A statement in normal form, and its optimality system."""
