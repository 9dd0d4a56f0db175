"""The record of one constrained problem, and how a formula becomes one."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import LinearConstraint

from dfo_engine._types import Vector

Outcome: TypeAlias = tuple[Any, Any]  # f and the outputs
Formula: TypeAlias = Callable[..., Outcome]
Limit: TypeAlias = tuple[float | None, float | None]

INF = math.inf
FAR = 2.0**30  # across so wide a step, a linear output's constant spoils no digit of its slope


@dataclass(frozen=True, eq=False)
class ConstrainedProblem:
    """Minimise f within `box`, with each output between its `low` and `high`.

    ``formula(*x)`` returns f and the outputs. `linear` marks those that are linear in x, and
    `optimum` is the published least value.
    """

    name: str
    formula: Formula
    x0: Vector
    box: tuple[Vector, Vector]
    low: Vector
    high: Vector
    linear: np.ndarray
    optimum: float

    @property
    def n(self) -> int:
        """The number of variables."""
        return len(self.x0)

    @property
    def gap(self) -> float:
        """How far f(x0) is from the optimum; the optimum's size if an infeasible x0 ties it."""
        return abs(self.fun(self.x0)[0] - self.optimum) or abs(self.optimum)

    def fun(self, x: Vector) -> tuple[float, Vector]:
        """Return f and all the outputs; NaN where a formula is not defined."""
        with np.errstate(all="ignore"):
            value, outputs = self.formula(*np.asarray(x, dtype=float))
        return float(value), np.array(outputs, dtype=float)

    def excess(self, outputs: Vector) -> Vector:
        """Return how far each output lies outside its limits."""
        return np.maximum(np.maximum(self.low - outputs, outputs - self.high), 0)

    def linear_constraint(self) -> LinearConstraint | None:
        """Return the linear outputs as a constraint on x, if there are any."""
        if not self.linear.any():
            return None
        constant, *far = (self.fun(x)[1][self.linear] for x in FAR * np.eye(self.n + 1, self.n, -1))
        matrix = (np.array(far) - constant).T / FAR
        return LinearConstraint(
            matrix, self.low[self.linear] - constant, self.high[self.linear] - constant
        )


def problem(
    x0: Sequence[float],
    optimum: float,
    *,
    lower: ArrayLike = -INF,
    upper: ArrayLike = INF,
    equalities: int = 0,
    limits: Sequence[Limit] | None = None,
    linear: Iterable[int] = (),
) -> Callable[[Formula], ConstrainedProblem]:
    """Make a problem of a formula. A start outside the box moves to its nearest point.

    Without `limits`, the first `equalities` outputs must be zero and the others at least zero.
    """

    def build(formula: Formula) -> ConstrainedProblem:
        box = np.full(len(x0), lower, dtype=float), np.full(len(x0), upper, dtype=float)
        start = np.clip(np.array(x0, dtype=float), *box)
        count = len(formula(*start)[1])
        pairs = limits or [(0, 0)] * equalities + [(0, None)] * (count - equalities)
        low = np.array([-INF if limit is None else limit for limit, _ in pairs], dtype=float)
        high = np.array([INF if limit is None else limit for _, limit in pairs], dtype=float)
        mask = np.isin(np.arange(count), list(linear))
        name = formula.__name__.replace("_", "-")
        return ConstrainedProblem(name, formula, start, box, low, high, mask, optimum)

    return build
