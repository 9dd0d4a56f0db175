"""Problems with several minima: 22 functions and 10 fits."""

from dfo_engine.benchmark.multimodal import fits, functions

PROBLEMS = {each.name: each for each in (*functions.problems(), *fits.problems())}
