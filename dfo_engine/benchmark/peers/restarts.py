"""Adapters for global solvers, and for local ones that are started again and again.

Each goes on until it has met the target or spent the budget.
"""

import math
from collections.abc import Iterator
from itertools import count

import numpy as np
from scipy import optimize
from scipy.optimize import Bounds
from scipy.stats import qmc

from dfo_engine._extras import require
from dfo_engine._types import Vector
from dfo_engine.benchmark.objective import CountedObjective, merit
from dfo_engine.benchmark.peers import least_squares
from dfo_engine.benchmark.peers.view import CachedView

FAILED = 1e10  # what a failed point is worth to solvers that cannot take NaN
SCREENED = 16  # points of which the best is a start; they cost about as much as three gradients
TRIANGULATION = 2e5  # beyond this many points times 3^n, shgo's triangulation takes minutes


class BoxView(CachedView):
    """A view in the logarithms that dfo_engine is told of. With `cube`, the box is [0, 1]^n."""

    def __init__(
        self, fun: CountedObjective, x0: Vector, bounds: Bounds, *, cube: bool = False
    ) -> None:
        super().__init__(fun, x0, bounds)
        self.seed = fun.options["random_state"]
        self.change_variables(fun.options["log"])
        if cube:
            self.change_variables(fun.options["log"], self.lower, self.upper - self.lower)

    def value(self, z: Vector) -> float:
        """Return the problem as one finite number."""
        value = merit(self(np.asarray(z, dtype=float)))
        return value if math.isfinite(value) else FAILED

    def starts(self, screened: bool) -> Iterator[Vector]:
        """Yield x0, and then each point of a Sobol sequence, or the best of each few."""
        sobol = qmc.Sobol(len(self.start), seed=self.seed)
        yield self.start
        while True:
            points = qmc.scale(sobol.random(SCREENED if screened else 1), self.lower, self.upper)
            yield min(points, key=self.value)


def lbfgsb(view: BoxView, max_evals: int, *, screened: bool = False) -> None:
    """SciPy's L-BFGS-B from each start."""
    for z in view.starts(screened):
        optimize.minimize(view.value, z, method="L-BFGS-B", bounds=view.bounds)


def trf(view: BoxView, max_evals: int, *, screened: bool = False, tol: float = 1e-8) -> None:
    """SciPy's `least_squares` from each start; `tol` is its ``ftol``."""
    residuals = least_squares.Patched(view)
    for z in view.starts(screened):
        optimize.least_squares(residuals, z, bounds=view.bounds, ftol=tol)


def dfo_ls(view: BoxView, max_evals: int, *, screened: bool = False, final: float = 1e-8) -> None:
    """DFO-LS from each start, down to the radius `final`."""
    for z in view.starts(screened):
        if view.value(z) != FAILED:
            view.start = z
            least_squares.dfo_ls(view, max_evals, final=final)


def dual_annealing(view: BoxView, max_evals: int) -> None:
    """SciPy's dual annealing, with its local search."""
    optimize.dual_annealing(view.value, view.bounds, x0=view.start, seed=view.seed, maxiter=10**6)


def shgo(view: BoxView, max_evals: int) -> None:
    """SciPy's shgo on Sobol points, twice as many each time; those of the last time are free."""
    for power in range(4, 13):
        if 2**power * 3 ** len(view.start) <= TRIANGULATION:
            optimize.shgo(view.value, view.bounds, n=2**power, sampling_method="sobol")


def cma_es(view: BoxView, max_evals: int) -> None:
    """pycma's IPOP: each restart is from a random point, with twice the population."""
    cma, random = require("cma", "bench"), np.random.RandomState(view.seed)
    starts = (random.uniform(view.lower, view.upper) if k else view.start for k in count())
    options = {"bounds": [list(view.lower), list(view.upper)], "seed": view.seed + 1}
    options |= {"tolfun": 1e-6, "tolx": 1e-8, "verbose": -9, "verb_log": 0, "verb_disp": 0}
    spread = (view.upper - view.lower).min() / 4
    cma.fmin2(view.value, lambda: next(starts), spread, options, restarts=20)
