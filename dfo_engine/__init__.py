"""Minimise expensive black-box functions without derivatives."""
