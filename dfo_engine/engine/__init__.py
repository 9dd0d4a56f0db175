"""The machinery around a method: search space, budget, history, journal and result."""
