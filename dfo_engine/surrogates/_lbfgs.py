"""Limited-memory BFGS with little overhead an iteration.

SciPy's L-BFGS-B spends several times as long on its own bookkeeping as the network's loss takes.
Here a direction costs two matrix-vector products, in the compact form of Byrd, Nocedal and
Schnabel (1994).
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg.blas import daxpy

from dfo_engine._types import Vector

Loss: TypeAlias = Callable[[Vector], tuple[float, Vector]]

MEMORY = 10  # pairs kept; the usual number, and SciPy's
_DECREASE, _CURVATURE = 1e-4, 0.9  # the usual Wolfe constants of a quasi-Newton method
_GROWTH = 4.0  # of a step that is too short
_MARGIN = 0.1  # share of the bracket at each end that a trial avoids, so that it always shrinks
_MAX_TRIALS = 50  # lets one search change the step by thirty orders of magnitude


class Point(NamedTuple):
    """Weights, with the loss and its gradient there."""

    theta: Vector
    loss: float
    gradient: Vector


def lbfgs(loss: Loss, start: Point, max_iter: int, tol: float) -> tuple[Point, int]:
    """Minimise `loss`; return the last point and the number of iterations.

    Stops when ``|gradient| <= tol * max(1, |first gradient|)``, after `max_iter` iterations, or
    when rounding leaves no decrease even along the gradient.
    """
    point, inverse_hessian = start, _InverseHessian(len(start.theta))
    threshold = tol * max(1.0, _norm(start.gradient))
    for iteration in range(max_iter):
        size = _norm(point.gradient)
        if not size > threshold:
            return point, iteration
        found = None
        if inverse_hessian.n_updates:
            found = _wolfe_search(loss, point, inverse_hessian.direction(point.gradient))
            if found is None:
                inverse_hessian = _InverseHessian(len(start.theta))
        found = found or _wolfe_search(loss, point, point.gradient / -size)
        if found is None:
            return point, iteration
        inverse_hessian.update(point, found)
        point = found
    return point, max_iter


class _InverseHessian:
    """The last steps S and gradient changes Y, in a ring, with the small matrices they imply.

    With R the triangle of S Y' in order of age, D its diagonal and u = inv(R) S g,
    ``H g = scale (g - Y' u) + S' inv(R)' (D u + scale Y (Y' u - g))``.
    An unused slot is zero in inv(R), so neither the ring's order nor its filling matters.
    """

    def __init__(self, size: int) -> None:
        self.n_updates = 0
        self._pairs = np.zeros((2 * MEMORY, size))  # S above Y
        self._along = np.zeros(2 * MEMORY)  # pairs @ the current gradient
        self._r_inverse = np.zeros((MEMORY, MEMORY))
        self._yy = np.zeros((MEMORY, MEMORY))
        self._sy = np.zeros(MEMORY)
        self._scale = 1.0

    def update(self, old: Point, new: Point) -> None:
        """Replace the oldest pair by the step from `old` to `new`."""
        slot = self.n_updates % MEMORY
        s = np.subtract(new.theta, old.theta, out=self._pairs[slot])
        y = np.subtract(new.gradient, old.gradient, out=self._pairs[MEMORY + slot])
        sy, yy = s.dot(y), y.dot(y)
        r_inverse = self._r_inverse
        if not (sy > 0 and 0 < yy < math.inf):  # only after a search that was cut short
            self.n_updates = 0
            for array in (self._pairs, self._along, self._yy, r_inverse):
                array.fill(0)
            return
        along = self._pairs.dot(new.gradient)
        along_y = along - self._along  # pairs @ y, but for this slot, without another pass
        along_y[MEMORY + slot] = yy
        self._yy[slot] = self._yy[:, slot] = along_y[MEMORY:]
        r_inverse[slot] = 0  # the oldest pair's column is zero off the diagonal already
        r_inverse[:, slot] = r_inverse.dot(along_y[:MEMORY]) / -sy
        r_inverse[slot, slot] = 1 / sy
        self._sy[slot], self._scale, self._along = sy, sy / yy, along
        self.n_updates += 1

    def direction(self, gradient: Vector) -> Vector:
        """Return ``-H @ gradient`` for the gradient of the latest update."""
        u = self._r_inverse.dot(self._along[:MEMORY])
        scaled = self._scale * u
        inner = self._scale * self._along[MEMORY:] - self._yy.dot(scaled) - self._sy * u
        combination = np.concatenate((inner.dot(self._r_inverse), scaled)).dot(self._pairs)
        return daxpy(gradient, combination, len(gradient), -self._scale)


def _wolfe_search(loss: Loss, origin: Point, direction: Vector) -> Point | None:
    """Find a step that meets the strong Wolfe conditions, else any decrease, else None."""
    slope = float(origin.gradient.dot(direction))
    if not -math.inf < slope < 0:
        return None
    # A minimiser lies between `best` and `other`; each is (step, loss, slope).
    best, other, found = (0.0, origin.loss, slope), None, None
    step, theta = 1.0, origin.theta + direction
    for _ in range(_MAX_TRIALS):
        value, gradient = loss(theta)
        new_slope = float(gradient.dot(direction))
        decreased = value <= origin.loss + _DECREASE * step * slope and value <= best[1]
        if decreased and math.isfinite(new_slope):
            if value < origin.loss:
                found = Point(theta, value, gradient)
            if abs(new_slope) <= -_CURVATURE * slope:
                break
            if new_slope * (step - best[0]) > 0:
                other = best
            best = (step, value, new_slope)
        else:
            other = (step, value, new_slope)
        step = _GROWTH * step if other is None else _interpolate(*best, *other)
        if step == best[0]:
            break
        theta = origin.theta + step * direction
    return found


def _interpolate(a: float, fa: float, ga: float, b: float, fb: float, gb: float) -> float:
    """Minimise the cubic with these values and slopes at a and b, keeping clear of both."""
    # On [0, 1] the cubic is fa + linear t + square t^2 + cube t^3.
    linear, rise = ga * (b - a), fb - fa
    cube = linear + gb * (b - a) - 2 * rise
    square = rise - linear - cube
    discriminant = square * square - 3 * cube * linear
    denominator = square + math.sqrt(discriminant) if discriminant >= 0 else math.nan
    share = -linear / denominator if denominator > 0 else _MARGIN  # overflow: retreat
    return a + min(1 - _MARGIN, max(_MARGIN, share)) * (b - a)


def _norm(vector: Vector) -> float:
    return math.sqrt(vector.dot(vector))
