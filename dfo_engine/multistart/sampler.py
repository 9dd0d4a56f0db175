"""Where the next search starts.

A start costs a search, and a sample point one evaluation, so each start is the pick of a few. As
in MLSL (Rinnooy Kan and Timmer) and APOSMM, it is the best point that has no better one nearby.
While most searches go to a place of their own there are more minima than starts, and every other
start may also be a variation of the best place, if a hill lies between them.
"""

import math
import warnings
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.spatial.distance import cdist

from dfo_engine._types import Matrix, Vector
from dfo_engine.multistart.points import Box, Point, Rank, Ranker, Task, ask
from dfo_engine.space.search_space import SearchSpace

# A start is the pick of this many gradients' evaluations, or of the second among many minima ...
_SAMPLE, _RUGGED_SAMPLE = 1, 2
# ... and the sample for so many starts is drawn before the first is picked.
_FIRST = 4
# A better point is nearby within this share of the sample's spacing, or for a variation the second.
_REACH, _CLEAR = 0.5, 0.02
# Searches this far apart in the unit cube are in different places.
_APART = 0.03
# The landscape is rugged if at least this share of the searches have places of their own.
_RUGGED = 0.6
# Where a hill is looked for, on the way from a variation to a known place.
_ON_THE_WAY = (0.3, 0.62)
# After so many variations without one, the start is a point of the spread.
_REFUSALS = 3
# Within linear constraints, so many points are drawn in the hope of one that is inside.
_ATTEMPTS = 32


class Sampler:
    """Draws points from the box, and picks `left` more starts among them.

    It gives up when `patience` points in a row have failed, or a grid has made them repeats.
    """

    def __init__(
        self, space: SearchSpace, box: Box, ranker: Ranker, count: int, seed: int, patience: int
    ) -> None:
        from scipy.stats import qmc  # slow to import

        self.left, self.picked, self._refusals = count, 0, 0
        self._box, self._ranker, self._patience, self._idle = box, ranker, patience, 0
        self._polytope, self._n = space.polytope, int(space.free.sum())
        self._rng, self._sobol = np.random.default_rng(seed), qmc.Sobol(self._n, seed=seed)
        # The evaluations that have been made for later starts, by whether they are variations.
        self._credit = {False: 0, True: 0}
        # The places where searches are paused or have ended, best first, with their ranks.
        self._basins: list[tuple[Vector, Rank]] = []
        self._varies = self._is_rugged = False
        # Every place that has been seen, with its rank and its distance from a better one.
        self._places, self._ranks = np.empty((0, self._n)), np.empty((0, 2))
        self._clearances = np.empty(0)
        # The points that may become starts, by their row, and the rows of the variations.
        self._candidates: dict[int, Point] = {}
        self._variations: set[int] = set()
        self._behind_hills: set[int] = set()

    def choose_kind(self, settled: Sequence[tuple[Vector, Rank]]) -> None:
        """Choose the kind of the next start, given the points of paused searches, best first."""
        self._basins = []
        for x, rank in settled:
            place = self._box.place(x)
            if all(np.abs(place - other).max() > _APART for other, _ in self._basins):
                self._basins.append((place, rank))
        self._is_rugged = len(self._basins) >= max(2, _RUGGED * len(settled))
        self._varies = self._is_rugged and self.picked % 2 == 1

    def pick(self) -> Point | None:
        """Return the next start, or None if `sample` must come first or `left` is now 0."""
        row = self._best_candidate()
        if row is None and self._idle >= self._patience:
            self.left = 0
        if row is None or self._owed() > 0 or self._nearest_better(row) is not None:
            return None
        self._credit[self._varies] -= self._sample_size()
        self.picked, self.left, self._refusals = self.picked + 1, self.left - 1, 0
        return self._candidates.pop(row)

    def sample(self, room: int | None) -> Task[None]:
        """Evaluate what the next start needs, and fill any `room` with points for later ones."""
        row, varies, count = self._best_candidate(), self._varies, self._owed()
        if count <= 0 and row is not None:
            yield from self._look_for_hill(row)
            return
        varies &= count > 0  # the variations are paid for, and none will do
        if room is not None:
            useful = count if varies else self.left * self._sample_size() - self._credit[False]
            count = min(max(count, useful), room)
        places = [self._variation() if varies else self._spread() for _ in range(max(count, 1))]
        for point in (yield from ask(self._box.points(np.array(places)), "sample")):
            place = self._box.place(point.x)
            self._credit[varies] += 1
            self._idle += 1
            if not (math.isnan(point.value) or (self._places == place).all(axis=1).any()):
                self._idle, self._candidates[len(self._places)] = 0, point
                if varies:
                    self._variations.add(len(self._places))
                self._enter(place, self._ranker.rank(point))

    def mark(self, x: Vector, rank: Rank) -> None:
        """Note a point on a search's way, near which no worse point need be a start."""
        self._enter(self._box.place(x), rank)

    def _sample_size(self) -> int:
        return (_RUGGED_SAMPLE if self._is_rugged else _SAMPLE) * (self._n + 1)

    def _owed(self) -> int:
        """Return how many points are still to be drawn for the next start."""
        starts = 1 if self.picked else min(_FIRST, self.left)
        return starts * self._sample_size() - self._credit[self._varies]

    def _best_candidate(self) -> int | None:
        """Return the row of the best candidate that has no better point nearby."""
        may_vary = self._varies and self._refusals < _REFUSALS
        rows = [
            row
            for row in self._candidates
            if row not in self._variations or (may_vary and self._clearances[row] > _CLEAR)
        ]
        # A point that beats all searches must not be left over.
        rows = [row for row in self._candidates if np.isinf(self._clearances[row])] or rows
        if not rows:
            return None
        spacing = math.sqrt(self._n / 2) * len(self._candidates) ** (-1 / self._n)
        room = np.minimum(self._clearances[rows], _REACH * spacing)
        room[np.isin(rows, list(self._variations))] = _REACH * spacing
        return rows[np.lexsort((*self._ranks[rows].T[::-1], -room))[0]]

    def _nearest_better(self, row: int) -> tuple[Vector, Rank] | None:
        """Return the nearest better place, if a variation may lie on its slope."""
        if row not in self._variations or row in self._behind_hills:
            return None
        better = (basin for basin in self._basins if basin[1] <= tuple(self._ranks[row]))
        return min(better, key=lambda basin: math.dist(basin[0], self._places[row]), default=None)

    def _look_for_hill(self, row: int) -> Task[None]:
        better, start = self._nearest_better(row), self._candidates[row]
        assert better is not None
        way = self._box.between(start.x, self._box.points(better[0][None])[0], _ON_THE_WAY)
        ranks = [*map(self._ranker.rank, [start, *(yield from ask(way, "sample"))]), better[1]]
        if any(a < b for a, b in pairwise(ranks)):
            self._behind_hills.add(row)
        else:
            del self._candidates[row]
            self._refusals += 1

    def _enter(self, place: Vector, rank: Rank) -> None:
        distances = cdist(place[None], self._places)[0]
        violations, values = self._ranks.T
        same = violations == rank.violation
        better = (violations < rank.violation) | (same & (values <= rank.value))
        np.minimum(self._clearances, distances, out=self._clearances, where=~better)
        self._clearances = np.append(self._clearances, distances[better].min(initial=np.inf))
        self._places, self._ranks = np.vstack([self._places, place]), np.vstack([self._ranks, rank])

    def _spread(self) -> Vector:
        """Return the next place of the Sobol sequence, or one inside the linear constraints."""
        with warnings.catch_warnings(action="ignore"):  # that the count is no power of two
            for _ in range(_ATTEMPTS):
                places: Matrix = self._sobol.random(1)
                if self._polytope is None or self._polytope.contains(self._box.unmoved(places)[0]):
                    return places[0]
        # A thin region, such as a plane. Nearest points gather on its edges, and mixtures do not.
        near, other = self._box.points(np.vstack([places, self._rng.random((1, self._n))]))
        return self._box.place(near + self._rng.random() ** 2 * (other - near))

    def _variation(self) -> Vector:
        """Return the best place with some variables drawn anew, or moved as minima lie apart."""
        rng, n, basins = self._rng, self._n, np.array([place for place, _ in self._basins])
        kind, best = rng.integers(3), basins[0]
        if kind == 0:  # a part of the answer may be right
            drawn = (np.arange(n) == rng.integers(n)) | (rng.random(n) < 0.5 / n)
            place = np.where(drawn, rng.random(n), best)
        elif kind == 1:  # minima may repeat
            step = np.subtract(*rng.permutation(basins[: max(3, n + 1)])[:2])
            moved = (np.arange(n) == rng.choice(n, p=step**2 / (step @ step))) | (
                rng.random(n) < 0.5
            )
            place = best + moved * step * rng.choice([0.5, 1.0])
        else:  # good minima may lie together
            nearest = np.linalg.norm(basins[1:] - best, axis=1).min()
            place = best + rng.normal(size=n) * nearest / math.sqrt(2 * n)
        return 1 - np.abs(1 - np.abs(place))  # reflected into the cube
