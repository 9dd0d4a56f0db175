"""A run: its budget, its journal and its end, driven by an evaluator or by ask and tell."""

from dfo_engine._moved import keep_former_modules

keep_former_modules(__name__)
