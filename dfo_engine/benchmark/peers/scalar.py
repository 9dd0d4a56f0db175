"""Adapters for the minimisers that users already have.

Each keeps its library's defaults, but for its settings and for tolerances, which are tight enough
not to end a run that still makes progress.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.optimize

from dfo_engine._extras import require
from dfo_engine._types import Vector
from dfo_engine.benchmark.objective import merit
from dfo_engine.benchmark.peers.view import RELATIVE_STEP, TIGHT, View, sizes

FINAL_RADIUS = 1e-8  # a hundredth of COBYQA's default; its steps are too slow to go on for ever
CMA_SPREAD = 0.3  # of each variable's size; pycma advises a quarter to a third of the range


class _Patched:
    """Replace failed values, one of which would end a solver that differences or interpolates.

    An overflow becomes the worst value so far. NaN becomes the best, which disturbs a model least,
    or with `repel` the worst, which keeps the solver out of a region that fails.
    """

    def __init__(self, view: View, repel: bool) -> None:
        self._view, self._repel = view, repel
        self._best = self._worst = math.nan

    def __call__(self, z: Vector) -> float:
        value = merit(self._view(z))
        if not math.isfinite(value):
            return self._best if math.isnan(value) and not self._repel else self._worst
        self._best, self._worst = min(value, self._best), max(value, self._worst)
        return value


def _rank_last(view: View, z: Vector) -> float:
    """Make a failure the worst of all values, for a solver that only compares them."""
    value = merit(view(z))
    return value if math.isfinite(value) else math.inf


def _with_gradient(
    view: View, step: float, central: bool, repel: bool, one_round: bool = False
) -> Callable[[Vector], tuple[float, Vector]]:
    """Return f with its differences. The stencil is a batch, as with SciPy's `workers` option."""
    patched = _Patched(view, repel)

    def value_and_gradient(z: Vector) -> tuple[float, Vector]:
        steps = step * np.maximum(1, abs(z))
        if central:
            return patched(z), view.central_differences(patched, z, steps)
        return view.differences(patched, z, steps, None if one_round else patched(z))

    return value_and_gradient


def _lbfgsb(view: View, max_evals: int, fun: Callable[[Vector], tuple[float, Vector]]) -> None:
    options = {"ftol": 0, "gtol": 0, "maxfun": max_evals, "maxiter": max_evals}
    scipy.optimize.minimize(
        fun, view.start, method="L-BFGS-B", jac=True, bounds=view.bounds, options=options
    )


def lbfgsb(
    view: View,
    max_evals: int,
    *,
    step: float = RELATIVE_STEP,
    central: bool = False,
    repel: bool = False,
) -> None:
    """SciPy's L-BFGS-B: f(x) is one round, and the stencil follows it."""
    _lbfgsb(view, max_evals, _with_gradient(view, step, central, repel))


def lbfgsb_one_round(
    view: View, max_evals: int, *, step: float = RELATIVE_STEP, repel: bool = False
) -> None:
    """L-BFGS-B with each point and its stencil in one batch, as optimparallel runs it."""
    _lbfgsb(view, max_evals, _with_gradient(view, step, False, repel, one_round=True))


def bfgs(
    view: View,
    max_evals: int,
    *,
    step: float = RELATIVE_STEP,
    central: bool = False,
    repel: bool = False,
) -> None:
    """SciPy's BFGS."""
    fun, options = _with_gradient(view, step, central, repel), {"gtol": 0, "maxiter": max_evals}
    scipy.optimize.minimize(fun, view.start, method="BFGS", jac=True, options=options)


def cobyqa(view: View, max_evals: int, *, radius: float = 1.0, repel: bool = False) -> None:
    """SciPy's COBYQA."""
    options = {"initial_tr_radius": radius, "final_tr_radius": FINAL_RADIUS}
    options |= {"maxfev": max_evals, "maxiter": 100 * max_evals}
    scipy.optimize.minimize(
        _Patched(view, repel), view.start, method="COBYQA", bounds=view.bounds, options=options
    )


def nelder_mead(view: View, max_evals: int, *, radius: float | None = None) -> None:
    """SciPy's Nelder-Mead, with the coefficients that it offers for higher dimensions."""
    z = view.start
    options: dict[str, object] = {"xatol": 0, "fatol": 0, "maxfev": max_evals}
    options["adaptive"] = len(z) > 2
    if radius is not None:
        options["initial_simplex"] = np.vstack([z, view.stencil(z, radius * sizes(z))])
    scipy.optimize.minimize(
        lambda z: _rank_last(view, z), z, method="Nelder-Mead", bounds=view.bounds, options=options
    )


def _at_least_two(view: View) -> list[Vector]:
    """Return the start and the bounds, with an idle second variable if there is only one."""
    return [np.resize(z, max(len(z), 2)) for z in (view.start, view.lower, view.upper)]


def run_nlopt(optimizer: Any, fun: Callable[[Vector], float], box: list[Vector]) -> None:
    """Minimise `fun` with an optimizer of NLopt; `box` holds the start and the two bounds."""
    nlopt, (start, lower, upper) = require("nlopt", "bench"), box
    raised: list[BaseException] = []

    def objective(z: Vector, _: Vector) -> float:
        try:
            return fun(z)
        except BaseException as exception:  # NLopt garbles those that pass through it
            raised.append(exception)
            optimizer.force_stop()
            return math.inf

    optimizer.set_lower_bounds(lower)
    optimizer.set_upper_bounds(upper)
    optimizer.set_min_objective(objective)
    with suppress(nlopt.RoundoffLimited, nlopt.ForcedStop):  # both are ordinary endings
        optimizer.optimize(start)
    if raised:
        raise raised[0]


def _nlopt(algorithm: str, view: View, max_evals: int, radius: float | None, repel: bool) -> None:
    nlopt, patched = require("nlopt", "bench"), _Patched(view, repel)
    start, lower, upper = box = _at_least_two(view)
    optimizer = nlopt.opt(getattr(nlopt, algorithm), len(start))
    optimizer.set_xtol_rel(TIGHT)
    optimizer.set_maxeval(max_evals)
    if radius is not None:  # BOBYQA refuses a step that does not fit twice into the box
        optimizer.set_initial_step(np.minimum(radius, (upper - lower) / 4))
    run_nlopt(optimizer, lambda z: patched(z[: len(view.start)]), box)


def newuoa(view: View, max_evals: int, *, radius: float | None = None, repel: bool = False) -> None:
    """NLopt's NEWUOA."""
    _nlopt("LN_NEWUOA", view, max_evals, radius, repel)


def bobyqa(view: View, max_evals: int, *, radius: float | None = None, repel: bool = False) -> None:
    """NLopt's BOBYQA, whose default first steps put it in units of the start."""
    _nlopt("LN_BOBYQA", view, max_evals, radius, repel)


def cma_es(view: View, max_evals: int, *, radius: float = CMA_SPREAD) -> None:
    """pycma's CMA-ES in units of the start, with a population that fills the workers."""
    cma = require("cma", "bench")
    start, lower, upper = _at_least_two(view)
    generator = np.random.default_rng(0)
    usual_population, workers = 4 + int(3 * math.log(len(start))), view.fun.workers
    options = {
        "CMA_stds": np.minimum(sizes(start), upper - lower),
        "popsize": workers * math.ceil(usual_population / workers),
        "randn": lambda *shape: generator.standard_normal(shape),
        "seed": math.nan,  # leaves numpy's global generator alone
        "verbose": -9,
        **dict.fromkeys(("tolfun", "tolfunhist", "tolx", "tolstagnation"), 0),
        **dict.fromkeys(("maxiter", "tolfacupx", "tolflatfitness"), math.inf),
    }
    if view.bounded:
        options["bounds"] = [list(lower), list(upper)]
    strategy = cma.CMAEvolutionStrategy(start, radius, options)
    while not strategy.stop():
        points = strategy.ask()
        values = view.fun.map(lambda z: _rank_last(view, z[: len(view.start)]), points)
        strategy.tell(points, values)
