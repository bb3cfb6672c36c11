"""Approximate inverses of the optimality system's Jacobian."""
