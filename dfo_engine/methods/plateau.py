"""The check that no variable lies on a plateau, as k = 200 does in exp(-k t)."""

import numpy as np

from dfo_engine._types import Mask, Vector
from dfo_engine.methods.base import Steps
from dfo_engine.methods.context import Context
from dfo_engine.methods.rough.search import HEAVY
from dfo_engine.methods.trust.points import Point, lowest, place, sample

# A variable is halved, or doubled, at most this many times.
_HALVINGS, _DOUBLINGS = 31.0, 7.0


def leave_plateau(
    centre: Point, doubted: Mask, sizes: Vector, level: float, context: Context
) -> Steps[Point | None]:
    """Return a point more than `level` below the centre, with one `doubted` variable changed.

    A variable that halving leaves without effect is halved again and again, and then doubled.
    Where f rises at last, the way back is bisected, since a dip may lie at the plateau's rim.
    """
    x, n = centre.x, len(centre.x)
    # One that is all but 0 would not move, so it is measured from one size away.
    origin = np.where(np.abs(x) > sizes / 2**_DOUBLINGS, 0.0, x - np.copysign(sizes, x))
    found = [centre]
    # Halving is a leap for one that is far larger than its size, so a short step comes first.
    if (leaps := doubted & (np.abs(x) > 2 * sizes)).any():
        near = place(x - np.diag(np.copysign(sizes, x) / 2)[leaps], context)
        found += (points := (yield from sample(near, "difference", context)))
        doubted = doubted.copy()
        doubted[leaps] = [not abs(point.value - centre.value) > level for point in points]
    for way, most in ((-1, _HALVINGS), (1, _DOUBLINGS)):
        flat, risen, live = np.zeros(n), np.full(n, np.inf), np.zeros(n, bool)
        going, last = doubted.copy(), x
        while going.any():
            octaves = np.where(risen < np.inf, (flat + risen) / 2, 2 * flat + 1)
            moved = place((origin + (x - origin) * 2 ** (way * octaves))[None], context)[0]
            going &= moved != last
            points = yield from sample(
                np.where(np.eye(n, dtype=bool), moved, x)[going], "difference", context
            )
            rises, last = np.zeros(n), moved
            rises[going] = [point.value - centre.value for point in points]
            found += points
            higher = going & ~(rises <= level)
            live |= (np.abs(rises) > level) & (flat == 0)
            flat, risen = np.where(higher, flat, octaves), np.where(higher, octaves, risen)
            going &= (risen - flat > 1) & (flat < most) & ~live
        if lowest(found).value < centre.value - level:
            return lowest(found)
        # Heavy noise makes any variable look idle, which is no reason to go far out.
        doubted = doubted & ~live & (level < HEAVY * abs(centre.value))
    return None
