"""Under noise, how far each variable can move before some output bends visibly.

A unit comes from the start, and may be far off. Exact differences forgive that, but noise hides the
slope over a unit that is too short, and the search would rest there.
"""

import numpy as np
from numpy.linalg import norm

from dfo_engine._types import Vector
from dfo_engine.methods.base import Steps
from dfo_engine.methods.constrained.evaluation import has_failed, sample
from dfo_engine.methods.constrained.gauge import Gauge
from dfo_engine.methods.trust.points import Point, place

# The probes of a variable lie at these multiples of its unit.
_LADDER = (0.02, 0.08, 0.32, 1.28, 5.12)
# A bend is visible at this many times the noise.
_VISIBLE = 30.0


def measure_reaches(gauge: Gauge, centre: Point) -> Steps[tuple[Vector, list[Point]]]:
    """Return each variable's reach in units, NaN if it cannot move, and the furthest probes."""
    x, context, units = centre.x, gauge.context, gauge.units(centre.x)
    # The outputs that are exact are held to the same share of their size as the noisy ones.
    sizes, share = gauge.sizes(x), float(np.abs(gauge.intervals(centre) / units).max())
    noise = np.maximum(gauge.pooled(gauge.error(centre)), sizes * share**2 / 4)
    noise = np.where(gauge.matters(centre, sizes) & (noise > 0), noise, np.inf)
    ahead, behind = (place(x + np.diag(side * units), context) - x for side in (1, -1))
    turned = np.abs(behind.diagonal()) > np.abs(ahead.diagonal())
    ways = np.where(turned[:, None], behind, ahead)
    reaches, last = np.full(len(x), np.nan), [centre] * len(x)
    going = np.abs(ways.diagonal()) > _LADDER[0] * units
    for multiple in _LADDER:
        points = place(x + multiple * ways, context)
        going &= norm((points - x - multiple * ways) / units, axis=1) < multiple / 2
        if not going.any():
            break
        found = yield from sample(points[going], "difference", gauge)
        for k, point in zip(np.flatnonzero(going), found, strict=True):
            far, near = (norm((each.x - x) / units) for each in (point, last[k]))
            if has_failed(point) or not far > near:
                going[k] = not near
                continue
            if near:
                straight = (last[k].outputs - centre.outputs) * far / near
                bend = gauge.pooled(np.abs(point.outputs - centre.outputs - straight)) / noise
                reaches[k] = far * np.sqrt(_VISIBLE / max(bend.max(), _VISIBLE / 2))
                going[k] = bend.max() < _VISIBLE
            last[k] = point
    return reaches, [point for point in last if point is not centre]
