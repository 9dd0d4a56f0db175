"""The public path of `History`."""

from dfo_engine.results.history import History

__all__ = ["History"]
