"""Differences that keep within the bounds and the linear constraints."""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy.linalg import qr

from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.methods.base import Steps
from dfo_engine.methods.constrained.evaluation import has_failed, sample
from dfo_engine.methods.constrained.gauge import Gauge
from dfo_engine.methods.constrained.noise import looks_rough, measure_noise
from dfo_engine.methods.context import Context
from dfo_engine.methods.differences import RETRIES
from dfo_engine.methods.trust.points import Point, place

# A direction is new if this share of its interval lies across the earlier ones.
_NEW = 1e-4
# A difference shows nothing below so many times the outputs' error; it then grows by the second.
_EXACT, _NOISY = (500.0, 100.0), (3.0, 5.0)


class Stencil(NamedTuple):
    """A point, the points beside it, and the derivatives of its outputs that they give."""

    centre: Point
    tips: list[Point]
    jacobian: Matrix
    #: The (n, k) map from the tips' rises to derivatives.
    inverse: Matrix
    #: Whether every direction has a difference, despite failures.
    complete: bool


def plan(gauge: Gauge, centre: Point) -> Matrix:
    """Return a point along each direction that is open to `centre`; its outputs may be a guess.

    They are the axes, turned back at a bound and bent along a linear constraint.
    """
    context, x, h = gauge.context, centre.x, gauge.intervals(centre)
    points = place(x + np.diag(h), context)
    if (short := np.abs((points.diagonal() - x) / h) < 0.9).any():
        back = place(x - np.diag(h)[short], context)
        longer = np.abs((back - x)[:, short].diagonal()) > np.abs(points.diagonal() - x)[short]
        points[np.flatnonzero(short)[longer]] = back[longer]
    along = np.abs((points.diagonal() - x) / h) > _NEW
    if along.all() and np.count_nonzero(points != x) == len(x):
        return points
    # In a narrow corner the axes alone may all lead onto the same few edges.
    oblique = context.rng.uniform(-1, 1, (len(x), len(x))) * h / np.sqrt(len(x))
    points = np.vstack([points, place(x + np.vstack([oblique, -oblique]), context)])
    triangle, order = qr(((points - x) / h).T, mode="r", pivoting=True, check_finite=False)
    return points[
        order[: min(np.count_nonzero(np.abs(triangle.diagonal()) > _NEW), freedom(x, context))]
    ]


def freedom(x: Vector, context: Context) -> int:
    """Return the number of variables, less the independent linear equalities."""
    assert context.limits is not None
    if (linear := context.limits.linear) is None or not (equal := linear.low == linear.high).any():
        return len(x)
    rows = linear.jacobian(x)[equal] * np.where(context.magnitudes > 0, context.magnitudes, 1.0)
    lengths = norm(rows, axis=1, keepdims=True)
    return len(x) - int(np.linalg.matrix_rank(rows / np.where(lengths > 0, lengths, 1.0)))


def measure(
    gauge: Gauge, centre: Point, points: Matrix | None, tips: list[Point]
) -> Steps[Stencil]:
    """Return forward differences. `tips` are the first of the planned `points`, already run."""
    context, x, opening = gauge.context, centre.x, gauge.jacobian is None
    points = plan(gauge, centre) if points is None else points
    if opening and gauge.checked is None and len(points):
        # One round's worth shows whether the intervals will do for the rest.
        tips = tips or (yield from sample(points[: context.workers], "difference", gauge))
        if (yield from looks_rough(gauge, centre, tips)) and (
            yield from measure_noise(gauge, centre)
        ):
            points, tips = plan(gauge, centre), []
    if len(tips) < len(points):
        tips = tips + (yield from sample(points[len(tips) :], "difference", gauge))
    for multiple in (*RETRIES, 2.0, 0.5):  # at a bound only one side is open
        failed = np.array([has_failed(tip) for tip in tips], bool)
        yield from _replace(tips, x, multiple * (points - x), failed, gauge)
    yield from _widen(gauge, centre, tips)
    stencil = differences(gauge, centre, tips)
    # An output that no variable changes may be printed to a few digits.
    unmoved = len(tips) > 0 and not stencil.jacobian[gauge.count :].any(axis=1).all()
    unmoved |= len(tips) > 0 and not stencil.jacobian[: gauge.count].any()
    if unmoved and gauge.checked is None and (yield from measure_noise(gauge, centre)):
        return (yield from measure(gauge, centre, None, []))
    return stencil


def differences(gauge: Gauge, centre: Point, tips: list[Point]) -> Stencil:
    """Return the stencil of these points. Its Jacobian is 0 across all their directions."""
    good, (n,), units = (
        [tip for tip in tips if not has_failed(tip)],
        centre.x.shape,
        gauge.units(centre.x),
    )
    steps = (np.array([tip.x for tip in good]).reshape(-1, n) - centre.x) / units
    rises = (
        np.array([tip.outputs for tip in good]).reshape(-1, len(centre.outputs)) - centre.outputs
    )
    lengths = norm(steps, axis=1)
    inverse = np.linalg.pinv(steps / lengths[:, None], _NEW**2) / lengths / units[:, None]
    return Stencil(centre, good, (inverse @ rises).T, inverse, len(good) == len(tips))


def _widen(gauge: Gauge, centre: Point, tips: list[Point]) -> Steps[None]:
    """Lengthen the differences that show nothing, up to half a unit."""
    x, (seen, growth) = centre.x, _NOISY if gauge.noisy else _EXACT
    reach = np.maximum(gauge.units(x), np.minimum(gauge.width, 1.0 * (gauge.jacobian is None))) / 2
    # The first differences set the units, so a chance rise must not pass for a slope.
    error, going = gauge.error(centre) * (1 + (gauge.jacobian is None)), np.ones(len(tips), bool)
    while going.any():
        steps = np.array([tip.x for tip in tips]) - x
        shares = np.abs(steps / reach).max(axis=1)
        faint = np.array(
            [(np.abs(tip.outputs - centre.outputs) <= seen * error).all() for tip in tips]
        )
        going &= faint & (shares < 0.9)
        longer = steps * np.minimum(growth, 1 / shares)[:, None]
        going &= yield from _replace(tips, x, longer, going, gauge)
        going &= np.abs((np.array([tip.x for tip in tips]) - x) / reach).max(axis=1) > 1.1 * shares
    for tip in tips:  # the next stencil need not find out again
        if (tip.outputs == centre.outputs).all() and np.count_nonzero(tip.x != x) == 1:
            gauge.least_interval = np.maximum(gauge.least_interval, np.abs(tip.x - x))
        else:
            gauge.least_interval[tip.x != x] = 0.0


def _replace(tips: list[Point], x: Vector, steps: Matrix, which: Mask, gauge: Gauge) -> Steps[Mask]:
    """Evaluate some of the `steps` in place of their tips, and return those that succeeded."""
    done = np.zeros(len(tips), bool)
    if which.any():
        rows, points = np.flatnonzero(which), place(x + steps[which], gauge.context)
        # What a limit leaves of a step may be nothing, or another direction.
        kept = ((points - x) * steps[which]).sum(axis=1) > 0.5 * norm(points - x, axis=1) * norm(
            steps[which], axis=1
        )
        kept &= norm(points - x, axis=1) > 0.1 * np.array([norm(tips[row].x - x) for row in rows])
        if kept.any():
            for row, tip in zip(
                rows[kept], (yield from sample(points[kept], "difference", gauge)), strict=True
            ):
                if not has_failed(tip):
                    tips[row], done[row] = tip, True
    return done
