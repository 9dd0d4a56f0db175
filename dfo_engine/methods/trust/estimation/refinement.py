"""Central differences along a fit's weak combinations, each as long as it needs."""

import numpy as np
from numpy.linalg import norm

from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.methods.base import Steps
from dfo_engine.methods.trust.estimation.probes import singular
from dfo_engine.methods.trust.estimation.stencil import shares, solved
from dfo_engine.methods.trust.points import Stencil, place
from dfo_engine.methods.trust.state import COARSE, LARGE, SEEN, State


def refine(state: State, everywhere: bool) -> Steps[bool]:
    """Measure the directions in which the latest Jacobian is lost in its noise or its bias.

    Say whether there were any. Heavy noise calls for central differences `everywhere`.
    """
    stencil, count, level = state.stencil, state.count, state.levels()[0]
    centre, frame = stencil.centre, state.scaling.frame(stencil.centre.x)
    if not (mixed := _mixed(state, stencil)).any():
        return False
    steps, rises = stencil.spans / frame.units, stencil.spans @ stencil.jacobian.T
    errors = stencil.errors[mixed, None]
    values, mixtures = singular((rises[mixed, :count] * state.weights / errors).T)
    directions = (mixtures := mixtures / errors.T) @ steps[mixed]
    weak = ((values < LARGE) | everywhere) & (np.arange(len(values)) < count)
    if state.noisy and not everywhere:  # what cannot matter within a unit is undetermined anyway
        weak &= 3 * (values + SEEN) / norm(directions, axis=1) > state.misfit() / np.sqrt(count)
    if not weak.any():
        return False

    slopes = stencil.jacobian[:count] * frame.units * state.weights[:, None]
    basis = np.linalg.qr(directions[weak].T)[0].T
    values, ways = singular(slopes @ basis.T)
    # Slopes this far above the noise predict less than the noise hides, however large the misfit.
    aim = max(2 * LARGE * level, np.sqrt(level * state.misfit()))
    longest = min(10 * np.cbrt(level / norm(slopes)), 2 * COARSE)
    ways = ways @ basis * np.fmin(aim / values, longest)[:, None]
    points = place(frame.points(np.vstack([ways, -ways])), state.context)
    found = yield from state.sample(points, "difference")
    ahead, behind = np.split(frame.steps(points), 2)
    above, below = np.split(np.array([point.outputs for point in found]) - centre.outputs, 2)
    spans, changes, seconds = (ahead - behind) / 2, (above - below) / 2, above + below

    # What a bound or the third derivative leaves of the second difference is an error.
    left = norm(ahead + behind, axis=1) / norm(2 * spans, axis=1) + norm(ways, axis=1) / 6
    new = level + left * _across(seconds[:, :count] * state.weights, slopes, values)
    lost = ~np.isfinite(new)  # a direction that failed keeps its old slope
    spans[lost], changes[lost] = ways[lost], ways[lost] * frame.units @ stencil.jacobian.T
    new[lost] = norm(ways[lost] * frame.units @ stencil.error.T, axis=1)
    state.stencils[-1] = solved(
        centre,
        stencil.points + [point for point in found if not point.failed],
        np.vstack([steps[~mixed], directions[~weak], spans]) * frame.units,
        np.vstack([rises[~mixed], mixtures[~weak] @ rises[mixed], changes]),
        np.concatenate([stencil.errors[~mixed], np.ones(np.count_nonzero(~weak)), new]),
        frame.units,
    )._replace(complete=stencil.complete)
    return True


def recentre(state: State) -> bool:
    """Move the latest stencil to the iterate, if `refine` can measure all of it again."""
    moved = state.stencil._replace(centre=state.here, points=[])
    if not _mixed(state, moved).all() or not 0 < len(moved.spans) <= state.count:
        return False
    state.stencils.append(moved)
    return True


def _mixed(state: State, stencil: Stencil) -> Mask:
    """Return the directions that have an effect, and neither a grid nor a bound in their way."""
    context, frame = state.context, state.scaling.frame(stencil.centre.x)
    room = np.fmin(-frame.steps(context.lower), frame.steps(context.upper))
    tight = (room <= shares(state)) | (context.resolution(frame.x) > 0)
    live = (stencil.spans @ stencil.jacobian[: state.count].T).any(axis=1)
    return live & ~stencil.spans[:, tight].any(axis=1) & (stencil.errors > 0)


def _across(errors: Matrix, slopes: Matrix, values: Vector) -> Vector:
    """Return the size of each error, less its part along directions far stronger than its own.

    That part only turns the direction a little.
    """
    columns, strengths, _ = np.linalg.svd(slopes, full_matrices=False)
    along = (errors @ columns * (strengths > 10 * values[:, None])) @ columns.T
    return norm(errors - along, axis=1)
