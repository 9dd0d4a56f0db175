"""The trust-region search for fits and constraints. The rough search shares some of its parts."""
