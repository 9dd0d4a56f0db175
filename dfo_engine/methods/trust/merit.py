"""What a vector of outputs is worth: its cost, and how far it lies outside the limits."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.linalg import norm
from numpy.typing import NDArray

from dfo_engine._types import Matrix, Vector
from dfo_engine.fit.losses import Loss
from dfo_engine.methods.context import Context

# A kinked loss is expanded exactly in this many times n + 1 residuals, those nearest a kink.
_KINKS = 4


class Model(Protocol):
    """The outputs, and their derivatives, after a step in units."""

    @property
    def is_linear(self) -> bool:
        """Whether the derivatives are the same everywhere."""

    def value(self, step: Vector) -> Vector:
        """Return the outputs."""

    def jacobian(self, step: Vector) -> Matrix:
        """Return their derivatives."""

    def hessian(self, step: Vector, mixture: Vector) -> Matrix:
        """Return the second derivatives of ``mixture @ outputs``."""


class Expansion(NamedTuple):
    """The cost after a step s: a quadratic, plus the largest of each group of planes."""

    gradient: Vector
    hessian: Matrix
    #: The (k, n) slopes of the planes, their (k,) values, and the group of each.
    slopes: Matrix
    values: Vector
    groups: NDArray[np.intp]


class Merit(NamedTuple):
    """The first `costed` outputs make the cost: f, or a fit's residuals. The rest have limits."""

    loss: Loss | None
    costed: int
    low: Vector
    high: Vector
    #: What brings each violation to a distance, in units.
    weights: Vector

    @classmethod
    def of(cls, context: Context, costed: int) -> "Merit":
        """Return a run's merit, whose weights are yet to be found."""
        limits = context.limits
        low, high = np.empty((2, 0)) if limits is None else (limits.low, limits.high)
        return cls(context.loss, costed, low, high, np.zeros(len(low)))

    def gain(self, before: Vector, after: Vector) -> float:
        """Return the decrease in cost from one vector of outputs to another."""
        if self.loss is None:
            return float(before[0] - after[0])
        return self.loss.gain(before[: self.costed], after[: self.costed])

    def slopes(self, outputs: Vector) -> Vector:
        """Return the derivative of the cost by each of its outputs."""
        return np.ones(1) if self.loss is None else self.loss.slopes(outputs[: self.costed])

    def excess(self, outputs: Vector) -> Vector:
        """Return how far each limited output lies above its limits, or below them if negative."""
        limited = outputs[self.costed :]
        return limited - np.minimum(np.maximum(limited, self.low), self.high)

    def violation(self, outputs: Vector) -> float:
        """Return the norm of the weighted excesses."""
        return float(norm(self.weights * self.excess(outputs)))

    def narrowed(self, margins: Vector) -> "Merit":
        """Return the merit whose limits lie further in, as far as there is room."""
        margins = np.minimum(margins, (self.high - self.low) / 2)
        return self._replace(low=self.low + margins, high=self.high - margins)

    def without(self, limits: list[int]) -> "Merit":
        """Return the merit in which these limited outputs are free."""
        low, high = self.low.copy(), self.high.copy()
        low[limits], high[limits] = -np.inf, np.inf
        return self._replace(low=low, high=high)

    def expand(self, outputs: Vector, jacobian: Matrix) -> Expansion:
        """Return the cost as the outputs' linear model has it."""
        residuals, slopes, n = outputs[: self.costed], jacobian[: self.costed], jacobian.shape[1]
        weighted, hessian = self.slopes(outputs), np.zeros((n, n))
        near = groups = np.empty(0, int)
        if self.loss is not None and not self.loss.kinked:
            weights = np.maximum(self.loss.derivatives(residuals)[0], 0.0)
            hessian = (slopes.T * weights) @ slopes
        elif self.loss is not None and self.loss.name == "max":
            near = np.argsort(-np.abs(residuals))[: _KINKS * (n + 1)]
            weighted, groups = 0 * weighted, 0 * near
        elif self.loss is not None:
            near = np.argsort(np.abs(residuals) / norm(slopes, axis=1))[: _KINKS * (n + 1)]
            weighted[near], groups = 0.0, np.arange(len(near))
        return Expansion(
            weighted @ slopes,
            hessian,
            np.vstack([slopes[near], -slopes[near]]),
            np.append(residuals[near], -residuals[near]),
            np.append(groups, groups),
        )
