"""The hill-valley test: whether two points lie on one slope, or in one flat valley.

Nearness and equal values only say where to look. Two points belong to one minimum only if
evaluations between them show that nothing separates them.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from dfo_engine.multistart.points import Box, Point, Ranker, Task, ask
from dfo_engine.multistart.search import Search

#: Where the way from one point to a better one is tried. Most hills show at the first place, and
#: the rim of a small hollow at the next few. None is a simple fraction, which a period could match.
FIRST, FURTHER = (0.447,), (0.0013, 0.011, 0.07, 0.23, 0.78)
#: A valley's floor may be uneven by so many resolutions, and a violation by this share of itself.
UNEVEN, SAME_VIOLATION = 10.0, 0.01
# On a slope, each place has at least this share of the fall that a straight line would give.
_SAGGING = 0.5
# Whether a minimum is flat shows in a descent from this share of the way to another ...
_SIDE_STEP = 0.03
# ... which is back on the floor when this share of its height is left ...
_FLOOR = 1e-6
# ... and has moved along it if it stays this share of the way from where it could have gone.
_APART = 0.1
# So many descents that all return show that the minima are single points.
_TRIALS = 2
# In a smooth valley half a chord rises about a sixteenth as high, and at least by this less ...
_LOWER = 0.7
# ... so chords are halved, at most so often, until their rise is this share of the first one's.
_HALVINGS, _SMOOTH = 3, 0.1
# A descent is given up after this many batches a variable.
_BATCHES = 20


class HillValley:
    """Tests by evaluation. `descend` starts the default method, for a number of workers."""

    def __init__(self, box: Box, ranker: Ranker, descend: Callable[[Point], Search]) -> None:
        self._box, self._ranker, self._descend = box, ranker, descend
        self._is_flat = False
        self._begun = self._failed = 0

    def slopes(
        self, pairs: Sequence[tuple[Search, Search]], shares: Sequence[float]
    ) -> Task[list[tuple[Search, Search]]]:
        """Return those pairs, each the worse first, between which nothing rises at `shares`."""
        ways = [self._box.between(worse.point.x, better.point.x, shares) for worse, better in pairs]
        points = yield from ask(np.concatenate(ways) if ways else np.empty(0), "check")
        found = (points[k : k + len(shares)] for k in range(0, len(points), len(shares)))
        return [
            pair
            for pair, probes in zip(pairs, found, strict=True)
            if all(self._is_on_slope(*pair, *each) for each in zip(shares, probes, strict=True))
        ]

    def valley(self, a: Search, b: Search) -> Task[bool]:
        """Say whether a curved valley with a level floor joins two minima of equal value."""
        while not self._is_flat and self._failed < _TRIALS <= self._begun:
            yield None
        if not self._is_flat:
            if self._failed == _TRIALS:
                return False
            self._begun += 1
            if not (yield from self._can_move(a, b)):
                self._failed += 1
                return False
            self._is_flat = True
        return (yield from self._joins(a.point, b.point, (a, b), math.inf, None, _HALVINGS))

    def _is_on_slope(self, worse: Search, better: Search, share: float, probe: Point) -> bool:
        # A grid may have moved the probe onto an end, or near it.
        if any(np.array_equal(probe.x, end.point.x) for end in (worse, better)):
            return True
        rank = min(self._ranker.rank(probe, end.tolerance) for end in (worse, better))
        if worse.rank.violation or rank.violation:
            most = worse.rank.violation * (1 + SAME_VIOLATION)
            return bool(better.rank.violation) and rank.violation <= most
        fall = _SAGGING * share * (worse.point.value - better.point.value)
        return probe.value <= worse.point.value - fall + max(worse.resolution, better.resolution)

    def _height(self, point: Point, ends: tuple[Search, Search]) -> float:
        """Return how far a point is off the floor: by its violation, or else by its value."""
        rank = min(self._ranker.rank(point, end.tolerance) for end in ends)
        floor = max(end.point.value + end.resolution for end in ends)
        return rank.violation or max(rank.value - floor, 0.0)

    def _settle(self, start: Point, ends: tuple[Search, Search]) -> Task[Point | None]:
        """Return where a descent reaches the floor; None if it ends above, or goes below."""
        height = self._height(start, ends)
        if not 0 < height < math.inf:
            return None if height else start
        search = self._descend(start)
        for _ in range(_BATCHES * (len(start.x) + 1)):
            is_down = (
                not self._ranker.has_limits and self._height(search.point, ends) <= _FLOOR * height
            )
            if is_down or search.ending is not None:
                break
            search.tell((yield search.request))
        search.runner.close()
        off = min(
            abs(search.point.value - end.point.value) - UNEVEN * end.resolution for end in ends
        )
        is_level = not search.rank.violation and off <= math.sqrt(_FLOOR) * height
        return search.point if is_level else None

    def _can_move(self, a: Search, b: Search) -> Task[bool]:
        """Say whether the floor at `a` extends some way towards `b`."""
        (step,) = yield from ask(self._box.between(a.point.x, b.point.x, [_SIDE_STEP]), "check")
        found = yield from self._settle(step, (a, b))
        return found is not None and self._gap(found, a.point) > _APART * self._gap(step, a.point)

    def _joins(
        self,
        a: Point,
        b: Point,
        ends: tuple[Search, Search],
        before: float,
        enough: float | None,
        halvings: int,
    ) -> Task[bool]:
        """Follow the floor from `a` to `b`, whose chord is half of one that rose by `before`."""
        probes = yield from ask(self._box.between(a.x, b.x, [*FIRST, *FURTHER[-2:]]), "check")
        rise = max(self._height(probe, ends) for probe in probes)
        if rise <= (enough or 0.0):
            return True
        if not (halvings and rise < _LOWER * before):
            return False
        middle = yield from self._settle(probes[0], ends)
        if middle is None or min(self._gap(middle, x) for x in (a, b)) < _APART * self._gap(a, b):
            return False
        for end in (a, b):
            enough = enough or _SMOOTH * rise
            if not (yield from self._joins(middle, end, ends, rise, enough, halvings - 1)):
                return False
        return True

    def _gap(self, a: Point, b: Point) -> float:
        return float(np.linalg.norm(self._box.place(a.x) - self._box.place(b.x)))
