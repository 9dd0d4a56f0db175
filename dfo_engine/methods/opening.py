"""The first gradient, taken before the noise, the scales or the curvature are known."""

import math

import numpy as np

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import EPS, Steps, batch
from dfo_engine.methods.context import Context
from dfo_engine.methods.differences import coordinate_stencil, retry_failures
from dfo_engine.methods.noise import NoiseTable
from dfo_engine.methods.state import State

# The first interval, relative to the scale. It is irrational so that exact values look exact.
_INTERVAL = 1e-7 * math.sqrt(2)
# Few smooth functions change by this many times their size over one scale; noise does.
_STEEP = 30.0
# Until several values are in, a short number is credited with this relative error at most.
_ROUNDING = 1e-6
# The longest first interval, relative to the scale.
_LONGEST = 0.1
# A difference counts as seen if it is this many times the noise.
_RESOLVED = 10.0
# A start this far below 1, in a variable this much less influential than others, is no scale.
_TINY = 1e-3
# The variance of log |x0| among variables of one unit.
_CHANCE = 2.0
# Pooling different units costs more than separating equal ones, so evidence of them counts more.
_CAUTION = 1.3
# A noise table of this many points leaves two degrees of freedom about a parabola.
_TABLE = 5


def open_run(x: Vector, fx: float | None, context: Context) -> Steps[State]:
    """Measure the gradient at the start; it is zero if no difference stood out from the noise.

    Noise is measured only if the differences look suspicious, so smooth functions pay nothing.
    """
    n, lower, upper = len(x), context.lower, context.upper
    scale = np.minimum(np.where(context._magnitudes > 0, context._magnitudes, 1.0), upper - lower)
    state = State(context, x, math.nan, scale)
    noise = state.noise
    if fx is None and (context.workers == 1 or context.noise):
        (fx,) = (yield batch(x[None], "start")).tolist()

    # One round's worth of the stencil shows whether the interval will do for the rest.
    interval = _interval(context.noise or 0.0, fx or 0.0)
    points = coordinate_stencil(x, interval * state.sizes, lower, upper)
    count = min(n, context.workers - (fx is None))
    if fx is None:
        values = yield batch(np.vstack([x, points[:count]]), ["start"] + ["difference"] * count)
        fx, values = float(values[0]), values[1:]
    else:
        values = yield batch(points[:count], "difference")
    state.fx = fx
    noise.report(fx)
    for whole in (False, True):
        if whole and len(values) < n:
            values = np.append(values, (yield batch(points[len(values) :], "difference")))
        if interval == _INTERVAL and not noise.given and (not whole or count < n):
            level = yield from _suspected_noise(state, points, values)
            if math.isnan(level):
                return state
            if _interval(level, fx) > _RESOLVED * interval:
                interval = _interval(level, fx)
                points = coordinate_stencil(x, interval * state.sizes, lower, upper)
                values = yield batch(points, "difference")
    points, values = yield from retry_failures(x, points, values, lower, upper)
    noise.read_digits(values)
    yield from _rescue_tiny_starts(state, points, values, interval)

    if (np.abs(values - fx) > _RESOLVED * noise(fx)).any():
        state.g = np.nan_to_num((values - fx) / (points.diagonal() - x))
    if context._data is not None:
        context._data.include(x, fx, state.g)
        context._data.add(points, values)
    _pool_scales(state)
    state.guess_curvature()
    return state


def _interval(noise: float, fx: float) -> float:
    """Return the best relative interval if f changes by its own size over one scale."""
    best = 2 * math.sqrt(noise / max(abs(fx), noise)) if noise else 0.0
    return min(max(best, _INTERVAL), _LONGEST)


def _suspected_noise(state: State, points: Matrix, values: Vector) -> Steps[float]:
    """Return the noise that the first differences betray; NaN if they are far too long."""
    x, fx, noise = state.x, state.fx, state.noise
    noise.read_digits([fx, *values])
    rises = np.nan_to_num(np.abs(values - fx))
    typical = int(np.argsort(rises)[len(rises) // 2])
    if rises[typical] > _STEEP * _INTERVAL * abs(fx):
        table = NoiseTable(x, fx, points[typical] - x)
        table.values.append(float(values[typical]))
        yield from table.extend(min(state.context.workers, _TABLE - 2))
        if not table.scatter(1) < rises[typical] / 100:
            yield from table.extend(_TABLE - len(table.values))
            if table.scatter(2) > rises[typical] / 100:
                if table.is_curved():
                    return math.nan
                noise.learn(table.scatter(2), fx)
                return noise(fx)
    return min(noise.rounding(fx), _ROUNDING * abs(fx) if not rises.any() else math.inf)


def _rescue_tiny_starts(
    state: State, points: Matrix, values: Vector, interval: float
) -> Steps[None]:
    """Give a larger scale to variables that start near zero, and mend their differences."""
    x, fx, context = state.x, state.fx, state.context
    ceiling = np.minimum(1.0, context.upper - context.lower)
    tiny = state.scale < _TINY * ceiling
    if not tiny.any():
        return
    floor = _RESOLVED * state.noise(fx) + EPS * abs(fx)
    influence = np.abs(values - fx) / interval
    usual = max(np.nan_to_num(influence).max(), abs(fx) * tiny.all())
    weak = tiny & (influence <= max(_TINY * usual, floor / interval))
    unseen = weak & (influence <= floor / interval)
    state.scale[weak] = np.fmin(state.scale * usual / influence, ceiling)[weak]
    if unseen.any():
        state.scale[unseen] = ceiling[unseen]
        h = interval * state.sizes
        points[unseen] = coordinate_stencil(x, h, context.lower, context.upper)[unseen]
        values[unseen] = yield batch(points[unseen], "difference")
        shrink = np.fmin(usual * interval / np.abs(values - fx), 1.0) if usual else np.ones(len(x))
        state.scale[unseen] *= shrink[unseen]


def _pool_scales(state: State) -> None:
    """Pull the scales together as far as the gradient says that they share one unit.

    Between units, a slope falls as the magnitude grows; within one unit, the magnitudes of a
    start differ by chance. The regression of log |g| on log |x| tells which it is.
    """
    known = state.context._magnitudes > 0
    influence = np.abs(state.g * state.scale)[known]
    telling = influence > _TINY**2 * influence.max(initial=0.0)
    if telling.sum() < 2:
        return
    logs = np.log(state.scale[known])
    centre = logs.mean()
    sizes = logs[telling] - logs[telling].mean()
    slopes = np.log(np.abs(state.g[known][telling]))
    prior = 1 - _CHANCE / max(logs.var(ddof=1), _CHANCE)  # James and Stein's shrinkage
    share = (_CHANCE * prior - _CAUTION * (sizes @ slopes)) / (_CHANCE + sizes @ sizes)
    state.scale[known] = np.exp(centre + np.clip(share, 0, 1) * (logs - centre))
