"""Evaluation in the calling process."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from dfo_engine._outcome import Outcome
from dfo_engine._pace import Pace
from dfo_engine._types import Matrix
from dfo_engine.evaluators._cores import LimitedPool, thread_share
from dfo_engine.evaluators._objective import Objective
from dfo_engine.evaluators.base import Evaluator, Pool


class SerialEvaluator(Evaluator):
    """Evaluate one point after another, in the calling process.

    Nothing is pickled, and a debugger works inside the objective. It cannot enforce a
    ``timeout``, except on a `CommandObjective`.

    Examples
    --------
    >>> from dfo_engine import minimize
    >>> result = minimize(lambda x: x @ x, [1.0, 2.0], evaluator=SerialEvaluator())
    """

    enforces_timeout = False

    def __init__(self) -> None:
        self._width = 1

    def __repr__(self) -> str:
        return "SerialEvaluator()"

    @property
    def workers(self) -> int:
        """How many evaluations it runs at once."""
        return 1

    def _for_width(self, workers: int) -> Evaluator:
        # BLAS rounds differently on another number of threads, so a replay of a parallel run
        # gives the objective as many as a worker had.
        replay = SerialEvaluator()
        replay._width = workers
        return replay

    @contextmanager
    def _open(self, objective: Objective, pace: Pace) -> Iterator[Pool]:
        pool = _SerialPool(objective)
        yield pool if self._width == 1 else LimitedPool(pool, thread_share(self._width))


class _SerialPool:
    def __init__(self, objective: Objective) -> None:
        self._objective = objective

    def evaluate(
        self, points: Matrix, keep_going: Callable[[], bool], seeds: Sequence[int] = ()
    ) -> Iterator[tuple[int, Outcome]]:
        points = np.asarray(points, dtype=np.float64)
        evaluate = self._objective.evaluate
        for row in range(len(points)):
            if not keep_going():
                return
            yield row, evaluate(points[row].copy(), seeds[row] if seeds else None)
