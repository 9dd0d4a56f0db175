"""The points that linear constraints allow, and the way to the nearest of them."""

import contextlib
from typing import NamedTuple

import numpy as np

from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.space.grid import Grid
from dfo_engine.space.nearest import Conflict, shortest_step

_EPS = float(np.finfo(float).eps)
# A variable below this share of its unit is rounded as if it were that large.
_SMALLEST = 1e-3
# Text without a format may keep no more of a number than this.
_PLAIN_TEXT = 1e-9
# Each pass removes the rounding error of the one before; two are usual.
_PASSES = 5
# A variable in logarithms must stay positive: it keeps the first of these shares that will do.
_FLOORS = (1e-2, 1e-6, 1e-12)
# On a grid an inequality comes first, since it can be met exactly.
_INEQUALITY_WEIGHT = 1e6
# The last resort halves the way from the start this often.
_HALVINGS = 30


class Rows(NamedTuple):
    """The linear constraints ``low <= matrix @ x <= high``, in the user's variables."""

    matrix: Matrix
    low: Vector
    high: Vector

    def excess(self, x: Vector) -> Vector:
        """Return by how much each row is violated, whether it is summed by BLAS or in order."""
        sums = np.array([self.matrix @ x, np.cumsum(self.matrix * x, axis=1)[:, -1]])
        return np.maximum(np.maximum(self.low - sums, sums - self.high).max(axis=0), 0.0)


class Polytope:
    """Linear constraints within bounds. `enter` comes first, and finds the start.

    Distances are in `units`, but relative for a variable in `log`.
    """

    def __init__(
        self, rows: Rows, lower: Vector, upper: Vector, units: Vector, log: Mask, grid: Grid | None
    ) -> None:
        self.rows, self._lower, self._upper = rows, lower, upper
        self._units, self._log, self._grid = units, log, grid
        self._free = lower < upper
        self._sizes = np.abs(rows.matrix)
        self._epsilons = (np.count_nonzero(rows.matrix, axis=1) + 3) * _EPS
        #: The rows that hold only to rounding: equalities, and inequalities that amount to one.
        self._flat = rows.low == rows.high

    def enter(self, x0: Vector) -> Vector | None:
        """Return `x0` or the nearest point inside; None if there is none."""
        for share in _FLOORS:
            self._floor = share * x0
            with contextlib.suppress(Conflict):
                near = self._moved(x0, -self._rounding(x0) / 2)
                self._find_flat_rows(self._moved(near, -self._rounding(near) / 2))
                self._start = self._inside(x0)
                if self.contains(self._start):
                    return self._start
        return None

    def contains(self, x: Vector) -> bool:
        """Say whether a point satisfies the rows."""
        return bool((self.rows.excess(x) <= self.allowance(x)).all())

    def allowance(self, x: Vector) -> Vector:
        """Return the violation of each row that rounding or the grid may force near `x`."""
        return self._flat * (self._rounding(x) + self._half_steps(x))

    def nearest(self, x: Vector) -> Vector:
        """Return `x` if it is inside, and else a nearest point that is; both are within bounds."""
        if not np.isfinite(x).all() or not self._beyond_rounding(x).any():
            return x
        self._floor = _FLOORS[0] * np.minimum(x, self._start)
        with contextlib.suppress(Conflict):
            if self.contains(x := self._inside(x)):
                return x
        for halving in range(1, _HALVINGS):
            point = np.clip(self._start + (x - self._start) / 2**halving, self._lower, self._upper)
            if self.contains(point := self._written(point)):
                return point
        return self._start

    def _inside(self, x: Vector) -> Vector:
        if self.contains(x):
            return self._written(x)
        x = self._moved(x, -self._rounding(x) / 2)
        for _ in range(_PASSES):
            x = self._moved(x, self._margins(x))
            if not self._beyond_rounding(x).any():
                break
        if self._grid is None or self.contains(written := self._written(x)):
            return x if self._grid is None else written
        return self._written(self._moved(x, self._margins(x) + ~self._flat * self._half_steps(x)))

    def _find_flat_rows(self, x: Vector) -> None:
        """Note the rows that leave no room for a margin, given a point that is all but inside."""
        while True:
            try:
                self._moved(x, self._margins(x))
                return
            except Conflict as conflict:
                if not (conflict.rows & ~self._flat).any():
                    raise
                self._flat = self._flat | conflict.rows

    def _margins(self, x: Vector) -> Vector:
        """Return how far inside each row to aim, so that rounding cannot leave a point outside."""
        return np.where(self._flat, -0.5, 1.0) * self._rounding(x)

    def _moved(self, x: Vector, margins: Vector) -> Vector:
        """Return the nearest point that is inside each row by its margin, or raise `Conflict`."""
        (matrix, low, high), free, q = self.rows, self._free, len(margins)
        units = np.where(self._log, x, self._units)[free]
        lower = np.where(self._log, np.maximum(self._lower, self._floor), self._lower)[free]
        upper, values, eye = self._upper[free], matrix @ x, np.eye(len(units))
        scaled = matrix[:, free] * units
        normals = np.vstack([scaled, -scaled, eye, -eye])
        of_rows = [low - values + margins, values - high + margins]
        needed = np.concatenate([*of_rows, (lower - x[free]) / units, (x[free] - upper) / units])
        lengths = np.hypot.reduce(np.abs(normals), axis=1, initial=0.0)
        lengths[lengths == 0] = 1.0  # a row of fixed variables, which holds or conflicts
        try:
            step, active = shortest_step(normals / lengths[:, None], needed / lengths)
        except Conflict as conflict:
            raise Conflict(conflict.rows[:q] | conflict.rows[q : 2 * q]) from None
        at_lower, at_upper = np.isin(np.arange(len(needed)), active)[2 * q :].reshape(2, -1)
        moved = x.copy()
        within = np.clip(x[free] + step * units, lower, upper)
        moved[free] = np.select([at_lower, at_upper], [lower, upper], within)
        return moved

    def _written(self, x: Vector) -> Vector:
        """Return `x` on the grid, with one variable at a time moved while that helps the rows."""
        if self._grid is None:
            return x
        x = self._grid.nearest(x[None])[0]
        lengths = np.maximum(self._sizes @ self._units, np.finfo(float).tiny)
        weights = np.where(self._flat, 1.0, _INEQUALITY_WEIGHT) / lengths

        def fault(point: Vector) -> float:
            return float(np.hypot.reduce(weights * self._beyond_rounding(point), initial=0.0))

        for _ in range(_PASSES * len(x)):
            if not (now := fault(x)):
                break
            row = int(np.argmax(weights * self._beyond_rounding(x)))
            best = min(self._mended(x, row), key=fault, default=x)
            if not fault(best) < now * (1 - _PLAIN_TEXT):
                break
            x = best
        return x

    def _mended(self, x: Vector, row: int) -> list[Vector]:
        """Return the points of the grid that meet a row by one variable, the nearest first."""
        assert self._grid is not None
        factors, low, high = (part[row] for part in self.rows)
        value, points = float(factors @ x), []
        for j in np.flatnonzero((factors != 0) & self._free):
            wanted = float(x[j] + (np.clip(value, low, high) - value) / factors[j])
            precision = self._grid.precisions[j]
            near = precision.nearest(wanted)
            step = precision.spacing(near) or _PLAIN_TEXT * abs(near)
            for each in (near, precision.nearest(near - step), precision.nearest(near + step)):
                if self._lower[j] <= each <= self._upper[j] and (each > 0 or not self._log[j]):
                    points.append(np.where(np.arange(len(x)) == j, each, x))
        return sorted(points, key=lambda point: float(np.abs((point - x) / self._units).sum()))

    def _beyond_rounding(self, x: Vector) -> Vector:
        excess = self.rows.excess(x)
        return np.where(self._flat & (excess <= self._rounding(x)), 0.0, excess)

    def _rounding(self, x: Vector) -> Vector:
        least = np.where(self._log, 0.0, _SMALLEST * self._units)
        return self._epsilons * (self._sizes @ np.maximum(np.abs(x), least))

    def _half_steps(self, x: Vector) -> Vector | float:
        """Return the most that writing `x` on the grid can change each row."""
        if self._grid is None:
            return 0.0
        steps = np.maximum(self._grid.spacing(x), _PLAIN_TEXT * np.abs(x))
        return self._sizes @ (steps * self._free) / 2
