"""Second thoughts on the noise and the units, when steps keep failing or a search would rest."""

import math

import numpy as np
from numpy.linalg import norm

from dfo_engine._types import Vector
from dfo_engine.methods.base import Steps
from dfo_engine.methods.constrained.evaluation import has_failed, sample
from dfo_engine.methods.constrained.gauge import Gauge
from dfo_engine.methods.constrained.model import Samples
from dfo_engine.methods.constrained.noise import measure_noise
from dfo_engine.methods.constrained.rest import REACH, Rest
from dfo_engine.methods.trust.points import Point, place

# The probes of a variable lie at these multiples of its unit, and beyond _FAR until it shows.
_LADDER, _FAR = 0.02 * 4.0 ** np.arange(9), 5.0
# A change or a bend is visible at this many times the noise.
_VISIBLE = 30.0
#: A step this short, in units, on a new Jacobian fails only if the outputs are rough.
SHORT = 0.01
# The noise is measured at so many rests of about one cost, since chance alone brings news of it.
_RESTS = 2


class Review:
    """Decides when the noise and the units are measured again."""

    def __init__(self, gauge: Gauge, samples: Samples) -> None:
        self._gauge, self._samples = gauge, samples
        #: The short steps on a new Jacobian that were poor, since the noise was last looked for.
        self.stumbles = 0
        # The cost at a rest, the rests since at about that cost, and whether one measured units.
        self._cost, self._rests, self._has_units = math.inf, 0, False

    def noise(self, here: Point) -> Steps[bool]:
        """Measure the noise unless that was done nearby, and say whether it is news."""
        gauge, last, self.stumbles = self._gauge, self._gauge.checked, 0
        if last is not None and np.abs((last.x - here.x) / gauge.units(here.x)).max() < SHORT:
            return False
        return (yield from measure_noise(gauge, here))

    def at(self, rest: Rest) -> Steps[float]:
        """Return the least radius with which to go on after any news, or else 0.

        A unit comes from the start, and may be far off. Exact differences forgive that, but noise
        hides the slope over a unit that is too short.
        """
        gauge, here = self._gauge, rest.here
        if abs(here.value - self._cost) > _VISIBLE * rest.least:
            self._cost, self._rests, self._has_units = here.value, 0, False
        self._rests += 1
        if self._rests <= _RESTS and (yield from self.noise(here)):
            return SHORT
        if self._has_units or not gauge.noisy:
            return 0.0
        reaches, shows, probes = yield from _reaches(gauge, here)
        self._samples.points.extend(probes)
        self._has_units = True
        return REACH * gauge.equalise(here.x, reaches, shows / (2 * REACH))


def _reaches(gauge: Gauge, centre: Point) -> Steps[tuple[Vector, Vector, list[Point]]]:
    """Return the units that each variable moves until an output bends, and until one changes.

    Both are NaN for a variable without effect. The furthest probes come last.
    """
    x, context, units = centre.x, gauge.context, gauge.units(centre.x)
    # The outputs that are exact are held to the same share of their size as the noisy ones.
    sizes, share = gauge.sizes(x), float(np.abs(gauge.intervals(centre) / units).max())
    noise = np.maximum(gauge.pooled(gauge.error(centre)), sizes * share**2 / 4)
    noise = np.where(gauge.matters(centre, sizes) & (noise > 0), noise, np.inf)
    ahead, behind = (place(x + np.diag(side * units), context) - x for side in (1, -1))
    turned = np.abs(behind.diagonal()) > np.abs(ahead.diagonal())
    ways = np.where(turned[:, None], behind, ahead)
    (reaches, shows), last = np.full((2, len(x)), np.nan), [centre] * len(x)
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
            rise, bend = point.outputs - centre.outputs, 0.0
            if near:
                straight = (last[k].outputs - centre.outputs) * far / near
                bend = (gauge.pooled(np.abs(rise - straight)) / noise).max()
                reaches[k] = far * np.sqrt(_VISIBLE / max(bend, _VISIBLE / 2))
            change = max(bend, (gauge.pooled(np.abs(rise)) / noise).max())
            if change >= _VISIBLE and np.isnan(shows[k]):
                shows[k] = max(near, far * _VISIBLE / change)
            going[k] = bend < _VISIBLE and (multiple < _FAR or np.isnan(shows[k]))
            last[k] = point
    reaches[np.isnan(shows)] = np.nan
    return reaches, shows, [point for point in last if point is not centre]
