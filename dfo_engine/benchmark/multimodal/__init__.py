"""Problems with several minima: 22 functions and 10 fits.

Each is posed five times, with a random start and a box that is cut at random, and a function also
with a random origin. The target is the global minimum, to within 1e-4 of its size or of 1. Any
local minimum is a true success, so a success is checked by COBYQA with short steps. The peers go on
until they meet the target or the budget, and pay once for a distinct point.
"""

from dfo_engine.benchmark.multimodal import fits, functions

PROBLEMS = {each.name: each for each in (*functions.problems(), *fits.problems())}
