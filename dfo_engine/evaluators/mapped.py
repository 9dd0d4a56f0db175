"""The back end for SciPy's map-like form of ``workers``."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from dfo_engine._outcome import Outcome
from dfo_engine._types import Matrix
from dfo_engine.evaluators._cores import core_count
from dfo_engine.evaluators._objective import bind_untimed
from dfo_engine.evaluators._report import encode, evaluate_and_report, read_report
from dfo_engine.evaluators.base import Evaluator, Pool


class MapEvaluator(Evaluator):
    """Evaluates a round at a time through a user's map-like callable."""

    enforces_timeout = False

    def __init__(self, mapper: Callable[..., Any]) -> None:
        self._mapper = mapper

    def __repr__(self) -> str:
        return "a map-like workers"

    @property
    def workers(self) -> int:
        pool = getattr(self._mapper, "__self__", None)
        return getattr(pool, "_processes", None) or core_count()  # multiprocessing's own name

    @contextmanager
    def open(
        self, fun: Callable[..., Any], args: tuple[Any, ...], timeout: float | None
    ) -> Iterator[Pool]:
        objective = bind_untimed(self, fun, args, timeout)
        self._task = partial(evaluate_and_report, objective)
        yield self

    def evaluate(
        self, points: Matrix, keep_going: Callable[[], bool]
    ) -> Iterator[tuple[int, Outcome]]:
        width = self.workers
        for first in range(0, len(points), width):
            if keep_going():
                reports = self._mapper(self._task, list(map(encode, points[first : first + width])))
                yield from enumerate(map(read_report, reports), first)
