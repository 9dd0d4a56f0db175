"""The trust-region subproblem: the best step on a model."""
