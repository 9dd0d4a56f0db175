"""Placing of points on the workers of a dask cluster."""

import math
import pickle
import sys
import uuid
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from queue import Empty, SimpleQueue
from time import monotonic

from distributed import Client, Future

from dfo_engine._outcome import Outcome
from dfo_engine._types import Matrix
from dfo_engine.evaluators._cores import LimitedPool, thread_share
from dfo_engine.evaluators._dask import host
from dfo_engine.evaluators._dask.events import listening, topic_of
from dfo_engine.evaluators._dask.fleet import (
    CENSUS_INTERVAL,
    Fleet,
    Inbox,
    Member,
    Notice,
    task_error,
)
from dfo_engine.evaluators._dask.local import LocalWorkers
from dfo_engine.evaluators._report import Report, crashed, encode, read_report
from dfo_engine.evaluators.base import Pool

# Evaluations shorter than this many seconds share one task a worker, since dask spends
# milliseconds on each task. Longer ones get a task each, which keeps dask's accounts right.
SHORT_EVALUATION = 2.0
# A point lost with its worker runs again in a child process, where a crash shows whose it is.
# If workers still die under it, it gets one to itself, and in the end the blame.
LOSSES_TO_RUN_ALONE, LOSSES_TO_BLAME = 2, 4
# Seconds that a point queues behind other people's tasks before it moves to a free worker.
PATIENCE = 2.0
# A client's message holds up its next one for 10 ms. So finished tasks are released as another
# starts that will take this many seconds, or else when this many have piled up.
QUIET_SPELL, MAX_SPENT = 0.03, 64


@dataclass(eq=False)
class _Task:
    future: Future
    member: Member
    #: The rows that it has yet to report.
    rows: set[int]
    started: bool = False
    submitted: float = field(default_factory=monotonic)


@contextmanager
def open_pool(
    client: Client,
    payload: bytes,
    timeout: float | None,
    cap: int | None,
    local: LocalWorkers | None = None,
) -> Iterator[Pool]:
    """Give a pool that runs at most `cap` points at once on the cluster of `client`."""
    in_process = getattr(client.cluster, "processes", None) is False
    setup = host.Setup("", topic_of(client), uuid.uuid4().hex, timeout, 1, in_process)
    pool = DaskPool(client, payload, setup, cap or sys.maxsize, local)
    try:
        with listening(client, setup.run, pool.hear):
            if in_process:
                yield LimitedPool(pool, thread_share(cap or sum(client.nthreads().values()) or 1))
            else:
                yield pool
    finally:
        pool.close()


class DaskPool:
    """The pool of one run. Other threads only post to its inbox, so it needs no lock."""

    def __init__(
        self,
        client: Client,
        payload: bytes,
        setup: host.Setup,
        cap: int,
        local: LocalWorkers | None,
    ) -> None:
        self._client = client
        self._cap = cap
        self._local = local
        self._notice = Notice(client.scheduler.address)
        self._inbox: Inbox = SimpleQueue()
        self._tasks: dict[object, _Task] = {}
        self._spent: list[Future] = []
        self._demand: list[Future] = []
        self._next_review = 0.0
        self._duration = math.nan
        self._has_crashed = False
        # The current batch.
        self._points: list[bytes] = []
        self._waiting: deque[int] = deque()
        self._finished: deque[tuple[int, Report]] = deque()
        self._losses: Counter[int] = Counter()
        self._moved: set[int] = set()
        self._fleet = Fleet(client, payload, setup, cap, self._inbox)

    def evaluate(
        self, points: Matrix, keep_going: Callable[[], bool]
    ) -> Iterator[tuple[int, Outcome]]:
        """Yield (row, outcome) for each row of `points`, as soon as it finishes."""
        for task in list(self._tasks.values()):  # left by a batch that was not read to its end
            self._withdraw(task)
        self._points = [encode(x) for x in points]
        self._waiting, self._finished = deque(range(len(points))), deque()
        self._losses, self._moved = Counter(), set()
        patience = 0.0
        while self._waiting or self._tasks or self._finished:
            try:
                self._read_inbox(patience)
            except (Exception, KeyboardInterrupt):
                yield from self._outcomes()
                raise
            yield from self._outcomes()
            self._fleet.check_connection()
            if self._waiting and not keep_going():
                self._waiting.clear()
            self._dispatch()
            if monotonic() >= self._next_review and (self._waiting or self._tasks):
                self._review()
            patience = CENSUS_INTERVAL

    def hear(self, key: str, reports: bytes) -> None:
        """Take an event from a worker. Called in the client's thread."""
        self._inbox.put(partial(self._reported, key, reports))

    def close(self) -> None:
        """Stop the run's work, and release everything that it has on the cluster."""
        doomed = self._local is not None and bool(self._tasks)  # its workers are killed next
        for task in list(self._tasks.values()):
            self._withdraw(task)
        self._spent += self._demand
        self._release_spent()
        self._fleet.close(wait=not doomed)
        with suppress(Empty):
            while True:  # a message may hold a future
                self._inbox.get_nowait()

    def _outcomes(self) -> Iterator[tuple[int, Outcome]]:
        while self._finished:
            row, report = self._finished.popleft()
            yield row, read_report(report)

    def _read_inbox(self, patience: float) -> None:
        with suppress(Empty):
            self._inbox.get(timeout=patience)()
            while True:
                self._inbox.get_nowait()()

    def _dispatch(self) -> None:
        if orders := self._place():
            self._client.sync(self._submit, orders)
            self._notice.update(False, len(self._fleet.members))

    def _place(self) -> list[tuple[Member, list[int]]]:
        """Spread waiting rows over the least busy workers; return the tasks to submit."""
        members = [member for member in self._fleet.members.values() if member.free]
        room = self._cap - sum(len(task.rows) for task in self._tasks.values())
        placed: dict[Member, list[int]] = {}
        while self._waiting and members and room > 0:
            member = min(members, key=lambda member: member.running / member.threads)
            if self._losses[self._waiting[0]] >= LOSSES_TO_RUN_ALONE:
                if member.running:
                    break
                member.reserved = True
            placed.setdefault(member, []).append(self._waiting.popleft())
            member.running += 1
            room -= 1
            if not member.free:
                members.remove(member)
        if self._duration < SHORT_EVALUATION:
            return list(placed.items())
        return [(member, [row]) for member, rows in placed.items() for row in rows]

    async def _submit(self, orders: list[tuple[Member, list[int]]]) -> None:
        # In the client's own thread these leave as one message. From another, all but the first
        # would wait out dask's batching interval.
        for member, rows in orders:
            order = [(r, self._points[r], self._has_crashed or r in self._losses) for r in rows]
            future = self._fleet.submit(member, host.evaluate, pickle.dumps(order))
            self._tasks[future.key] = _Task(future, member, set(rows))
            future.add_done_callback(lambda f: self._inbox.put(partial(self._ended, f.key)))

    def _reported(self, key: str, reports: bytes) -> None:
        if (task := self._tasks.get(key)) is None:
            return
        task.started = True
        news = pickle.loads(reports)
        if not news and (self._duration > QUIET_SPELL or len(self._spent) > MAX_SPENT):
            self._release_spent()
        for row, report in news:
            task.rows.remove(row)
            task.member.running -= 1
            self._finished.append((row, report))
            self._duration = report[2]
            self._has_crashed |= report[1] == "crash"  # from now on, spare the cluster
        if not task.rows:
            self._withdraw(task)

    def _ended(self, key: str) -> None:
        """Deal with a task that ended with rows to report; reports come before the end."""
        if (task := self._tasks.get(key)) is None:
            return
        if (error := task_error(task.future)) is None:
            self._fleet.drop(task.member)
            self._lose(task)
        else:
            self._withdraw(task)
            self._waiting.extendleft(task.rows)
            others = any(m.ready and m is not task.member for m in self._fleet.members.values())
            self._fleet.refuse(task.member, error, fatal=not others)

    def _withdraw(self, task: _Task) -> None:
        del self._tasks[task.future.key]
        task.member.running -= len(task.rows)
        task.member.reserved = False
        if task.rows:
            task.future.release()
        else:
            self._spent.append(task.future)

    def _lose(self, task: _Task) -> None:
        self._withdraw(task)
        for row in sorted(task.rows):
            self._losses[row] += 1
            if self._losses[row] < LOSSES_TO_BLAME:
                self._waiting.append(row)
            else:
                how = f"{LOSSES_TO_BLAME} dask workers in turn, the last at {task.member.address}"
                self._finished.append((row, crashed(how)))

    def _release_spent(self) -> None:
        while self._spent:
            self._spent.pop().release()

    def _review(self) -> None:
        """Do what no message prompts: notice losses and queues, and ask for workers."""
        self._next_review = monotonic() + CENSUS_INTERVAL
        for task in list(self._tasks.values()):
            if task.member.payload is None:
                self._lose(task)
        if self._local is not None:
            self._local.revive(any(member.ready for member in self._fleet.members.values()))
            return
        self._move_queued()
        self._notice.update(not self._tasks, len(self._fleet.members))
        self._show_demand()

    def _move_queued(self) -> None:
        """Take back points that wait behind other people's tasks while a worker is free."""
        late = [
            task
            for task in self._tasks.values()
            if not (task.started or task.rows & self._moved)
            and monotonic() - task.submitted > PATIENCE
            and any(m.free and m is not task.member for m in self._fleet.members.values())
        ]
        processing = self._client.processing() if late else {}
        for task in late:
            keys = processing.get(task.member.address, ())
            # Silence alone proves nothing: an objective that holds the GIL gags its worker.
            if task.future.key not in keys or not all(str(k).startswith("dfo-") for k in keys):
                self._withdraw(task)
                self._moved |= task.rows
                self._waiting.extendleft(task.rows)
                self._fleet.probe(task.member)

    def _show_demand(self) -> None:
        """Queue an empty task for each waiting point: an adaptive cluster grows by its queue."""
        self._demand = [future for future in self._demand if not future.done()]
        if self._fleet.members and not self._duration >= SHORT_EVALUATION:
            return
        room = self._cap - sum(len(task.rows) for task in self._tasks.values())
        missing = min(len(self._waiting), room) - len(self._demand)
        if keys := [f"dfo-waiting-{uuid.uuid4().hex}" for _ in range(missing)]:
            self._demand += self._client.map(int, range(missing), key=keys)
