"""What makes a run a fit: the cost of residuals, the error bars and the report."""
