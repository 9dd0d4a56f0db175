"""Getting along the edge of a region in which evaluations fail."""

import math

import numpy as np

from dfo_engine._types import Mask, Vector
from dfo_engine.methods.base import Steps, batch
from dfo_engine.methods.quasi_newton.state import Move, State

# Side steps keep between these shares of their length pointing downhill.
_TILTS = (0.7, 0.01)
# So many side steps are tried in each of two senses, or one a variable if that is more.
_SIDE_STEPS = 8


def fence_off(state: State, step: Vector) -> Steps[bool]:
    """Hold each variable whose own part of `step` fails, as if it were at a bound.

    Say whether there was any. This follows edges such as "a rate must be positive" exactly.
    """
    x = state.x
    points = np.tile(x, (len(x), 1))
    np.fill_diagonal(points, state.clip(x + step))
    moved = points.diagonal() != x
    failed = moved.copy()
    failed[moved] = np.isnan((yield batch(points[moved], "trial")))
    before = state.lower, state.upper
    hold(state, failed, step)
    return not np.array_equal(before, (state.lower, state.upper))


def hold(state: State, which: Mask, step: Vector | None = None) -> None:
    """Stop the masked variables from moving as in `step`, which is by default downhill."""
    x, context = state.x, state.context
    step = -state.g if step is None else step
    lower = np.where(which & (step < 0), x, state.lower)
    upper = np.where(which & (step > 0), x, state.upper)
    shut = lower == upper  # a variable needs room on one side, for its difference
    state.fence(np.where(shut, context.lower, lower), np.where(shut, context.upper, upper))


def side_step(state: State) -> Steps[Move]:
    """Return the best of several steps nearly along a contour of f.

    Unless the edge is itself a contour, as at a minimum, some of them lead both away from it
    and downhill.
    """
    n, sizes = len(state.x), state.sizes
    # Where f is nearly linear, the sizes limit the steps and not the curvature.
    limit = sizes / math.sqrt(np.abs(state.g * sizes).max())
    frame = np.diag(np.minimum(state.curvature.coordinate_widths(), limit))
    slope = state.g @ frame
    length = math.hypot(*slope)
    count = max(n, _SIDE_STEPS, state.context.workers // 2)
    across = state.context.rng.normal(size=(count, n))
    across -= np.outer(across @ (slope / length), slope / length)
    across *= length / np.linalg.norm(across, axis=1, keepdims=True)
    tilts = np.geomspace(*_TILTS, count)[:, None]
    steps = np.vstack([tilts * (sense * across - tilts * slope) for sense in (1, -1)])
    points = state.clip(state.x + np.nan_to_num(steps @ frame.T))
    values = np.nan_to_num((yield batch(points, "trial")), nan=math.inf)
    best = int(np.argmin(values))
    return Move(1.0, points[best], float(values[best]))
