"""Columns of numbers from tables as people and programs write them, or the reason why not."""
