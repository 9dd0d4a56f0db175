"""The default method: BFGS while the function is smooth, and a model of wide points otherwise."""

import math
from dataclasses import dataclass

import numpy as np

from dfo_engine import _checks
from dfo_engine._status import Ending
from dfo_engine._types import Vector
from dfo_engine.methods.base import Method, Steps
from dfo_engine.methods.constrained.method import within_limits
from dfo_engine.methods.context import Context
from dfo_engine.methods.penalties import without_penalties
from dfo_engine.methods.quasi_newton.bfgs import Stop, descend, measure_gradient
from dfo_engine.methods.quasi_newton.check import COARSE, Look
from dfo_engine.methods.quasi_newton.noise import NEWS
from dfo_engine.methods.quasi_newton.opening import open_run
from dfo_engine.methods.quasi_newton.state import State
from dfo_engine.methods.quasi_newton.watch import Watch
from dfo_engine.methods.rough.ellipsoid import Ellipsoid
from dfo_engine.methods.rough.search import SLIGHT, RoughSearch
from dfo_engine.methods.rough.survey import Survey
from dfo_engine.methods.trust import endings
from dfo_engine.methods.trust.points import Point

# Noise above this share of f is too heavy for differences from the start.
_HEAVY = 0.01
# The model's first points lie this many sizes from the centre at most, and the next at least.
_WIDE, _THIN = 0.5, 5e-4
# Under noise they lie where the curvature of BFGS puts a rise of this many times the noise.
_RISE = 30.0
# A step of this many sizes is within the error of forward differences.
_BLUR = 3e-6


@dataclass(frozen=True, kw_only=True)
class QuasiNewton(Method):
    """BFGS with a near-exact line search, which adapts to units, noise, failures and workers.

    Parameters
    ----------
    tol : float
        The run converges when the decrease still to be expected is below `tol` times the
        decrease so far, and either below ``tol * abs(f)`` or from a step shorter than
        ``sqrt(tol)`` times each variable's size. It also converges when that decrease is lost in
        the noise. `minimize`'s ``tol`` overrides it.
    """

    tol: float = 1e-10

    auto_surrogate = None
    evaluates_start = True

    def __post_init__(self) -> None:
        _checks.positive("tol", self.tol, or_zero=True)

    def __call__(self, x: Vector, fx: float | None, context: Context) -> Steps[Ending]:
        """Minimise from `x`, whose value is `fx`."""
        watch, tol = Watch(x, fx, context), self.tol if context.tol is None else context.tol
        if context.limits is not None:
            return within_limits(x, fx, context, tol)
        return without_penalties(watch.over(_minimise(x, fx, context, tol, watch)), x, fx, context)


def _minimise(
    x: Vector, fx: float | None, context: Context, tol: float, watch: Watch
) -> Steps[Ending]:
    state = yield from open_run(x, fx, context)
    first, smooth = state.fx, state.g.any() and not (context.noise or 0) > _HEAVY * abs(state.fx)
    while smooth:
        stop, negligible = yield from descend(state, first, tol)
        state.noise.report(state.fx)
        noise = state.noise(state.fx)
        level = max(negligible, NEWS * noise)
        if (
            stop is Stop.ROUGH
            or (context.noise or 0) > SLIGHT * (first - state.fx)
            or watch.lowest.value < state.fx - level
        ):
            break
        look = Look(state, level)
        yield from look.run()
        if look.lower is None and look.surprised and state.curvature.informed:
            yield from _hand_over(state, watch, first, tol, COARSE).glance()
        if watch.lowest.value >= state.fx - level:
            values = np.array([point.value for point in look.points])
            # Where BFGS is stuck, only the error of its differences may be to blame.
            blurred = look.distance < _BLUR or look.gain < NEWS**2 * level
            if (
                (stop is Stop.SETTLED or not np.isnan(values).any())
                and blurred
                and (len(values) == 1 or np.nanmax(values) > state.fx)
            ):
                context.estimate = (state.x, state.fx) if context.noise else None
                return endings.BELOW_TOL if negligible >= noise else endings.IN_NOISE
        if stop is Stop.STUCK or look.lower is None or not look.is_off_saddle(look.lower):
            break
        yield from look.follow()  # off a saddle, from where BFGS goes on
        state.scale = np.maximum(state.scale, np.abs(watch.lowest.x - state.x))
        state.decrease, (state.x, state.fx, _) = state.fx - watch.lowest.value, watch.lowest
        state.path.append(state.x)
        state.guess_curvature()
        yield from measure_gradient(state)
    return (yield from _hand_over(state, watch, first, tol, _WIDE).run())


def _hand_over(state: State, watch: Watch, first: float, tol: float, radius: float) -> RoughSearch:
    """Give the run's points, curvature and noise to the model."""
    context, units = state.context, state.sizes
    noise = state.noise(state.fx) if (context.noise or 0) > SLIGHT * (first - state.fx) else 0.0
    axes, hessian = np.diag(radius * units), np.zeros((len(units),) * 2)
    if state.curvature.informed and (noise or radius < _WIDE):
        ways, widths, _ = np.linalg.svd(state.curvature.frame / units[:, None])
        lengths = np.clip(
            widths * math.sqrt(2 * _RISE * noise), _THIN if radius == _WIDE else radius, radius
        )
        axes, hessian = (
            ways * lengths * units[:, None],
            np.diag((lengths / widths) ** 2) * (radius == _WIDE),
        )
    here = (
        watch.lowest
        if watch.lowest.value < state.fx - NEWS * noise
        else Point(state.x, state.fx, np.empty(0))
    )
    survey = Survey(
        here, Ellipsoid(units, axes, hessian), noise, state.noise.given and noise > 0, context
    )
    survey.recall(*watch.recent())
    return RoughSearch(survey, first, tol, context)
