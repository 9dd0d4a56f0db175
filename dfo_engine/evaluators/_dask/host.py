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
    Signal,
    Unloadable,
    Updates,
    evaluate_and_report,
    is_last,
)
from dfo_engine.evaluators._supervisor import POLL_INTERVAL

# The scheduler keeps a topic's last thousand events, so larger updates must be fetched.
MAX_EVENT = 32_768


class Setup(NamedTuple):
    """What a worker must know of a run, beside the objective."""

    #: Where updates go, and the mark of this run on them.
    topic: str
    run: str
    #: Whether the client wants to know when each job starts, and whether there is a time-out.
    watched: bool
    kills: bool
    isolate: bool | str
    #: The address of a worker that lives in the user's process only to pass points on.
    relay: str
    #: The key of the objective's bytes on this worker; the host lives as long as they do.
    payload_key: str = ""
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
    if setup.payload_key in _hosts:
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
    if (host := _hosts.get(setup.payload_key)) is None:
        raise ConnectionAbortedError
    for job_id in filter(oldest.__gt__, list(host.latest)):  # the client has heard of those
        host.latest.pop(job_id, None)
    if in_worker:
        return host.run_here(*jobs)
    host.publish([(jobs[0].id, Signal.DELAYED)])  # tells the client that the task has begun
    host.run(jobs)


def task(payload: bytes, packed_call: bytes) -> Any:
    """Run one of the above. It comes packed, or dask would take the key for a dependency."""
    function, *args = pickle.loads(packed_call)
    return function(payload, *args)


def stop(payload_key: str, job_ids: list[int]) -> None:
    """End some jobs, even if their task has yet to begin."""
    if host := _hosts.get(payload_key):
        host.calls.interrupt(job_ids)
        host.wake()


def resend(payload_key: str, job_ids: list[int]) -> bytes:
    """Repeat the latest updates of some jobs, which were lost or too large for an event."""
    latest = _hosts[payload_key].latest.copy()
    return pickle.dumps([(job_id, latest[job_id]) for job_id in job_ids if job_id in latest])


async def close(payload_keys: list[str]) -> None:
    """Stop whatever these runs still have on this worker."""
    for host in filter(None, map(_hosts.get, payload_keys)):
        await asyncio.to_thread(host.close)


class _Host:
    """One run on one worker. It ends when the client lets go of it or dies, or with a successor."""

    def __init__(self, payload: bytes, setup: Setup) -> None:
        if predecessor := _hosts.get(setup.payload_key):
            predecessor.close()
        self.setup = setup
        self.calls = Interruptible()
        self.latest: dict[int, Any] = {}
        self.closed = threading.Event()
        self.manager = threading.Thread(target=self._manage, daemon=True)
        self._payload = payload
        self._worker = get_worker()
        self._failure: ThreadDied | None = None
        self._resident: tuple[Objective, ThreadLimit] | None = None
        self._here: set[int] = set()
        self._cleanup = ExitStack()
        self._lock = threading.Lock()
        self._queued: deque[Job] = deque()
        self._futures: dict[int, Future[Any]] = {}
        self._wakeup_reader, self._wakeup_writer = multiprocessing.Pipe(duplex=False)
        _hosts[setup.payload_key] = self
        self.manager.start()

    def run(self, jobs: list[Job]) -> list[Any]:
        """Have children run some jobs, and return the last update of each."""
        futures: dict[int, Future[Any]] = {job.id: Future() for job in jobs}
        self._futures.update(futures)
        self._queued.extend(jobs)
        self.wake()
        if self.closed.is_set():
            self._abandon()
        return [future.result() for future in futures.values()]

    def wake(self) -> None:
        """Make the manager thread look at its queue."""
        self._wakeup_writer.send_bytes(b"")

    def close(self) -> None:
        """Stop the jobs and the children."""
        self.closed.set()
        self.wake()
        self.manager.join()

    def publish(self, updates: Updates) -> None:
        """Send updates to the client at once, without waiting for the task to end."""
        self.latest.update(updates)
        data: bytes | list[int] = pickle.dumps(updates)
        if len(data) > MAX_EVENT:
            data = [job_id for job_id, _ in updates]
        self._worker.log_event(self.setup.topic, (self.setup.run, self.setup.payload_key, data))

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
        self._here.add(job.id)
        self.publish([(job.id, Signal.STARTED)])
        with limit.applied():
            report = self.calls.call(job.id, evaluate_and_report, objective, job[1:])
        self._here.remove(job.id)
        ending = Lost("its worker closed") if self.closed.is_set() else Signal.STOPPED
        self.publish([(job.id, report or ending)])

    def _manage(self) -> None:
        """Manage the children, for as long as the client wants them."""
        setup, threads = self.setup, thread_share(self.setup.neighbours)
        with self._cleanup as stack:
            stack.callback(_hosts.pop, setup.payload_key)
            try:
                children = Children(self._payload, setup.children, threads, setup.watched)
                stack.callback(children.close)
                while setup.payload_key in self._worker.data and not self.closed.is_set():
                    if self._worker.status in (Status.closing, Status.closed):
                        break
                    while self._queued:
                        children.queue.append(self._queued.popleft())
                    if stopped := self.calls.interrupted.intersection(list(self._futures)):
                        children.stop(stopped)
                    self._deliver(children.wait(POLL_INTERVAL, wakeup=self._wakeup_reader))
            except BaseException as error:
                if self._worker.status not in (Status.closing, Status.closed):
                    self._failure = ThreadDied.of(error, f"on {self._worker.address}")
                    self.publish([(-1, self._failure)])
            finally:
                self._abandon()

    def _deliver(self, updates: Updates) -> None:
        if public := [(job_id, item) for job_id, item in updates if job_id >= 0]:
            self.publish(public)
        for job_id, item in updates:
            if is_last(item) and (future := self._futures.pop(job_id, None)):
                future.set_result(item)

    def _abandon(self) -> None:
        self.closed.set()
        self.calls.interrupt(list(self._here))
        while self._failure and self._futures:
            self._futures.popitem()[1].set_exception(self._failure)
        self._deliver([(job_id, Lost("its worker closed")) for job_id in list(self._futures)])
