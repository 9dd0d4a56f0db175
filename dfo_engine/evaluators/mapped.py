"""The back end for SciPy's map-like form of ``workers``."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import zip_longest
from typing import Any

from dfo_engine._outcome import Outcome
from dfo_engine._pace import Pace
from dfo_engine._types import Matrix
from dfo_engine.evaluators._cores import core_count
from dfo_engine.evaluators._objective import Objective
from dfo_engine.evaluators._private import size_of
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
        return size_of(getattr(self._mapper, "__self__", None)) or core_count()

    @contextmanager
    def _open(self, objective: Objective, pace: Pace) -> Iterator[Pool]:
        self._task = partial(evaluate_and_report, objective)
        yield self

    def evaluate(
        self, points: Matrix, keep_going: Callable[[], bool], seeds: Sequence[int] = ()
    ) -> Iterator[tuple[int, Outcome]]:
        width, jobs = self.workers, list(zip_longest(map(encode, points), seeds))
        for first in range(0, len(points), width):
            if keep_going():
                reports = self._mapper(self._task, jobs[first : first + width])
                yield from enumerate(map(read_report, reports), first)
