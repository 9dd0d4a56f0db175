"""The last, short steps of a search: to the model's minimum, inside the limits, and on a grid."""

import itertools
from collections.abc import Callable

import numpy as np

from dfo_engine.methods.base import Steps
from dfo_engine.methods.trust.iterate import Iterate
from dfo_engine.methods.trust.points import Point, place
from dfo_engine.methods.trust.state import COARSE, ROUNDING

# Steps that restore feasibility aim so many precisions inside the limits.
_MARGINS = (0.5, 1, 1, 2, 2, 4, 8)
# Along a limit a noisy slope's error adds violation, so such a step is at most this many excesses.
_SHORT = 5.0
# Neighbours differ in one or two of at most so many variables, those with the coarsest grid.
_VARIABLES = 12
# A neighbour must predict this share of the cost's scale, so that a fine grid costs nothing.
_WORTH = 1e-5


def finish(iterate: Callable[[], Iterate], radius: float) -> Steps[Iterate]:
    """Take the last steps, and return the iterate after them."""
    now = iterate()
    state = now.state
    if state.is_fit and now.noise_limited and now.is_feasible(now.here):
        # The model averages the noise, so its minimum is better than any one value shows.
        last = now.propose(now.region(min(radius, COARSE)))
        for point in (
            yield from state.sample(now.reach(last.step[None])[: last.gain > 0], "trial")
        ):
            is_no_worse = now.merit.gain(now.reference, point.outputs) > -2 * last.error
            if is_no_worse and now.is_feasible(point):
                state.move(point)
                now = iterate()
    for margin in _MARGINS:
        if (inside := (yield from _restore(now, margin))) is None:
            continue
        violations = [now.merit.violation(point.outputs) for point in (now.here, inside)]
        if now.is_feasible(now.here) and not violations[1] < violations[0] / 2:
            break
        if now.is_feasible(inside):
            state.move(inside)
        elif not inside.failed:
            state.points.append(inside)
        now = iterate()
    while len(now.merit.low) and not state.noisy and now.is_feasible(now.here):
        if (lower := (yield from _lower_neighbour(now))) is None:
            break
        state.move(lower)
        now = iterate()
    return now


def _restore(now: Iterate, margin: float) -> Steps[Point | None]:
    """Evaluate a step inside, if only noise, a grid or rounding leaves the iterate outside.

    An excess that the noise would excuse is put to the test, since relative noise vanishes at 0.
    """
    excess, is_feasible = np.abs(now.merit.excess(now.here.outputs)), now.is_feasible(now.here)
    is_due = not is_feasible or (now.state.noisy and excess.any())
    if not is_due or (excess > ROUNDING * (now.precision + now.tolerance)).any():
        return None
    needed = float(
        ((margin * now.precision * (not is_feasible) + excess) * now.merit.weights).max()
    )
    region = now.region(min((_SHORT if is_feasible else ROUNDING) * needed, COARSE))
    step = now.propose(region, now.linear if is_feasible else None, margin=margin).step
    return (yield from now.state.sample(now.reach(step)[None], "trial"))[0] if step.any() else None


def _lower_neighbour(now: Iterate) -> Steps[Point | None]:
    """Return a feasible point of the grid beside the iterate that is lower, if one is found."""
    x, context, merit = now.here.x, now.state.context, now.merit
    grid = context.resolution(x)
    coarse = np.argsort(-grid / now.frame.units)[: min(np.count_nonzero(grid), _VARIABLES)]
    moves = [0 * x, *np.diag(grid)[coarse], *-np.diag(grid)[coarse]]
    if len(moves) == 1:
        return None
    points = place(x + np.array([a + b for a, b in itertools.combinations(moves, 2)]), context)
    candidates, least = [], max(_WORTH, now.state.tol**2) * now.scale
    for point in np.unique(points, axis=0):
        outputs = now.model.value(now.frame.steps(point))
        inside = (np.abs(merit.excess(outputs)) <= now.tolerance + now.precision / 10).all()
        if inside and (gain := merit.gain(now.outputs, outputs)) > least:
            candidates.append((gain, point))
    for _, point in sorted(candidates, key=lambda predicted: -predicted[0])[:3]:
        (found,) = yield from now.state.sample(point[None], "trial")
        if now.is_feasible(found) and found.value < now.here.value:
            return found
    return None
