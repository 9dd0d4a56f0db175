"""The unit of a variable that changes one number far more than its size suggests.

Such is the place of a narrow peak far from the origin. The number may also just be straight.
"""

from collections.abc import Callable

import numpy as np

from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.methods.base import Steps
from dfo_engine.methods.trust.points import Point
from dfo_engine.methods.trust.state import COARSE, LARGE, OUTLIER, weaker


def usual_change(value: float, effects: Vector, *, at_start: bool) -> float:
    """Return how much f usually changes over a unit, given how much it does over each.

    Later on f may vanish at its minimum, but at the start its size says more than huge effects do.
    """
    usual = max(abs(value), float(weaker(effects[:, None])[0]))
    return abs(value) if at_start and 0 < OUTLIER * abs(value) < usual else usual


def shorter_units(
    here: Point,
    nodes: list[Point],
    units: Vector,
    usual: float,
    sample: Callable[[Matrix], Steps[list[Point]]],
) -> Steps[tuple[Mask, Vector]]:
    """Go on past each of the difference `nodes`; return the units that prove too long, and theirs.

    A unit is as long as f stays straight. It never is at a minimum, so a unit also reaches to where
    the curvature has changed f by the `usual`. `sample` evaluates steps from `here`.
    """
    lengths, is_steep = units.copy(), np.zeros(len(units), bool)
    going = [(node, max(usual / abs(node.value - here.value), 3.0)) for node in nodes]
    while going:
        found = yield from sample(np.array([(node.x - here.x) * times for node, times in going]))
        probes, going = zip(going, found, strict=True), []
        for (near, _), far in probes:
            j = np.abs((near.x - here.x) / units).argmax()
            times, rise = (far.x - here.x)[j] / (near.x - here.x)[j], far.value - here.value
            curved = (rise - times * (near.value - here.value)) * times / (times - 1)
            multiple = max(abs(rise / curved - 1), np.sqrt(usual / abs(curved)))
            distance = abs(far.x - here.x)[j]
            lengths[j] = np.fmin(lengths[j], multiple * distance)
            is_steep[j] |= COARSE * abs(rise) * units[j] > usual * distance  # or it was noise
            if abs(curved) > usual / 2 and times > LARGE:  # f may have levelled off long before
                going.append((near, times * COARSE))
    return is_steep & (lengths < COARSE * units), lengths
