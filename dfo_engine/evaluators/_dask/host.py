"""What runs on a dask worker: the objective of one run, and the threads that call it."""

import asyncio
import contextvars
import pickle
import threading
from collections.abc import Callable
from contextlib import nullcontext, suppress
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

from distributed import get_worker
from distributed.worker import thread_state

from dfo_engine.evaluators._cores import ThreadLimit, thread_share
from dfo_engine.evaluators._objective import unpack
from dfo_engine.evaluators._process import EXIT_GRACE
from dfo_engine.evaluators._reaper import Reaper
from dfo_engine.evaluators._report import Report, evaluate_and_report
from dfo_engine.evaluators._slots import POLL_INTERVAL, ProcessPool
from dfo_engine.evaluators._threads import Interruptible


class Setup(NamedTuple):
    """What a worker must know of a run, beside the objective."""

    #: The key of the objective's bytes on this worker; the host lives as long as they do.
    anchor: str
    #: Where reports go, and the mark of this run on them.
    topic: str
    run: str
    #: With a time-out every point runs in a child process, which alone loads the objective.
    timeout: float | None
    #: Evaluations that may run at once on this machine.
    neighbours: int
    #: Whether the worker shares the client's BLAS, which the client then limits batch by batch.
    in_client_process: bool


class _Job(NamedTuple):
    row: int
    point: bytes
    isolated: bool
    finished: "SimpleQueue[tuple[int, Report] | BaseException]"
    #: What get_worker() and get_client() look at, in older and newer versions of dask.
    dask_state: dict[str, Any]
    context: contextvars.Context


_hosts: dict[str, "_Host"] = {}
_hosts_lock = threading.Lock()


def load(payload: bytes, packed_setup: bytes) -> None:
    """Load the objective, or raise if this worker cannot. A dask task."""
    _host(payload, pickle.loads(packed_setup))


def evaluate(payload: bytes, packed_setup: bytes, order: bytes) -> None:
    """Evaluate some points side by side, publishing each report at once. A dask task."""
    worker, key, setup = get_worker(), thread_state.key, pickle.loads(packed_setup)
    host = _host(payload, setup)

    def publish(reports: list[tuple[int, Report]]) -> None:
        worker.log_event(setup.topic, (setup.run, key, pickle.dumps(reports)))

    def wanted() -> bool:
        return _state(worker, key) in ("executing", "long-running") and not host.closed.is_set()

    publish([])  # tells the client that the task has started
    host.evaluate(pickle.loads(order), publish, wanted)


async def close(anchors: list[str]) -> None:
    """Stop whatever these runs still have on this worker."""
    for anchor in anchors:
        if host := _hosts.get(anchor):
            host.closed.set()
            await asyncio.to_thread(host.keeper.join, EXIT_GRACE)


def _host(payload: bytes, setup: Setup) -> "_Host":
    with _hosts_lock:
        if setup.anchor not in _hosts:
            _hosts[setup.anchor] = _Host(bytes(payload), setup)
            _hosts[setup.anchor].keeper.start()
            _hosts[setup.anchor].opened.wait()
        return _hosts[setup.anchor]


def _state(worker: Any, key: str) -> str | None:
    task = worker.state.tasks.get(key)
    return None if task is None or worker.status.name == "closed" else task.state


class _Host:
    """One run on one worker. It ends when the client lets go of it, or dies."""

    def __init__(self, payload: bytes, setup: Setup) -> None:
        self.payload = payload
        self.setup = setup
        self.objective = unpack(payload) if setup.timeout is None else None
        self.threads = thread_share(setup.neighbours)
        self.limit = ThreadLimit(self.threads)
        self.opened, self.closed = threading.Event(), threading.Event()
        self.keeper = threading.Thread(target=self._keep, args=(get_worker(),), daemon=True)
        self.idle: list[_Runner] = []
        self._runners: list[_Runner] = []
        self._reaper: Reaper | None = None
        self._lock = threading.Lock()

    def evaluate(
        self,
        order: list[tuple[int, bytes, bool]],
        publish: Callable[[list[tuple[int, Report]]], None],
        wanted: Callable[[], bool],
    ) -> None:
        """Run each (row, point, isolated) of `order` in a thread of its own."""
        finished: SimpleQueue[tuple[int, Report] | BaseException] = SimpleQueue()
        running: dict[int, _Runner] = {}
        try:
            for row, point, isolated in order:
                running[row] = self._runner()
                job = _Job(
                    row,
                    point,
                    isolated,
                    finished,
                    dict(vars(thread_state)),
                    contextvars.copy_context(),
                )
                running[row].jobs.put(job)
            while running and wanted():
                with suppress(Empty):
                    news = [finished.get(timeout=POLL_INTERVAL)]
                    news += [finished.get() for _ in range(finished.qsize())]
                    reports = [item for item in news if isinstance(item, tuple)]
                    # Free before the client hears of it, so that its next point finds them.
                    self.idle += [running.pop(row) for row, _ in reports]
                    publish(reports)
                    for item in news:
                        if isinstance(item, BaseException):
                            raise item
        finally:
            for runner in running.values():
                runner.abandon()

    def reaper(self) -> Reaper:
        """Return the reaper of this host's child processes."""
        with self._lock:
            self._reaper = self._reaper or Reaper()
            return self._reaper

    def _runner(self) -> "_Runner":
        with self._lock:
            if self.idle:
                return self.idle.pop()
            self._runners.append(_Runner(self))
            return self._runners[-1]

    def _keep(self, worker: Any) -> None:
        with nullcontext() if self.setup.in_client_process else self.limit.applied():
            self.opened.set()
            while _state(worker, self.setup.anchor) == "memory":
                if self.closed.wait(POLL_INTERVAL):
                    break
        self.closed.set()
        for runner in self._runners:
            runner.abandon()
        for runner in self._runners:
            if runner.pool is not None:
                runner.thread.join()
        if self._reaper is not None:
            self._reaper.close()
        del _hosts[self.setup.anchor]
        self._runners, self.idle = [], []  # they refer back, which would keep the objective


class _Runner:
    """A thread that evaluates points itself, or in a child process that it keeps."""

    def __init__(self, host: _Host) -> None:
        self.jobs: SimpleQueue[_Job | None] = SimpleQueue()
        self.pool: ProcessPool | None = None
        self._host = host
        self._calls = Interruptible()
        self.thread = threading.Thread(target=self._serve, name="dfo-engine", daemon=True)
        self.thread.start()

    def abandon(self) -> None:
        """End the thread, and the evaluation that it is running."""
        self.jobs.put(None)
        self._calls.interrupt()

    def _serve(self) -> None:
        try:
            with suppress(KeyboardInterrupt):  # from `abandon`
                while job := self.jobs.get():
                    try:
                        if report := self._evaluate(job):
                            job.finished.put((job.row, report))
                    except Exception as error:
                        job.finished.put(error)
        finally:
            if self.pool is not None:
                self.pool.close()

    def _evaluate(self, job: _Job) -> Report | None:
        objective = self._host.objective
        if job.isolated or objective is None:
            report = self._in_child(job)
            # An objective that calls get_worker() is not to blame for being moved to a child.
            if objective is None or report is None or report[3] != "ValueError: No worker found":
                return report
        vars(thread_state).update(job.dask_state)
        with self._host.limit.applied():
            report = self._calls.call(job.context.run, evaluate_and_report, objective, job.point)
        return None if self._calls.interrupted else report

    def _in_child(self, job: _Job) -> Report | None:
        host = self._host
        if self.pool is None:
            self.pool = ProcessPool(
                host.payload, 1, host.threads, host.setup.timeout, host.reaper()
            )
        reports = self.pool.reports([job.point], lambda: True, lambda: self._calls.interrupted)
        return next((report for _, report in reports), None)
