"""From a Pyomo model to vectorized functions with exact sparse derivatives."""
