"""Inequalities on the indirect route."""
