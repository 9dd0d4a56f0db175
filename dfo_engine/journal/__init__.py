"""A run's record on disk, and the problem that it belongs to."""
