"""The rules by which every parallel back end runs a batch: retries, time-outs and races."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count, repeat
from time import monotonic
from typing import Any, Protocol

from dfo_engine._outcome import Outcome
from dfo_engine._pace import Pace
from dfo_engine._types import Matrix
from dfo_engine.evaluators._payload import unloadable
from dfo_engine.evaluators._report import (
    Job,
    Lost,
    NeedsWorker,
    Signal,
    Unloadable,
    Updates,
    crashed,
    encode,
    is_last,
    read_report,
    timed_out,
)

# If whole workers keep dying under a point, it gets one to itself, and in the end the blame.
LOSSES_TO_RUN_ALONE, LOSSES_TO_BLAME = 2, 4
# The most workers on one point. A further copy shortens the wait by little, and must be killed.
MAX_COPIES = 3
# Seconds between checks of what no message prompts.
PATIENCE = 0.25


class Backend(Protocol):
    """Workers that take jobs."""

    def offer(self, job: Job, alone: bool) -> bool:
        """Take a job if a slot is free, or with `alone` a whole worker; say whether it did."""

    def stop(self, job_ids: list[int]) -> None:
        """End jobs. Each keeps its slot until its last update."""

    def wait(self, seconds: float, backlog: int) -> Updates:
        """Send off the jobs taken, and wait for updates; `backlog` points have found no slot."""


@dataclass(eq=False)
class _Point:
    row: int
    encoded: bytes
    seed: int | None
    #: When each of its jobs started, by id; infinity for one that has not.
    jobs: dict[int, float] = field(default_factory=dict)
    losses: int = 0
    #: Whether one of its jobs has crashed or run out of time, so that it gets no more copies.
    suspect: bool = False


class Dispatcher:
    """The pool of one run, on any backend."""

    def __init__(self, backend: Backend, pace: Pace) -> None:
        self._backend = backend
        self._pace = pace
        self._job_ids = count()
        self._waiting: deque[_Point] = deque()
        self._running: dict[int, _Point] = {}
        #: The jobs that were told to stop, and the time-out that they had exceeded.
        self._late: dict[int, float] = {}

    def evaluate(
        self, points: Matrix, keep_going: Callable[[], bool], seeds: Sequence[int] = ()
    ) -> Iterator[tuple[int, Outcome]]:
        """Yield (row, outcome) for each row of `points`, as soon as it finishes."""
        self._abandon(list(self._running))  # left by a batch that was not read to its end
        waiting = self._waiting = deque(
            map(_Point, count(), map(encode, points), seeds or repeat(None))
        )
        while True:
            while waiting and keep_going() and self._start(waiting[0]):
                waiting.popleft()
            going = keep_going()
            if not going:
                waiting.clear()
            if not (waiting or self._running):
                return
            due = min(self._stop_late(), self._race() if going and not waiting else math.inf)
            patience = min(max(due - monotonic(), 0.0), PATIENCE)
            for job_id, update in self._backend.wait(patience, len(waiting)):
                point = self._running.get(job_id)
                if point and (outcome := self._receive(point, job_id, update)):
                    self._abandon(list(point.jobs))
                    if outcome.kind == "ok":
                        self._pace.note([outcome.duration])
                    yield point.row, outcome

    def _start(self, point: _Point) -> bool:
        job = Job(next(self._job_ids), point.encoded, point.seed)
        if taken := self._backend.offer(job, point.losses >= LOSSES_TO_RUN_ALONE):
            self._running[job.id], point.jobs[job.id] = point, math.inf
        return taken

    def _abandon(self, job_ids: list[int]) -> None:
        if job_ids:
            self._backend.stop(job_ids)
        for job_id in job_ids:
            del self._running[job_id]
            self._late.pop(job_id, None)

    def _stop_late(self) -> float:
        """Stop the jobs that have run out of time; return when the next will have."""
        if (limit := self._pace.timeout()) == math.inf:
            return math.inf
        ends = {t: p.jobs[t] + limit for t, p in self._running.items() if t not in self._late}
        now = monotonic()
        if late := [job_id for job_id, end in ends.items() if end <= now]:
            self._backend.stop(late)
            self._late.update(dict.fromkeys(late, limit))
        return min((end for end in ends.values() if end > now), default=math.inf)

    def _race(self) -> float:
        """Share the idle workers among the overdue points; return when the next will be one."""
        if (patience := self._pace.overdue()) == math.inf:
            return math.inf
        points = (point for point in self._running.values() if not point.suspect)
        due, now = {point: min(point.jobs.values()) + patience for point in points}, monotonic()
        overdue = [point for point in due if due[point] <= now]
        while overdue:
            point = min(overdue, key=lambda point: (len(point.jobs), due[point]))
            if len(point.jobs) >= MAX_COPIES or not self._start(point):
                break
        return min((time for time in due.values() if time > now), default=math.inf)

    def _receive(self, point: _Point, job_id: int, update: Any) -> Outcome | None:
        """Act on a job's update; return the point's outcome if that settles it."""
        if not is_last(update):
            point.jobs[job_id] = monotonic() if update is Signal.STARTED else math.inf
            return None
        del self._running[job_id]
        elapsed, limit = monotonic() - point.jobs.pop(job_id), self._late.pop(job_id, None)
        if isinstance(update, Unloadable):
            raise unloadable(update.why)
        if limit is not None and isinstance(update, Signal | Lost):
            update = timed_out(limit, max(elapsed, limit))
        elif isinstance(update, Lost):
            point.losses, point.suspect = point.losses + update.weight, True
            update = crashed(update.how) if point.losses >= LOSSES_TO_BLAME else Signal.RETURNED
        if isinstance(update, Signal):
            if not point.jobs:
                self._waiting.appendleft(point)
            return None
        update = update.report if isinstance(update, NeedsWorker) else update
        outcome = update if isinstance(update, Outcome) else read_report(update)
        if isinstance(outcome.error, KeyboardInterrupt):  # as it is raised in a serial run
            raise outcome.error
        if point.jobs and outcome.kind in ("timeout", "crash"):  # a copy may yet succeed
            point.suspect = True
            return None
        return outcome
