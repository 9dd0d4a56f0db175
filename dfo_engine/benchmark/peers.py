"""Adapters for the solvers that users already have.

Each keeps its library's defaults, but for tolerances, which are tight enough that the budget ends
the run, and the settings explained below. None is told which variant it faces.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
from numpy.lib import NumpyVersion
from scipy.optimize import Bounds

from dfo_engine._extras import require
from dfo_engine._types import Matrix, Vector
from dfo_engine.benchmark.objective import CountedObjective
from dfo_engine.benchmark.run import Solver

RELATIVE_STEP = math.sqrt(np.finfo(float).eps)  # the step of SciPy's jac="2-point"
TIGHT = 1e-14  # for the tolerances that cannot be zero
CMA_SPREAD = 0.3  # of each variable's size; pycma advises a quarter to a third of the range


class _Patched:
    """Replace failed values, one of which would end a solver that differences or interpolates.

    NaN becomes the best value so far, which disturbs a gradient or a model least, and an overflow
    becomes the worst.
    """

    def __init__(self, fun: CountedObjective) -> None:
        self._fun = fun
        self._best = self._worst = math.nan

    def __call__(self, x: Vector) -> float:
        value = self._fun(x)
        if not math.isfinite(value):
            return self._best if math.isnan(value) else self._worst
        self._best, self._worst = min(value, self._best), max(value, self._worst)
        return value


def _rank_last(value: float) -> float:
    """Make a failure the worst of all values, for a solver that only compares them."""
    return value if math.isfinite(value) else math.inf


def _lbfgsb(
    fun: Callable[..., Any],
    x0: Vector,
    max_evals: int,
    bounds: Bounds | None,
    jac: Any,
    **more: Any,
) -> None:
    options = {"ftol": 0, "gtol": 0, "maxfun": max_evals, "maxiter": max_evals, **more}
    scipy.optimize.minimize(fun, x0, method="L-BFGS-B", jac=jac, bounds=bounds, options=options)


def _stencil(x: Vector, bounds: Bounds | None) -> Matrix:
    """Return the points of SciPy's "2-point" rule, which step away from a bound."""
    step = RELATIVE_STEP * np.where(x >= 0, 1, -1) * np.maximum(1, abs(x))
    if bounds is not None:
        step = np.where((x + step < bounds.lb) | (x + step > bounds.ub), -step, step)
    return x + np.diag(step)


def lbfgsb(fun: CountedObjective, x0: Vector, max_evals: int, bounds: Bounds | None) -> None:
    """L-BFGS-B with SciPy's `workers` option: f(x) is one round, and the stencil follows it."""
    patched = _Patched(fun)
    if NumpyVersion(scipy.__version__) >= "1.16.0":
        _lbfgsb(patched, x0, max_evals, bounds, "2-point", workers=fun.map)
        return

    def value_then_gradient(x: Vector) -> tuple[float, Vector]:  # older SciPy lacks the option
        value, points = patched(x), _stencil(x, bounds)
        return value, (np.array(fun.map(patched, points)) - value) / (np.diag(points) - x)

    _lbfgsb(value_then_gradient, x0, max_evals, bounds, True)


def lbfgsb_one_round(
    fun: CountedObjective, x0: Vector, max_evals: int, bounds: Bounds | None
) -> None:
    """L-BFGS-B with each point and its stencil in one batch, as optimparallel runs it."""
    patched = _Patched(fun)

    def value_and_gradient(x: Vector) -> tuple[float, Vector]:
        points = _stencil(x, bounds)
        value, *others = fun.map(patched, [x, *points])
        return value, (np.array(others) - value) / (np.diag(points) - x)

    _lbfgsb(value_and_gradient, x0, max_evals, bounds, True)


def bfgs(fun: CountedObjective, x0: Vector, max_evals: int) -> None:
    """SciPy's BFGS."""
    options: dict[str, Any] = {"gtol": 0, "maxiter": max_evals}
    if NumpyVersion(scipy.__version__) >= "1.16.0":
        options["workers"] = fun.map
    scipy.optimize.minimize(_Patched(fun), x0, method="BFGS", jac="2-point", options=options)


def cobyqa(fun: CountedObjective, x0: Vector, max_evals: int, bounds: Bounds | None) -> None:
    """SciPy's COBYQA."""
    options = {"final_tr_radius": TIGHT, "maxfev": max_evals, "maxiter": 100 * max_evals}
    scipy.optimize.minimize(_Patched(fun), x0, method="COBYQA", bounds=bounds, options=options)


def nelder_mead(fun: CountedObjective, x0: Vector, max_evals: int, bounds: Bounds | None) -> None:
    """SciPy's Nelder-Mead, with the coefficients that it offers for higher dimensions."""
    options = {"xatol": 0, "fatol": 0, "maxfev": max_evals, "adaptive": len(x0) > 2}
    scipy.optimize.minimize(
        lambda x: _rank_last(fun(x)), x0, method="Nelder-Mead", bounds=bounds, options=options
    )


def _at_least_two(x0: Vector, bounds: Bounds | None) -> tuple[Vector, Vector, Vector]:
    """Return the start and the bounds, with an idle second variable if there is only one."""
    size = max(len(x0), 2)
    lower, upper = (-math.inf, math.inf) if bounds is None else (bounds.lb, bounds.ub)
    return np.resize(x0, size), np.resize(lower, size), np.resize(upper, size)


def _nlopt(
    algorithm: str, fun: CountedObjective, x0: Vector, max_evals: int, bounds: Bounds | None
) -> None:
    nlopt = require("nlopt", "bench")
    patched = _Patched(fun)
    start, lower, upper = _at_least_two(x0, bounds)
    optimizer = nlopt.opt(getattr(nlopt, algorithm), len(start))
    optimizer.set_lower_bounds(lower)
    optimizer.set_upper_bounds(upper)
    optimizer.set_xtol_rel(TIGHT)
    optimizer.set_maxeval(max_evals)
    raised: list[BaseException] = []

    def objective(x: Vector, _: Vector) -> float:
        try:
            # BOBYQA rescales its variables, and can land a rounding error outside the box.
            return patched(np.clip(x, lower, upper)[: len(x0)])
        except BaseException as exception:  # NLopt garbles those that pass through it
            raised.append(exception)
            optimizer.force_stop()
            return math.inf

    optimizer.set_min_objective(objective)
    with suppress(nlopt.RoundoffLimited, nlopt.ForcedStop):  # both are ordinary endings
        optimizer.optimize(start)
    if raised:
        raise raised[0]


def newuoa(fun: CountedObjective, x0: Vector, max_evals: int) -> None:
    """NLopt's NEWUOA."""
    _nlopt("LN_NEWUOA", fun, x0, max_evals, None)


def bobyqa(fun: CountedObjective, x0: Vector, max_evals: int, bounds: Bounds | None) -> None:
    """NLopt's BOBYQA, which works in units of the start."""
    _nlopt("LN_BOBYQA", fun, x0, max_evals, bounds)


def cma_es(fun: CountedObjective, x0: Vector, bounds: Bounds | None, workers: int) -> None:
    """pycma's CMA-ES in units of the start, with a population that fills the workers."""
    cma = require("cma", "bench")
    start, lower, upper = _at_least_two(x0, bounds)
    generator = np.random.default_rng(0)
    usual_population = 4 + int(3 * math.log(len(start)))
    options = {
        "CMA_stds": np.minimum(np.where(start == 0, 1, abs(start)), upper - lower),
        "popsize": workers * math.ceil(usual_population / workers),
        "randn": lambda *shape: generator.standard_normal(shape),
        "seed": math.nan,  # leaves numpy's global generator alone
        "verbose": -9,
        **dict.fromkeys(("tolfun", "tolfunhist", "tolx", "tolstagnation"), 0),
        **dict.fromkeys(("maxiter", "tolfacupx", "tolflatfitness"), math.inf),
    }
    if bounds is not None:
        options["bounds"] = [list(lower), list(upper)]
    strategy = cma.CMAEvolutionStrategy(start, CMA_SPREAD, options)
    while not strategy.stop():
        points = strategy.ask()
        values = fun.batch(point[: len(x0)] for point in points)
        strategy.tell(points, [_rank_last(value) for value in values])


#: Each peer with the library that it runs.
PEERS: dict[str, tuple[Solver, str]] = {
    "l-bfgs-b": (lbfgsb, "scipy"),
    "l-bfgs-b-one-round": (lbfgsb_one_round, "scipy"),
    "bfgs": (bfgs, "scipy"),
    "nelder-mead": (nelder_mead, "scipy"),
    "newuoa": (newuoa, "nlopt"),
    "bobyqa": (bobyqa, "nlopt"),
    "cma-es": (cma_es, "cma"),
    "cobyqa": (cobyqa, "scipy"),
}


def load_peer(name: str) -> Solver:
    """Return a peer that carries its library's version, which thus enters the store's keys."""
    adapter, library = PEERS[name]
    peer = partial(adapter)
    vars(peer)["version"] = require(library, "bench").__version__
    return peer
