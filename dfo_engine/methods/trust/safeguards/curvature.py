"""A last, coarse probe of the curvature, where first derivatives and the path say nothing."""

import numpy as np
from numpy.linalg import norm

from dfo_engine._types import Matrix
from dfo_engine.methods.base import Steps
from dfo_engine.methods.trust.estimation.probes import form_through, singular
from dfo_engine.methods.trust.iterate import Iterate
from dfo_engine.methods.trust.points import Point
from dfo_engine.methods.trust.state import COARSE
from dfo_engine.methods.trust.verdict import Verdict

# A path that has moved this share of a probe along a direction is not confined across it.
_MOVED = 0.03
# The residuals' own curvature is harmless while it is below this share of Gauss and Newton's.
_HARMLESS = 0.2
# Up to this many directions, the curvature in every pair of them is measured.
_ALL_PAIRS = 6
# Where an output is flat, points are tried this many units away.
_RADII = (0.1, 0.5, 2.0)


def probe_curvature(verdict: Verdict) -> Steps[Point | None]:
    """Return a point along the active limits at which the Lagrangian is lower, if one is found.

    Steps never leave the subspace of a symmetric start, and so see no saddle across it. Nor do
    short steps show what the floor of a curved valley holds.
    """
    now, state = verdict.now, verdict.now.state
    if verdict.exact or not len(verdict.face):
        return None
    travel = np.nan_to_num(-now.frame.steps(np.array(state.path)), posinf=0, neginf=0)
    basis, rng = _unexplored(verdict, travel), state.context.rng
    k, leads = len(basis), _leads(verdict, travel)
    signs = rng.choice([-1, 1], (min(k, 1), k)) * rng.uniform(0.5, 1, k)
    pairs = rng.normal(size=(k * (k - 1) // 2 if k <= _ALL_PAIRS else k, k))
    oblique, pairs = (each / norm(each, axis=1, keepdims=True) @ basis for each in (signs, pairs))
    # A fit knows what curvature to expect, so one oblique probe may be enough.
    stages = (
        [[leads, oblique], [-oblique, basis, pairs]] if verdict.is_fit else [[leads, basis, pairs]]
    )
    taken, curvatures = np.empty((0, k)), np.empty(0)
    for stage in range(len(stages) + (k > 1)):
        if stage == len(stages) and len(curvatures):
            stages.append([form_through(taken, curvatures)[1][:1] @ basis])
        found = yield from _try(now, _inwards(now, np.vstack(stages[min(stage, len(stages) - 1)])))
        if (lower := _lower(verdict, found)) is not None or not k:
            return lower
        if verdict.is_fit and not stage and found and _is_expected(verdict, found[-1], k):
            break
        for point in found:
            parts = np.linalg.lstsq(basis.T, step := now.frame.steps(point.x), rcond=None)[0]
            if norm(parts @ basis - step) < norm(step) / 10:
                taken = np.vstack([taken, parts])
                curvatures = np.append(curvatures, sum(_second_order(verdict, point)))
    return None


def _is_expected(verdict: Verdict, probe: Point, directions: int) -> bool:
    """Say whether a probe across so many directions rules out a saddle among them.

    Where steps have been failing, they have probed the weak directions already.
    """
    plain, own = _second_order(verdict, probe)
    if not verdict.certain and plain + own > -verdict.least:
        return True
    is_told = plain > verdict.least or (probe.outputs == verdict.here.outputs).all()
    return bool(is_told and abs(own) <= _HARMLESS * plain / directions + verdict.least)


def _unexplored(verdict: Verdict, travel: Matrix) -> Matrix:
    """Return probes that span the directions that the path has not taken.

    Where a Jacobian alone has ended a fit, they span its weak directions too.
    """
    now, axes = verdict.now, verdict.face
    widths, counted = np.full(len(axes), COARSE), np.ones(len(axes), bool)
    if (loss := now.merit.loss) is not None:
        slopes = now.linear.slopes[: now.state.count] * now.state.weights[:, None]
        values, turns = singular(slopes @ axes.T)
        rise = 10 * max(now.scale / 100, verdict.least)
        widths = (rise if loss.kinked else np.sqrt(2 * rise)) / values
        axes, widths, counted = (
            turns @ axes,
            np.fmin(widths, 3 * COARSE),
            (widths < 3 * COARSE) | (not verdict.certain),
        )
    moves, ways = singular(travel @ axes.T / widths * counted)
    return ways[moves < _MOVED] * widths @ axes


def _leads(verdict: Verdict, travel: Matrix) -> Matrix:
    """Return steps along which the differences, the model or the path suggest a gain."""
    now, leads = verdict.now, [verdict.proposal.step] * verdict.predicts_more
    if verdict.is_fit:
        leads = [now.propose(now.region(COARSE), now.linear).step] * (not verdict.certain)
    else:
        # The way that the search came goes on beyond an inflection.
        ways = [
            way for way in travel @ verdict.face.T @ verdict.face if norm(way) > _MOVED * COARSE
        ]
        leads += [way * COARSE / norm(way) for way in ways[-1:]]
        if verdict.slope * COARSE > 100 * verdict.least:  # has the model overrated the curvature?
            radius = 100 * verdict.least / verdict.slope / len(now.here.x)
            leads.append(now.propose(now.region(radius), now.linear).step)
    return np.array(leads).reshape(-1, len(now.here.x))


def _second_order(verdict: Verdict, point: Point) -> tuple[float, float]:
    """Return the Lagrangian's rise by Gauss and Newton's curvature, and by the outputs' own."""
    now, base = verdict.now, verdict.now.reference
    first = now.linear.slopes @ now.frame.steps(point.x) * verdict.is_fit
    plain = now.merit.gain(base + first, base) - now.cost_slopes @ first[: now.state.count]
    slopes = np.append(now.cost_slopes, verdict.proposal.multipliers)
    return float(plain), float(slopes @ (point.outputs - base - first))


def _lower(verdict: Verdict, probes: list[Point]) -> Point | None:
    """Return the probe at which the Lagrangian is lowest, if that is clearly below the iterate."""
    now, count = verdict.now, verdict.now.state.count
    least = verdict.least * (1 if verdict.noisy or verdict.is_fit else 10)

    def gain(point: Point) -> float:
        limited = float(verdict.proposal.multipliers @ (point.outputs - now.reference)[count:])
        return now.merit.gain(now.reference, point.outputs) - limited

    return max((point for point in probes if gain(point) > least), key=gain, default=None)


def probe_around(verdict: Verdict) -> Steps[Point | None]:
    """Try points ever further out for less violation or, from a feasible point, a lower cost.

    An infeasible search goes on from the best of the furthest even if none is better.
    """
    now, n, best = verdict.now, len(verdict.here.x), None
    violation = now.merit.violation(verdict.here.outputs)
    for radius in _RADII:
        ways = radius * now.state.context.rng.uniform(-1, 1, (min(n + 1, _ALL_PAIRS), n))
        found = yield from _try(now, now.reach(np.vstack([ways, -ways])))
        if verdict.feasible:
            if lower := [p for p in found if p.value < verdict.here.value - verdict.least]:
                return min(lower, key=lambda point: (not now.is_feasible(point), point.value))
        elif found:
            best = min(found, key=lambda point: now.merit.violation(point.outputs))
            if now.merit.violation(best.outputs) < (1 - _MOVED) * violation:
                break
    return best


def _inwards(now: Iterate, ways: Matrix) -> Matrix:
    """Return the point after each step, or before it where a bound leaves more room there."""
    if not len(ways):
        return ways
    ahead, behind = now.reach(ways), now.reach(-ways)
    gone, back = (norm(now.frame.steps(points), axis=1) for points in (ahead, behind))
    return np.where((gone < 0.9 * back)[:, None], behind, ahead)


def _try(now: Iterate, points: Matrix) -> Steps[list[Point]]:
    """Return those of the points, each evaluated once, that succeed."""
    points = points[(points != now.here.x).any(axis=1)]
    points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
    return [point for point in (yield from now.state.sample(points, "trial")) if not point.failed]
