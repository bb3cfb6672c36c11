"""Optimize, then discretize: the optimality system on a grid."""
