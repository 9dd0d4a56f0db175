"""What the driver asks of a back end."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

from dfo_engine._outcome import Outcome
from dfo_engine._pace import Pace
from dfo_engine._types import Matrix
from dfo_engine.evaluators._objective import Objective, times_itself


class Pool(Protocol):
    """The running workers of one run, which already hold the objective."""

    def evaluate(
        self, points: Matrix, keep_going: Callable[[], bool], seeds: Sequence[int] = ()
    ) -> Iterator[tuple[int, Outcome]]:
        """Yield (row, outcome) for each row of `points`, as soon as it finishes.

        A failure of the objective is an outcome, never an exception. Once `keep_going()` is
        false no further row starts; those that are running finish and are yielded.
        """


class Evaluator(ABC):
    """Settings of a back end. It holds no process, so one object serves many runs."""

    #: Whether it can stop an evaluation that has started.
    enforces_timeout = True

    @property
    @abstractmethod
    def workers(self) -> int:
        """How many evaluations it runs at once."""

    def open(
        self, fun: Callable[..., Any], args: tuple[Any, ...], timeout: Pace | float | str | None
    ) -> AbstractContextManager[Pool]:
        """Start the workers for one run; leaving the context stops all that it started."""
        pace = copy.copy(timeout) if isinstance(timeout, Pace) else Pace(timeout)
        self._check_timeout(fun, pace)
        if pace.seconds and times_itself(fun):
            fun, pace.seconds = fun.with_timeout(pace.seconds), None  # type: ignore[attr-defined]
        return self._open(Objective(fun, args), pace)

    @abstractmethod
    def _open(self, objective: Objective, pace: Pace) -> AbstractContextManager[Pool]: ...

    def _check_timeout(self, fun: object, pace: Pace) -> None:
        if must_kill(fun, pace) and not self.enforces_timeout:
            shown = f"'{pace.medians:g}x'" if pace.medians else f"{pace.seconds:g}"
            raise ValueError(
                f"timeout is {shown}, but {self!r} cannot stop an evaluation that has started. "
                "Use evaluator='joblib' or 'dask', or leave timeout out."
            )

    def _for_width(self, workers: int) -> "Evaluator":
        """Return the evaluator to use when the user also passes `workers`."""
        return self


def must_kill(fun: object, pace: Pace) -> bool:
    """Tell whether there is a time-out that `fun` cannot enforce itself."""
    return bool(pace.medians or (pace.seconds and not times_itself(fun)))
