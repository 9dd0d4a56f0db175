"""Evaluation on a `concurrent.futures.Executor` that belongs to the user."""

import os
import pickle
import sys
import uuid
from collections import OrderedDict
from collections.abc import Iterator
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from contextlib import ExitStack, contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any

from dfo_engine._outcome import Outcome
from dfo_engine._pace import Pace
from dfo_engine._warn import warn
from dfo_engine.evaluators._children import Children
from dfo_engine.evaluators._cores import LimitedPool, ThreadLimit, core_count, thread_share
from dfo_engine.evaluators._dispatch import LOSSES_TO_RUN_ALONE, Dispatcher
from dfo_engine.evaluators._objective import Objective, describe
from dfo_engine.evaluators._payload import pack, unpack
from dfo_engine.evaluators._private import Interruptible, size_of
from dfo_engine.evaluators._report import (
    Job,
    Lost,
    Report,
    Signal,
    Updates,
    evaluate_and_report,
    evaluate_encoded,
)
from dfo_engine.evaluators.base import Evaluator, Pool

# An objective of up to this many bytes costs less to send with each point than to ask for.
SMALL_PAYLOAD = 16_384
# No message reaches every worker of an executor, so each keeps only its latest objectives.
KEPT_OBJECTIVES = 2

_loaded: OrderedDict[str, tuple[Objective, ThreadLimit]] = OrderedDict()


def _evaluate_remotely(run: str, payload: bytes | None, width: int, job: bytes) -> Report | None:
    """Evaluate in a worker; return None if it first needs the objective."""
    if (entry := _loaded.get(run)) is None:
        if payload is None:
            return None
        entry = _loaded[run] = unpack(payload)[0], ThreadLimit(thread_share(width))
        if len(_loaded) > KEPT_OBJECTIVES:
            _loaded.popitem(last=False)
    objective, limit = entry
    with limit.applied():
        return evaluate_and_report(objective, pickle.loads(job))


class ExecutorEvaluator(Evaluator):
    """Evaluate on any executor, which is left open."""

    enforces_timeout = False

    def __init__(self, executor: Executor, workers: int | None = None) -> None:
        self._executor = executor
        size = size_of(executor)
        self._workers: int = workers or size or core_count()
        self._at_once: int = min(self._workers, size or self._workers)

    def __repr__(self) -> str:
        return f"a {type(self._executor).__name__}"

    @property
    def workers(self) -> int:
        """How many evaluations it runs at once."""
        return self._workers

    def _for_width(self, workers: int) -> Evaluator:
        return ExecutorEvaluator(self._executor, workers)

    @contextmanager
    def _open(self, objective: Objective, pace: Pace) -> Iterator[Pool]:
        payload = _payload_for(self._executor, objective, self._at_once)
        with ExitStack() as stack:
            backend = _ExecutorBackend(self._executor, objective, payload, self._at_once, stack)
            pool = Dispatcher(backend, pace)
            yield LimitedPool(pool, thread_share(self._at_once)) if payload is None else pool


def _payload_for(executor: Executor, objective: Objective, width: int) -> bytes | None:
    """Return the pickled objective, or None for an executor that runs in this process."""
    if type(executor).__name__ != "InterpreterPoolExecutor" and isinstance(
        executor, ThreadPoolExecutor
    ):
        return None
    try:
        return pack(objective, width, share_files=isinstance(executor, ProcessPoolExecutor))
    except TypeError:
        if executor.submit(os.getpid).result() == os.getpid():
            return None
        raise


class _ExecutorBackend:
    """The slots of an executor."""

    def __init__(
        self,
        executor: Executor,
        objective: Objective,
        payload: bytes | None,
        width: int,
        stack: ExitStack,
    ) -> None:
        self._done: SimpleQueue[tuple[Job, Future[Any]]] = SimpleQueue()
        self._executor, self._objective, self._payload = executor, objective, payload
        self._width, self._stack = width, stack
        self._run = uuid.uuid4().hex
        self._limit = ThreadLimit(thread_share(width))
        self._calls = Interruptible()
        self._futures: dict[int, Future[Any]] = {}
        self._reserved = False
        self._updates: Updates = []
        self._fallback: Children | None = None
        stack.callback(lambda: self.stop(list(self._futures)))

    def offer(self, job: Job, alone: bool) -> bool:
        if self._fallback is not None:
            return not self._futures and self._fallback.offer(job, alone)
        if len(self._futures) >= (1 if alone or self._reserved else self._width):
            return False
        self._reserved = alone
        self._submit(job, with_payload=False)
        self._updates.append((job.id, Signal.STARTED))
        return True

    def stop(self, job_ids: list[int]) -> None:
        self._calls.interrupt(job_ids)
        for future in filter(None, map(self._futures.get, job_ids)):
            future.cancel()
        if self._fallback is not None:
            self._fallback.stop(job_ids)

    def wait(self, seconds: float, backlog: int) -> Updates:
        if self._fallback is not None and not self._futures:
            return self._fallback.wait(seconds, backlog)
        updates, self._updates = self._updates, []
        with suppress(Empty):
            job, future = self._done.get(timeout=0 if updates else seconds)
            del self._futures[job.id]
            if (result := self._result(job, future)) is not None:
                self._reserved = False
                return [*updates, (job.id, result)]
            self._submit(job, with_payload=True)
        return updates

    def _result(self, job: Job, future: Future[Any]) -> Any:
        if job.id in self._calls.interrupted:
            return Signal.STOPPED
        error = future.exception()
        if isinstance(error, getattr(sys.modules.get("distributed"), "KilledWorker", ())):
            return Lost("several in turn", LOSSES_TO_RUN_ALONE)  # dask has retried it
        if not isinstance(error, BrokenExecutor) or self._payload is None:
            return future.result()
        if self._fallback is None:  # one crash breaks an executor, and it names no culprit
            local = isinstance(self._executor, ProcessPoolExecutor)
            width = self._width if local else min(self._width, core_count())
            warn(
                f"The {type(self._executor).__name__} is broken ({describe(error)}) and cannot be "
                f"restarted. The run carries on in {width} joblib workers on this machine."
            )
            self._fallback = Children(self._payload, width, thread_share(width), watched=True)
            self._stack.callback(self._fallback.close)
        return Signal.RETURNED

    def _evaluate_here(self, job: Job) -> Outcome | None:
        with self._limit.applied():
            return self._calls.call(job.id, evaluate_encoded, self._objective, *job[1:])

    def _submit(self, job: Job, with_payload: bool) -> None:
        future: Future[Any] = Future()
        try:
            if (payload := self._payload) is None:
                future = self._executor.submit(self._evaluate_here, job)
            else:
                sent = payload if with_payload or len(payload) <= SMALL_PAYLOAD else None
                task = (self._run, sent, self._width, pickle.dumps(job[1:]))
                future = self._executor.submit(_evaluate_remotely, *task)
        except BrokenExecutor as error:
            future.set_exception(error)
        self._futures[job.id] = future
        future.add_done_callback(lambda done: self._done.put((job, done)))
