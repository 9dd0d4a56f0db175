"""Several starts against global solvers, on problems with many minima."""
