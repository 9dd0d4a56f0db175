"""Where differences are taken, and the Jacobian that they give."""

import numpy as np
from numpy.linalg import norm
from scipy.linalg import qr

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import EPS
from dfo_engine.methods.context import Context
from dfo_engine.methods.trust.estimation.scaling import start_sizes
from dfo_engine.methods.trust.points import Point, Stencil, place
from dfo_engine.methods.trust.state import COARSE, FINE, LARGE, ROUNDING, SEEN, WIDE, State

# A direction is new if this share of its interval lies across the earlier ones.
_NEW = 1e-4
#: No power of this is round, so a step of it gives no value that looks rounded, or typed.
ODD = np.pi / 2


def shares(state: State) -> Vector:
    """Return the interval of each variable, in units."""
    n, noisy = len(state.frame.x), state.noisy
    if state.checked is None and not noisy:
        # One number cannot show that a wide difference has stepped over a narrow feature.
        return np.full(n, WIDE if state.is_fit else ODD * FINE)
    # The best interval if a slope changes by its own size over one unit.
    changes = np.tile(state.sizes(), (n, 1))
    if state.stencils and state.is_fit:
        changes[:, 0] = state.effects()[:, 0]
    ratios = np.nan_to_num(state.levels() / changes, posinf=1.0 * noisy)[:, state.relevant()]
    best = 2 * np.sqrt(ratios.max(axis=1))
    if noisy:  # a solver's error is larger over a longer way than where it was measured
        return np.clip(np.maximum(best, np.minimum(LARGE * best, 10 * WIDE)), FINE, COARSE)
    return np.clip(best, FINE, COARSE / 10)


def plan(state: State, x: Vector) -> Matrix:
    """Return a point along each direction that is open at `x`.

    They are the axes, turned back at a bound and bent along a linear constraint.
    """
    context, n = state.context, len(x)
    h = np.maximum(shares(state) * state.scaling.frame(x).units, state.least_interval)
    h = np.maximum(h, state.finest(x))
    if state.stencils and state.noisy:  # two stencils near each other make central differences
        h = h * np.where(state.stencil.spans.sum(axis=0) > 0, -1, 1)
    points = beside(state, np.diag(h), x, whole=state.noisy)
    if np.count_nonzero(points != x) == n and (np.abs((points.diagonal() - x) / h) > _NEW).all():
        return points
    # In a narrow corner the axes alone may all lead onto the same few edges.
    oblique = context.rng.uniform(-1, 1, (n, n)) * h / np.sqrt(n)
    points = np.vstack([points, place(x + np.vstack([oblique, -oblique]), context)])
    triangle, order = qr(((points - x) / h).T, mode="r", pivoting=True, check_finite=False)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > _NEW)
    return points[order[: min(rank, freedom(x, context))]]


def beside(state: State, spans: Matrix, x: Vector | None = None, *, whole: bool = False) -> Matrix:
    """Return the point after each span from `x` or the iterate, or before it if there is more room.

    Where a linear constraint would bend a span, a shorter one that keeps its direction is better,
    unless noise calls for the `whole` length.
    """
    context, x = state.context, state.frame.x if x is None else x
    if not len(spans):
        return spans
    linear = None if context.limits is None else context.limits.linear
    rates, low, high = spans, context.lower - x, context.upper - x
    if linear is not None:
        rates, values = np.hstack([spans, spans @ linear.jacobian(x).T]), linear.values(x)
        low, high = np.append(low, linear.low - values), np.append(high, linear.high - values)
    ahead, behind = (
        np.where(each == 0, 1.0, np.where(each > 0, high, low) / each).min(axis=1).clip(0, 1)
        for each in (rates, -rates)
    )
    factors = np.where(ahead < 0.9 * behind, -behind, ahead)
    points = place(x + factors[:, None] * spans, context)
    if linear is not None and (blocked := np.abs(factors) < (0.5 if whole else _NEW)).any():
        ahead, behind = (place(x + side * spans[blocked], context) for side in (1, -1))
        lean = (((ahead - x) + (behind - x)) / spans[blocked]).sum(
            axis=1, where=spans[blocked] != 0
        )
        points[blocked] = np.where(lean[:, None] < 0, behind, ahead)
    return points


def freedom(x: Vector, context: Context) -> int:
    """Return the number of variables, less the independent linear equalities."""
    linear = None if context.limits is None else context.limits.linear
    if linear is None or not (equal := linear.low == linear.high).any():
        return len(x)
    rows = linear.jacobian(x)[equal] * start_sizes(context)
    lengths = norm(rows, axis=1, keepdims=True)
    return len(x) - int(np.linalg.matrix_rank(rows / np.where(lengths > 0, lengths, 1.0)))


def differences(state: State, centre: Point, nodes: list[Point]) -> Stencil:
    """Return the stencil of these points. Its Jacobian is 0 across all their directions."""
    good, frame = [node for node in nodes if not node.failed], state.scaling.frame(centre.x)
    points = np.array([node.x for node in good]).reshape(-1, len(centre.x))
    steps = frame.steps(points)  # a point may lie beyond the pole of a logarithm
    steps = np.where(np.isfinite(steps), steps, (points - centre.x) / frame.units)
    rises = np.array([node.outputs for node in good]).reshape(len(good), len(centre.outputs))
    rises -= centre.outputs
    sizes, levels, count = state.norms(rises), state.levels(), state.count
    if state.is_fit:
        rises[sizes[:, 0] <= SEEN * levels[0], :count] = 0.0
    rises[:, count:] *= ~state.idle_outputs()
    # The slope changes by its own size over a unit, so by this much over the interval.
    errors = np.sqrt(2) * levels[0] + sizes[:, 0] * np.minimum(norm(steps, axis=1), 1.0) / 2
    stencil = solved(centre, good, steps * frame.units, rises, errors, frame.units)
    return stencil._replace(complete=len(good) == len(nodes))


def solved(
    centre: Point, points: list[Point], spans: Matrix, rises: Matrix, errors: Vector, units: Vector
) -> Stencil:
    """Return the stencil in which the outputs change by `rises` over `spans`."""
    lengths = norm(spans / units, axis=1)
    inverse = np.linalg.pinv(spans / units / lengths[:, None], _NEW**3)
    inverse = inverse * (np.abs(inverse) > ROUNDING * EPS) / lengths / units[:, None]  # 0 stays 0
    error = np.pad(errors[:, None] * inverse.T, ((0, len(units) - len(spans)), (0, 0)))
    return Stencil(centre, points, spans, errors, (inverse @ rises).T, error)
