"""The map between the user's variables and those that a method sees."""

import reprlib
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from dfo_engine import _checks
from dfo_engine._types import Matrix, Vector
from dfo_engine._warn import warn


class SearchSpace:
    """Bounds, fixed variables and scaling.

    A method sees only the free variables, divided by `x_scale` if the user gave one.
    """

    def __init__(self, x0: Any, bounds: Any, x_scale: Any) -> None:
        self.given = _checks.vector("x0", x0)
        n = len(self.given)
        if n == 0:
            raise ValueError("x0 is empty; give a starting value for each variable.")
        _checks.require_all("x0", self.given, np.isfinite(self.given), "finite")
        self.lower, self.upper = _read_bounds(bounds, n)
        self.free = self.lower < self.upper
        self._scale = None if x_scale is None else _read_scale(x_scale, n)[self.free]
        self._bounded = bool(np.isfinite([self.lower, self.upper]).any())
        self._all_free = bool(self.free.all())

        outside = (self.given < self.lower) | (self.given > self.upper)
        self.x0 = np.where(outside, np.clip(self.given, self.lower, self.upper), self.given)
        if outside.any():
            j = int(np.argmax(outside))
            warn(
                f"x0[{j}] is {self.given[j]}, outside its bounds [{self.lower[j]}, "
                f"{self.upper[j]}]; x0 is clipped to the bounds."
            )

    def contains(self, x: Vector) -> bool:
        """Say whether the user's point `x` is within the bounds."""
        return bool(((self.lower <= x) & (x <= self.upper)).all())

    def magnitudes(self) -> Vector:
        """Return the typical size of each of the method's variables; 0 where it is unknown."""
        return np.abs(self.x0[self.free]) if self._scale is None else np.ones_like(self._scale)

    def snap(self, points: Matrix) -> Matrix:
        """Return a method's points as they will really be evaluated, in its own variables."""
        return points

    def resolution(self, x: Vector) -> Vector:
        """Return the least step of each of the method's variables near its point `x`."""
        return np.zeros_like(x)

    def slopes(self, x: Vector) -> Vector:
        """Return the derivative of each of the method's variables by the user's, at their `x`."""
        return np.ones(int(self.free.sum())) if self._scale is None else 1 / self._scale

    def to_method(self, x: Vector) -> Vector:
        """Map one of the user's points, or a bound, to the method's variables."""
        return x[self.free] if self._scale is None else x[self.free] / self._scale

    def to_user(self, points: Matrix) -> Matrix:
        """Map a method's points to a new array of the user's, none outside the bounds."""
        if self._scale is not None:
            scaled = points * self._scale
            # Dividing and multiplying may not round back to the start or to a bound.
            for exact in (self.lower, self.upper, self.x0):
                np.copyto(scaled, exact[self.free], where=points == self.to_method(exact))
            points = scaled
        if self._all_free:
            full = np.array(points)
        else:
            full = np.tile(self.x0, (len(points), 1))
            full[:, self.free] = points
        if self._bounded:
            np.maximum(full, self.lower, out=full)
            np.minimum(full, self.upper, out=full)
        return full


def _read_bounds(bounds: Any, n: int) -> tuple[Vector, Vector]:
    """Return the lower and upper bounds from None, a `Bounds`, or (low, high) pairs."""
    if bounds is None:
        bounds = Bounds()
    try:
        if isinstance(bounds, Bounds):
            lows, highs = (side.tolist() for side in np.broadcast_arrays(bounds.lb, bounds.ub))
            pairs = list(zip(lows, highs, strict=True)) * (n if len(lows) == 1 else 1)
        else:
            pairs = [(None, None) if pair is None else pair for pair in bounds]
        lower = np.array([-np.inf if low is None else float(low) for low, _ in pairs])
        upper = np.array([np.inf if high is None else float(high) for _, high in pairs])
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds is {reprlib.repr(bounds)}; it must be a scipy.optimize.Bounds or one "
            "(low, high) pair a variable, with None for no limit."
        ) from None
    if len(pairs) != n:
        raise ValueError(
            f"bounds has length {len(pairs)} but x0 has length {n}; give one (low, high) pair a "
            "variable."
        )
    valid = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)  # False for NaN
    if not valid.all():
        j = int(np.argmin(valid))
        raise ValueError(
            f"bounds[{j}] is ({lower[j]}, {upper[j]}), which holds no number; the lower bound "
            "must not exceed the upper one. Use None for no limit."
        )
    return lower, upper


def _read_scale(x_scale: Any, n: int) -> Vector:
    scale = _checks.vector("x_scale", x_scale)
    if len(scale) not in (1, n):
        raise ValueError(
            f"x_scale has length {len(scale)} but x0 has length {n}; give one typical size a "
            "variable, or one for all."
        )
    _checks.require_all("x_scale", scale, np.isfinite(scale) & (scale > 0), "positive and finite")
    return np.broadcast_to(scale, n)
