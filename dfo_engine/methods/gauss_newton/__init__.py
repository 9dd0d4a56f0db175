"""The method for fits, a step a file."""
