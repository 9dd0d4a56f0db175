"""Telling the noise in each output from its shape, and measuring it."""

import numpy as np

from dfo_engine._types import Mask, Vector
from dfo_engine.methods.base import EPS, Steps
from dfo_engine.methods.constrained.evaluation import has_failed, sample
from dfo_engine.methods.constrained.gauge import Gauge
from dfo_engine.methods.gauss_newton.gauge import COARSE, FINE
from dfo_engine.methods.trust.points import Point, place
from dfo_engine.methods.trust.probes import PLACES, scatter

# Few smooth outputs change by this many times their size over a unit.
_STEEP = 30.0
# Two slopes agree, or a scatter is no shape, within this share.
_AGREE = 0.1
# The first spacing of a table, in units, and the factor between it and others.
_SPACING, _RATIO = 1e-3, 20.0
# Scatter below this many times the rounding error is no noise.
_ROUNDING = 100.0
# A change in the noise by less than this factor may be chance.
_NEWS = 5.0


def looks_rough(gauge: Gauge, centre: Point, tips: list[Point]) -> Steps[bool]:
    """Say whether the first differences are too fine for some output."""
    if not (good := [tip for tip in tips if not has_failed(tip)]):
        return False
    rises = np.array([tip.outputs for tip in good]) - centre.outputs
    steep = (np.abs(rises) > _STEEP * FINE * gauge.pooled(np.abs(centre.outputs))).sum(axis=1)
    if not steep.any():
        return False
    tip, rise = good[steep.argmax()], rises[steep.argmax()]
    x = place((centre.x + PLACES[3] * (tip.x - centre.x))[None], gauge.context)
    (further,) = yield from sample(x, "noise", gauge)
    step = tip.x - centre.x
    expected = rise * float((further.x - centre.x) @ step / (step @ step))
    error = gauge.pooled(np.abs(further.outputs - centre.outputs - expected))
    allowed = _AGREE * gauge.pooled(np.abs(expected)) + FINE**1.5 * gauge.pooled(
        np.abs(centre.outputs)
    )
    return bool((error > allowed).any())


def measure_noise(gauge: Gauge, centre: Point) -> Steps[bool]:
    """Measure each output's scatter about a parabola along a line, and say whether it is news.

    This follows More and Wild (2011). A table is repeated further apart for the outputs that it
    does not move, and closer for those whose shape may have passed for noise.
    """
    before, gauge.checked = gauge.pooled(gauge.error(centre)), centre
    if (table := (yield from _table(gauge, centre, _SPACING))) is None:
        return False
    noise, moving, plain = table
    if (moving & ~plain & (noise > 0)).any() and (
        closer := (yield from _table(gauge, centre, _SPACING / _RATIO))
    ):
        shape = closer[0] < noise / _RATIO**2.3  # it has shrunk much as a cubic's does
        noise = np.where(moving & ~plain & closer[1], np.minimum(noise, closer[0]) * ~shape, noise)
    spacing = _SPACING
    while not moving.all() and spacing < COARSE:
        spacing = min(spacing * _RATIO / 2, COARSE)
        if wider := (yield from _table(gauge, centre, spacing)):
            noise = np.where(moving, noise, np.maximum(noise, wider[0] * (wider[2] | ~wider[1])))
            moving = moving | wider[1] | (noise > 0)
    count = gauge.count
    if gauge.given is not None:
        noise[:count] = gauge.given
    # One table has few points, so two that may well show the same noise are averaged.
    alike = (noise < _NEWS * gauge.noise) & (gauge.noise < _NEWS * noise)
    noise = np.where(alike, np.hypot(noise, gauge.noise) / np.sqrt(2), noise)
    gauge.noise, gauge.context.noise = noise, float(gauge.pooled(noise)[0])
    after = gauge.pooled(gauge.error(centre))
    risen, fallen = after > _NEWS * before, before > _NEWS * after
    gauge.bends = np.where(risen, 0.0, gauge.bends)  # it was the noise that bent
    return bool((risen | fallen).any())


def _table(gauge: Gauge, centre: Point, spacing: float) -> Steps[tuple[Vector, Mask, Mask] | None]:
    """Return each output's scatter on a line, whether it moves, and whether that is plain noise."""
    context, x, grid = gauge.context, centre.x, gauge.context.resolution(centre.x)
    # Equal steps keep to a grid, so that its rounding does not pass for noise.
    along = np.arange(len(PLACES), dtype=float) if grid.any() else PLACES
    span = along[-1] * np.maximum(spacing * gauge.units(x), 2 * grid)
    inwards = np.where(context.upper - x > x - context.lower, 1, -1)
    for _ in range(3):
        way = span * context.rng.uniform(0.5, 1.0, len(x)) * context.rng.choice([-1, 1], len(x))
        ends = place(x + np.array([way, -way, inwards * np.abs(way)]), context) - x
        step = ends[np.abs(ends / span).sum(axis=1).argmax()] / along[-1]
        step = np.where(grid > 0, np.trunc(step / grid * (1 + FINE)) * grid, step)
        if not step.any():
            return None
        line = x + along[:, None] * step
        points = [centre, *(yield from sample(place(line[1:], context), "noise", gauge))]
        good = np.array([not has_failed(point) for point in points])
        if good.sum() < 5:
            continue
        places, rises = (
            along[good],
            (np.array([point.outputs for point in points]) - centre.outputs)[good],
        )
        moving = (np.diff(rises, axis=0) != 0).mean(axis=0) > 0.7
        if gauge.count > 1:
            moving[: gauge.count] = moving[: gauge.count].any()
        if gauge.jacobian is not None:  # a grid moves the points off the line, which is no noise
            rises -= (np.array([point.x for point in points]) - line)[good] @ gauge.jacobian.T
        spread = scatter(places, rises, 2)
        floor = gauge.rounding(centre) + EPS * np.abs(rises).max(axis=0) / spacing
        plain = gauge.pooled(spread) > _AGREE * gauge.pooled(scatter(places, rises, 1))
        if (grid > spacing / _RATIO * gauge.units(x)).any():  # no closer table can tell
            spread *= (
                gauge.pooled(spread)
                > gauge.pooled(np.abs(rises).max(axis=0)) * (span / gauge.units(x)).max() ** 2 / 10
            )
        return spread * (gauge.pooled(spread) > _ROUNDING * gauge.pooled(floor)), moving, plain
    return None
