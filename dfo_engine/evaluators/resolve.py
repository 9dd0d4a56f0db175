"""From what a user passes as `evaluator`, `workers` and `timeout` to a back end."""

import math
import numbers
import reprlib
from concurrent.futures import Executor

from dfo_engine.evaluators._cores import check_workers
from dfo_engine.evaluators._objective import times_itself
from dfo_engine.evaluators.base import Evaluator, cannot_time_out
from dfo_engine.evaluators.dask import DaskEvaluator, is_client
from dfo_engine.evaluators.executor import ExecutorEvaluator
from dfo_engine.evaluators.joblib import JoblibEvaluator
from dfo_engine.evaluators.serial import SerialEvaluator

CHOICES = (
    "'serial', 'joblib', 'dask', an evaluator object, a dask Client or a "
    "concurrent.futures.Executor"
)


def resolve_evaluator(
    evaluator: object, workers: int | None, timeout: float | None, fun: object = None
) -> tuple[Evaluator, int]:
    """Return the back end, and the number of workers that the method plans for.

    Nothing is started. Whether a time-out can be enforced depends on the objective too: pass
    `fun` to have it refused here, or else `open` refuses it.
    """
    width = None if workers is None else check_workers(workers)
    _check_timeout(timeout)
    must_kill = timeout is not None and not times_itself(fun)
    if evaluator is None:
        evaluator = "joblib" if must_kill or (width or 1) > 1 else "serial"
        width = width or 1
    backend = _backend(evaluator, width)
    if timeout is not None and must_kill and fun is not None and not backend.enforces_timeout:
        raise cannot_time_out(backend, timeout)
    # On a cluster, "all cores" are the cluster's.
    if width is None or (workers == -1 and isinstance(backend, DaskEvaluator)):
        return backend, backend.workers
    return backend._for_width(width), width


def _check_timeout(timeout: object) -> None:
    if timeout is None:
        return
    remedy = "it must be a positive, finite number of seconds, or None for no limit."
    if isinstance(timeout, bool) or not isinstance(timeout, numbers.Real):
        raise TypeError(f"timeout is {timeout!r}; {remedy}")
    if not 0 < float(timeout) < math.inf:
        raise ValueError(f"timeout is {timeout}; {remedy}")


def _backend(evaluator: object, width: int | None) -> Evaluator:
    if isinstance(evaluator, Evaluator):
        return evaluator
    if isinstance(evaluator, str):
        if evaluator == "serial":
            return SerialEvaluator()
        if evaluator == "joblib":
            return JoblibEvaluator(width or -1)
        if evaluator == "dask":
            return DaskEvaluator()
        raise ValueError(f"evaluator is {evaluator!r}; it must be {CHOICES}.")
    if is_client(evaluator):
        return DaskEvaluator(evaluator)  # type: ignore[arg-type]
    if isinstance(evaluator, Executor):
        return ExecutorEvaluator(evaluator)
    raise TypeError(f"evaluator is {reprlib.repr(evaluator)}; it must be {CHOICES}.")
