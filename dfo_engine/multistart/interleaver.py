"""Several searches in common batches, behind the interface of one `Runner`.

Each search is a task, and a round takes points from the tasks in this order until it is full:

1. searches that are gaining fast, the lowest first, and the checks of those that have ended;
2. paused searches, which gain little, up to their share of all evaluations;
3. new searches, and the sample from which their starts are picked;
4. the other paused searches.

So order decides only how soon the best minimum is seen. No search is given up for its value.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from dfo_engine._status import Ending, Status
from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.context import Context
from dfo_engine.multistart.archive import NEAR, Archive
from dfo_engine.multistart.argument import read_starts
from dfo_engine.multistart.hill_valley import HillValley
from dfo_engine.multistart.points import WORST, Box, Point, Ranker, Task
from dfo_engine.multistart.sampler import Sampler
from dfo_engine.multistart.search import Search
from dfo_engine.search.runner import Request, Runner, failure_streak
from dfo_engine.space.constraints import Constraints
from dfo_engine.space.search_space import SearchSpace

# While there are new starts to try, paused searches get this share of the evaluations.
_PAUSED_SHARE = 0.1
# One of them keeps its turn for this many gradients, so that one without an end starves no other.
_TURN = 30
# Together they may hold this many floats, each about so many arrays the size of a Jacobian.
_MEMORY, _JACOBIANS = 2**27, 24
# The size of a drawn start is chance, so its units are this share of the box.
_UNIT = 0.1


class _Job:
    """A task, with the part of its batch that has been answered."""

    def __init__(self, task: Task[None], search: Search | None = None) -> None:
        self.search, self._task = search, task
        self.request: Request | None = None
        self.answers: list[Point] = []
        self.is_done = False
        #: The evaluations that it has had while paused.
        self.served = 0
        self._resume(None)

    def take(self, answers: list[Point]) -> None:
        """Go on, once the whole batch is answered."""
        self.answers += answers
        if self.request is None or len(self.answers) == len(self.request.points):
            answers, self.answers = self.answers, []
            self._resume(answers)

    def _resume(self, answers: Any) -> None:
        try:
            self.request = self._task.send(answers)
        except StopIteration:
            self.request, self.is_done = None, True


class Interleaver:
    """Runs a search from each start. `runner` is the pattern of them all."""

    def __init__(
        self, runner: Runner, starts: Any, workers: int, constraints: Constraints | None
    ) -> None:
        self._runner, self._workers, self._constraints = runner, workers, constraints
        self._given, self._drawn = read_starts(starts, runner.space)
        self._n = int(runner.space.free.sum())
        self.seed, self.box = runner.seed, Box(runner.space, self._given)
        #: How many searches the user asked for.
        self.count = len(self._given) + self._drawn
        self.start(None)

    def start(
        self,
        known: tuple[Vector, float] | None,
        outputs: Vector | None = None,
        limited: Vector | None = None,
    ) -> None:
        """Begin afresh. A `known` point gets a search of its own if no other does as well."""
        space, self._patience = self._runner.space, failure_streak(self._n, self._workers)
        self.ranker = ranker = Ranker(self._constraints, space)
        self.archive = Archive(self.box, HillValley(self.box, ranker, self._descend))
        self._sampler = Sampler(space, self.box, ranker, self._drawn, self.seed, 2 * self._patience)
        #: In the order in which they began. Those in `extra` are beyond `count`.
        self.searches: list[Search] = []
        self.extra: set[Search] = set()
        self.is_finished = False
        self._jobs: list[_Job] = []
        self._round: list[tuple[_Job, Matrix]] = []
        self._paused: set[Search] = set()
        self._waiting: set[Search] = set()
        self._nfev = self._served = self._outputs = self._room = 0
        self._share = max(self._workers // self.count, 1)
        # The best point of all, which a sample, a check or an earlier run may have found.
        self._incumbent = None if known is None else Point(*known, outputs, limited)
        ranker.note([self._incumbent] if self._incumbent else [])
        for x in self._given:
            self._launch(Point(x, math.nan))
        #: The search whose context stands for the run's.
        self.leader = self.searches[0]

    @property
    def context(self) -> Context:
        """The context of the best search."""
        return self.leader.runner.context

    @property
    def space(self) -> SearchSpace:
        """The space of the best search."""
        return self.leader.runner.space

    @property
    def iterations(self) -> int:
        """The iterations of all searches."""
        return sum(search.runner.iterations for search in self.searches)

    @property
    def surrogate_gain(self) -> float:
        """That of the best search."""
        return self.leader.runner.surrogate_gain

    def send(
        self, values: Vector | None, outputs: Matrix | None = None, limited: Matrix | None = None
    ) -> Request | Ending:
        """Hand out the answers to the last batch, and return the next."""
        if values is not None:
            self._hand_out(values, outputs, limited)
        if not self._fill() and not (self._follow_incumbent() and self._fill()):
            self.is_finished, minima = True, self.archive.minima()
            if not minima:
                return Ending(Status.FAILURES, "Stopped: the evaluation at every start failed.")
            assert minima[0].best.ending is not None
            return minima[0].best.ending
        purposes: list[str] = []
        for job, points in self._round:
            assert job.request is not None
            purposes += job.request.purposes[len(job.answers) :][: len(points)]
        return Request(np.concatenate([points for _, points in self._round]), purposes, True)

    def _hand_out(self, values: Vector, outputs: Matrix | None, limited: Matrix | None) -> None:
        asked = np.concatenate([points for _, points in self._round])
        rows = ([None] * len(values) if each is None else each for each in (outputs, limited))
        points = list(map(Point, asked, values.tolist(), *rows))
        self._nfev += len(points)
        self._outputs = 0 if outputs is None else outputs.shape[1]
        if self.ranker.note(points):
            for search in self.searches:
                search.review()
        self._incumbent = min(
            [self._incumbent, *points] if self._incumbent else points, key=self.ranker.rank
        )
        running = sum(s.ending is None and s not in self._waiting for s in self.searches)
        self._share = max(self._workers // max(running + self._sampler.left, 1), 1)
        for job, part in self._round:
            answers, points = points[: len(part)], points[len(part) :]
            job.take(answers)
        self.leader = min(self.searches, key=lambda search: search.rank)

    def _fill(self) -> bool:
        """Choose the points of the next batch, and say whether there are any."""
        idle: list[_Job] = []
        while idle != (idle := [j for j in self._jobs if j.request is None and not j.is_done]):
            for job in idle:  # one that goes on may free another
                job.take([])
        self._jobs = [job for job in self._jobs if not job.is_done]
        self._round, self._room, seen = [], self._workers, set()
        for job in self._queue():
            if job.request is None or job in seen:
                continue
            seen.add(job)
            points = job.request.points[len(job.answers) :]
            # A long batch stays whole, but for a remainder that would leave workers idle.
            most = self._room if self._round else max(len(points) // self._room, 1) * self._room
            self._round.append((job, points[:most]))
            taken = min(len(points), most)
            if job.search in self._paused:
                job.served += taken
                self._served += taken
            self._room -= taken
            if self._room <= 0:
                break
        return bool(self._round)

    def _queue(self) -> Iterator[_Job]:
        """Yield the jobs in order of priority, and start searches as they are needed."""

        def priority(job: _Job) -> Any:
            if job.search is None or job.search.ending is not None or job.search.rank == WORST:
                return (-1,)
            return job.served // (_TURN * (self._n + 1)), job.search.rank

        jobs = sorted(self._jobs, key=priority)
        paused = [job for job in jobs if job.search in self._paused]
        yield from (job for job in jobs if priority(job) == (-1,))
        if not self._sampler.picked:  # x0 may be far worse than the best of a sample
            yield from self._new_starts(1)
            jobs = sorted(self._jobs, key=priority)
        yield from (job for job in jobs if job.search not in self._paused)
        most = _MEMORY // (_JACOBIANS * max(self._n, 1) * (self._n + self._outputs + 1))
        while paused and (self._served < _PAUSED_SHARE * self._nfev or len(paused) > most):
            yield paused.pop(0)
        yield from self._new_starts(self._sampler.left)
        yield from paused

    def _new_starts(self, count: int) -> Iterator[_Job]:
        """Yield new searches, and then the sample that the next one needs."""
        if any(job.search is None for job in self._jobs):
            return
        for _ in range(min(count, self._sampler.left)):
            settled = (s for s in self.searches if s.ending is not None or s in self._paused)
            ranked = sorted((s for s in settled if s.rank < WORST), key=lambda s: s.rank)
            self._sampler.choose_kind([(search.point.x, search.rank) for search in ranked])
            if (start := self._sampler.pick()) is not None:
                yield self._launch(start)
                continue
            if self._sampler.left:
                self._jobs.append(
                    _Job(self._sampler.sample(self._room if self._workers > 1 else None))
                )
                yield self._jobs[-1]
            return

    def _launch(self, start: Point) -> _Job:
        space = self._runner.space.moved_to(start.x, None if math.isnan(start.value) else _UNIT)
        runner = self._runner.fork(space, self._share, len(self.searches))
        self.searches.append(search := Search(runner, self.ranker, start, self._patience))
        self._jobs.append(_Job(self._run(search), search))
        return self._jobs[-1]

    def _descend(self, start: Point) -> Search:
        space, workers = self._runner.space.moved_to(start.x, _UNIT), min(self._share, self._n + 1)
        runner = self._runner.fork(space, workers, 0, default_method=True)
        return Search(runner, self.ranker, start, self._patience)

    def _run(self, search: Search) -> Task[None]:
        """Take a search to its end, and archive that."""
        has_waited = False
        while search.ending is None:
            before, points = search.point, (yield search.request)
            search.runner.context.workers = self._share
            search.tell(points)
            if search.rank == WORST:
                return
            if self._sampler.left and search.point is not before:
                self._sampler.mark(search.point.x, search.rank)
            if search.ending is None and not has_waited and (ahead := self._ahead_of(search)):
                has_waited = True  # the other's end may well spare this one the rest of its way
                self._waiting.add(search)
                while ahead.ending is None and self._is_behind(search, ahead):
                    yield None
                self._waiting.remove(search)
            if search.ending is None:
                yield from self.archive.intercept(search)
            if search.ending is None and search.is_slow(min(search.rank, self.leader.rank)):
                self._paused.add(search)
            else:
                self._paused.discard(search)
        if not search.has_joined:
            yield from self.archive.add(search)

    def _ahead_of(self, search: Search) -> Search | None:
        """Return a running search that is near this one, and lower."""
        running = (s for s in self.searches if s.ending is None and s not in self._waiting)
        return next((other for other in running if self._is_behind(search, other)), None)

    def _is_behind(self, search: Search, other: Search) -> bool:
        return other.rank < search.rank and self.box.distance(search.point.x, other.point.x) <= NEAR

    def _follow_incumbent(self) -> bool:
        """Search from the best point of all, if no search has come as low."""
        incumbent, self._incumbent = self._incumbent, None
        best = min(self.searches, key=lambda search: search.lowest)
        if incumbent is None or not best.is_above(self.ranker.rank(incumbent, best.tolerance)):
            return False
        self._share = self._workers
        near = (s for s in self.searches if self.box.distance(incumbent.x, s.point.x) <= NEAR)
        earlier = min((search.decrease for search in near), default=0.0)
        self._launch(incumbent)
        self.searches[-1].earlier_decrease = earlier
        self.extra.add(self.searches[-1])
        return True
