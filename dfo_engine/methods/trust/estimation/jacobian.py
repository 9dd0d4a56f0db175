"""A Jacobian at the iterate, despite failed points, noise and unknown units."""

import numpy as np
from numpy.linalg import norm

from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.methods.base import Steps
from dfo_engine.methods.trust.estimation.amplitudes import probe_far
from dfo_engine.methods.trust.estimation.noise import probe_noise
from dfo_engine.methods.trust.estimation.stencil import beside, differences, plan
from dfo_engine.methods.trust.estimation.units import review_units, straight_length
from dfo_engine.methods.trust.points import Point, place
from dfo_engine.methods.trust.state import COARSE, FINE, LARGE, ROUNDING, SEEN, State

# A failed difference is tried at these multiples. One may fail by chance, so 1 is among them.
_RETRIES = (-1.0, 1.0, 3.0, -3.0, -1.0, 2.0, -0.5, 0.5)
# A difference that is far too long is shortened at most so many times.
_PASSES = 5
# A noisy difference is clear at this many times the noise, and otherwise grows by as much.
_CLEAR = 5.0
# Few smooth outputs change by this many times their size, or their last slope, over a unit.
_STEEP = 10.0


def evaluate_start(state: State, x: Vector, fx: float | None) -> Steps[list[Point]]:
    """Open the state. Return the points of the first stencil that spare workers have run."""
    context, n = state.context, len(x)
    if fx is not None:
        state.open(state.sampler.read(x[None], np.array([fx]))[0])
        return []
    nodes = plan(state, x) if context.workers > 1 and not context.noise else np.empty((0, n))
    steps = 3 * COARSE * np.vstack([np.eye(n), -np.eye(n)])[: 2 * len(nodes) * state.is_fit]
    points = np.vstack([x, nodes, place(state.frame.points(steps), context)])
    purposes = ["start", *["difference"] * len(nodes), *["trial"] * len(steps)]
    start, *others = yield from state.sample(points[: context.workers], purposes[: context.workers])
    state.open(start)
    state.points.extend(point for point in others[len(nodes) :] if not point.failed)
    return others[: len(nodes)]


def measure(state: State, nodes: list[Point]) -> Steps[None]:
    """Add the iterate's stencil to the state; `nodes` are any of its points that have been run."""
    here, points = state.here, plan(state, state.here.x)
    if nodes and len(nodes) < len(points) and not np.array_equal(nodes[0].x, points[0]):
        nodes = []  # oblique directions are drawn anew
    # At first, one round's worth shows whether the intervals will do for the rest.
    first = len(points) if state.stencils else min(len(nodes) or state.context.workers, len(points))
    for count in sorted({first, len(points)} - {0}):
        nodes = nodes + (yield from state.sample(points[len(nodes) : count], "difference"))
        spans = _spans(here, nodes)
        for multiple in _RETRIES:
            yield from _replace(state, nodes, multiple * spans, np.array([t.failed for t in nodes]))
        yield from _shorten(state, nodes, count == len(points))
        suspect = (yield from _lengthen(state, nodes)) or _suspect(state, nodes)
        is_due = state.checked is not here and not state.noisy
        if is_due and suspect is not None and (yield from probe_noise(state, here, suspect)):
            return (yield from measure(state, []))
    state.stencils.append(differences(state, here, nodes))
    if (detected := (yield from probe_far(state, nodes))).any():
        state.stencils[-1] = differences(state, here, nodes)
    before = state.frame.units
    if nodes and (yield from review_units(state, nodes, detected)):
        state.stencils[-1] = differences(state, here, nodes)
        lengths, units = np.abs(_spans(here, nodes)).max(axis=0), state.frame.units
        if (
            not state.noisy
            and (
                (units < before) & (3 * lengths > units) & (units > LARGE * state.finest(here.x))
            ).any()
        ):
            state.stencils.pop()  # a difference that spans its new unit is void
            yield from measure(state, [])


def _suspect(state: State, nodes: list[Point]) -> Point | None:
    """Return a difference that is too large, or has too many zeros, to believe."""
    here, relevant, count = state.here, state.relevant(), state.count
    if not state.stencils and state.checked is not None:
        return None
    size = state.norms(here.outputs) + state.sizes() * bool(state.stencils)
    # One number may hide its noise by chance. BFGS would find it with its first line search.
    if not (state.is_fit or state.stencils or state.context.limits is None):
        size /= _CLEAR
    for node in nodes if state.given_noise is None or len(relevant) > 1 else ():
        rise, length, expected = node.outputs - here.outputs, state.frame.steps(node.x), 0.9 * count
        if state.stencils:
            expected = np.count_nonzero(state.stencil.jacobian[:count, length != 0].any(axis=1)) / 2
        is_steep = (state.norms(rise) > _STEEP * size * np.abs(length).max())[relevant].any()
        if not node.failed and (is_steep or 0 < np.count_nonzero(rise[:count]) < expected):
            return node
    return None


def _shorten(state: State, nodes: list[Point], is_whole: bool) -> Steps[None]:
    """Shorten the differences that change the outputs too much, and with them the units."""
    here, going, first = state.here, np.ones(len(nodes), bool), list(nodes)
    discarded: dict[int, Point] = {}
    for passes_left in range(_PASSES, -1, -1):
        spans, sizes, levels = _spans(here, nodes), _sizes(state, nodes), state.levels()
        effects = sizes / np.abs(spans / state.frame.units).max(axis=1, keepdims=True)
        excess = np.fmax.reduce(sizes / _largest_change(state, effects, is_whole), axis=1)
        least = np.fmax.reduce(state.finest(here.x) / np.abs(spans) * (spans != 0), axis=1)
        stays = (excess > 1) & ((least > 0.5) | (not passes_left))
        # A jump or noise does not fade as a slope does: it stays, or vanishes from most outputs.
        vanished = 2 * _changed(here, nodes) < np.maximum(_changed(here, first), 1)
        vanished &= not state.noisy  # known rounding hides a slope too, until it is lengthened
        for k in np.flatnonzero(lost := going & (stays | vanished)).tolist():
            nodes[k] = first[k]
            discarded.pop(k, None)
        if not (going := going & (excess > 1) & ~lost).any():
            break
        factors = np.maximum(np.maximum(1 / excess, 1 / ROUNDING) / LARGE, least)
        factors = np.maximum(factors, np.fmin.reduce(LARGE * levels / sizes, axis=1))
        before = list(nodes)
        going &= yield from _replace(state, nodes, factors[:, None] * spans, going)
        discarded.update({k: before[k] for k in np.flatnonzero(going).tolist()})
    for k, far in discarded.items():
        distances, units = np.abs(far.x - here.x), state.frame.units
        lengths = straight_length(state, nodes[k], far)[0] * distances
        own = np.arange(len(units)) == (distances / units).argmax()
        state.rescale(own := own & (lengths > 0) & (lengths < units / 3), lengths)
        state.shortened_by[own] = state.norms(nodes[k].outputs - here.outputs)[0]


def _largest_change(state: State, effects: Matrix, is_whole: bool) -> Vector:
    """Return the change in each group that is too large for a difference; inf if none is."""
    usual, levels, noisy = state.usual_sizes(), state.levels(), state.noisy
    if not state.stencils:  # f or a limited output may start at 0, so it needs all its slopes
        scalars, known = np.arange(len(usual)) >= state.is_fit, state.usual_sizes(effects)
        usual = np.where(scalars, 10 * known if is_whole and not noisy else np.inf, usual)
        usual = np.where(~scalars & noisy, known, usual)
    limits = np.maximum(usual / 3, ROUNDING * levels) if noisy or state.stencils else usual / LARGE
    return np.where(state.relevant() & (noisy | (usual > ROUNDING * levels)), limits, np.inf)


def _lengthen(state: State, nodes: list[Point]) -> Steps[Point | None]:
    """Lengthen the differences that show nothing, up to half a unit. Return any that finds a stair.

    A variable that had no effect last time is left to the search for plateaus.
    """
    here, levels, relevant, noisy = state.here, state.levels(), state.relevant(), state.noisy
    clear, growth = (_CLEAR, _CLEAR) if noisy else (ROUNDING, ROUNDING**2)
    # A start near 0 may stand for 0, whose unit is 1.
    near_zero = ((np.abs(here.x) < FINE) | noisy | (not state.is_fit)) & (not state.stencils)
    reach = np.maximum(state.frame.units, 1.0 * near_zero) / 2
    planned = spans = _spans(here, nodes)
    going, sizes, stair = np.ones(len(nodes), bool), _sizes(state, nodes), None
    if state.stencils and not noisy:
        going = (spans != 0) @ state.effects().any(axis=1)
    state.jumps &= ~spans[sizes[:, 0] > 0].any(axis=0) | (not state.stencils)
    while going.any():
        shares, silent = np.abs(spans / reach).max(axis=1), ~sizes[:, relevant].any(axis=1)
        going &= (sizes <= clear * levels)[:, relevant].all(axis=1) & (shares < 0.9)
        going &= yield from _replace(
            state, nodes, np.fmin(growth, 1 / shares)[:, None] * spans, going
        )
        spans, sizes = _spans(here, nodes), _sizes(state, nodes)
        going &= np.abs(spans / reach).max(axis=1) > 1.1 * shares
        for k in np.flatnonzero(going & silent & (sizes > clear * growth * levels).any(axis=1)):
            stair = nodes[k]
            if state.is_fit and sizes[k, 0] > state.misfit() / np.sqrt(state.count):
                state.jumps |= spans[k] != 0
    if noisy:  # the next stencil need not find out again
        needed = (sizes > SEEN * levels).any(axis=1) & (spans != planned).any(axis=1)
        state.least_interval[spans[(sizes > clear**2 * levels).any(axis=1)].any(axis=0)] = 0.0
        longest = np.abs(spans[needed]).max(axis=0, initial=0.0)
        state.least_interval = np.maximum(state.least_interval, longest)
    return stair


def _replace(state: State, nodes: list[Point], spans: Matrix, which: Mask) -> Steps[Mask]:
    """Evaluate some of the `spans` in place of their nodes, and return those that succeeded."""
    done, rows, units = np.zeros(len(nodes), bool), np.flatnonzero(which), state.frame.units
    if len(rows):
        points = beside(state, spans[rows], whole=state.noisy)
        steps, wanted = (points - state.here.x) / units, spans[rows] / units
        # What a limit leaves of a span may be nothing new, or another direction.
        kept = 2 * np.abs((steps * wanted).sum(axis=1)) > norm(steps, axis=1) * norm(wanted, axis=1)
        kept &= [
            nodes[k].failed or (nodes[k].x != x).any() for k, x in zip(rows, points, strict=True)
        ]
        found = yield from state.sample(points[kept], "difference")
        for row, node in zip(rows[kept], found, strict=True):
            if not node.failed:
                nodes[row], done[row] = node, True
    return done


def _spans(here: Point, nodes: list[Point]) -> Matrix:
    return np.array([node.x - here.x for node in nodes])


def _changed(here: Point, nodes: list[Point]) -> Vector:
    """Return how many outputs each node changes."""
    return np.array([np.count_nonzero(node.outputs != here.outputs) for node in nodes])


def _sizes(state: State, nodes: list[Point]) -> Matrix:
    """Return how much each node, a row, changes each group."""
    return np.array([state.norms(node.outputs - state.here.outputs) for node in nodes])
