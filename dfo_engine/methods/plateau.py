"""The check that no variable lies on a plateau, as k = 200 does in exp(-k t)."""

import numpy as np

from dfo_engine._types import Mask, Vector
from dfo_engine.methods.base import Steps
from dfo_engine.methods.context import Context
from dfo_engine.methods.rough.search import HEAVY
from dfo_engine.methods.trust.points import Point, lowest, place, sample

# A variable is halved, or doubled, at most this many times.
_HALVINGS, _DOUBLINGS = 31.0, 7.0
# Doubling ends at a change this many times the least that counts, which chance does not explain.
_CLEAR = 3.0


def leave_plateau(
    centre: Point, doubted: Mask, sizes: Vector, level: float, context: Context
) -> Steps[Point | None]:
    """Return a point more than `level` below the centre, with one `doubted` variable changed.

    A variable that halving leaves without effect is halved again and again, and then doubled.
    Where f rises at last, the way back is bisected, since a dip may lie at the plateau's rim.
    A start too near 0 for the noise is a plateau too.
    """
    x, n = centre.x, len(centre.x)
    # One that is all but 0 would not move, so it is measured from one size away.
    origin = np.where(np.abs(x) > sizes / 2**_DOUBLINGS, 0.0, x - np.copysign(sizes, x))
    found = [centre]
    # Halving is a leap for one that is far larger than its size, so a short step comes first.
    if (leaps := doubted & (np.abs(x) > 2 * sizes)).any():
        near = x - np.copysign(sizes, x) / 2
        found += (points := (yield from _each(x, near, leaps, context)))
        doubted = doubted.copy()
        doubted[leaps] = [not abs(point.value - centre.value) > level for point in points]
    # Heavy noise makes any variable look idle, which is no reason to go further out than 1.
    usual = _DOUBLINGS * (level < HEAVY * abs(centre.value))
    doublings = np.maximum(usual, np.floor(-np.log2(np.abs(x - origin))))
    for way, most, seen in ((-1, np.full(n, _HALVINGS), level), (1, doublings, _CLEAR * level)):
        flat, risen, live = np.zeros(n), np.full(n, np.inf), np.zeros(n, bool)
        going, last, changed = doubted & (most > 0), x, x
        while going.any():
            octaves = np.where(risen < np.inf, (flat + risen) / 2, np.minimum(2 * flat + 1, most))
            moved = place((origin + (x - origin) * 2 ** (way * octaves))[None], context)[0]
            going &= moved != last
            points = yield from _each(x, moved, going, context)
            rises, last = np.zeros(n), moved
            rises[going] = [point.value - centre.value for point in points]
            found += points
            higher = going & ~(rises <= seen)
            changed = np.where((rises > seen) & (changed == x), moved, changed)
            live |= (np.abs(rises) > seen) & (flat == 0)
            flat, risen = np.where(higher, flat, octaves), np.where(higher, octaves, risen)
            going &= (risen - flat > 1) & (flat < most) & ~live
        if lowest(found).value < centre.value - level:
            return lowest(found)
        doubted = doubted & ~live
    # A rise far from 0 may be a slope, whose way down lies across 0.
    across = place((2 * x - changed)[None], context)[0]
    found += yield from _each(x, across, doubted & (across != x), context)
    return lowest(found) if lowest(found).value < centre.value - level else None


def _each(x: Vector, moved: Vector, which: Mask, context: Context) -> Steps[list[Point]]:
    """Evaluate `x` with each chosen variable in turn at its `moved` value."""
    points = place(np.where(np.eye(len(x), dtype=bool), moved, x)[which], context)
    return (yield from sample(points, "difference", context)) if which.any() else []
