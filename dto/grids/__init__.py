"""Discretizations in space and time. They know no problem."""
