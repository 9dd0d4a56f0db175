"""What a run has found: its history, its totals, its result and its report."""
