"""The record of one fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dfo_engine._types import Vector


class Certificate(NamedTuple):
    """The certified parameters of a fit, their standard errors, and the sum of squares there."""

    x: Vector
    stderr: Vector
    sum_of_squares: float


@dataclass(frozen=True, eq=False)
class FitProblem:
    """A model to fit to data.

    Attributes
    ----------
    name : str
    model : callable
        ``model(x)`` returns the outputs that are compared with `data`.
    x0 : ndarray
        The start.
    data, sigma : ndarray or float
        The measurements and their standard deviations.
    box : (ndarray, ndarray) or None
        The lower and upper bounds.
    loose_model : callable or None
        The same model from a solver with a loose tolerance.
    certified : Certificate or None
        The known answer: ``x``, ``stderr`` and ``sum_of_squares``.
    """

    name: str
    model: Callable[[Vector], Vector]
    x0: Vector
    data: Vector | float = 0.0
    sigma: Vector | float = 1.0
    box: tuple[Vector, Vector] | None = None
    loose_model: Callable[[Vector], Vector] | None = None
    certified: Certificate | None = None

    @property
    def n(self) -> int:
        """The number of parameters."""
        return len(self.x0)

    def residuals(self, x: ArrayLike) -> Vector:
        """Return ``(model(x) - data) / sigma``; NaN or inf, without a warning, where it fails."""
        with np.errstate(all="ignore"):
            return (self.model(np.asarray(x, dtype=float)) - self.data) / self.sigma

    def fun(self, x: ArrayLike) -> float:
        """Return the cost, which is half the sum of the squared residuals."""
        return cost_of(self.residuals(x))


def cost_of(residuals: Vector) -> float:
    """Return half the sum of squares."""
    with np.errstate(all="ignore"):
        return 0.5 * float(residuals @ residuals)
