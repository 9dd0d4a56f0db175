"""One search: the generator of a method, as a run or a multistart drives it."""
