"""Evaluations whose purpose is to measure the noise."""

import math

import numpy as np

from dfo_engine._types import Vector
from dfo_engine.methods.base import Steps, batch
from dfo_engine.methods.differences import MIN_INTERVAL
from dfo_engine.methods.quasi_newton.noise import NEWS, ROUNDING
from dfo_engine.methods.quasi_newton.state import State

# More and Wild's test: fits of different degrees leave noise alike to within this factor.
_AGREEMENT = 4.0
# Spacings, relative to the sizes: one below any feature of f, and one above its ripples.
_FINE, _COARSE = 1e-7, 1e-3
# A table whose values do not differ is repeated with this many times the spacing.
_WIDER = 100.0
# The points that leave four degrees of freedom about the quintic of the test for roughness.
_RIPPLE_POINTS = 9
# Scatter above this share of f is a shape that the spacing is too wide for, not a ripple.
_LARGEST_RIPPLE = 0.01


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

    def is_flat(self) -> bool:
        """Say whether most neighbours are equal, so that the spacing is too fine to show noise."""
        return 2 * int(np.sum(np.diff(self.values) == 0)) >= len(self.values) - 1

    def is_curved(self) -> bool:
        """Say whether the values bend one way throughout, as noise hardly ever does."""
        bends = np.diff(np.diff(self.values) / np.diff(_positions(len(self.values))))
        return bool((bends > 0).all() or (bends < 0).all())

    def is_rough(self) -> bool:
        """Say whether the scatter is noise, and not a shape that a higher degree would fit."""
        floor = ROUNDING * np.nanmax(np.abs(self.values))
        return bool(floor < self.scatter(3) < _AGREEMENT * self.scatter(5))


class NoiseProbe:
    """Measures the noise during a run, at the spacing that has shown it before."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._spacing = _FINE
        self._sought_ripples = False

    def measure(self, x: Vector, fx: float, count: int, degree: int) -> Steps[bool]:
        """Evaluate `count` points by `x`; say whether the noise is far from the belief."""
        state = self._state
        if state.noise.given:
            return False
        while True:
            coarse = self._spacing > _FINE  # then f itself bends between the points
            sizes = state.sizes if coarse else np.minimum(state.scale, state.magnitudes)
            table = yield from self._table(x, fx, self._spacing * sizes, count + coarse)
            if not table.is_flat() or self._spacing >= _COARSE or state.noise.rounding(fx):
                return state.noise.learn(table.scatter(degree + coarse), fx)
            self._spacing = min(_WIDER * self._spacing, _COARSE)  # as when x itself is rounded

    def find_ripples(self, level: float, decrease: float) -> Steps[bool]:
        """Look once for noise above `level` that is smooth at short range.

        Such noise has minima of its own. `decrease` is the run's so far.
        """
        state = self._state
        if self._sought_ripples or state.noise.given:
            return False
        self._sought_ripples = True
        table = yield from self._table(state.x, state.fx, _COARSE * state.sizes, _RIPPLE_POINTS)
        least = NEWS * max(level, state.noise(float(np.nanmax(np.abs(table.values)))))
        most = _LARGEST_RIPPLE * max(abs(state.fx), decrease)
        if not (table.is_rough() and least < table.scatter(3) < most):
            return False
        self._spacing = _COARSE
        return state.noise.learn(table.scatter(3), state.fx)

    def _table(self, x: Vector, fx: float, spacing: Vector, count: int) -> Steps[NoiseTable]:
        state = self._state
        above, below = state.upper - x, x - state.lower
        step = np.maximum(spacing, MIN_INTERVAL * np.abs(x))
        step = np.minimum(step, np.maximum(above, below) / count)
        step *= state.context.rng.uniform(0.5, 1.0, len(x)) * np.where(above >= below, 1, -1)
        table = NoiseTable(x, fx, step)
        yield from table.extend(count)
        state.noise.read_digits(table.values)
        return table
