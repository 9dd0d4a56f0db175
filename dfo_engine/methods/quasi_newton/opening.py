"""The first gradient, taken before the noise, the scales or the curvature are known."""

import math

import numpy as np

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import Steps, batch
from dfo_engine.methods.context import Context
from dfo_engine.methods.differences import coordinate_stencil, retry_failures
from dfo_engine.methods.quasi_newton.noise import SIGNIFICANT
from dfo_engine.methods.quasi_newton.noise_probe import SPACING, NoiseTable, measure_stairs
from dfo_engine.methods.quasi_newton.scales import (
    find_scales,
    guess_scales,
    pool_scales,
    scale_zeros,
    shorten_steep,
)
from dfo_engine.methods.quasi_newton.state import State

# Few smooth functions change by this many times their size over one scale; noise does.
_STEEP = 30.0
# Scatter below this share of a difference does that difference no harm.
_SMOOTH = 0.01
# Until several values are in, a short number is credited with this relative error at most.
_ROUNDING = 1e-6
# The longest first interval, relative to the scale.
_LONGEST = 0.1
# On stairs in up to this many variables, the model of wide points is cheaper than differences.
_FEW = 3


def open_run(x: Vector, fx: float | None, context: Context) -> Steps[State]:
    """Measure the gradient at the start; it is zero if no difference stood out from the noise.

    Noise is measured only if the differences look suspicious, so smooth functions pay nothing.
    """
    n, lower, upper = len(x), context.lower, context.upper
    state = State(context, x, math.nan, guess_scales(context))
    noise = state.noise
    if fx is None and (context.workers == 1 or context.noise):
        (fx,) = (yield batch(x[None], "start")).tolist()

    # One round's worth of the stencil shows whether the interval will do for the rest.
    interval = _interval(context.noise or 0.0, fx or 0.0)
    points = _stencil(state, interval)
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
        if interval == SPACING and not (noise.given or state.on_grid) and (not whole or count < n):
            level = yield from _suspected_noise(state, points, values)
            if _interval(level, fx) > SIGNIFICANT * interval:
                interval = _interval(level, fx)
                points = _stencil(state, interval)
                values = yield batch(points, "difference")
    points, values = yield from retry_failures(x, points, values, lower, upper)
    noise.read_digits([fx, *values])
    noise.report(fx)
    yield from find_scales(state, points, values)

    if (np.abs(values - fx) > SIGNIFICANT * noise(fx)).any():
        state.g = np.nan_to_num((values - fx) / (points.diagonal() - x))
    if context.training_set is not None:
        context.training_set.include(x, fx, state.g)
        context.training_set.add(points, values)
    state.path.append((x, state.g))
    yield from shorten_steep(state, points, values)
    pool_scales(state)
    scale_zeros(state)
    state.guess_curvature()
    return state


def _stencil(state: State, interval: float) -> Matrix:
    x, context = state.x, state.context
    h = np.maximum(interval * state.sizes, context.resolution(x))
    return context.snap(coordinate_stencil(x, h, context.lower, context.upper))


def _interval(noise: float, fx: float) -> float:
    """Return the best relative interval if f changes by its own size over one scale."""
    best = 2 * math.sqrt(noise / max(abs(fx), noise)) if noise else 0.0
    return min(max(best, SPACING), _LONGEST)


def _suspected_noise(state: State, points: Matrix, values: Vector) -> Steps[float]:
    """Return the noise that the first differences betray."""
    x, fx, noise = state.x, state.fx, state.noise
    noise.read_digits([fx, *values])
    rises = np.nan_to_num(np.abs(values - fx))
    is_level = not rises.any() and noise.rounding(fx) <= _SMOOTH * SPACING * abs(fx)
    if is_level and len(x) > _FEW and (yield from measure_stairs(state)):
        return noise(fx)
    typical = int(np.argsort(rises)[len(rises) // 2])
    if rises[typical] > _STEEP * SPACING * abs(fx):
        table = NoiseTable(x, fx, points[typical] - x)
        table.values.append(float(values[typical]))
        yield from table.extend(state.context.workers)
        if not table.scatter(1) < _SMOOTH * rises[typical]:
            yield from table.extend()
            if table.scatter(2) > _SMOOTH * rises[typical]:
                if table.is_curved():  # the interval is far too long
                    return 0.0
                noise.learn(table.scatter(2), fx)
                return noise(fx)
    return min(noise.rounding(fx), _ROUNDING * abs(fx) if not rises.any() else math.inf)
