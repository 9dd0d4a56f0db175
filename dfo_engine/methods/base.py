"""The protocol between a method and the engine."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from dfo_engine._status import Ending
from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.methods.context import Context

T = TypeVar("T")
#: A step yields (k, n) points, is sent their (k,) values, NaN for a failure, and returns a T.
Steps: TypeAlias = Generator[Matrix, Vector, T]

EPS = float(np.finfo(np.float64).eps)


class Batch(np.ndarray[Any, np.dtype[np.float64]]):
    """Points that carry their purpose, or one each, for the history."""

    purpose: str | Sequence[str] = "trial"


def batch(points: Matrix, purpose: str | Sequence[str]) -> Matrix:
    """Label ``(k, n)`` points for the history: ``values = yield batch(points, "difference")``."""
    labelled = np.asarray(points, dtype=np.float64).view(Batch)
    labelled.purpose = purpose
    return labelled


def evaluate(x: Vector, purpose: str = "trial") -> Steps[float]:
    """Evaluate one point: ``fx = yield from evaluate(x)``. The value is NaN if it failed."""
    values = yield batch(np.asarray(x, dtype=np.float64)[None], purpose)
    return float(values[0])


def at_bound(x: Vector, g: Vector, lower: Vector, upper: Vector) -> Mask:
    """Return the variables whose way downhill a bound blocks."""
    return np.where(g > 0, x <= lower, x >= upper)


class Method(ABC):
    """The settings of a built-in method. All state lives in the generator that it makes.

    The engine reads these attributes from any method, so a generator function may have them too.
    """

    #: What ``surrogate="auto"`` stands for; None if the method has a model of its own.
    auto_surrogate: str | None = "rbf"
    #: Whether `fx` may be None. Then `x` must lead the first batch, with the purpose "start".
    evaluates_start = False
    #: Whether the method raises ``context.iterations``; otherwise each batch is an iteration.
    counts_iterations = True

    @abstractmethod
    def __call__(self, x: Vector, fx: float, context: Context) -> Steps[Ending]:
        """Minimise from `x`, whose value is `fx`."""
