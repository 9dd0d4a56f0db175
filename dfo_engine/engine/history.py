"""The public path of `History`, under which the releases also pickled it and its entries."""

from dfo_engine.results.history import Entry, History

__all__ = ["Entry", "History"]
