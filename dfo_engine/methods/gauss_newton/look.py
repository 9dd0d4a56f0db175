"""A last, coarse look in the directions that a fit's Jacobian and path say nothing about."""

from collections.abc import Iterable

import numpy as np
from numpy.linalg import norm

from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.fit.losses import Loss
from dfo_engine.methods.base import Steps
from dfo_engine.methods.gauss_newton.descent import descend
from dfo_engine.methods.gauss_newton.gauge import Gauge
from dfo_engine.methods.gauss_newton.jacobian import parabolas
from dfo_engine.methods.gauss_newton.models import Linear
from dfo_engine.methods.trust.points import Point, Stencil, lowest, place, sample
from dfo_engine.methods.trust.probes import form_through, singular
from dfo_engine.methods.trust.region import Region

# The look reaches this many units at most.
_REACH = 0.3
# A path that has moved this share of a step along a direction is not confined across it.
_MOVED = 0.1
# The residuals' own curvature is harmless while it is below this share of Gauss and Newton's.
_HARMLESS = 0.2
# Up to this many directions, the curvature in every pair of them is measured.
_ALL_PAIRS = 6
# The multiples of a step at which its parabola is searched for a lower cost.
_MULTIPLES = np.outer([1, -1], 2.0 ** np.arange(-6, 3)).ravel()


def look(
    gauge: Gauge, stencil: Stencil, path: list[Vector], rise: float, least: float
) -> Steps[Point]:
    """Return a point that is lower than the stencil's centre by `least`, or that centre.

    Gauss-Newton steps never leave the subspace of a symmetric start, and see no saddle across it.
    Its steps are as long as would raise the cost by `rise`.
    """
    context, centre = gauge.context, stencil.centre
    loss, units = context.loss, gauge.units(centre)
    assert loss is not None
    slopes, pull = stencil.jacobian * units, loss.slopes(centre.outputs)
    at_bound = (centre.x <= context.lower) | (centre.x >= context.upper)
    free = ~at_bound | (np.abs(pull @ slopes) * _REACH <= rise)
    weight = 1.0 if loss.kinked else float(loss.derivatives(centre.outputs)[0].mean())
    change = rise if loss.kinked else np.sqrt(2 * rise / weight)
    basis = _unexplored(slopes, (np.array(path) - centre.x) / units, free, change) * units
    count = len(basis)
    if not count:
        return centre
    pairs = count * (count - 1) // 2 if count <= _ALL_PAIRS else count
    mixtures = np.vstack(
        [
            context.rng.choice([-1, 1], count) * context.rng.uniform(0.5, 1, count),
            np.eye(count),
            context.rng.normal(size=(pairs, count)),
        ]
    )
    mixtures /= norm(mixtures, axis=1, keepdims=True)
    taken, bends = np.empty((0, count)), np.empty(0)
    for stage in range(3 if count > 1 else 1):
        if stage < 2:  # one oblique step, and only if that surprises, enough for the curvature
            ways = mixtures[1:] if stage else mixtures[:1]
        else:
            if not len(bends):
                break
            curvatures, axes = form_through(taken, bends)
            if curvatures[0] > _HARMLESS * rise:
                break
            ways = axes[:1]
        steps, first, second, points = yield from parabolas(centre, ways @ basis, context)
        known = ~np.isnan(first).any(axis=1)
        steps, first, second = steps[known], first[known], second[known]
        best = lowest([centre, *points])
        if best.value >= centre.value - least:
            x = _foretell(loss, gauge, stencil, zip(steps, first, second, strict=True), least)
            if x is not None:
                (best,) = yield from sample(place(x[None], context), "trial", context)
        if best.value < centre.value - least:
            return best
        plain, own = weight * (first * first).sum(axis=1) / 2, second @ pull
        expected = known.all() and abs(own[0]) <= _HARMLESS * plain[0] / count + least
        if stage == 0 and expected and (plain[0] > least or not (first.any() or second.any())):
            break
        taken = np.vstack(
            [taken, np.linalg.lstsq(basis.T / units[:, None], (steps / units).T, rcond=None)[0].T]
        )
        bends = np.append(bends, plain + own)
    return centre


def slide_back(gauge: Gauge, stencil: Stencil, start: Vector, rise: float) -> Steps[Point]:
    """Undo the drift along combinations that the data do not determine, if that costs under `rise`.

    Along such a floor the curvature across it can change sign, as when two terms have merged.
    """
    centre, context = stencil.centre, gauge.context
    units, live = gauge.units(centre), stencil.jacobian.any(axis=0)
    if live.sum() > 1:
        values, axes = singular((stencil.jacobian * units)[:, live])
        scale = gauge.scale
        for axis in axes[values < np.sqrt(rise)][::-1][:_ALL_PAIRS]:
            way = np.zeros(len(units))
            way[live] = axis * units[live] / scale[live]
            step = way * (way @ ((start - centre.x) / scale) / (way @ way)) * scale
            if norm(step / units) > _REACH:
                (found,) = yield from sample(
                    place(centre.x + step[None], context), "trial", context
                )
                if found.value < centre.value + rise:
                    return found
    return centre


def _unexplored(slopes: Matrix, travel: Matrix, free: Mask, change: float) -> Matrix:
    """Return steps that span the weak directions, and those that the path has not moved along."""
    if not free.any():
        return np.empty((0, len(free)))
    values, axes = singular(slopes[:, free])
    widths = np.fmin(change / values, _REACH)
    moves, ways = singular(travel[:, free] @ axes.T / widths * (widths < _REACH))
    basis = np.zeros((np.count_nonzero(moves < _MOVED), len(free)))
    basis[:, free] = ways[moves < _MOVED] * widths @ axes
    return basis


def _foretell(
    loss: Loss,
    gauge: Gauge,
    stencil: Stencil,
    parabolas: Iterable[tuple[Vector, Vector, Vector]],
    least: float,
) -> Vector | None:
    """Return the lowest point on the parabolas, with the other directions refitted, if it gains."""
    centre, context = stencil.centre, gauge.context
    units = gauge.units(centre)
    slopes = stencil.jacobian * units
    left, values, _ = np.linalg.svd(slopes, full_matrices=False)
    left = left[:, values * _REACH > norm(centre.outputs)] if loss.name == "linear" else left[:, :0]
    best, found = centre.value - least, None
    for step, first, second in parabolas:
        for t in _MULTIPLES:
            x, outputs = centre.x + t * step, centre.outputs + t * first + t * t * second
            inside = ((context.lower <= x) & (x <= context.upper)).all()
            if inside and (cost := loss(outputs - left @ (outputs @ left))) < best:
                best, found = cost, (x, outputs)
    if found is None:
        return None
    x, outputs = found
    region = Region(_REACH, (context.lower - x) / units, (context.upper - x) / units)
    blur = np.full(len(x), norm(centre.outputs) / _REACH)
    return x + units * descend(Linear(outputs, slopes), loss, region, blur)
