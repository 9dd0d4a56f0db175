"""The search under constraints, for one number and for fits."""
