"""The search on widely spaced points, for scalar functions that differences cannot follow."""
