"""What runs on a dask worker: the tasks that pass a run's jobs to its children."""

import asyncio
import multiprocessing
import pickle
import sys
import threading
import traceback
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

from distributed import Status, get_worker, secede

from dfo_engine.evaluators._children import Children
from dfo_engine.evaluators._cores import ThreadLimit, thread_share
from dfo_engine.evaluators._dask.inspection import Choice, Inspection, choose, inspect_objective
from dfo_engine.evaluators._objective import Objective, describe
from dfo_engine.evaluators._payload import unloadable, unpack
from dfo_engine.evaluators._private import Interruptible
from dfo_engine.evaluators._report import (
    Job,
    Lost,
    News,
    Signal,
    Unloadable,
    evaluate_and_report,
    is_last,
)
from dfo_engine.evaluators._supervisor import POLL_INTERVAL

# The scheduler keeps a topic's last thousand events, so news of more bytes must be recalled.
MAX_EVENT = 32_768


class Setup(NamedTuple):
    """What a worker must know of a run, beside the objective."""

    #: Where news goes, and the mark of this run on it.
    topic: str
    run: str
    #: Whether the client wants to know when each job starts, and whether there is a time-out.
    watched: bool
    kills: bool
    isolate: bool | str
    #: The address of a worker that lives in the user's process only to pass points on.
    relay: str
    #: The key of the objective's bytes on this worker; the host lives as long as they do.
    anchor: str = ""
    #: The children to start at once, and the evaluations that may run at once on this machine.
    children: int = 0
    neighbours: int = 1


class ThreadDied(RuntimeError):
    """A thread without which the run cannot go on has raised `error`."""

    @classmethod
    def of(cls, error: BaseException, where: str) -> "ThreadDied":
        died = cls(f"A thread of the dask back end died {where}: {describe(error)}")
        died.add_note("".join(traceback.format_exception(error)))
        return died


_hosts: dict[str, "_Host"] = {}


def load(payload: bytes, setup: Setup, in_worker: bool) -> Choice | None:
    """Load the objective or raise; say where, unless it was there already. A dask task."""
    if setup.anchor in _hosts:
        return None
    payload = bytes(payload)
    ask = partial(inspect_objective, set() if setup.relay else set(sys.modules))
    question = Job(-1, pickle.dumps(ask) if setup.isolate == "auto" else b"")

    def examine(copies: bytes = b"") -> Any:
        return _Host(payload + copies, setup).run([question])[0]

    if in_worker:
        choice = Choice(True)
    elif isinstance(found := examine(), Lost):
        raise ConnectionAbortedError(found.how)
    elif isinstance(found, Unloadable):
        if found.died or setup.relay or setup.isolate is True:
            raise unloadable(found.why)
        choice = Choice(True, f"only the worker can load it ({found.why})")
    elif isinstance(found, Inspection):
        choice, copies = choose(found, examine, setup.kills)
        if copies is not None:
            _Host(payload + copies, setup)
    else:
        choice = Choice(False, "" if setup.isolate is True else "it could not be examined")
    if choice.in_worker and get_worker().address != setup.relay:
        _Host(payload, setup._replace(children=0)).use_threads()
    return choice


def evaluation(_: bytes, setup: Setup, in_worker: bool, jobs: list[Job], oldest: int) -> None:
    """Hold a thread of the worker until some jobs have ended. A dask task."""
    if (host := _hosts.get(setup.anchor)) is None:
        raise ConnectionAbortedError
    for ticket in filter(oldest.__gt__, list(host.latest)):  # the client has heard of those
        host.latest.pop(ticket, None)
    if in_worker:
        return host.run_here(*jobs)
    host.publish([(jobs[0].ticket, Signal.DELAYED)])  # tells the client that the task has begun
    host.run(jobs)


def task(payload: bytes, packed_call: bytes) -> Any:
    """Run one of the above. It comes packed, or dask would take the anchor for a dependency."""
    function, *args = pickle.loads(packed_call)
    return function(payload, *args)


def stop(anchor: str, tickets: list[int]) -> None:
    """End some jobs, even if their task has yet to begin."""
    if host := _hosts.get(anchor):
        host.calls.interrupt(tickets)
        host.wake()


def recall(anchor: str, tickets: list[int]) -> bytes:
    """Repeat the latest news of some jobs, which was lost or too large for an event."""
    latest = _hosts[anchor].latest.copy()
    return pickle.dumps([(ticket, latest[ticket]) for ticket in tickets if ticket in latest])


async def close(anchors: list[str]) -> None:
    """Stop whatever these runs still have on this worker."""
    for host in filter(None, map(_hosts.get, anchors)):
        await asyncio.to_thread(host.close)


class _Host:
    """One run on one worker. It ends when the client lets go of it or dies, or with a successor."""

    def __init__(self, payload: bytes, setup: Setup) -> None:
        if predecessor := _hosts.get(setup.anchor):
            predecessor.close()
        self.setup = setup
        self.calls = Interruptible()
        self.latest: dict[int, Any] = {}
        self.closed = threading.Event()
        self.keeper = threading.Thread(target=self._keep, daemon=True)
        self._payload = payload
        self._worker = get_worker()
        self._death: ThreadDied | None = None
        self._resident: tuple[Objective, ThreadLimit] | None = None
        self._here: set[int] = set()
        self._cleanup = ExitStack()
        self._lock = threading.Lock()
        self._orders: deque[Job] = deque()
        self._endings: dict[int, Future[Any]] = {}
        self._bell, self._rope = multiprocessing.Pipe(duplex=False)
        _hosts[setup.anchor] = self
        self.keeper.start()

    def run(self, jobs: list[Job]) -> list[Any]:
        """Have children run some jobs, and return the last news of each."""
        endings: dict[int, Future[Any]] = {job.ticket: Future() for job in jobs}
        self._endings.update(endings)
        self._orders.extend(jobs)
        self.wake()
        if self.closed.is_set():
            self._abandon()
        return [ending.result() for ending in endings.values()]

    def wake(self) -> None:
        """Make the keeper look at its orders."""
        self._rope.send_bytes(b"")

    def close(self) -> None:
        """Stop the jobs and the children."""
        self.closed.set()
        self.wake()
        self.keeper.join()

    def publish(self, news: News) -> None:
        """Send news to the client at once, without waiting for the task to end."""
        self.latest.update(news)
        data: bytes | list[int] = pickle.dumps(news)
        if len(data) > MAX_EVENT:
            data = [ticket for ticket, _ in news]
        self._worker.log_event(self.setup.topic, (self.setup.run, self.setup.anchor, data))

    def use_threads(self) -> tuple[Objective, ThreadLimit]:
        """Load the objective into the worker itself."""
        with self._lock:
            if self._resident is None:
                objective, _ = unpack(self._payload)
                limit = ThreadLimit(thread_share(self.setup.neighbours))
                with ThreadPoolExecutor(1) as thread:  # one that ends, and its OpenMP limit too
                    thread.submit(lambda: self._cleanup.enter_context(limit.applied())).result()
                self._resident = objective, limit
            return self._resident

    def run_here(self, job: Job) -> None:
        """Evaluate in the task's own thread, where dask's `get_worker` works."""
        objective, limit = self.use_threads()
        if self.setup.kills:  # so that a call that ignores its interrupt holds no slot
            secede()
        self._here.add(job.ticket)
        self.publish([(job.ticket, Signal.STARTED)])
        with limit.applied():
            report = self.calls.call(job.ticket, evaluate_and_report, objective, job[1:])
        self._here.remove(job.ticket)
        ending = Lost("its worker closed") if self.closed.is_set() else Signal.STOPPED
        self.publish([(job.ticket, report or ending)])

    def _keep(self) -> None:
        """Tend the children, for as long as the client wants them."""
        setup, threads = self.setup, thread_share(self.setup.neighbours)
        with self._cleanup as stack:
            stack.callback(_hosts.pop, setup.anchor)
            try:
                children = Children(self._payload, setup.children, threads, setup.watched)
                stack.callback(children.close)
                while setup.anchor in self._worker.data and not self.closed.is_set():
                    if self._worker.status in (Status.closing, Status.closed):
                        break
                    while self._orders:
                        children.queue.append(self._orders.popleft())
                    if stopped := self.calls.interrupted.intersection(list(self._endings)):
                        children.stop(stopped)
                    self._deliver(children.wait(POLL_INTERVAL, bell=self._bell))
            except BaseException as error:
                if self._worker.status not in (Status.closing, Status.closed):
                    self._death = ThreadDied.of(error, f"on {self._worker.address}")
                    self.publish([(-1, self._death)])
            finally:
                self._abandon()

    def _deliver(self, news: News) -> None:
        if public := [(ticket, item) for ticket, item in news if ticket >= 0]:
            self.publish(public)
        for ticket, item in news:
            if is_last(item) and (ending := self._endings.pop(ticket, None)):
                ending.set_result(item)

    def _abandon(self) -> None:
        self.closed.set()
        self.calls.interrupt(list(self._here))
        while self._death and self._endings:
            self._endings.popitem()[1].set_exception(self._death)
        self._deliver([(ticket, Lost("its worker closed")) for ticket in list(self._endings)])
