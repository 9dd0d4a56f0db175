"""The constrained solvers that users already have, each paying once for a distinct point.

Their tolerances are tight enough not to end a run that still makes progress.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

from dfo_engine._extras import require
from dfo_engine._types import Matrix, Vector
from dfo_engine.benchmark.objective import CountedObjective
from dfo_engine.benchmark.peers.scalar import FINAL_RADIUS, run_nlopt
from dfo_engine.benchmark.peers.view import RELATIVE_STEP, TIGHT, CachedView, sizes


class ConstrainedView(CachedView):
    """A view that returns f and then the outputs.

    With `scaled`, f is in units of its first value, and each output in units of the largest of
    its first value, its limits and 1.
    """

    clips = False  # so that COBYLA may leave the box, as it does

    def __init__(
        self,
        fun: CountedObjective,
        x0: Vector,
        bounds: Bounds,
        *,
        units: bool = False,
        retry: bool = False,
        scaled: bool = False,
    ) -> None:
        super().__init__(fun, x0, bounds, units=units, retry=retry)
        linear = fun.options["constraints"]
        self.linear = linear and LinearConstraint(linear.A * self._size, linear.lb, linear.ub)
        self._limits = np.reshape(fun.options["output_bounds"], (-1, 2)).T
        self._scales = None if scaled else np.ones(1 + self._limits.shape[1])

    def __call__(self, z: Vector) -> Vector:
        seen = super().__call__(z)
        if self._scales is None:
            limits = abs(np.nan_to_num(self._limits, posinf=1, neginf=1))
            outputs = np.maximum(np.maximum(*limits), np.maximum(abs(seen[1:]), 1))
            self._scales = np.r_[sizes(seen[:1]), outputs]
        return seen / self._scales

    def limits(self) -> Matrix:
        """Return the lows and the highs of the outputs, which `scaled` takes from the start."""
        if self._scales is None:
            self(self.start)
        assert self._scales is not None
        return self._limits / self._scales[1:]


def _scipy(view: ConstrainedView, method: str, options: dict[str, Any]) -> None:
    low, high = view.limits()
    constraints = [view.linear] if view.linear else []
    if len(low):
        constraints.append(NonlinearConstraint(lambda z: view(z)[1:], low, high))
    minimize(
        lambda z: view(z)[0],
        view.start,
        method=method,
        bounds=view.bounds,
        constraints=constraints,
        options=options,
    )


def cobyla(
    view: ConstrainedView, max_evals: int, *, radius: float = 1.0, final: float = FINAL_RADIUS
) -> None:
    """SciPy's COBYLA."""
    _scipy(view, "COBYLA", {"rhobeg": radius, "tol": final, "maxiter": 2 * max_evals})


def cobyqa(
    view: ConstrainedView, max_evals: int, *, radius: float = 1.0, final: float = FINAL_RADIUS
) -> None:
    """SciPy's COBYQA."""
    options = {"initial_tr_radius": radius, "final_tr_radius": final}
    _scipy(view, "COBYQA", options | {"maxfev": 2 * max_evals, "maxiter": 10 * max_evals})


class _Slacks:
    """The constraints as SLSQP and NLopt take them: slacks that are zero, or at least zero."""

    def __init__(self, view: ConstrainedView) -> None:
        self._view, linear = view, view.linear
        low, high = view.limits()
        self._matrix = linear.A if linear else np.empty((0, len(view.start)))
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
        return sides @ np.r_[self._view(z)[1:], self._matrix @ z] - limits

    def jacobian(self, kind: str, of_outputs: Matrix) -> Matrix:
        return self.kinds[kind][0] @ np.vstack([of_outputs, self._matrix])


def slsqp(
    view: ConstrainedView,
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

    def jacobian(z: Vector) -> Matrix:
        steps = step * np.maximum(1, abs(z))
        if central:
            return view.central_differences(view, z, steps)
        return view.differences(view, z, np.minimum(steps, (view.upper - view.lower) / 2))[1]

    def before(z: Vector) -> Vector:
        """Clip the rounding errors that SLSQP leaves at a bound, and pay for z."""
        z = np.clip(z, view.lower, view.upper)
        (jacobian if one_round else view)(z)
        return z

    start = before(view.start)
    unit = (np.linalg.norm(jacobian(start)[0]) or 1.0) if slope else 1.0
    slacks = _Slacks(view)
    constraints = [
        {
            "type": kind,
            "fun": lambda z, kind=kind: slacks.values(kind, before(z)),
            "jac": lambda z, kind=kind: slacks.jacobian(kind, jacobian(before(z))[1:]),
        }
        for kind in slacks.kinds
    ]
    minimize(
        lambda z: view(before(z))[0] / unit,
        start,
        method="SLSQP",
        jac=lambda z: jacobian(before(z))[0] / unit,
        bounds=view.bounds,
        constraints=constraints,
        options={"ftol": TIGHT, "maxiter": max_evals},
    )


def nlopt_cobyla(view: ConstrainedView, max_evals: int, *, radius: float | None = None) -> None:
    """NLopt's COBYLA, which stays in the box, and by default takes its first steps from it."""
    nlopt, slacks = require("nlopt", "bench"), _Slacks(view)
    optimizer = nlopt.opt(nlopt.LN_COBYLA, len(view.start))
    optimizer.set_xtol_rel(FINAL_RADIUS)
    optimizer.set_maxeval(2 * max_evals)
    if radius is not None:
        optimizer.set_initial_step(np.minimum(radius, (view.upper - view.lower) / 2))

    def objective(z: Vector) -> float:
        if np.isfinite(seen := view(z)).all():
            return seen[0]
        optimizer.force_stop()  # NaN can send it into an endless loop
        return math.inf

    def constraint(kind: str, result: Vector, z: Vector, _: Vector) -> None:
        result[:] = 0 if optimizer.get_force_stop() else -slacks.values(kind, z)

    adders = {
        "eq": optimizer.add_equality_mconstraint,
        "ineq": optimizer.add_inequality_mconstraint,
    }
    for kind, (_, limits) in slacks.kinds.items():
        adders[kind](partial(constraint, kind), np.zeros(len(limits)))
    run_nlopt(optimizer, objective, [view.start, view.lower, view.upper])
