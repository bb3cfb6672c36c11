"""A simulation that chooses its own grid: how its error is measured, where it arises, and the loop."""
