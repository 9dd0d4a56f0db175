"""The search space: names, bounds, logarithms, grids and constraints."""
