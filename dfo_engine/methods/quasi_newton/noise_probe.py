"""Evaluations whose purpose is to measure the noise."""

import math

import numpy as np

from dfo_engine._types import Vector
from dfo_engine.methods.base import Steps, batch
from dfo_engine.methods.differences import MIN_INTERVAL
from dfo_engine.methods.quasi_newton.state import State

# The spacing, relative to the sizes, which is below any feature of f.
_SPACING = 1e-7


def _positions(count: int) -> Vector:
    """Return 0, 1, and then about 2, 3, ...; at equal steps a ripple could pass for smooth."""
    k = np.arange(count)
    return k - (k * (k - 1) * math.sqrt(2)) % 1 / 2


class NoiseTable:
    """Values along a line. Their scatter about a polynomial is the noise.

    This is the idea of More and Wild's ECnoise, with a fit for their table of differences, so
    that failed points do no harm.
    """

    def __init__(self, x: Vector, fx: float, step: Vector) -> None:
        self._x, self._step = x, step
        self.values = [fx]

    def extend(self, count: int) -> Steps[None]:
        """Evaluate the next points."""
        known = len(self.values)
        points = self._x + _positions(known + count)[known:, None] * self._step
        self.values += (yield batch(points, "noise")).tolist()

    def scatter(self, degree: int) -> float:
        """Return the standard deviation about a polynomial; NaN if too few points succeeded."""
        rises = np.array(self.values) - self.values[0]
        where = np.flatnonzero(np.isfinite(rises))
        if len(where) < degree + 2:
            return math.nan
        positions = _positions(len(rises))[where]
        basis = np.linalg.qr(np.vander(positions - positions.mean(), degree + 1))[0]
        residual = rises[where] - basis @ (rises[where] @ basis)
        return math.hypot(*residual) / math.sqrt(len(where) - degree - 1)

    def is_curved(self) -> bool:
        """Say whether the values bend one way throughout, as noise hardly ever does."""
        bends = np.diff(np.diff(self.values) / np.diff(_positions(len(self.values))))
        return bool((bends > 0).all() or (bends < 0).all())


def measure_noise(state: State, x: Vector, fx: float, count: int, degree: int) -> Steps[bool]:
    """Evaluate `count` points by `x`; say whether the noise is far from the belief."""
    if state.noise.given or state.context.resolution(x).any():  # close points would coincide
        return False
    above, below = state.upper - x, x - state.lower
    step = np.maximum(
        _SPACING * np.minimum(state.scale, state.magnitudes), MIN_INTERVAL * np.abs(x)
    )
    step = np.minimum(step, np.maximum(above, below) / count)
    step *= state.context.rng.uniform(0.5, 1.0, len(x)) * np.where(above >= below, 1, -1)
    table = NoiseTable(x, fx, step)
    yield from table.extend(count)
    state.noise.read_digits(table.values)
    level = table.scatter(degree)
    if not fx and level < _SPACING * np.nanmax(np.abs(table.values)):
        return False  # that is the rounding of x, which does not show at an exact 0
    return state.noise.learn(level, fx)
