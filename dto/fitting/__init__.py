"""After a fit: standard errors, residuals, and the parts of a combined problem."""
