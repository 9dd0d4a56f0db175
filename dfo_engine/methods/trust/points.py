"""Evaluations, as the steps of this package pass them around."""

from typing import NamedTuple

import numpy as np

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import Steps, batch
from dfo_engine.methods.context import Context


class Point(NamedTuple):
    """An evaluation. Its value is NaN if it failed."""

    x: Vector
    value: float
    outputs: Vector

    @property
    def failed(self) -> bool:
        """Whether the evaluation failed."""
        return self.value != self.value


class Stencil(NamedTuple):
    """A point, the points around it, and the derivatives of its outputs that they give."""

    centre: Point
    points: list[Point]
    #: The (k, n) directions of the differences, and the error in the cost's outputs over each.
    spans: Matrix
    errors: Vector
    #: The derivatives; 0 where none stood out from the noise.
    jacobian: Matrix
    #: The error in the cost's rows of ``jacobian @ step`` is about as long as ``error @ step``.
    error: Matrix
    #: Whether every direction has a difference, despite failures.
    complete: bool = True


def place(points: Matrix, context: Context) -> Matrix:
    """Return the points as they will be evaluated: within the bounds, and on any grid."""
    return context.snap(np.clip(points, context.lower, context.upper))


def sample(points: Matrix, purpose: str | list[str], context: Context) -> Steps[list[Point]]:
    """Evaluate points that `place` would leave as they are."""
    values = yield batch(points, purpose)
    outputs = context.outputs if context.loss is not None else values[:, None]
    return [
        Point(x.copy(), value, row.copy())
        for x, value, row in zip(points, values.tolist(), outputs, strict=True)
    ]


def lowest(points: list[Point]) -> Point:
    """Return the point with the least value; the first if all have failed."""
    return min(points, key=lambda point: np.inf if point.failed else point.value)
