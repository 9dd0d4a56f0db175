"""Evaluated points, and how those of different searches compare."""

import math
from collections.abc import Generator, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from dfo_engine._types import Matrix, Vector
from dfo_engine.search.runner import Request
from dfo_engine.space.constraints import Constraints
from dfo_engine.space.search_space import SearchSpace

# Unless a method says otherwise, a violation below this share of an output's size is none.
_TOLERANCE = 1e-8
# A variable near 0 is taken to be as large as this share of its range.
_LEAST_SIZE = 0.05


class Point(NamedTuple):
    """One evaluation, with all that a method may be told of it."""

    #: In the user's variables.
    x: Vector
    #: NaN if it failed.
    value: float
    residuals: Vector | None = None
    limited: Vector | None = None


class Rank(NamedTuple):
    """What orders points: feasible ones by their values, and the others after them."""

    violation: float
    value: float


WORST = Rank(math.inf, math.inf)

T = TypeVar("T")
#: Work that asks for batches and is sent their points. It yields None to sit a round out.
Task: TypeAlias = Generator[Request | None, list[Point], T]


def ask(points: Matrix, purpose: str) -> Task[list[Point]]:
    """Evaluate some points, if there are any."""
    return (yield Request(points, [purpose] * len(points))) if len(points) else []


class Ranker:
    """Ranks points, with each violation in units of the largest value of its output so far."""

    def __init__(self, constraints: Constraints | None, space: SearchSpace) -> None:
        self._constraints, self._has_polytope = constraints, space.polytope is not None
        self._sizes: Vector | float = 0.0

    @property
    def has_limits(self) -> bool:
        """Whether a point can be infeasible."""
        limits = self._constraints
        return limits is not None and limits.binds and (limits.p > 0 or not self._has_polytope)

    def note(self, points: Sequence[Point]) -> bool:
        """Learn the sizes of the outputs, and say whether that has changed the violations."""
        before = self._sizes
        for point in points:
            if point.limited is not None and not math.isnan(point.value):
                self._sizes = np.maximum(self._sizes, np.abs(point.limited))
        return not np.array_equal(before, self._sizes)

    def rank(self, point: Point, tolerance: Vector | None = None) -> Rank:
        """Return a point's rank, under a method's `tolerance` if it has set one."""
        if math.isnan(point.value):
            return WORST
        if (limits := self._constraints) is None or point.limited is None or not self.has_limits:
            return Rank(0.0, point.value)
        excess = np.maximum(limits.low - point.limited, point.limited - limits.high)
        nearer = np.abs(np.nan_to_num([limits.low, limits.high], posinf=0, neginf=0)).max(axis=0)
        judged = slice(limits.p if self._has_polytope else None)
        if tolerance is None:
            tolerance = _TOLERANCE * np.maximum(np.minimum(self._sizes, 1.0), nearer)[judged]
        beyond = excess[judged] > np.fmax(tolerance, 0.0)
        sizes = np.maximum(self._sizes, nearer)[judged]
        return Rank(float((excess[judged][beyond] / sizes[beyond]).max(initial=0.0)), point.value)


class Box:
    """The region of the starts as a unit cube, in logarithms where a variable is searched so.

    Where a bound is missing, the range of the `given` starts stands in for the bounds.
    """

    def __init__(self, space: SearchSpace, given: Matrix) -> None:
        self._space, self._logs = space, space.log[space.free]
        low, high, starts = map(space.to_method, (space.lower, space.upper, given))
        guess = np.maximum(np.ptp(starts, axis=0), np.abs(starts).max(axis=0))
        is_closed = np.isfinite(high - low)
        self._low = np.where(is_closed, low, starts.min(axis=0))
        self._width = np.where(is_closed, high - low, np.where(guess > 0, guess, 1.0))

    def place(self, x: Matrix) -> Matrix:
        """Return where a point, or each row, lies in the cube."""
        return (self._space.to_method(x) - self._low) / self._width

    def points(self, places: Matrix) -> Matrix:
        """Return the points that may be evaluated nearest to some places."""
        return self._space.to_user(self._low + places * self._width)

    def unmoved(self, places: Matrix) -> Matrix:
        """Return the points at some places, whether or not they may be evaluated."""
        return self._space.unscaled(self._low + places * self._width)

    def between(self, a: Vector, b: Vector, shares: Sequence[float]) -> Matrix:
        """Return points on the way from `a` to `b`."""
        start, end = self.place(np.array([a, b]))
        return self.points(start + np.outer(shares, end - start))

    def offsets(self, x: Matrix, centre: Vector) -> Matrix:
        """Return how far a point, or each row, is from `centre`, in sizes of each variable."""
        there = self._space.to_method(centre)
        sizes = np.where(self._logs, 1.0, np.maximum(np.abs(there), _LEAST_SIZE * self._width))
        return np.abs(self._space.to_method(x) - there) / np.minimum(sizes, self._width)

    def distance(self, x: Vector, centre: Vector) -> float:
        """Return the largest of `offsets`."""
        return float(self.offsets(x, centre).max(initial=0.0))
