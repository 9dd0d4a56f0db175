"""One search among several: its method, its best point and its progress."""

import math
from collections import deque

import numpy as np

from dfo_engine._status import Ending, Status
from dfo_engine._types import Vector
from dfo_engine.multistart.points import WORST, Point, Rank, Ranker
from dfo_engine.search.conclusion import CONVERGED_OUTSIDE
from dfo_engine.search.repeats import IDLE, MAX_IDLE_BATCHES
from dfo_engine.search.runner import Request, Runner

# A search's progress is what it has gained in this many gradients' evaluations, or rounds.
_WINDOW = 2
# It is paused once that is below this share of the way down to the best value of all ...
_COMPETITIVE = 0.5
# ... or, if it holds that value, below this share of the value and of its whole decrease.
_POLISHING = 3e-3
# Whatever its progress, it is paused after this many gradients, so that the others have their turn.
_LONG = 200
# Values differ if they are this many times the noise apart; a best value is partly luck.
_NOISE = 6.0
# They must also differ by this share of the value and of the decrease; a fit stops much sooner.
_DIGITS, _FIT_DIGITS = 1e-6, 2e-4
# Where the value is 0, its rounding error is taken as this share of the decrease, or of 1.
_ROUNDING = 1e-12


class Search:
    """A method from one start. `request` is what it wants next, until it has an `ending`."""

    def __init__(self, runner: Runner, ranker: Ranker, start: Point, patience: int) -> None:
        self.runner, self._ranker, self._patience = runner, ranker, patience
        #: The value is NaN until it is known.
        self.start = start
        #: The best point, and once the search has ended the one to report.
        self.point, self.rank = start, ranker.rank(start)
        #: The best that any of its points has had.
        self.lowest = self.rank
        self.ending: Ending | None = None
        #: Whether it was ended on its way into a known minimum.
        self.has_joined = False
        #: The decrease of the search that this one carries on, if any.
        self.earlier_decrease = 0.0
        self.request: Request
        self.nfev = self._streak = self._idle = self._residuals = 0
        self._window = _WINDOW * (len(runner.context.lower) + 1) + 2
        # The evaluations so far and the best point, after each of the latest batches.
        self._trace = deque([(0, start.x, start.value)])
        self._seen: dict[bytes, Point] = {}
        self._visited: set[bytes] = set()
        self._keep(start)
        known = None if math.isnan(start.value) else (start.x, start.value)
        runner.start(known, start.residuals, start.limited)
        self._receive(runner.send(None))

    @property
    def tolerance(self) -> Vector | None:
        """How far the method lets an output lie outside its limits."""
        limits = self.runner.context.limits
        return None if limits is None else limits.tolerance

    @property
    def decrease(self) -> float:
        """How far the value has come from the start."""
        return self.earlier_decrease + abs(self.start.value - self.point.value)

    @property
    def resolution(self) -> float:
        """The difference in value near `point` that means nothing."""
        value, noise, digits = abs(self.point.value), self.runner.context.noise or 0.0, _DIGITS
        if self._residuals:
            digits, noise = _FIT_DIGITS, noise * math.sqrt(2 * value + self._residuals * noise**2)
        rounding = _ROUNDING * max(value, min(self.decrease, 1.0))
        return _NOISE * noise + digits * min(value, self.decrease) + rounding

    @property
    def status(self) -> Status | None:
        """The ending's status, made true of `point`."""
        if self.ending is None:
            return None
        status, is_feasible = self.ending.status, not self.rank.violation
        if status == Status.CONVERGED and not is_feasible:
            return Status.INFEASIBLE
        return Status.STALLED if status == Status.INFEASIBLE and is_feasible else status

    @property
    def earlier(self) -> Vector:
        """Where the search stood one window ago."""
        return self._trace[0][1]

    def tell(self, points: list[Point]) -> None:
        """Give the method the answers to `request`."""
        if math.isnan(self.start.value):
            if math.isnan(points[0].value):
                self.stop(Ending(Status.FAILURES, "Stopped: the evaluation at its start failed."))
                return
            self.start = self.point = points[0]
            self._trace = deque([(1, self.start.x, self.start.value)])
        for point in points:
            self._streak = self._streak + 1 if math.isnan(point.value) else 0
            self._keep(point)
        self.nfev += len(points)
        _, values, residuals, limited = zip(*points, strict=True)
        rows = (None if each[0] is None else np.array(each) for each in (residuals, limited))
        answer = self.runner.send(np.array(values), *rows)
        self._choose([self.point, *points])
        self._trace.append((self.nfev, self.point.x, self.point.value))
        while len(self._trace) > _WINDOW + 1 and self.nfev - self._trace[1][0] >= self._window:
            self._trace.popleft()
        if self._streak >= self._patience and isinstance(answer, Request):
            answer = Ending(
                Status.FAILURES, f"Stopped: {self._streak} evaluations in a row failed."
            )
        self._receive(IDLE if self._is_idling(points) and isinstance(answer, Request) else answer)

    def review(self) -> None:
        """Measure any violation anew, in the ranker's latest units."""
        if self.rank.violation:
            self._choose([self.point])

    def is_slow(self, best: Rank) -> bool:
        """Say whether the search gains too slowly to have much prospect of improving on `best`."""
        count, _, before = self._trace[0]
        if self.nfev * _WINDOW > _LONG * self._window:
            return True
        if self.nfev - count < self._window or self._ranker.has_limits:
            return False  # on the way to a constraint, the best point tells nothing of the progress
        value = self.point.value
        polishing = _POLISHING * min(abs(value), self.decrease)
        return before - value <= max(_COMPETITIVE * (value - best.value), polishing)

    def is_above(self, rank: Rank) -> bool:
        """Say whether a rank is clearly better than any that the search has had."""
        if self.lowest.violation:
            return rank.violation < self.lowest.violation / 2
        return not rank.violation and rank.value < self.lowest.value - self.resolution

    def stop(self, ending: Ending) -> None:
        """End the search, and free what its method holds."""
        self.ending, self._seen, self._visited = ending, {}, set()
        self.runner.close()

    def _is_idling(self, points: list[Point]) -> bool:
        """Say whether the method keeps asking for points that a grid answers at no cost."""
        grid, before = self.runner.space.grid, len(self._visited)
        if grid is not None and grid.is_coarse and not grid.repeats:
            self._visited.update(point.x.tobytes() for point in points)
            self._idle = self._idle + 1 if len(self._visited) == before else 0
        return self._idle > MAX_IDLE_BATCHES

    def _keep(self, point: Point) -> None:
        """Remember a point, if the method may name it as its solution."""
        if point.residuals is not None and (loss := self.runner.context.loss) is not None:
            self._residuals = max(len(point.residuals) - loss.left_out, 0)
        if (self._residuals or point.limited is not None) and not math.isnan(point.value):
            known = self._seen.setdefault(point.x.tobytes(), point._replace(residuals=None))
            if point.value < known.value:
                self._seen[point.x.tobytes()] = point._replace(residuals=None)

    def _choose(self, points: list[Point]) -> None:
        ranks = [self._ranker.rank(point, self.tolerance) for point in points]
        self.lowest = self.rank = min(ranks, default=WORST)
        self.point = points[ranks.index(self.rank)]

    def _receive(self, answer: Request | Ending) -> None:
        if isinstance(answer, Request):
            self.request = answer
            return
        if self._ranker.has_limits:  # the tolerance may have changed since a point was judged
            self._choose([self.point, *self._seen.values()])
        solution = self.runner.context.solution
        if answer.status == Status.CONVERGED and solution is not None:
            x = self.runner.space.to_user(np.array([solution]))[0]
            if (point := self._seen.get(x.tobytes())) is not None:
                rank = self._ranker.rank(point, self.tolerance)
                if rank.violation and not self.rank.violation:
                    answer = CONVERGED_OUTSIDE
                else:
                    self.point, self.rank = point, rank
        self.stop(answer)
