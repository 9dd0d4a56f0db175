"""Evaluation in processes on this machine."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from dfo_engine.evaluators._cores import check_workers, thread_share
from dfo_engine.evaluators._objective import bind
from dfo_engine.evaluators._reaper import Reaper
from dfo_engine.evaluators._slots import ProcessPool
from dfo_engine.evaluators.base import Evaluator, Pool


class JoblibEvaluator(Evaluator):
    """Evaluate in joblib's worker processes, which last for the whole run.

    Each worker receives the objective once. A time-out or a crash replaces one worker and
    leaves the others running.

    Parameters
    ----------
    workers : int, default -1
        The number of processes; -1 means one a core.

    Examples
    --------
    >>> from dfo_engine import minimize
    >>> result = minimize(lambda x: x @ x, [1.0, 2.0], evaluator=JoblibEvaluator(2))
    """

    def __init__(self, workers: int = -1) -> None:
        self._workers = check_workers(workers)

    def __repr__(self) -> str:
        return f"JoblibEvaluator(workers={self._workers})"

    @property
    def workers(self) -> int:
        """How many evaluations it runs at once."""
        return self._workers

    def _for_width(self, workers: int) -> Evaluator:
        return self if workers >= self._workers else JoblibEvaluator(workers)

    @contextmanager
    def open(
        self, fun: Callable[..., Any], args: tuple[Any, ...], timeout: float | None
    ) -> Iterator[Pool]:
        """Start the workers for one run; leaving the context stops them."""
        objective, timeout = bind(fun, args, timeout)
        payload, threads = objective.pack(), thread_share(self._workers)
        with (
            closing(Reaper()) as reaper,
            closing(ProcessPool(payload, self._workers, threads, timeout, reaper)) as pool,
        ):
            pool.start()
            yield pool
