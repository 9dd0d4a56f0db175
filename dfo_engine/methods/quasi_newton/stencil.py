"""Gradients from differences along the directions in which the curvature is known to be 1."""

import math

import numpy as np
from scipy.linalg import lapack

from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.methods.base import EPS, Steps, batch
from dfo_engine.methods.differences import MIN_INTERVAL, coordinate_stencil, retry_failures
from dfo_engine.methods.quasi_newton.state import Slope, State

# The interval over sqrt(noise). It is 2 in theory; correcting for curvature allows a longer one.
_INTERVAL = 3.0
# Intervals allow for unnoticed noise of this share of the last decrease; the bias is negligible.
_MARGIN = 1e-10
# No interval exceeds this share of a variable's size, however flat the model is.
_REACH = 0.3
# A model's slope replaces a difference if its error is below this share of the gradient.
_STAND_IN = 0.3


class Stencil:
    """The points from which the gradient at `x` is estimated; `fx` need only be near its value.

    Along the columns of the curvature's frame, noise harms the Newton step equally little
    however ill-conditioned f is. Near a bound or on a grid it follows the variables instead.

    Given `last`, the frame is turned so that the last point lies along that step.
    """

    def __init__(self, state: State, x: Vector, fx: float, last: Vector | None = None) -> None:
        self._state, self.x = state, x
        curvature = state.curvature
        rounding = EPS * float(np.abs(state.g) @ np.abs(x))  # that of x, far from its origin
        self._noise = max(state.noise(fx), _MARGIN * state.decrease, rounding)
        h = _INTERVAL * math.sqrt(self._noise)
        directions = curvature.frame.T
        if last is not None:
            directions = _reflect(directions, curvature.to_frame(last))
        self._sizes = sizes = state.sizes
        spans = np.abs(directions)
        shortest = MIN_INTERVAL / (spans / (np.abs(x) + MIN_INTERVAL * sizes)).max(axis=1)
        #: The length of each step in the frame.
        self._lengths = np.minimum(np.maximum(h, shortest), _REACH / (spans / sizes).max(axis=1))
        steps = directions * self._lengths[:, None]
        self.points = x + steps
        self._in_frame = not state.bounded or bool(
            (np.abs(steps) <= np.minimum(x - state.lower, state.upper - x)).all()
        )
        grid = state.context.resolution(x)
        if grid.any() or not self._in_frame:
            self._in_frame = False
            widths = curvature.coordinate_widths()
            intervals = np.clip(h * widths, MIN_INTERVAL**2 * sizes, _REACH * sizes)
            self.points = state.context.snap(
                coordinate_stencil(x, np.maximum(intervals, grid), state.lower, state.upper)
            )
            self._lengths = np.abs(self.points.diagonal() - x) / widths

    def measure(
        self, fx: float, known: Slope | None = None, kept: Mask | None = None
    ) -> Steps[Vector]:
        """Evaluate the stencil and return the gradient.

        A `known` slope stands in for the last point if its error is small beside the rest.
        Near a bound, the variables in `kept` keep the slopes that they had.
        """
        if kept is not None and kept.any() and not self._in_frame:
            steps = self.points.diagonal() - self.x
            values = fx + self._state.g * steps + self._lengths**2 / 2
            values[~kept] = yield batch(self.points[~kept], "difference")
            return np.where(kept, self._state.g, (yield from self.complete(fx, values)))
        if known is None or not self._in_frame:
            values = yield batch(self.points, "difference")
            return (yield from self.complete(fx, values))
        values = yield batch(self.points[:-1], "difference")
        remainders = self._lengths**2 * (self._state.curvature.informed / 2)
        rest = math.hypot(*(values - fx - remainders[:-1]) / self._lengths[:-1])
        length = math.hypot(*self._state.curvature.to_frame(known.step))
        if known.error / length < _STAND_IN * rest:  # False if a point failed
            steps = np.vstack([self.points[:-1] - self.x, known.step])
            return _gradient(steps, np.append(values - fx - remainders[:-1], known.slope))
        values = np.append(values, (yield batch(self.points[-1:], "difference")))
        return (yield from self.complete(fx, values))

    def complete(self, fx: float, values: Vector) -> Steps[Vector]:
        """Retry the points that failed, learn from the stencil, and return the gradient."""
        state, points = self._state, self.points
        if math.isnan(values.sum()):
            points, values = yield from retry_failures(
                self.x, points, values, state.lower, state.upper
            )
        state.noise.read_digits([fx, *values])
        g = self._solve(fx, points, values)
        if (data := state.context.training_set) is not None:
            data.add(points, values)
            data.include(self.x, fx, g)
        return g

    def gradient(self, fx: float, values: Vector) -> Vector:
        """Return the gradient from the values at the points."""
        return self._solve(fx, self.points, values)

    def _solve(self, fx: float, points: Matrix, values: Vector) -> Vector:
        """Return the gradient. A direction that has no value is taken to be flat."""
        steps = points - self.x
        expected = self._lengths**2 * (self._state.curvature.informed / 2)
        if points is self.points:
            return _gradient(steps, values - (fx + expected))
        # A point that was retried lies at another multiple of its planned step.
        at = np.linalg.norm(steps / self._sizes, axis=1) / np.linalg.norm(
            (self.points - self.x) / self._sizes, axis=1
        )
        return _gradient(steps, np.nan_to_num(values - fx - expected * at**2))


def _gradient(steps: Matrix, rises: Vector) -> Vector:
    """Return the gradient with these rises over these steps; zero if there is none."""
    g, singular = lapack.dgesv(steps, rises, overwrite_a=True)[2:]
    return np.zeros_like(g) if singular or not math.isfinite(g.sum()) else g


def _reflect(rows: Matrix, u: Vector) -> Matrix:
    """Apply the Householder reflection that makes the last row parallel to ``u @ rows``."""
    v = u / math.hypot(*u)
    v[-1] += math.copysign(1.0, v[-1])
    return rows - np.outer(v / abs(v[-1]), v @ rows)
