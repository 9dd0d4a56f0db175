"""Variables that have no effect where a fit rests, but may have one elsewhere."""

from collections.abc import Iterator

import numpy as np
from numpy.linalg import norm

from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.methods.base import Steps
from dfo_engine.methods.gauss_newton.gauge import Gauge
from dfo_engine.methods.trust.points import Point, Stencil, place, sample

# A variable that has run onto a plateau goes back by these shares of its way.
_BACK = (1.0, 0.5, 0.75, 0.9)
# One that starts on it is multiplied and divided by these, or moved by their logarithms from 0.
_RUNGS = 4.0 ** np.array([1, 2, 3, 5, 7])
# The edge of a plateau is narrowed down by so many bisections.
_BISECTIONS = 6


def leave_plateau(
    gauge: Gauge, stencil: Stencil, start: Vector, least: float
) -> Steps[tuple[Point, bool]]:
    """Return a point at which the idle variables gain `least`, if one is found.

    Otherwise they go back to their start, if that costs nothing. Also say whether they are
    stranded: they start on a plateau, although they have an effect beyond it.
    """
    centre, context = stencil.centre, gauge.context
    slopes = norm(stencil.jacobian, axis=0)
    # An effect may be lost in the noise, or be measurable and yet far too faint to matter.
    change = slopes * gauge.units(centre)
    idle = change * (norm(centre.outputs) + change) <= least
    idle |= slopes <= 2 * norm(stencil.error, axis=0) * (gauge.noise is not None)
    x, rest = centre.x, centre
    for share in _BACK if (idle & (x != start)).any() else ():
        back = np.where(idle, start + (1 - share) * (x - start), x)
        (found,) = yield from sample(place(back[None], context), "trial", context)
        if found.value < centre.value - least:
            return found, False
        if share == 1 and found.value < centre.value + least:
            rest = found
            break
    idle &= rest.value > least
    stranded, at_start = False, rest.x == start
    # The two groups move apart, lest the effect of one be taken for the other's.
    for group in (idle & at_start, idle & ~at_start):
        felt = yield from _explore(gauge, rest, start, group, least, centre.value - least)
        if felt is not None and felt.value < centre.value - least:
            # The start said nothing about these variables' units.
            moved = (start != 0) & group & (felt.x != 0)
            gauge.scale = np.where(moved, np.abs(felt.x), gauge.scale)
            gauge.idle_over = 0 * gauge.idle_over
            return felt, False
        stranded |= felt is not None and bool((group & at_start).any())
    return rest, stranded


def _explore(
    gauge: Gauge, rest: Point, start: Vector, idle: Mask, least: float, goal: float
) -> Steps[Point | None]:
    """Return the first point on the ladders below `goal`, else one with an effect, else None."""
    ladders, felt = list(_ladders(gauge, rest.x, start, idle)), []
    for ladder in ladders:
        felt.append(found := (yield from _climb(gauge, rest, ladder, least)))
        if found is not None and found.value < goal:
            return found
    if ladders and felt[1] is not None:  # a rise far from 0 may be a slope that falls across 0
        across = place(np.where(idle & (start != 0), -ladders[1], rest.x), gauge.context)
        felt.append((yield from _climb(gauge, rest, across, least)))
    return next((point for point in reversed(felt) if point is not None), None)


def _ladders(gauge: Gauge, x: Vector, start: Vector, idle: Mask) -> Iterator[Matrix]:
    """Yield points ever further from `x`: the idle variables go down, up, and then part ways."""
    count = np.count_nonzero(idle)
    patterns: list[Vector] = [-np.ones(len(x)), np.ones(len(x))] if count else []
    if count > 1:  # only their ratio may matter
        alternate = np.where(np.cumsum(idle) % 2, -1.0, 1.0)
        patterns += [alternate, -alternate]
    for signs in patterns:
        rungs = _RUNGS[:, None] ** signs
        moved = np.where(start == 0, x + np.log(rungs) * gauge.scale, x * rungs)
        yield place(np.where(idle, moved, x), gauge.context)


def _climb(gauge: Gauge, centre: Point, ladder: Matrix, least: float) -> Steps[Point | None]:
    """Go along a ladder until the outputs change, and then close in on the plateau's edge.

    Return the first point that gains `least`, else one that showed an effect, else None.
    """
    context, flat, edge, felt = gauge.context, centre.x, None, None
    rungs = iter(ladder)
    for _ in range(len(ladder) + _BISECTIONS):
        x = next(rungs, flat) if edge is None else place((flat + edge)[None] / 2, context)[0]
        if (x == flat).all():
            break
        (found,) = yield from sample(x[None], "trial", context)
        if found.value < centre.value - least:
            return found
        same = abs(found.value - centre.value) <= least or norm(
            found.outputs - centre.outputs
        ) <= 3 * gauge.level(centre)
        flat, edge = (x, edge) if same else (flat, x)
        felt = felt if same or np.isnan(found.value) else found
    return felt
