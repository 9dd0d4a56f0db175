"""What runs on a dask worker: the tasks that pass a run's jobs to its children."""

import asyncio
import multiprocessing
import pickle
import threading
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from itertools import count
from typing import Any, NamedTuple

from distributed import Status, Worker, get_worker

from dfo_engine.evaluators._children import Children
from dfo_engine.evaluators._cores import ThreadLimit, thread_share
from dfo_engine.evaluators._objective import Objective
from dfo_engine.evaluators._payload import unloadable, unpack
from dfo_engine.evaluators._private import Interruptible
from dfo_engine.evaluators._report import Job, Lost, News, Signal, evaluate_and_report, is_last
from dfo_engine.evaluators._supervisor import POLL_INTERVAL

# The scheduler keeps a topic's last thousand events, so news of more bytes must be fetched.
MAX_EVENT = 32_768


class Setup(NamedTuple):
    """What a worker must know of a run, beside the objective."""

    #: Where news goes, and the mark of this run on it.
    topic: str
    run: str
    #: Whether the client wants to know when each job starts.
    watched: bool
    #: Whether the worker may load an objective that its children cannot.
    may_load: bool
    #: The key of the objective's bytes on this worker; the host lives as long as they do.
    anchor: str = ""
    #: The children to start at once, and the evaluations that may run at once on this machine.
    children: int = 0
    neighbours: int = 1


_hosts: dict[str, "_Host"] = {}
_hosts_lock = threading.Lock()


def load(payload: bytes, packed_setup: bytes, in_worker: bool) -> bool:
    """Load the objective or raise; say whether it must run in the worker itself. A dask task."""
    host = _host(payload, packed_setup)
    if not in_worker:
        (news,) = host.run([Job(next(host.probes))])
        if news is Signal.LOADED:
            return False
        if isinstance(news, Lost):
            raise ConnectionAbortedError(news.how)
        if news.died or not host.setup.may_load:
            raise unloadable(news.why)
    host.move_in()
    return True


def evaluation(payload: bytes, packed_setup: bytes, in_worker: bool, order: bytes) -> None:
    """Hold a thread of the worker until some jobs have ended. A dask task."""
    host, jobs = _host(payload, packed_setup), pickle.loads(order)
    if in_worker:
        return host.run_here(*jobs)
    host.publish([(jobs[0].ticket, Signal.DELAYED)])  # tells the client that the task has begun
    host.run(jobs)


def stop(anchor: str, tickets: list[int]) -> None:
    """End some jobs, even if their task has yet to begin."""
    if host := _hosts.get(anchor):
        host.calls.interrupt(tickets)
        host.wake()


def fetch(anchor: str, number: int) -> bytes:
    """Hand over news that was too large for an event."""
    return _hosts[anchor].held.pop(number)


async def close(anchors: list[str]) -> None:
    """Stop whatever these runs still have on this worker."""
    for host in filter(None, map(_hosts.get, anchors)):
        host.closed.set()
        host.wake()
        await asyncio.to_thread(host.keeper.join)


def _host(payload: bytes, packed_setup: bytes) -> "_Host":
    setup = pickle.loads(packed_setup)
    with _hosts_lock:
        if setup.anchor not in _hosts:
            _hosts[setup.anchor] = _Host(bytes(payload), setup, get_worker())
            _hosts[setup.anchor].keeper.start()
        return _hosts[setup.anchor]


class _Host:
    """One run on one worker. It ends when the client lets go of it, or dies."""

    def __init__(self, payload: bytes, setup: Setup, worker: Worker) -> None:
        self.setup = setup
        self.probes = count(-1, -1)
        self.calls = Interruptible()
        self.held: dict[int, bytes] = {}
        self.closed = threading.Event()
        self.keeper = threading.Thread(target=self._keep, daemon=True)
        self._payload = payload
        self._worker = worker
        self._resident: tuple[Objective, ThreadLimit] | None = None
        self._here: set[int] = set()
        self._cleanup = ExitStack()
        self._lock = threading.Lock()
        self._orders: deque[Job] = deque()
        self._endings: dict[int, Future[Any]] = {}
        self._bell, self._rope = multiprocessing.Pipe(duplex=False)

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

    def publish(self, news: News) -> None:
        """Send news to the client at once, without waiting for the task to end."""
        data: bytes | int = pickle.dumps(news)
        if isinstance(data, bytes) and len(data) > MAX_EVENT:
            self.held[id(data)], data = data, id(data)
        self._worker.log_event(self.setup.topic, (self.setup.run, self.setup.anchor, data))

    def move_in(self) -> tuple[Objective, ThreadLimit]:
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
        objective, limit = self.move_in()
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
        self._deliver([(ticket, Lost("its worker closed")) for ticket in list(self._endings)])
