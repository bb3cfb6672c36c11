"""The error of an optimal cost: its size, and the elements in which it arises."""
