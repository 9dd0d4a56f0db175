"""A last, coarse look where first derivatives say nothing, or where the model may be wrong."""

import numpy as np
from numpy.linalg import norm

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import Steps
from dfo_engine.methods.constrained.evaluation import has_failed, sample
from dfo_engine.methods.constrained.rest import REACH, Rest
from dfo_engine.methods.constrained.standing import Standing
from dfo_engine.methods.plateau import leave_plateau
from dfo_engine.methods.trust.points import Point
from dfo_engine.methods.trust.probes import form_through, singular

# A path that has moved this share of the reach along a direction is not confined across it.
_MOVED = 0.01
# Up to this many directions, the curvature in every pair of them is measured.
_ALL_PAIRS = 6
# The step down the measured slope promises this many times the least gain.
_PROMISE = 100.0
# Where an output is flat, points are tried this many units away.
_RADII = (0.1, 0.5, 2.0)


def look(rest: Rest, path: list[Vector]) -> Steps[Point | None]:
    """Return a point along the active limits at which the Lagrangian is lower, if one is found.

    Steps never leave the subspace of a symmetric start, and so see no saddle across it.
    """
    now, x, face = rest.now, rest.here.x, rest.face()
    if not len(face):
        return None
    travel = (x - np.array(path)) / now.units
    moves, axes = singular(travel @ face.T)
    basis = axes[moves < _MOVED * REACH] @ face
    k = len(basis)
    pairs = now.gauge.context.rng.normal(size=(k * (k - 1) // 2 if k <= _ALL_PAIRS else k, k))
    points = _inwards(now, np.vstack([basis, pairs @ basis]))
    # The way that the search came goes on beyond an inflection.
    for way in [way for way in travel @ face.T @ face if norm(way) > _MOVED * REACH][-1:]:
        points = np.vstack([points, now.reach(way * REACH / norm(way))])
    if rest.slope * REACH > _PROMISE * rest.least:  # has the model overrated the curvature?
        radius = _PROMISE * rest.least / rest.slope / len(x)
        points = np.vstack([points, now.reach(now.propose(now.region(radius), rest.linear).step)])
    if rest.tempted:
        points = np.vstack([points, now.reach(rest.proposal.step)])
    for _ in range(2):
        if not (found := (yield from _try(now, points))):
            break
        changes = np.array([point.outputs for point in found]) - now.outputs
        rises = np.array([point.value for point in found]) - now.merit.cost(now.outputs)
        rises += changes[:, now.merit.costed :] @ rest.proposal.multipliers
        if rises.min() < -(1 if rest.noisy else _PROMISE**0.5) * rest.least:
            return found[rises.argmin()]
        steps = (np.array([point.x for point in found]) - x) / now.units @ basis.T
        if k < 2 or not (inside := norm(steps, axis=1) > REACH / 2).any():
            break
        points = _inwards(now, form_through(steps[inside], rises[inside])[1][:1] @ basis)
    return None


def look_off_plateau(rest: Rest) -> Steps[Point | None]:
    """Return a lower point, if variables that move no output here have an effect further off."""
    now, gauge = rest.now, rest.now.gauge
    assert gauge.jacobian is not None
    changes = np.abs(gauge.jacobian * now.units)
    limited = changes[gauge.count :] > _PROMISE * now.blur[:, None]
    # Noise lends a slope to a variable that has none.
    faint = (np.abs(now.pull) @ changes[: gauge.count] <= rest.least) | rest.noisy
    idle = faint & ~limited.any(axis=0)
    if gauge.limits.linear is not None:
        idle &= ~gauge.limits.linear.jacobian(now.here.x).any(axis=0)
    lower = yield from leave_plateau(now.here, idle, now.units, rest.least, gauge.context)
    if lower is None:
        return None
    gauge.resize((lower.x != now.here.x) & (lower.x != 0), lower.x)
    return next(iter((yield from _try(now, lower.x[None]))), None)


def look_around(rest: Rest) -> Steps[Point | None]:
    """Try points ever further out for less violation or, from a feasible point, a lower cost.

    An infeasible search goes on from the best of the furthest even if none is better.
    """
    now, n, best = rest.now, len(rest.here.x), None
    violation = now.merit.violation(rest.here.outputs)
    for radius in _RADII:
        ways = radius * now.gauge.context.rng.uniform(-1, 1, (min(n + 1, _ALL_PAIRS), n))
        found = yield from _try(now, now.reach(np.vstack([ways, -ways])))
        if rest.feasible:
            if lower := [point for point in found if point.value < rest.here.value - rest.least]:
                return min(lower, key=lambda point: (not now.is_feasible(point), point.value))
        elif found:
            best = min(found, key=lambda point: now.merit.violation(point.outputs))
            if now.merit.violation(best.outputs) < (1 - _MOVED) * violation:
                break
    return best


def _inwards(now: Standing, ways: Matrix) -> Matrix:
    """Return a point along each way, or against it where a bound leaves more room there."""
    ways = ways * (REACH / norm(ways, axis=1, keepdims=True))
    ahead, behind = now.reach(ways), now.reach(-ways)
    gone, back = (norm((points - now.here.x) / now.units, axis=1) for points in (ahead, behind))
    return np.where((gone < 0.9 * back)[:, None], behind, ahead)


def _try(now: Standing, points: Matrix) -> Steps[list[Point]]:
    """Return those of the points, each evaluated once, that succeed."""
    points = np.unique(points[(points != now.here.x).any(axis=1)], axis=0)
    found = (yield from sample(points, "trial", now.gauge)) if len(points) else []
    return [point for point in found if not has_failed(point)]
