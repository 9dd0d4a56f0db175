"""The BFGS approximation of the inverse Hessian, in factored form."""

import math
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.trust.step.region import damped

# The weight of the starting diagonal against the evidence.
_GUESSED = 1e-4
# Powell's damping keeps this share of the curvature along a step that shows none.
_DAMPING = 0.2
# Each pass of the active-set method costs a factorisation; a few nearly always suffice.
_ACTIVE_SET_PASSES = 8


class Curvature:
    """H = Z Z', the result of all BFGS updates so far, applied to a diagonal that is learned too.

    The updates are linear in the starting matrix D, so H = V D V' + U U' with V and U free of D.
    D can therefore change at each step, and H is positive definite whatever the rounding.
    """

    def __init__(self, widths: Vector) -> None:
        n = len(widths)
        self._prior = self._widths = widths  # the square roots of D
        self._columns = np.eye(n)  # V, then U
        self._steps = np.zeros(n)
        self._changes = np.zeros(n)
        self._frame: Matrix | None = None
        #: Whether H rests on any observation.
        self.informed = False

    @property
    def frame(self) -> Matrix:
        """Z, lower triangular. Along each of its columns the model's curvature is 1."""
        if self._frame is None:
            columns = self._columns.copy()
            columns[:, : len(columns)] *= self._widths
            self._frame = _triangular_factor(columns)
        return self._frame

    def to_frame(self, steps: Matrix) -> Matrix:
        """Return the coordinates of a step, or of each column, in the frame."""
        return lapack.dtrtrs(self.frame, steps, lower=True)[0]

    def coordinate_widths(self) -> Vector:
        """Return the distance along each variable over which the model rises by one half."""
        inverse = lapack.dtrtri(self.frame, lower=True)[0]
        largest = np.abs(inverse).max(axis=0)
        return 1 / (largest * np.linalg.norm(inverse / largest, axis=0))

    def update(self, s: Vector, y: Vector) -> None:
        """Learn that the gradient changes by `y` over the step `s`."""
        if (sy := float(s @ y)) <= 0:
            u = self.to_frame(s)
            expected = lapack.dtrtrs(self.frame, u, lower=True, trans=True)[0]
            share = (1 - _DAMPING) / (1 - sy / (u @ u))
            y = share * y + (1 - share) * expected
            sy = float(s @ y)
        if not 0 < sy < math.inf:
            return
        s, y = s / math.sqrt(sy), y / math.sqrt(sy)
        self._learn_diagonal(s, y)
        self._append(self._columns - s[:, None] * (y @ self._columns), s)

    def step(self, g: Vector) -> Vector:
        """Return the step that minimises the model with gradient `g`."""
        return -(self.frame @ (g @ self.frame))

    def damped_step(self, g: Vector, sizes: Vector, radius: float) -> Vector:
        """Return the Levenberg-Marquardt step of about this length, in units of `sizes`."""
        axes, widths, _ = np.linalg.svd(self.frame / sizes[:, None])
        return sizes * (axes @ damped((g * sizes) @ axes, widths**-2.0, radius))

    def bounded_step(self, g: Vector, low: Vector, high: Vector) -> Vector:
        """Return the step within [low, high] that minimises the model with gradient `g`."""
        frame = self.frame
        step = newton = self.step(g)
        below, above = step < low, step > high
        if not (below.any() or above.any()):
            return step
        norms = np.linalg.norm(frame, axis=1)
        best = np.clip(-g * self.coordinate_widths() ** 2 / len(g), low, high)  # always descends
        for _ in range(_ACTIVE_SET_PASSES):  # the primal-dual active-set method
            held = below | above
            rows = frame[held] / norms[held, None]
            gap = (np.where(below, low, high) - newton)[held] / norms[held]
            force = np.zeros(len(g))
            force[held] = lapack.dpotrs(_triangular_factor(rows.copy()), gap, lower=True)[0]
            step = newton + frame @ (force[held] @ rows)
            step = np.where(below, low, np.where(above, high, step))
            feasible = np.clip(step, low, high)
            if self._change(g, feasible) < self._change(g, best):
                best = feasible
            previous = below, above
            below, above = (
                (step < low) | (below & (force > 0)),
                (step > high) | (above & (force < 0)),
            )
            if np.array_equal(previous, (below, above)) or not (below | above).any():
                break
        return best

    def _change(self, g: Vector, step: Vector) -> float:
        """Return the change in f that the model predicts for a step."""
        u = self.to_frame(step)
        return float(g @ step + u @ u / 2)

    def _learn_diagonal(self, s: Vector, y: Vector) -> None:
        """Choose the D that minimises the sum of s' D^-1 s + y' D y over all pairs."""
        self._steps = steps = self._steps + (s / self._prior) ** 2
        self._changes = changes = self._changes + (y * self._prior) ** 2
        weight = _GUESSED / len(s)
        ratio = (steps + weight * steps.sum()) / (changes + weight * changes.sum())
        widths = self._prior * ratio**0.25
        u = s / widths
        size = math.sqrt(u @ u)  # so that D has the right curvature along s
        if 0 < size < math.inf:
            self._widths = widths * size

    def _append(self, columns: Matrix, column: Vector) -> None:
        n = len(column)
        columns = np.concatenate([columns, column[:, None]], axis=1)
        if columns.shape[1] > 3 * n + 10:  # keeps time and memory bounded on long runs
            columns = np.hstack([columns[:, :n], _triangular_factor(columns[:, n:].copy())])
        self._columns, self.informed = columns, True
        self._frame = None


def _triangular_factor(columns: Matrix) -> Matrix:
    """Return the lower triangular L with L L' = columns columns'. The argument is overwritten."""
    n = len(columns)
    packed = lapack.dgeqrf(columns.T, lwork=64 * n, overwrite_a=True)[0]
    return packed[:n].T * _lower_triangle(n)


@lru_cache(maxsize=4)
def _lower_triangle(n: int) -> Matrix:
    return np.tri(n)
