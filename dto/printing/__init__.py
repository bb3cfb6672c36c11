"""A statement and its optimality system as text and LaTeX."""
