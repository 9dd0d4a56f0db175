"""Evaluations whose purpose is to measure the noise."""

import math

import numpy as np

from dfo_engine._types import Vector
from dfo_engine.methods.base import Steps, batch
from dfo_engine.methods.differences import MIN_INTERVAL
from dfo_engine.methods.quasi_newton.state import State
from dfo_engine.methods.trust.estimation.probes import PLACES, scatter

#: A relative step that is below any feature of f. No power of it is round, so that exact values
#: do not look rounded.
SPACING = 1e-7 * math.pi / 2
# A table of this many points leaves two degrees of freedom about a parabola.
_SIZE = 5
# Rounding to three or four digits shows at this spacing, and little else does.
_STAIRS = 5e-3


class NoiseTable:
    """Values along a line. Their scatter about a polynomial is the noise.

    This is the idea of More and Wild's ECnoise, with a fit for their table of differences, so
    that failed points do no harm.
    """

    def __init__(self, x: Vector, fx: float, step: Vector) -> None:
        self._x, self._step = x, step
        self.values = [fx]

    def extend(self, count: int = _SIZE) -> Steps[None]:
        """Evaluate the next points, as far as the table has room."""
        known = len(self.values)
        points = self._x + PLACES[known : min(known + count, _SIZE), None] * self._step
        self.values += (yield batch(points, "noise")).tolist()

    def scatter(self, degree: int) -> float:
        """Return the standard deviation about a polynomial; NaN if too few points succeeded."""
        rises = np.array(self.values) - self.values[0]
        where = np.flatnonzero(np.isfinite(rises))
        if len(where) < degree + 2:
            return math.nan
        return float(scatter(PLACES[where], rises[where], degree))

    def is_curved(self) -> bool:
        """Say whether the values bend one way throughout, as noise hardly ever does."""
        curvatures = np.diff(np.diff(self.values) / np.diff(PLACES[: len(self.values)]))
        return bool((curvatures > 0).all() or (curvatures < 0).all())


def measure_noise(state: State, x: Vector, fx: float) -> Steps[bool]:
    """Evaluate a table by `x`; say whether the noise is far from the belief."""
    if state.noise.given or state.on_grid:  # close points would coincide
        return False
    table = _table(state, x, fx)
    yield from table.extend()
    state.noise.read_digits(table.values)
    level = table.scatter(2)
    state.context.report("noise", levels=[level])
    if not fx and level < SPACING * np.nanmax(np.abs(table.values)):
        return False  # that is the rounding of x, which does not show at an exact 0
    return state.noise.learn(level, fx)


def measure_stairs(state: State) -> Steps[bool]:
    """Say whether f is level nearby but not a little further out; its stairs are then noise."""
    x, fx = state.x, state.fx
    table = _table(state, x, fx)
    yield from table.extend(1)
    if table.values[1] != fx:
        return False
    state.stairs = _STAIRS
    table = _table(state, x, fx)
    yield from table.extend()
    if len(set(table.values)) < _SIZE - 1:
        state.stairs = 0.0
        return False
    return state.noise.learn(table.scatter(2), fx)


def _table(state: State, x: Vector, fx: float) -> NoiseTable:
    above, below = state.upper - x, x - state.lower
    step = np.maximum(SPACING * np.minimum(state.scale, state.magnitudes), MIN_INTERVAL * np.abs(x))
    step = np.minimum(
        np.maximum(step, state.stairs * state.sizes), np.maximum(above, below) / PLACES[-1]
    )
    step *= state.context.rng.uniform(0.5, 1.0, len(x)) * np.where(above >= below, 1, -1)
    return NoiseTable(x, fx, step)
