"""Gradients from differences along the directions in which the curvature is known to be 1."""

import math

import numpy as np
from scipy.linalg import lapack

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import Steps, batch
from dfo_engine.methods.differences import MIN_INTERVAL, coordinate_stencil, retry_failures
from dfo_engine.methods.state import State

# Intervals allow for unnoticed noise of this share of the last decrease; the bias is negligible.
_MARGIN = 1e-12
# Two-sided intervals are this many times longer, since their error is of higher order.
_CENTRAL = 5.0
# No interval exceeds this share of a variable's size, however flat the model is.
_REACH = 0.3
# A measured curvature changes the model's by at most this factor.
_RESCALE = 10.0
_FWD = 2.0


class Stencil:
    """The points from which the gradient at `x` is estimated.

    Along the columns of the curvature's frame, noise harms the Newton step equally little
    however ill-conditioned f is. Near a bound, and while no curvature is known, the stencil
    follows the variables instead.
    """

    def __init__(self, state: State, x: Vector, fx: float) -> None:
        """Lay out the stencil; `fx` need only be near the value at `x`."""
        self._state, self.x = state, x
        context, curvature = state.context, state.curvature
        self._noise = max(state.noise(fx), _MARGIN * state.decrease)
        # The best forward interval for unit curvature is 2 sqrt(noise).
        h = _FWD * math.sqrt(self._noise) * (_CENTRAL if state.central else 1.0)
        sizes = np.maximum(state.scale, np.abs(x))
        directions = curvature.frame.T
        spans = np.abs(directions)
        shortest = MIN_INTERVAL / (spans / (np.abs(x) + MIN_INTERVAL * sizes)).max(axis=1)
        lengths = np.minimum(np.maximum(h, shortest), _REACH / (spans / sizes).max(axis=1))
        steps = directions * lengths[:, None]
        room = np.minimum(x - context.lower, context.upper - x)
        self._in_frame = bool((np.abs(steps) <= room).all())
        if self._in_frame:
            self._widths = lengths
            self.points = x + steps
        else:
            widths = curvature.coordinate_widths()
            intervals = np.clip(h * widths, MIN_INTERVAL**2 * sizes, _REACH * sizes)
            self.points = coordinate_stencil(x, intervals, context.lower, context.upper)
            self._widths = np.abs(self.points.diagonal() - x) / widths
        if state.central:
            opposite = 2 * x - self.points
            outside = (state.clip(opposite) != opposite).any(axis=1, keepdims=True)
            self.points = np.vstack(
                [self.points, np.where(outside, (x + self.points) / 2, opposite)]
            )

    def measure(self, fx: float) -> Steps[Vector]:
        """Evaluate the stencil and return the gradient."""
        values = yield batch(self.points, "difference")
        return (yield from self.complete(fx, values))

    def complete(self, fx: float, values: Vector) -> Steps[Vector]:
        """Retry the points that failed, and return the gradient."""
        context = self._state.context
        points = self.points
        if not self._state.central:
            points, values = yield from retry_failures(
                self.x, points, values, context.lower, context.upper
            )
        g = self.gradient(fx, values, points)
        if context._data is not None:
            context._data.add(points, values)
            context._data.include(self.x, fx, g)
        return g

    def gradient(self, fx: float, values: Vector, points: Matrix | None = None) -> Vector:
        """Return the gradient; it is taken to be flat along a direction that has no value."""
        n = len(self.x)
        steps = (self.points if points is None else points) - self.x
        # Each point's position along its direction, where the planned first point is at 1.
        planned = self.points[:n] - self.x
        lead = np.abs(planned / self._state.sizes).argmax(axis=1)
        rows = np.arange(n)
        first = steps[rows, lead] / planned[rows, lead]
        bend = self._widths**2 * self._state.curvature.informed
        slopes = (values[:n] - fx) / first - bend * first / 2
        if len(values) > n:
            second = steps[n + rows, lead] / planned[rows, lead]
            other = (values[n:] - fx) / second - bend * second / 2
            both = (slopes * second - other * first) / (second - first)
            self.bends = (bend + 2 * (slopes - other) / (first - second)) / self._widths**2
            slopes = np.where(np.isnan(both), np.where(np.isnan(slopes), other, slopes), both)
        slopes = np.where(np.isfinite(slopes), slopes, 0.0) * first
        g, singular = lapack.dgesv(steps[:n], slopes)[2:]
        return g if not singular and np.isfinite(g).all() else np.zeros(n)

    def teach_curvature(self) -> None:
        """Correct the model with the second differences of a two-sided stencil."""
        n = len(self.x)
        if len(self.points) > n and self._in_frame:
            floor = 3 * self._noise / self._widths**2  # less than this is lost in the noise
            bends = np.clip(np.maximum(self.bends, np.minimum(floor, 1)), 1 / _RESCALE, _RESCALE)
            self._state.curvature.rescale((self.points[:n] - self.x).T, np.nan_to_num(bends, nan=1))
