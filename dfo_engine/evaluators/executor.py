"""Evaluation on a `concurrent.futures.Executor` that belongs to the user."""

import os
import uuid
import warnings
from collections import OrderedDict, deque
from collections.abc import Callable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from dfo_engine._outcome import Outcome
from dfo_engine._types import Matrix, Vector
from dfo_engine.evaluators._cores import LimitedPool, ThreadLimit, core_count, thread_share
from dfo_engine.evaluators._objective import Objective, bind_untimed, describe, unpack
from dfo_engine.evaluators._report import Report, encode, evaluate_and_report, read_report
from dfo_engine.evaluators._threads import Interruptible
from dfo_engine.evaluators.base import Evaluator, Pool
from dfo_engine.evaluators.joblib import JoblibEvaluator

# An objective of up to this many bytes costs less to send with each point than to ask for.
SMALL_PAYLOAD = 16_384
# No message reaches every worker of an executor, so each keeps only its latest objectives.
KEPT_OBJECTIVES = 2

_loaded: OrderedDict[str, tuple[Objective, ThreadLimit]] = OrderedDict()


def _evaluate_remotely(run: str, payload: bytes | None, width: int, point: bytes) -> Report | None:
    """Evaluate in a worker; return None if it first needs the objective."""
    if (entry := _loaded.get(run)) is None:
        if payload is None:
            return None
        entry = _loaded[run] = unpack(payload), ThreadLimit(thread_share(width))
        if len(_loaded) > KEPT_OBJECTIVES:
            _loaded.popitem(last=False)
    objective, limit = entry
    with limit.applied():
        return evaluate_and_report(objective, point)


class ExecutorEvaluator(Evaluator):
    """Evaluate on any executor, which is left open."""

    enforces_timeout = False

    def __init__(self, executor: Executor, workers: int | None = None) -> None:
        self._executor = executor
        # Executors have no public size; these are the names in the standard library and mpi4py.
        size = getattr(executor, "_max_workers", None) or getattr(executor, "num_workers", None)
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
    def open(
        self, fun: Callable[..., Any], args: tuple[Any, ...], timeout: float | None
    ) -> Iterator[Pool]:
        """Return a context that gives the pool of one run."""
        objective = bind_untimed(self, fun, args, timeout)
        with ExitStack() as stack:
            payload = _payload_for(self._executor, objective)
            pool = _ExecutorPool(self._executor, objective, payload, self._at_once, stack)
            yield LimitedPool(pool, thread_share(self._at_once)) if payload is None else pool


def _payload_for(executor: Executor, objective: Objective) -> bytes | None:
    """Return the pickled objective, or None for an executor that runs in this process."""
    if type(executor).__name__ != "InterpreterPoolExecutor" and isinstance(
        executor, ThreadPoolExecutor
    ):
        return None
    try:
        return objective.pack()
    except TypeError:
        if executor.submit(os.getpid).result() == os.getpid():
            return None
        raise


class _ExecutorPool:
    def __init__(
        self,
        executor: Executor,
        objective: Objective,
        payload: bytes | None,
        width: int,
        stack: ExitStack,
    ) -> None:
        self._executor = executor
        self._objective = objective
        self._width = width
        self._stack = stack
        self._run = uuid.uuid4().hex
        self._payload = payload
        self._limit = ThreadLimit(thread_share(width))
        self._successor: Pool | None = None
        self._calls = Interruptible()
        stack.callback(self._calls.interrupt)

    def evaluate(
        self, points: Matrix, keep_going: Callable[[], bool]
    ) -> Iterator[tuple[int, Outcome]]:
        left = dict.fromkeys(range(len(points)))
        if self._successor is None:
            try:
                for row, outcome in self._on_executor(points, keep_going):
                    del left[row]
                    yield row, outcome
                return
            except BrokenExecutor as error:
                self._successor = self._take_over(error)
        rows = list(left)
        for index, outcome in self._successor.evaluate(points[rows], keep_going):
            yield rows[index], outcome

    def _take_over(self, error: BrokenExecutor) -> Pool:
        """Carry on in joblib workers: one crash breaks an executor, and it names no culprit."""
        if self._payload is None:
            raise error
        local = hasattr(self._executor, "_processes")
        width = self._width if local else min(self._width, core_count())
        warnings.warn(
            f"The {type(self._executor).__name__} is broken ({describe(error)}) and cannot be "
            f"restarted. The run carries on in {width} joblib workers on this machine.",
            RuntimeWarning,
            stacklevel=2,
        )
        return self._stack.enter_context(JoblibEvaluator(width).open(*self._objective, None))

    def _on_executor(
        self, points: Matrix, keep_going: Callable[[], bool]
    ) -> Iterator[tuple[int, Outcome]]:
        waiting = deque((row, False) for row in range(len(points)))
        running: dict[Future[Any], int] = {}
        broken = None
        try:
            while True:
                while waiting and len(running) < self._width and not broken and keep_going():
                    row, with_payload = waiting.popleft()
                    try:
                        running[self._submit(points[row], with_payload)] = row
                    except BrokenExecutor as error:
                        broken = error
                if not running:
                    break
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    row = running.pop(future)
                    try:
                        result = future.result()
                    except BrokenExecutor as error:
                        broken = error  # raised last, so that finished points are kept
                        continue
                    if result is None:
                        waiting.appendleft((row, True))
                    else:
                        yield row, result if self._payload is None else read_report(result)
        finally:
            for future in running:
                future.cancel()
        if broken:
            raise broken

    def _evaluate_here(self, x: Vector) -> Outcome:
        with self._limit.applied():
            return self._calls.call(self._objective.evaluate, x)

    def _submit(self, x: Vector, with_payload: bool) -> Future[Any]:
        if self._payload is None:
            x = np.array(x, dtype=np.float64)
            return self._executor.submit(self._evaluate_here, x)
        payload = self._payload if with_payload or len(self._payload) <= SMALL_PAYLOAD else None
        return self._executor.submit(_evaluate_remotely, self._run, payload, self._width, encode(x))
