"""The last, short steps of a search: just inside the limits, and to the best point of a grid."""

import itertools

import numpy as np

from dfo_engine.methods.base import Steps
from dfo_engine.methods.constrained.evaluation import sample
from dfo_engine.methods.constrained.rest import REACH
from dfo_engine.methods.constrained.standing import Standing
from dfo_engine.methods.trust.points import Point, place

#: The last steps aim so many blurs inside the limits ...
MARGINS = (0.5, 1, 1, 2, 2, 4, 8)
# ... from up to this many outside.
_NEARLY = 100.0
# Neighbours differ in one or two of at most so many variables, those with the coarsest grid.
_VARIABLES = 12
# So many of them are tried, those that the model takes to be lowest and all but feasible.
_TRIED = 3
# A neighbour must promise this share of the cost's scale, so that a fine grid costs nothing.
_WORTH = 1e-5


def aim_inside(now: Standing, margin: float) -> Steps[Point | None]:
    """Evaluate a step inside, if only noise, a grid or rounding leaves the iterate outside."""
    excess = np.abs(now.merit.excess(now.here.outputs))
    if now.is_feasible(now.here) or (excess > _NEARLY * (now.blur + now.tolerance)).any():
        return None
    needed = float(((margin * now.blur + excess) * now.merit.weights).max())
    step = now.propose(now.region(min(_NEARLY * needed, REACH)), margin=margin).step
    if not step.any():
        return None
    return (yield from sample(now.reach(step)[None], "trial", now.gauge))[0]


def lower_neighbour(now: Standing) -> Steps[Point | None]:
    """Return a feasible point of the grid beside the iterate that is lower, if one is found."""
    x, context, merit = now.here.x, now.gauge.context, now.merit
    grid = context.resolution(x)
    coarse = np.argsort(-grid / now.units)[: min(np.count_nonzero(grid), _VARIABLES)]
    moves = [0 * x, *np.diag(grid)[coarse], *-np.diag(grid)[coarse]]
    if len(moves) == 1:
        return None
    points = place(x + np.array([a + b for a, b in itertools.combinations(moves, 2)]), context)
    hopes = []
    for point in np.unique(points, axis=0):
        outputs = now.model.value((point - x) / now.units)
        inside = (np.abs(merit.excess(outputs)) <= now.tolerance + now.blur / 10).all()
        if inside and merit.cost(outputs) < merit.cost(now.outputs) - _WORTH * now.scale:
            hopes.append((merit.cost(outputs), point))
    for _, point in sorted(hopes, key=lambda hope: hope[0])[:_TRIED]:
        (found,) = yield from sample(point[None], "trial", now.gauge)
        if now.is_feasible(found) and found.value < now.here.value:
            return found
    return None
