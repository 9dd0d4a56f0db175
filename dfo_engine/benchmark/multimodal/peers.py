"""The global solvers that users already have. Each goes on until the study stops it.

All of them search the logarithms where dfo_engine is told to. With "/cube" the box is also mapped
to the unit cube.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import count

import numpy as np
from scipy import optimize
from scipy.stats import qmc

from dfo_engine._extras import require
from dfo_engine._types import Vector
from dfo_engine.benchmark.multimodal.problem import Case
from dfo_engine.benchmark.objective import merit

# What a failed point is worth to solvers that cannot take NaN.
_FAILED = 1e10
# Beyond this many points times 3^n, shgo's triangulation takes minutes.
_TRIANGULATION = 2e5


class _View:
    """A case as one number, in the variables that suit a peer. A repeated point is free."""

    _origin: Vector | float
    _unit: Vector | float

    def __init__(self, case: Case, cube: bool) -> None:
        self._case, self.seed = case, case.seed
        self._known: dict[bytes, float] = {}
        points = np.array([case.x0, case.lower, case.upper])
        points[:, case.log] = np.log(points[:, case.log])
        self._origin, self._unit = (points[1], points[2] - points[1]) if cube else (0.0, 1.0)
        self.x0, self.lower, self.upper = (points - self._origin) / self._unit
        self.bounds = list(zip(self.lower, self.upper, strict=True))

    def __call__(self, z: Vector) -> float:
        case, x = self._case, self._origin + self._unit * np.asarray(z, dtype=float)
        if (key := x.tobytes()) not in self._known:
            x[case.log] = np.exp(x[case.log])
            value = merit(case.fun(np.clip(x, case.lower, case.upper)))
            self._known[key] = value if math.isfinite(value) else _FAILED
        return self._known[key]


def _lbfgsb(view: _View, screened: int = 1) -> None:
    """From x0, and then from each of a Sobol sequence, or from the best of each few."""
    sobol, x = qmc.Sobol(len(view.x0), seed=view.seed), view.x0
    while True:
        optimize.minimize(view, x, method="L-BFGS-B", bounds=view.bounds)
        x = min(qmc.scale(sobol.random(screened), view.lower, view.upper), key=view)


def _dual_annealing(view: _View) -> None:
    optimize.dual_annealing(view, view.bounds, x0=view.x0, seed=view.seed, maxiter=10**6)


def _shgo(view: _View) -> None:
    """On Sobol points, twice as many each time; those of the last time cost nothing."""
    for power in count(4):
        if 2**power * 3 ** len(view.x0) > _TRIANGULATION or power > 12:
            return
        optimize.shgo(view, view.bounds, n=2**power, sampling_method="sobol")


def _cma_es(view: _View) -> None:
    """IPOP: each restart is from a random point, with twice the population."""
    cma, random = require("cma", "bench"), np.random.RandomState(view.seed)
    starts = (view.x0 if k == 0 else random.rand(len(view.x0)) for k in count())
    options = {"bounds": [0, 1], "seed": view.seed + 1, "tolfun": 1e-6, "tolx": 1e-8}
    options |= {"verbose": -9, "verb_log": 0, "verb_disp": 0}
    cma.fmin2(view, lambda: next(starts), 0.25, options, restarts=20)


def _run(solver: Callable[[_View], None], cube: bool, case: Case) -> None:
    solver(_View(case, cube))


PEERS: dict[str, Callable[[Case], None]] = {
    "l-bfgs-b": partial(_run, _lbfgsb, False),
    "l-bfgs-b/cube": partial(_run, _lbfgsb, True),
    "l-bfgs-b/screened": partial(_run, partial(_lbfgsb, screened=16), False),
    "dual-annealing": partial(_run, _dual_annealing, False),
    "dual-annealing/cube": partial(_run, _dual_annealing, True),
    "shgo/cube": partial(_run, _shgo, True),
    "cma-es/cube": partial(_run, _cma_es, True),
}
