"""Fields and solutions: data, and no solving."""
