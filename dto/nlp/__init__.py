"""Any Pyomo model as vectorized functions, and optimizers for it. They know no PDE."""
