"""What the driver asks of a back end."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, Protocol

from dfo_engine._outcome import Outcome
from dfo_engine._types import Matrix


class Pool(Protocol):
    """The running workers of one run, which already hold the objective."""

    def evaluate(
        self, points: Matrix, keep_going: Callable[[], bool]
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

    @abstractmethod
    def open(
        self, fun: Callable[..., Any], args: tuple[Any, ...], timeout: float | None
    ) -> AbstractContextManager[Pool]:
        """Start the workers for one run; leaving the context stops all that it started."""

    def _for_width(self, workers: int) -> "Evaluator":
        """Return the evaluator to use when the user also passes `workers`."""
        return self


def cannot_time_out(evaluator: Evaluator, timeout: float) -> ValueError:
    """Return the error for a time-out that `evaluator` has no means to enforce."""
    return ValueError(
        f"timeout is {timeout:g}, but {evaluator!r} cannot stop an evaluation that has started. "
        "Use evaluator='joblib' or 'dask', or leave timeout out."
    )
