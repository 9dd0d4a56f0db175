"""Telling noise in vector outputs from their shape, and measuring it."""

import numpy as np
from numpy.linalg import norm

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import EPS, Steps
from dfo_engine.methods.differences import MIN_INTERVAL
from dfo_engine.methods.gauss_newton.gauge import COARSE, Gauge
from dfo_engine.methods.trust.points import Point, place, sample
from dfo_engine.methods.trust.probes import PLACES, scatter

# Few smooth outputs change this many times faster than their size or their last slope suggests.
_STEEP = 30.0
# A doubtful difference is repeated with this many times its interval, or this much less.
_JUMP = 100.0
# Two slopes agree, or a scatter is no shape, within this share.
_AGREE = 0.1
# With this many outputs, the first four places are enough.
_MANY = 8
# Their spacing, in units: above a solver's ripples, and where a parabola follows the outputs.
_SPACING = 1e-3
# A spacing shows rounding once this share of the outputs change from each place to the next.
_MOVING = 0.75
# Scatter below this many times the estimated rounding error is rounding error.
_ROUNDING = 1e3


def looks_rough(gauge: Gauge, centre: Point, tips: list[Point]) -> Steps[bool | None]:
    """Test a difference that is too large, or has too many zeros, to believe; None if none is."""
    size, units, last = norm(centre.outputs), gauge.units(centre), gauge.stencil
    for j, tip in enumerate(tips):
        rise, h = tip.outputs - centre.outputs, abs(tip.x[j] - centre.x[j])
        before = np.ones_like(rise) if last is None else last.jacobian[:, j]
        slope = max(size / units[j], 0.0 if last is None else norm(before))
        if 2 * np.count_nonzero(rise) < np.count_nonzero(before) or norm(rise) > _STEEP * slope * h:
            return not (yield from _is_smooth(gauge, centre, tip, j))
    return None


def _is_smooth(gauge: Gauge, centre: Point, tip: Point, j: int) -> Steps[bool]:
    """Say whether another interval along variable `j` gives the same slope."""
    x = centre.x
    while (rise := tip.outputs - centre.outputs).any():
        h = tip.x[j] - x[j]
        loud = norm(rise) > _SPACING * norm(centre.outputs)
        shorter = loud and abs(h) > _JUMP * MIN_INTERVAL * max(abs(x[j]), MIN_INTERVAL**2)
        points = gauge.along_axes(x, np.full(len(x), abs(h) * (1 / _JUMP if shorter else _JUMP)))
        if points[j, j] == tip.x[j]:  # a grid or a bound allows no other interval
            return True
        (tip,) = yield from sample(points[j : j + 1], "noise", gauge.context)
        other = tip.outputs - centre.outputs
        if norm(other * h / (tip.x[j] - x[j]) - rise) < _AGREE * norm(rise):
            return True
        # Over an interval that is far too long, the change shrinks with it, or has saturated.
        if not (shorter and min(norm(other), norm(other - rise)) < _AGREE * norm(rise)):
            break
    return False


def measure_noise(gauge: Gauge, centre: Point) -> Steps[bool]:
    """Measure the outputs' scatter about a parabola along a line, and say whether it is news.

    This is the idea of More and Wild (2011), with a fit in place of their table of differences.
    A shape that the spacing is too wide for also scatters, but not at a much finer spacing.
    """
    gauge.checked = centre
    if gauge.given:
        return False
    before, spacing, noise = gauge.level(centre), _SPACING, None
    while (table := (yield from _table(gauge, centre, spacing))) is not None:
        places, rises = table
        moving = np.diff(rises[:, rises.any(axis=0)], axis=0) != 0
        if not (moving.size and moving.mean() > _MOVING):  # too fine to show rounding
            if noise is not None:
                break
            if spacing < COARSE / 2:
                spacing *= 4 if moving.size else 10
                continue
        spread, wider = scatter(places, rises, 2), noise
        size, slope = norm(spread), norm(rises[-1]) / places[-1]
        noise = spread if size > _ROUNDING * (gauge.rounding(centre) + EPS * slope) else None
        is_plain = _AGREE * norm(scatter(places, rises, 1)) < size < slope / 3
        is_plain &= slope < _AGREE * gauge.first_size
        if noise is None or is_plain or (wider is not None and _STEEP * size > norm(wider)):
            break
        spacing /= _STEEP
    else:
        if noise is None:  # every table failed
            return False
    gauge.noise = noise
    gauge.context.noise = 0.0 if noise is None else float(np.sqrt(np.mean(noise**2)))
    return not before / 3 <= gauge.level(centre) <= 3 * before


def _table(gauge: Gauge, centre: Point, spacing: float) -> Steps[tuple[Vector, Matrix] | None]:
    """Return places on an oblique line and the outputs' rises there; None if too many fail."""
    context, x, last = gauge.context, centre.x, gauge.stencil
    places = PLACES[: 4 if len(centre.outputs) >= _MANY else None]
    above, below = context.upper - x, x - context.lower
    grid = context.resolution(x)
    step = np.maximum(spacing * gauge.units(centre), 2 * grid)
    if last is None and context.magnitudes.any():  # the others' units are still a guess
        step *= context.magnitudes > 0
    step = np.minimum(step, np.maximum(above, below) / places[-1])
    step *= context.rng.uniform(0.5, 1.0, len(x)) * np.where(above >= below, 1, -1)
    for _ in range(3):
        line = x + places[:, None] * step
        table = [centre, *(yield from sample(place(line[1:], context), "noise", context))]
        good = ~np.isnan([point.value for point in table])
        if good.sum() >= 4:
            rises = np.array([point.outputs for point in table]) - centre.outputs
            if last is not None:  # a grid moves the points off the line, which is no noise
                rises -= ((np.array([p.x for p in table]) - line) * (grid > 0)) @ last.jacobian.T
            return places[good], rises[good]
        step = step * np.where(np.minimum(above, below) >= places[-1] * np.abs(step), -0.8, 0.8)
    return None
