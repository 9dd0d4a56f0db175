"""Adapters for the solvers of least squares that users already have."""

import math
from collections.abc import Callable

import numpy as np
import scipy.optimize
from scipy.optimize import OptimizeResult

from dfo_engine._extras import require
from dfo_engine._types import Matrix, Vector
from dfo_engine.benchmark.objective import merit
from dfo_engine.benchmark.peers.view import RELATIVE_STEP, TIGHT, View

FAILED_FACTOR = 10  # a failed point shows this many times the start's residuals: bad, but not wild
LEAST_SIZE = 0.01  # of its start; a variable near zero still needs a step that shows
INSIDE = 1e-3  # how far a start is moved off a bound, where MINPACK's map has no slope


class Patched:
    """Replace the residuals of a failed point, which would end or derail the solver."""

    def __init__(self, view: Callable[[Vector], Vector]) -> None:
        self._view = view
        self._first: Vector | None = None

    def __call__(self, z: Vector) -> Vector:
        residuals = self._view(z)
        if self._first is None:
            self._first = residuals
        return residuals if math.isfinite(merit(residuals)) else FAILED_FACTOR * self._first


class _Differenced:
    """Residuals and their Jacobian, by SciPy's relative steps; no point is paid for twice."""

    def __init__(self, view: View, step: float, one_round: bool = False) -> None:
        self._view, self._step, self._one_round = view, step, one_round
        self._patched = Patched(view)
        self._least = np.where(view.start == 0, 1, LEAST_SIZE * abs(view.start))
        self._values: dict[bytes, Vector] = {}
        self._jacobians: dict[bytes, Matrix] = {}

    def _measure(self, z: Vector) -> None:
        key, steps = z.tobytes(), self._step * np.maximum(abs(z), self._least)
        found = self._view.differences(self._patched, z, steps, self._values.get(key))
        self._values[key], self._jacobians[key] = found

    def residuals(self, z: Vector) -> Vector:
        if (key := z.tobytes()) not in self._values:
            if self._one_round:
                self._measure(z)
            else:
                self._values[key] = self._patched(z)
        return self._values[key].copy()

    def jacobian(self, z: Vector) -> Matrix:
        if z.tobytes() not in self._jacobians:
            self._measure(z)
        return self._jacobians[z.tobytes()].copy()


def _scipy(
    residuals: Callable[[Vector], Vector],
    jacobian: Callable[[Vector], Matrix],
    start: Vector,
    jac: bool,
    **options: object,
) -> None:
    options |= dict.fromkeys(("ftol", "xtol", "gtol"), TIGHT)
    scipy.optimize.least_squares(residuals, start, jacobian, x_scale="jac" if jac else 1, **options)


def trf(
    view: View,
    max_evals: int,
    *,
    step: float = RELATIVE_STEP,
    jac: bool = False,
    one_round: bool = False,
) -> None:
    """SciPy's trust-region reflective method; `jac` scales the variables by the Jacobian."""
    model, box = _Differenced(view, step, one_round), (view.lower, view.upper)
    _scipy(model.residuals, model.jacobian, view.start, jac, bounds=box, max_nfev=max_evals)


class _Unbounded:
    """MINUIT's map from free variables into a box, by which lmfit gives MINPACK its bounds."""

    def __init__(self, lower: Vector, upper: Vector) -> None:
        self._both = np.isfinite(lower) & np.isfinite(upper)
        self._one = np.isfinite(lower) ^ np.isfinite(upper)
        self._edge = np.where(np.isfinite(lower), lower, upper)
        self._span = np.where(self._both, upper - lower, np.where(np.isfinite(lower), 1, -1))

    def inward(self, u: Vector) -> Vector:
        depth = np.where(self._both, np.sin(u) ** 2, np.hypot(u, 1) - 1)
        return np.where(self._both | self._one, self._edge + self._span * depth, u)

    def slopes(self, u: Vector) -> Vector:
        slope = np.where(self._both, np.sin(2 * u), u / np.hypot(u, 1))
        return np.where(self._both | self._one, self._span * slope, 1)

    def outward(self, z: Vector) -> Vector:
        depth = (z - self._edge) / self._span
        depth = np.where(depth == 0, INSIDE / abs(self._span), depth)
        u = np.where(self._both, np.arcsin(np.sqrt(depth)), np.sqrt(depth * (depth + 2)))
        return np.where(self._both | self._one, u, z)


def minpack(
    view: View,
    max_evals: int,
    *,
    step: float = RELATIVE_STEP,
    jac: bool = False,
    one_round: bool = False,
) -> None:
    """MINPACK's Levenberg-Marquardt method, through SciPy."""
    model, box = _Differenced(view, step, one_round), _Unbounded(view.lower, view.upper)
    _scipy(
        lambda u: model.residuals(box.inward(u)),
        lambda u: model.jacobian(box.inward(u)) * box.slopes(u),
        box.outward(view.start),
        jac,
        method="lm",
        max_nfev=max_evals,
    )


def scipy_defaults(view: View, max_evals: int) -> OptimizeResult:
    """SciPy's `least_squares` with no option set, and the standard errors of `curve_fit`."""
    fit = scipy.optimize.least_squares(view, view.start, bounds=(view.lower, view.upper))
    m, n = fit.jac.shape
    stderr = np.linalg.norm(np.linalg.pinv(fit.jac), axis=1) * np.sqrt(2 * fit.cost / max(m - n, 1))
    return OptimizeResult(x=fit.x, stderr=stderr)


def dfo_ls(
    view: View, max_evals: int, *, radius: float = 0.1, noise: bool = False, final: float = 1e-8
) -> OptimizeResult:
    """DFO-LS; `noise` is its ``objfun_has_noise``, which also makes it restart."""
    found = require("dfols", "bench").solve(
        Patched(view),
        view.start,
        bounds=(view.lower.clip(-1e20), view.upper.clip(None, 1e20)) if view.bounded else None,
        rhobeg=min(radius * view.extent, (view.upper - view.lower).min() / 2),
        rhoend=final,
        maxfun=max_evals,
        objfun_has_noise=noise,
        user_params={"model.abs_tol": 0.0},
        do_logging=False,
    )
    return OptimizeResult(x=view.to_x(found.x), success=found.flag == found.EXIT_SUCCESS)


def tranquilo(view: View, max_evals: int, *, radius: float = 0.1, noise: bool = False) -> None:
    """tranquilo for least squares, with the batches and the line search that use its workers."""
    workers = view.fun.workers
    # This is its only entry: optimagic 0.5.3, which wraps it, passes arguments of an older release.
    require("tranquilo.tranquilo", "tranquilo")._tranquilo(
        functype="least_squares",
        batch_fun=lambda points, *_: view.fun.map(view, points),
        x=view.start,
        lower_bounds=view.lower if view.bounded else None,
        upper_bounds=view.upper if view.bounded else None,
        noisy=noise,
        batch_size=workers,
        acceptance_decider="classic_line_search" if workers > 1 and not noise else None,
        radius_options={"initial_radius": radius * view.extent},
        stopping_max_criterion_evaluations=max_evals,
        stopping_max_iterations=max_evals,
    )
