"""The minima that the searches have reached, and which of them are one."""

import math

import numpy as np

from dfo_engine._status import Ending, Status
from dfo_engine.multistart.hill_valley import FIRST, FURTHER, SAME_VIOLATION, UNEVEN, HillValley
from dfo_engine.multistart.points import Box, Task
from dfo_engine.multistart.search import Search

#: A search within this many sizes of a minimum is near it ...
NEAR = 0.01
# ... and is heading there if in each variable it has halved its distance, or is this near.
_ARRIVED = 1e-3
# Ends within this many sizes are the same point.
_SAME = 1e-7
# A search that failed the test is tested again once it is this many times nearer.
_NEARER = 4.0
# An end is compared with this many of the nearest minima, and of the nearest of its own value.
_NEIGHBOURS = 2
# Values that vanish are level within this share of the decrease.
_UNFINISHED = 1e-10

_JOINED = Ending(Status.CONVERGED, "Ended early, on its way into a minimum that was known.")


class Minimum:
    """The searches that have ended in one place, and those that were stopped on their way there."""

    def __init__(self, search: Search) -> None:
        self.ends, self.joined = [search], list[Search]()
        #: The search that speaks for it: the lowest, or one as low that has converged.
        self.best = search
        #: Whether it has been compared with the others.
        self.is_checked = False

    def absorb(self, other: "Minimum") -> None:
        """Take over the searches of what has proved to be the same minimum."""
        self.ends += other.ends
        self.joined += other.joined
        self.is_checked |= other.is_checked
        lowest = min(self.ends, key=lambda search: search.rank)
        level = (each for each in self.ends if is_level(each, lowest))
        converged = [each for each in level if each.status == Status.CONVERGED]
        self.best = min(converged, key=lambda search: search.rank, default=lowest)


def is_level(a: Search, b: Search) -> bool:
    """Say whether two searches have the same value, for all that their methods can tell."""
    if a.rank.violation or b.rank.violation:
        return math.isclose(a.rank.violation, b.rank.violation, rel_tol=SAME_VIOLATION)
    resolution = UNEVEN * max(a.resolution, b.resolution) + _UNFINISHED * min(
        a.decrease, b.decrease
    )
    return abs(a.point.value - b.point.value) <= resolution


class Archive:
    """Records each search that ends, and ends those that are heading into a known minimum."""

    def __init__(self, box: Box, hill_valley: HillValley) -> None:
        self._box, self._hill_valley = box, hill_valley
        self._minima: dict[Search, Minimum] = {}
        self._refused: dict[tuple[Search, Search], float] = {}

    def minima(self) -> list[Minimum]:
        """Return the distinct minima, best first."""
        checked = [each for each in dict.fromkeys(self._minima.values()) if each.is_checked]
        return sorted(checked, key=lambda minimum: minimum.best.rank)

    def intercept(self, search: Search) -> Task[None]:
        """End a search that is about to repeat another's last steps and final checks."""
        ends = [
            end
            for end in self._minima
            if end.status in (Status.CONVERGED, Status.METHOD_ENDED)
            and end.lowest <= search.rank
            and not search.rank.violation
        ]
        if not ends:
            return
        distances = self._distances(ends, search)
        end, distance = ends[int(np.argmin(distances))], min(distances)
        if distance > NEAR or distance * _NEARER >= self._refused.get((search, end), np.inf):
            return
        # A search that stands still in one variable may have found another minimum there.
        now, earlier = self._box.offsets(np.array([search.point.x, search.earlier]), end.point.x)
        if (now > np.maximum(earlier / 2, _ARRIVED)).any():
            return
        if (yield from self._hill_valley.slopes([(search, end)], [*FIRST, FURTHER[-1]])):
            search.stop(_JOINED)
            search.has_joined = True
            self._minima[end].joined.append(search)
        else:
            self._refused[search, end] = distance

    def add(self, search: Search) -> Task[None]:
        """Enter the end of a search as a minimum, and merge it with any that is the same."""
        ends = list(self._minima)
        self._minima[search] = Minimum(search)
        distances = dict(zip(ends, self._distances(ends, search), strict=True))
        ends.sort(key=distances.__getitem__)
        level = self._nearest([end for end in ends if is_level(end, search)])
        if level and distances[level[0]] <= _SAME:
            self._merge(search, level[0])
        else:
            others = dict.fromkeys(self._nearest(ends)[:1] + level)
            pairs = [(search, end) if end.rank <= search.rank else (end, search) for end in others]
            for shares in (FIRST, FURTHER):
                pairs = yield from self._hill_valley.slopes(pairs, shares)
            self._merge_slopes(search, pairs)
            is_placed = any(distances[e] <= NEAR and self._are_one(search, e) for e in level)
            if not (is_placed or search.rank.violation):
                for end in level:
                    if not self._are_one(search, end) and (
                        yield from self._hill_valley.valley(search, end)
                    ):
                        self._merge(search, end)
        self._minima[search].is_checked = True

    def _merge_slopes(self, search: Search, pairs: list[tuple[Search, Search]]) -> None:
        """Merge what lies on one slope. A point between two minima does not make them one."""
        has_gone_down = False
        for worse, better in pairs:
            if is_level(worse, better):
                self._merge(worse, better)
            elif self._minima[worse].best is worse and not (worse is search and has_gone_down):
                has_gone_down |= worse is search
                self._merge(worse, better)

    def _distances(self, ends: list[Search], search: Search) -> list[float]:
        points = np.array([end.point.x for end in ends]).reshape(-1, len(search.point.x))
        return self._box.offsets(points, search.point.x).max(axis=1, initial=0.0).tolist()

    def _nearest(self, ends: list[Search]) -> list[Search]:
        """Return the first end of each of the first few minima."""
        first: dict[Minimum, Search] = {}
        for end in ends:
            first.setdefault(self._minima[end], end)
        return list(first.values())[:_NEIGHBOURS]

    def _are_one(self, a: Search, b: Search) -> bool:
        return self._minima[a] is self._minima[b]

    def _merge(self, a: Search, b: Search) -> None:
        kept, other = self._minima[b], self._minima[a]
        if kept is not other:
            kept.absorb(other)
            self._minima.update(dict.fromkeys(other.ends, kept))
