"""From what a user passes as `evaluator`, `workers` and `timeout` to a back end."""

import reprlib
from concurrent.futures import Executor

from dfo_engine._pace import Pace
from dfo_engine.evaluators._cores import check_workers
from dfo_engine.evaluators.base import Evaluator, must_kill
from dfo_engine.evaluators.dask import DaskEvaluator, is_client
from dfo_engine.evaluators.executor import ExecutorEvaluator
from dfo_engine.evaluators.joblib import JoblibEvaluator
from dfo_engine.evaluators.serial import SerialEvaluator

CHOICES = (
    "'serial', 'joblib', 'dask', an evaluator object, a dask Client or a "
    "concurrent.futures.Executor"
)


def resolve_evaluator(
    evaluator: object, workers: int | None, timeout: float | str | None, fun: object = None
) -> tuple[Evaluator, int]:
    """Return the back end, and the number of workers that the method plans for.

    Nothing is started. Whether a time-out can be enforced depends on the objective too: pass
    `fun` to have it refused here, or else `open` refuses it.
    """
    width = None if workers is None else check_workers(workers)
    pace = Pace(timeout)
    if evaluator is None:
        evaluator = "joblib" if must_kill(fun, pace) or (width or 1) > 1 else "serial"
        width = width or 1
    backend = _backend(evaluator, width)
    if fun is not None:
        backend._check_timeout(fun, pace)
    # On a cluster, "all cores" are the cluster's.
    if width is None or (workers == -1 and isinstance(backend, DaskEvaluator)):
        return backend, backend.workers
    return backend._for_width(width), width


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
