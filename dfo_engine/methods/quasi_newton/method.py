"""The default method: BFGS while the function is smooth, and a model of wide points otherwise."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from dfo_engine import _checks
from dfo_engine._status import Ending, Status
from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import EPS, Method, Steps
from dfo_engine.methods.context import Context
from dfo_engine.methods.quasi_newton.bfgs import Stop, descend, measure_gradient
from dfo_engine.methods.quasi_newton.check import CurvatureProbe, insensitive, leave_plateau
from dfo_engine.methods.quasi_newton.monitor import Monitor
from dfo_engine.methods.quasi_newton.noise import SIGNIFICANT
from dfo_engine.methods.quasi_newton.opening import open_run
from dfo_engine.methods.quasi_newton.state import State
from dfo_engine.methods.rescaling import Answer, in_own_units
from dfo_engine.methods.rough.ellipsoid import Ellipsoid
from dfo_engine.methods.rough.sample_set import SampleSet
from dfo_engine.methods.rough.search import HEAVY, SLIGHT, RoughSearch
from dfo_engine.methods.trust import endings
from dfo_engine.methods.trust import search as trust
from dfo_engine.methods.trust.points import Point
from dfo_engine.methods.trust.state import COARSE, OUTLIER, WIDE

# The model's first points lie this many sizes from the centre at most, and the next at least.
_WIDE, _THIN = 0.5, 5e-4
# Under noise they lie where the curvature of BFGS puts a rise of this many times the noise.
_RISE = 30.0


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
        tol = self.tol if context.tol is None else context.tol
        return in_own_units(partial(_search, context=context, tol=tol), x, fx, context)


def _search(x: Vector, fx: float | None, context: Context, tol: float) -> Steps[Answer]:
    if context.limits is not None:
        state = trust.State(x, context, tol)
        ending = yield from trust.search(state, x, fx)
        level = SIGNIFICANT * state.levels()[0]
        return Answer(ending, state.first, state.here, level, _needs_restart(state))
    monitor = Monitor(x, fx, context)
    try:
        ending = yield from monitor.over(_minimise(x, fx, context, tol, monitor))
    except np.linalg.LinAlgError:
        ending = endings.OVERFLOW
    here = monitor.lowest
    level = SIGNIFICANT * max(context.noise or 0.0, EPS * abs(here.value))
    return Answer(ending, monitor.first, here, level, monitor.needs_restart())


def _needs_restart(state: trust.State) -> bool:
    """Say whether f is far below the start, yet more than a very short step would change.

    Under noise the differences are wide, and overstate the slope.
    """
    size, short = abs(state.here.value), WIDE if state.noisy else 1 / OUTLIER
    if state.is_fit or not state.stencils:
        return False
    return bool(short * state.slopes()[0] < size < abs(state.first) / OUTLIER)


def _minimise(
    x: Vector, fx: float | None, context: Context, tol: float, monitor: Monitor
) -> Steps[Ending]:
    """Search, by BFGS if that will do, and again for as long as a variable is on a plateau."""
    state = yield from open_run(x, fx, context)
    monitor.scaling = state.scaling
    while True:
        ending, level = None, SIGNIFICANT * state.noise(state.fx)
        heavy = (context.noise or 0) > HEAVY * abs(state.fx)
        if state.g.any() and not heavy:
            ending, level = yield from _smoothly(state, monitor, tol)
        here, doubted = (
            Point(state.x, state.fx, np.empty(0)),
            insensitive(state, monitor.first - state.fx),
        )
        doubted &= not heavy  # one value would not tell
        if lost := monitor.lost():
            return lost
        lower, stall = yield from leave_plateau(state, here, doubted, level)
        # What the first halving finds lies within the model's reach, and is no plateau's edge.
        way = np.abs((lower or here).x - here.x) / state.sizes
        if ending is None and way.max() < 2 / 3:
            ending, here, level = yield from _roughly(state, monitor, tol)
            if (lost := monitor.lost()) or ending in (endings.SURROUNDED, endings.ONLY_NOISE):
                return lost or ending
            lower, stall = yield from leave_plateau(state, here, np.ones(len(x), bool), level)
        if lower is None:
            assert ending is not None
            monitor.level = level
            is_stuck = ending.status == Status.CONVERGED and not context.noise
            return stall if stall is not None and is_stuck else ending
        context.report("plateau", value=lower.value)
        context.estimate = None
        state.scaling.assign((lower.x != here.x) & (lower.x != 0), lower.x, np.abs(lower.x))
        yield from _start_again(state, lower)


def _smoothly(state: State, monitor: Monitor, tol: float) -> Steps[tuple[Ending | None, float]]:
    """Run BFGS and check its answer. Return the ending, if any, and the decrease that counts."""
    context, has_erred = state.context, False
    while True:
        stop, negligible = yield from descend(state, monitor.first, tol)
        context.report("stop", value=state.fx, reason=stop.name.lower())
        state.noise.report(state.fx)
        noise = state.noise(state.fx)
        level = max(negligible, SIGNIFICANT * noise)
        if (
            stop is Stop.ROUGH
            or _is_noisy(state, monitor)
            or monitor.lowest.value < state.fx - level
        ):
            return None, level
        probe = CurvatureProbe(state, level)
        yield from probe.run()
        # A stair may have hidden a way on, unless f has fallen to 0.
        if (
            probe.lower is None
            and probe.surprised
            and (state.curvature.informed or context.noise)
            and abs(state.fx) > level
        ):
            if has_erred:  # stairs come in flights, so a short search will not do
                return None, level
            region = Ellipsoid(state.sizes, _axes(state)[0] * COARSE)
            yield from _model(state, monitor, region, 0.0, tol).finds(state.fx - level)
        if monitor.lowest.value >= state.fx - level and probe.confirms(stop is Stop.SETTLED):
            context.estimate = (state.x, state.fx) if context.noise else None
            return endings.BELOW_TOL if negligible >= noise else endings.IN_NOISE, level
        if stop is Stop.STUCK or probe.lower is None or not probe.is_off_saddle(probe.lower):
            return None, level
        has_erred = True
        yield from probe.follow()
        state.scaling.scale = np.maximum(state.scaling.scale, np.abs(monitor.lowest.x - state.x))
        yield from _start_again(state, monitor.lowest)


def _roughly(state: State, monitor: Monitor, tol: float) -> Steps[tuple[Ending, Point, float]]:
    """Run the model of wide points. Return the ending, the answer and the decrease that counts.

    It takes any shape that it cannot follow for noise. Where differences have shown none, BFGS
    goes on from the lowest point, and then, unless that settles, the model from closer in.
    """
    context, width = state.context, _WIDE
    while True:
        search = _hand_over(state, monitor, tol, width)
        ending, best, noise = (yield from search.run()), monitor.lowest, context.noise or 0.0
        least = max(
            SIGNIFICANT**2 * state.noise(best.value), HEAVY**2 * (monitor.first - best.value)
        )
        if not (state.g.any() and noise > least and width > _THIN):
            return ending, search.answer, search.level
        estimate, context.estimate = context.estimate, None  # the budget may end the descent
        yield from _start_again(state, best)
        stop, _ = yield from descend(state, monitor.first, tol)
        calm = stop is Stop.SETTLED or state.noise(best.value) > noise / SIGNIFICANT**2
        if calm and state.fx > best.value - noise:  # ripples or stairs: the model's view holds
            context.noise, context.estimate = noise, estimate
            return ending, search.answer, search.level
        state.noise.report(state.fx)
        width *= COARSE**2


def _start_again(state: State, point: Point) -> Steps[None]:
    """Move BFGS to a lower point, off a saddle or a plateau, where its curvature is void."""
    state.decrease, state.x, state.fx = state.fx - point.value, point.x, point.value
    yield from measure_gradient(state, forget=True)


def _is_noisy(state: State, monitor: Monitor) -> bool:
    return (state.context.noise or 0) > SLIGHT * (monitor.first - state.fx)


def _axes(state: State) -> tuple[Matrix, Vector]:
    """Return the axes of the BFGS model, each one size long, and its width along each."""
    ways, widths, _ = np.linalg.svd(state.curvature.frame / state.sizes[:, None])
    return ways * state.sizes[:, None], widths


def _hand_over(state: State, monitor: Monitor, tol: float, width: float) -> RoughSearch:
    """Start the model at `width`, or under noise as wide as the curvature of BFGS demands."""
    noise = state.noise(state.fx) * _is_noisy(state, monitor)
    region = Ellipsoid(state.sizes, np.diag(width * state.sizes))
    if noise and state.curvature.informed:
        axes, widths = _axes(state)
        lengths = np.clip(widths * math.sqrt(2 * _RISE * noise), _THIN, _WIDE)
        region = Ellipsoid(state.sizes, axes * lengths, np.diag((lengths / widths) ** 2))
    return _model(state, monitor, region, noise, tol)


def _model(
    state: State, monitor: Monitor, region: Ellipsoid, noise: float, tol: float
) -> RoughSearch:
    """Give the run's latest points and its noise to the model."""
    here = monitor.lowest
    if not here.value < state.fx - SIGNIFICANT * noise:
        here = Point(state.x, state.fx, np.empty(0))
    samples = SampleSet(here, region, noise, state.noise.given, state.context)
    samples.recall(*monitor.recent())
    return RoughSearch(samples, monitor.first, tol, state.context)
