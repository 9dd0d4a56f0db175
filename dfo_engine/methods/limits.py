"""What a method knows of a run's constraints, and what it tells the run of them."""

from dataclasses import dataclass
from typing import Protocol

from dfo_engine._types import Mask, Matrix, Vector


class Linear(Protocol):
    """The linear constraints in a method's variables, where ``log`` makes them curved."""

    #: The ``(q,)`` limits of `values`; infinite where there is none, and equal for an equality.
    low: Vector
    high: Vector

    def values(self, x: Vector) -> Vector:
        """Return the ``(q,)`` values at a point. They cost no evaluation."""

    def jacobian(self, x: Vector) -> Matrix:
        """Return their ``(q, n)`` derivatives."""


@dataclass(eq=False)
class Limits:
    """A run's constraints, as ``context.limits``.

    The measured outputs are those of ``fun``, and then the values of each nonlinear constraint.
    Their number, p, may be 0, and is known once a point has succeeded.
    """

    #: The ``(p,)`` limits of the outputs; infinite where there is none, and equal for an equality.
    low: Vector
    high: Vector
    #: The ``(k, p)`` outputs of the last batch, NaN where a point failed.
    outputs: Matrix
    #: The linear constraints, or None. ``context.snap`` shows where the run moves a point that
    #: violates them.
    linear: Linear | None

    #: How far each output may lie outside its limits and count as feasible. While a method leaves
    #: it None, that is about 1e-8 of the limit, or of 1 for a limit of 0.
    tolerance: Vector | None = None
    #: Which of the p outputs, and then of the q linear rows, are active, set on convergence.
    active: Mask | None = None
    #: In a fit, the ``(a, n)`` gradients of those, along which the error bars do not extend.
    normals: Matrix | None = None
