"""The map between the user's variables and those that a method sees."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from dfo_engine import _checks
from dfo_engine._types import Matrix, Vector
from dfo_engine._warn import warn
from dfo_engine.space.bounds import read_bounds
from dfo_engine.space.constraints import Constraints
from dfo_engine.space.grid import Grid
from dfo_engine.space.names import Names
from dfo_engine.space.polytope import Polytope
from dfo_engine.space.prior_arguments import read_priors

# A start that its format changes by more than this share of itself deserves a word.
_NOTABLE_ROUNDING = 0.01
# A variable that the linear constraints move from 0 to less than this still has no known size.
_NO_SIZE = 1e-8
_TINY = np.finfo(float).tiny


class SearchSpace:
    """Names, bounds, fixed variables, scaling, logarithms, the grid and the linear constraints.

    A method sees only the free variables, divided by `x_scale` if the user gave one. In place of
    one that `log` chooses it sees log(x / x0). The bounds lie within the support of any priors.
    """

    def __init__(
        self,
        x0: Any,
        bounds: Any,
        x_scale: Any,
        log: Any = None,
        names: Sequence[str] | None = None,
        grid: Grid | None = None,
        constraints: Constraints | None = None,
        priors: Any = None,
    ) -> None:
        self.names, self.grid = Names(x0, names), grid
        self.given = self.names.start(x0)
        n = len(self.given)
        self.log = self.names.mask("log", log, n)
        self.lower, self.upper = read_bounds(bounds, self.given, self.names)
        self.x0 = self._clipped_start()
        self.priors, self.x0, self.lower, self.upper = read_priors(
            {} if priors is None else priors, self.names, self.x0, self.lower, self.upper
        )
        if grid is not None:
            self._move_onto(grid)
        self._require_positive(self.x0, "clipped to ")
        self.free = self.lower < self.upper
        self._logs = self.log[self.free]
        self._has_logs = bool(self._logs.any())
        self._scale = None
        if x_scale is not None:
            sizes = np.where(self.x0 == 0, 1.0, np.abs(self.x0))
            self._scale = _read_scale(self.names.in_order("x_scale", x_scale, sizes), n)[self.free]
        self._bounded = bool(np.isfinite([self.lower, self.upper]).any())
        self._all_free = bool(self.free.all())
        self._sizes = np.abs(self.x0)
        #: The linear constraints; None if there are none, or if no point meets them.
        self.polytope = None if constraints is None else self._enter(constraints)

    def moved_to(self, x0: Vector, unit: float | None = None) -> "SearchSpace":
        """Return this space for another start; a `unit` makes the sizes that share of the box."""
        if np.array_equal(x0, self.x0):
            return self
        other = copy.copy(self)
        # The linear constraints leave rounding errors where they mean 0.
        is_zero = np.abs(x0) <= _NO_SIZE * self._sizes * (self.polytope is not None)
        other.x0, other._sizes = x0, np.where(is_zero, 0.0, np.abs(x0))
        if unit is not None:
            widths = self.upper - self.lower
            other._sizes = np.where(np.isfinite(widths), unit * widths, other._sizes)
        return other

    def contains(self, x: Vector) -> bool:
        """Say whether the user's point `x` is one that a method may be given."""
        within = ((self.lower <= x) & (x <= self.upper) & ((x > 0) | ~self.log)).all()
        return bool(within) and (self.polytope is None or self.polytope.contains(x))

    def magnitudes(self) -> Vector:
        """Return the typical size of each of the method's variables; 0 where it is unknown."""
        if self._scale is not None:
            return np.ones_like(self._scale)
        return np.where(self._logs, 1.0, self._sizes[self.free])

    def snap(self, points: Matrix) -> Matrix:
        """Return a method's points as they will really be evaluated, in its own variables."""
        if self.grid is None and self.polytope is None:
            return points
        rows = np.atleast_2d(points)
        evaluated = self.to_user(rows)
        snapped = self.to_method(evaluated)
        if self.grid is None:  # there and back may round, so a point that is not moved stays
            same = (evaluated == self.unscaled(rows)).all(axis=1)
            snapped[same] = rows[same]
        return snapped.reshape(np.shape(points))

    def resolution(self, x: Vector) -> Vector:
        """Return the least step of each of the method's variables near its point `x`."""
        if self.grid is None or not self.grid.is_coarse:
            return np.zeros_like(x)
        point = self.to_user(x[None])[0]
        return self.grid.spacing(point)[self.free] * self.slopes(point)

    def slopes(self, x: Vector) -> Vector:
        """Return the derivative of each of the method's variables by the user's, at their `x`."""
        return 1 / np.where(self._logs, x[self.free], 1.0 if self._scale is None else self._scale)

    def to_method(self, x: Vector) -> Vector:
        """Map one of the user's points, rows of them, or a bound, to the method's variables."""
        x = x[..., self.free]
        scaled = x if self._scale is None else x / self._scale
        if not self._has_logs:
            return scaled
        with np.errstate(all="ignore"):  # a lower bound of zero is none
            return np.where(self._logs, np.log(np.maximum(x, 0) / self.x0[self.free]), scaled)

    def to_user(self, points: Matrix) -> Matrix:
        """Map a method's points to a new array of the user's: the nearest that may be evaluated."""
        return self.allowed(self.unscaled(points))

    def allowed(self, full: Matrix) -> Matrix:
        """Move the user's points to the nearest that may be evaluated; `full` is overwritten."""
        if self._bounded:
            np.maximum(full, self.lower, out=full)
            np.minimum(full, self.upper, out=full)
        if self.grid is not None:
            full = self.grid.nearest(full)
        if self.polytope is not None:
            for x in full:
                x[:] = self.polytope.nearest(x)
        return full

    def unscaled(self, points: Matrix) -> Matrix:
        """Map a method's points to a new array of the user's, without moving them."""
        if self._scale is not None or self._has_logs:
            mapped = points * (1.0 if self._scale is None else self._scale)
            if self._has_logs:
                with np.errstate(over="ignore", under="ignore"):
                    grown = self.x0[self.free][self._logs] * np.exp(points[:, self._logs])
                mapped[:, self._logs] = np.clip(grown, _TINY, 1 / _TINY)
            # There and back may not round to the start or to a bound.
            for exact in (self.lower, self.upper, self.x0):
                there = self.to_method(exact)
                np.copyto(mapped, exact[self.free], where=(points == there) & np.isfinite(there))
            points = mapped
        if self._all_free:
            return np.array(points, dtype=np.float64)
        full = np.tile(self.x0, (len(points), 1))
        full[:, self.free] = points
        return full

    def _enter(self, constraints: Constraints) -> Polytope | None:
        """Move the start within the linear constraints, if any point is."""
        constraints.take_variables(len(self.x0))
        if constraints.rows is None:
            return None
        units = np.where(self.x0 == 0, 1.0, self._sizes)
        if self._scale is not None:
            units[self.free] = self._scale
        polytope = Polytope(constraints.rows, self.lower, self.upper, units, self.log, self.grid)
        if (start := polytope.enter(self.x0)) is None:
            return None
        has_size = (self.x0 != 0) | (np.abs(start) > _NO_SIZE)
        self.x0, self._sizes = start, np.maximum(self._sizes, np.abs(start)) * has_size
        return polytope

    def _clipped_start(self) -> Vector:
        self._require_positive(self.given, "")
        outside = (self.given < self.lower) | (self.given > self.upper)
        if outside.any():
            j = int(np.argmax(outside))
            warn(
                f"{self.names.entry('x0', j)} is {self.given[j]}, outside its bounds "
                f"[{self.lower[j]}, {self.upper[j]}]; x0 is clipped to the bounds."
            )
        return np.where(outside, np.clip(self.given, self.lower, self.upper), self.given)

    def _require_positive(self, start: Vector, how: str) -> None:
        if (wrong := self.log & (start <= 0)).any():
            j = int(np.argmax(wrong))
            raise ValueError(
                f"{self.names.entry('x0', j)} is {how}{start[j]}, which has no logarithm. Start "
                "it at a positive value of the right order of magnitude, or leave it out of log."
            )

    def _move_onto(self, grid: Grid) -> None:
        """Make the start and the bounds values that are written exactly."""
        start = grid.nearest(self.x0[None])[0]
        self._require_positive(start, "written by its format as ")
        least = grid.spacing(np.zeros_like(start))  # so that no logarithm's value is written as 0
        floor = np.where(self.log & (least > 0), np.maximum(self.lower, least), self.lower)
        lower, upper = grid.within(floor, self.upper)
        if (lower > upper).any():
            j = int(np.argmax(lower > upper))
            raise ValueError(
                f"{self.names.entry('bounds', j)} is ({self.lower[j]}, {self.upper[j]}), which "
                "holds no number that its format can write. Give the format more digits."
            )
        start = np.clip(start, lower, upper)
        if (moved := np.abs(start - self.x0) > _NOTABLE_ROUNDING * np.abs(self.x0)).any():
            j = int(np.argmax(moved))
            warn(
                f"{self.names.entry('x0', j)} is {self.x0[j]}, but its format writes {start[j]}, "
                "so the run starts there. For finer steps, give the format more digits."
            )
        self.x0, self.lower, self.upper = start, lower, upper


class LinearView:
    """The linear constraints of a space, in a method's variables."""

    def __init__(self, space: SearchSpace, polytope: Polytope) -> None:
        self._space, (self._matrix, self.low, self.high) = space, polytope.rows

    def values(self, x: Vector) -> Vector:
        """Return the value of each row."""
        return self._matrix @ self._space.unscaled(x[None])[0]

    def jacobian(self, x: Vector) -> Matrix:
        """Return the derivatives of the rows."""
        space = self._space
        return self._matrix[:, space.free] / space.slopes(space.unscaled(x[None])[0])


def _read_scale(x_scale: Any, n: int) -> Vector:
    scale = _checks.vector("x_scale", x_scale)
    if len(scale) not in (1, n):
        raise ValueError(
            f"x_scale has length {len(scale)} but x0 has length {n}; give one typical size a "
            "variable, or one for all."
        )
    _checks.require_all("x_scale", scale, np.isfinite(scale) & (scale > 0), "positive and finite")
    return np.broadcast_to(scale, n)
