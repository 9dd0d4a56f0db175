"""The constrained solvers that users already have, each paying once for a distinct point.

Their tolerances are tight enough not to end a run that still makes progress.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

from dfo_engine._extras import require
from dfo_engine._types import Matrix, Vector
from dfo_engine.benchmark.objective import BudgetSpent, CountedObjective
from dfo_engine.benchmark.peers import _defaults as setting_defaults
from dfo_engine.benchmark.peers import _settings as read_settings
from dfo_engine.benchmark.peers import family
from dfo_engine.benchmark.peers.scalar import FINAL_RADIUS, TIGHT
from dfo_engine.benchmark.peers.view import RELATIVE_STEP, View, sizes
from dfo_engine.benchmark.run import Solver


class Shared:
    """f and the outputs of one run, remembered by point, in the variables z of a `View`.

    With `scaled`, f is in units of its first value, and each output in units of the largest of
    its first value, its limits and 1. A run ends once its error is at most `enough`.
    """

    def __init__(
        self,
        fun: CountedObjective,
        x0: Vector,
        bounds: Bounds,
        output_bounds: list[tuple[float, float]],
        constraints: LinearConstraint | None,
        enough: float,
        *,
        units: bool = False,
        retry: bool = False,
        scaled: bool = False,
    ) -> None:
        self.view = View(fun, x0, bounds, units=units, retry=retry)
        self.view.bounded = False  # so it clips nothing, and COBYLA may leave the box as it does
        self.bounds = Bounds(self.view.lower, self.view.upper)
        self._enough, self._scaled = enough, scaled
        self._seen: dict[bytes, Vector] = {}
        self._limits = np.reshape(output_bounds, (-1, 2)).T
        self.linear = constraints and LinearConstraint(
            constraints.A * self.view.to_x(np.ones(len(x0))), constraints.lb, constraints.ub
        )
        self._scales = np.ones(1 + len(output_bounds))

    def __call__(self, z: Vector) -> Vector:
        """Return f, then the outputs."""
        if (key := (z + 0.0).tobytes()) not in self._seen:
            if (progress := self.view.fun.progress) and progress[-1][2] <= self._enough:
                raise BudgetSpent
            self._seen[key] = first = self.view(z)
            if self._scaled and len(self._seen) == 1:
                limits = abs(np.nan_to_num(self._limits, posinf=1, neginf=1))
                outputs = np.maximum(np.maximum(*limits), np.maximum(abs(first[1:]), 1))
                self._scales = np.r_[sizes(first[:1]), outputs]
        return self._seen[key] / self._scales

    def limits(self) -> Matrix:
        """Return the lows and the highs of the outputs, which `scaled` takes from the start."""
        if self._scaled and not self._seen:
            self(self.view.start)
        return self._limits / self._scales[1:]


def _scipy(shared: Shared, method: str, options: dict[str, Any]) -> None:
    low, high = shared.limits()
    constraints = [shared.linear] if shared.linear else []
    if len(low):
        constraints.append(NonlinearConstraint(lambda z: shared(z)[1:], low, high))
    minimize(
        lambda z: shared(z)[0],
        shared.view.start,
        method=method,
        bounds=shared.bounds,
        constraints=constraints,
        options=options,
    )


def cobyla(
    shared: Shared, max_evals: int, *, radius: float = 1.0, final: float = FINAL_RADIUS
) -> None:
    """SciPy's COBYLA."""
    _scipy(shared, "COBYLA", {"rhobeg": radius, "tol": final, "maxiter": 2 * max_evals})


def cobyqa(
    shared: Shared, max_evals: int, *, radius: float = 1.0, final: float = FINAL_RADIUS
) -> None:
    """SciPy's COBYQA."""
    options = {"initial_tr_radius": radius, "final_tr_radius": final}
    _scipy(shared, "COBYQA", options | {"maxfev": 2 * max_evals, "maxiter": 10 * max_evals})


class _Slacks:
    """The constraints as SLSQP and NLopt take them: slacks that are zero, or at least zero."""

    def __init__(self, shared: Shared) -> None:
        self._shared, linear = shared, shared.linear
        low, high = shared.limits()
        self._matrix = linear.A if linear else np.empty((0, len(shared.view.start)))
        if linear:
            low, high = np.r_[low, linear.lb], np.r_[high, linear.ub]
        signs, limits, equal = np.eye(len(low)), np.r_[low, -high], low == high
        sides = np.vstack([signs, -signs])
        chosen = {
            "eq": np.r_[equal, equal & False],
            "ineq": np.isfinite(limits) & ~np.r_[equal, equal],
        }
        self.kinds = {
            kind: (sides[rows], limits[rows]) for kind, rows in chosen.items() if rows.any()
        }

    def values(self, kind: str, z: Vector) -> Vector:
        sides, limits = self.kinds[kind]
        return sides @ np.r_[self._shared(z)[1:], self._matrix @ z] - limits

    def jacobian(self, kind: str, of_outputs: Matrix) -> Matrix:
        return self.kinds[kind][0] @ np.vstack([of_outputs, self._matrix])


def slsqp(
    shared: Shared,
    max_evals: int,
    *,
    step: float = RELATIVE_STEP,
    central: bool = False,
    one_round: bool = False,
    slope: bool = False,
) -> None:
    """SciPy's SLSQP, with one stencil for f and the outputs.

    With `slope`, f is in units of its first gradient's norm, which suits the first Hessian, I.
    """
    view = shared.view

    def jacobian(z: Vector) -> Matrix:
        steps = step * np.maximum(1, abs(z))
        if central:
            return view.central_differences(shared, z, steps)
        return view.differences(shared, z, np.minimum(steps, (view.upper - view.lower) / 2))[1]

    def before(z: Vector) -> Vector:
        """Clip the rounding errors that SLSQP leaves at a bound, and pay for z."""
        z = np.clip(z, view.lower, view.upper)
        (jacobian if one_round else shared)(z)
        return z

    start = before(view.start)
    unit = (np.linalg.norm(jacobian(start)[0]) or 1.0) if slope else 1.0
    slacks = _Slacks(shared)
    constraints = [
        {
            "type": kind,
            "fun": lambda z, kind=kind: slacks.values(kind, before(z)),
            "jac": lambda z, kind=kind: slacks.jacobian(kind, jacobian(before(z))[1:]),
        }
        for kind in slacks.kinds
    ]
    minimize(
        lambda z: shared(before(z))[0] / unit,
        start,
        method="SLSQP",
        jac=lambda z: jacobian(before(z))[0] / unit,
        bounds=shared.bounds,
        constraints=constraints,
        options={"ftol": TIGHT, "maxiter": max_evals},
    )


def nlopt_cobyla(shared: Shared, max_evals: int, *, radius: float | None = None) -> None:
    """NLopt's COBYLA, which stays in the box, and by default takes its first steps from it."""
    nlopt, view, slacks = require("nlopt", "bench"), shared.view, _Slacks(shared)
    optimizer = nlopt.opt(nlopt.LN_COBYLA, len(view.start))
    optimizer.set_lower_bounds(view.lower)
    optimizer.set_upper_bounds(view.upper)
    optimizer.set_xtol_rel(FINAL_RADIUS)
    optimizer.set_maxeval(2 * max_evals)
    if radius is not None:
        optimizer.set_initial_step(np.minimum(radius, (view.upper - view.lower) / 2))
    raised: list[BaseException] = []

    def objective(z: Vector, _: Vector) -> float:
        try:
            if np.isfinite(seen := shared(z)).all():  # NaN can send it into an endless loop
                return seen[0]
        except BaseException as exception:  # NLopt garbles those that pass through it
            raised.append(exception)
        optimizer.force_stop()
        return math.inf

    def constraint(kind: str, result: Vector, z: Vector, _: Vector) -> None:
        result[:] = 0 if raised else -slacks.values(kind, z)

    optimizer.set_min_objective(objective)
    adders = {
        "eq": optimizer.add_equality_mconstraint,
        "ineq": optimizer.add_inequality_mconstraint,
    }
    for kind, (_, limits) in slacks.kinds.items():
        adders[kind](partial(constraint, kind), np.zeros(len(limits)))
    with suppress(nlopt.RoundoffLimited, nlopt.ForcedStop):  # both are ordinary endings
        optimizer.optimize(view.start)
    if raised:
        raise raised[0]


PEERS: dict[str, Callable[..., None]] = {
    "cobyla": cobyla,
    "cobyqa": cobyqa,
    "slsqp": slsqp,
    "nlopt-cobyla": nlopt_cobyla,
}


def _run(
    adapter: Callable[..., None],
    settings: dict[str, Any],
    enough: float,
    fun: CountedObjective,
    x0: Vector,
    max_evals: int,
    bounds: Bounds,
    output_bounds: list[tuple[float, float]],
    constraints: LinearConstraint | None,
) -> None:
    common = {k: v for k, v in settings.items() if k in setting_defaults(Shared)}
    shared = Shared(fun, x0, bounds, output_bounds, constraints, enough, **common)
    adapter(shared, max_evals, **{k: v for k, v in settings.items() if k not in common})


def load_peer(name: str, enough: float = -math.inf) -> Solver:
    """Return the peer ``name/setting/...``, which stops once its error is at most `enough`."""
    adapter = PEERS[family(name)]
    settings = read_settings(name, setting_defaults(Shared) | setting_defaults(adapter))
    solver = partial(_run, adapter, settings, enough)
    library = "nlopt" if adapter is nlopt_cobyla else "scipy"
    vars(solver)["version"] = require(library, "bench").__version__
    return solver
