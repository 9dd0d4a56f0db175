"""Jacobians by differences, which survive failed points, noise and unknown units."""

import math

import numpy as np
from numpy.linalg import norm

from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.methods.base import Steps
from dfo_engine.methods.context import Context
from dfo_engine.methods.differences import RETRIES
from dfo_engine.methods.gauss_newton.gauge import COARSE, FINE, Gauge
from dfo_engine.methods.gauss_newton.noise import looks_rough, measure_noise
from dfo_engine.methods.trust.points import Point, Stencil, place, sample
from dfo_engine.methods.trust.probes import singular

# A difference counts if it is this many times the noise, and is clear at this many times.
_SEEN, _CLEAR = 2.0, 5.0
# An interval that shows nothing in exact outputs grows by this factor, at most so many times.
_JUMP, _PASSES = 100.0, 12
# A first difference that changes the outputs by this share of their size is far too long.
_LOUD = 1e-2
# Without noise two-sided differences span this many units, to balance rounding and the cubic term.
_EXACT = 1e-5


def forward(gauge: Gauge, centre: Point, tips: list[Point]) -> Steps[Stencil]:
    """Return forward differences; `tips` are those points of ``gauge.plan`` that have been run."""
    context, n = gauge.context, len(centre.x)
    points = gauge.plan(centre)
    doubtful = gauge.noise is None and not gauge.given
    # At first, one round's worth shows whether the intervals will do for the rest.
    for count in (min(context.workers, n) if gauge.stencil is None else n, n):
        if len(tips) < count:
            tips = tips + (yield from sample(points[len(tips) : count], "difference", context))
        if doubtful and (rough := (yield from looks_rough(gauge, centre, tips))) is not None:
            doubtful = False
            if rough and (yield from measure_noise(gauge, centre)):
                tips = yield from sample(gauge.plan(centre), "difference", context)
    first = np.array([tip.x for tip in tips])
    for multiple in RETRIES:
        points = place(centre.x + multiple * (first - centre.x), context)
        failed = np.isnan([tip.value for tip in tips]) & (points.diagonal() != centre.x)
        yield from _replace(tips, points, failed, context)
    yield from _resize(gauge, centre, tips)
    return differences(gauge, centre, tips)


def differences(gauge: Gauge, centre: Point, tips: list[Point]) -> Stencil:
    """Return the stencil of these points, one along each variable."""
    steps = _steps(centre, tips)
    rises = np.array([tip.outputs for tip in tips]) - centre.outputs
    sizes, level = norm(rises, axis=1), gauge.level(centre)
    seen = (sizes > _SEEN * level) & (steps != 0)
    steps = np.where(steps != 0, steps, gauge.scale)
    # The slope's change over the interval; a model corrects most of that if the interval is long.
    bias = seen * np.nan_to_num(sizes) * np.minimum(1 / gauge.units(centre), FINE / np.abs(steps))
    error = np.diag(math.sqrt(2) * level / np.abs(steps) + bias)
    jacobian = np.where(seen, rises.T / steps, 0.0)
    return Stencil(centre, jacobian, error, steps, complete=not np.isnan(sizes).any())


def two_sided(gauge: Gauge, centre: Point) -> Steps[Stencil]:
    """Return central differences along the last Jacobian's singular directions.

    Each is as long as its direction needs, so that ill-conditioning does not amplify the noise.
    """
    assert gauge.stencil is not None
    context, x = gauge.context, centre.x
    units, level = gauge.units(centre), gauge.level(centre)
    slopes = gauge.stencil.jacobian * units
    aim, longest = gauge.aim(centre), 2 * COARSE
    if gauge.noise is None:
        aim, longest = _EXACT * float(norm(slopes)), _EXACT
    steps = np.diag(np.fmin(aim / norm(slopes, axis=0), longest))
    room = np.minimum(context.upper - x, x - context.lower) / units
    # Variables that are idle, on a grid or at a bound keep to their own axes.
    mixed = slopes.any(axis=0) & (room > steps.diagonal()) & (context.resolution(x) == 0)
    if mixed.any():
        values, axes = singular(slopes[:, mixed])
        lengths = np.fmin(np.fmin(aim / values, longest), (room[mixed] / np.abs(axes)).min(axis=1))
        steps[np.ix_(mixed, mixed)] = axes * lengths[:, None]
    steps *= units
    np.fill_diagonal(
        steps,
        np.where(mixed, steps.diagonal(), np.maximum(steps.diagonal(), context.resolution(x))),
    )
    steps, first, second, points = yield from parabolas(centre, steps, context)
    known = ~np.isnan(first).any(axis=1)
    first[~known] = (steps @ gauge.stencil.jacobian.T)[~known]
    first[norm(first, axis=1) <= level * (1 + np.count_nonzero(steps, axis=1).clip(0, 2) % 2)] = 0.0
    inverse = np.linalg.pinv(steps / units) / units[:, None]
    good = tuple(point for point in points if not math.isnan(point.value))
    errors = level + np.nan_to_num(norm(second, axis=1)) * norm(steps / units, axis=1) * (
        gauge.noise is None
    )
    return Stencil(
        centre, (inverse @ first).T, errors[:, None] * inverse.T, None, good, bool(known.any())
    )


def parabolas(
    centre: Point, steps: Matrix, context: Context
) -> Steps[tuple[Matrix, Matrix, Matrix, list[Point]]]:
    """Evaluate two points along each step, and fit outputs + first t + second t^2.

    Return the steps as bounds and grid let them be, `first` and `second`, and the points. A row
    is NaN if its points failed twice.
    """
    x = centre.x
    points: list[Point] = []
    steps = np.array(steps)
    first, second = np.full((2, len(steps), len(centre.outputs)), np.nan)
    todo = np.arange(len(steps))
    for _ in range(2):
        # A step that a bound cuts short turns back along that variable.
        ahead, behind = place(x + steps[todo], context) - x, place(x - steps[todo], context) - x
        ahead = np.where(np.abs(ahead) < np.abs(behind) / 2, behind, ahead)
        inside = ((x - ahead >= context.lower) & (x - ahead <= context.upper)).all(axis=1)
        wanted = np.vstack([x + ahead, x + np.where(inside, -1.0, 0.5)[:, None] * ahead])
        found = yield from sample(place(wanted, context), "difference", context)
        for k, row in enumerate(todo):
            near, far = found[len(todo) + k], found[k]
            t = float((near.x - x) @ ahead[k] / (ahead[k] @ ahead[k]))
            rise = far.outputs - centre.outputs
            second[row] = (
                ((near.outputs - centre.outputs) / t - rise) / (t - 1) if t * (t - 1) else 0
            )
            first[row] = rise - second[row]
        steps[todo], points = ahead, points + found
        todo = todo[np.isnan(first[todo]).any(axis=1)]
        if not len(todo):
            break
        steps[todo] *= -0.7
    return steps, first, second, points


def _resize(gauge: Gauge, centre: Point, tips: list[Point]) -> Steps[None]:
    """Widen the intervals that show nothing, and narrow first ones that show far too much."""
    x, level, size = centre.x, gauge.level(centre), norm(centre.outputs)
    opening, exact = gauge.stencil is None, gauge.noise is None
    reach = np.minimum(np.maximum(gauge.units(centre), 1.0 * opening), gauge.width) / 2
    grown = stuck = np.zeros(len(x), bool)
    for _ in range(_PASSES):
        h = np.abs(_steps(centre, tips))
        rises = np.array([norm(tip.outputs - centre.outputs) for tip in tips])
        faint = rises <= (_JUMP if exact else 1) * _CLEAR * level
        loud = (rises > _LOUD * size) & ~grown & ~faint & (opening and exact and size > 0)
        if exact and opening:  # an effect that is faint but real may need any distance
            reach = np.where(
                rises > level, np.maximum(reach, np.minimum(_JUMP * h, gauge.width / 2)), reach
            )
        wider = np.clip(h * (_JUMP if exact else _CLEAR), FINE * reach, reach)
        narrower = h * np.maximum(_JUMP * FINE * size / rises, _JUMP**-4)
        points = gauge.along_axes(x, np.where(loud, narrower, wider))
        again = (loud | (faint & (h < 0.9 * reach))) & ~stuck & (np.abs(points.diagonal() - x) != h)
        if not again.any():
            break
        stuck = stuck | (yield from _replace(tips, points, again, gauge.context))
        grown = grown | faint
    gauge.idle_over = np.where(rises <= _SEEN * level, h, 0.0)


def _replace(tips: list[Point], points: Matrix, which: Mask, context: Context) -> Steps[Mask]:
    """Evaluate some of the `points` in place of their tips, and return those that failed."""
    failed = np.zeros(len(tips), bool)
    if which.any():
        found = yield from sample(points[which], "difference", context)
        for j, tip in zip(np.flatnonzero(which), found, strict=True):
            failed[j] = math.isnan(tip.value)
            tips[j] = tips[j] if failed[j] else tip
    return failed


def _steps(centre: Point, tips: list[Point]) -> Vector:
    return np.array([tip.x[j] for j, tip in enumerate(tips)]) - centre.x
