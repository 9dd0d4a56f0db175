"""The public path of `History`, under which the releases also pickled it and its entries."""

from dfo_engine.results.history import Entry as Entry
from dfo_engine.results.history import History as History
