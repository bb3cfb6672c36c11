"""What both routes share on a grid: residuals, Jacobians, typical sizes and starting values."""
