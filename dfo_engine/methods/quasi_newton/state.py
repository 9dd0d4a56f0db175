"""What the steps of the quasi-Newton method share."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.methods.base import at_bound
from dfo_engine.methods.context import Context
from dfo_engine.methods.quasi_newton.curvature import Curvature
from dfo_engine.methods.quasi_newton.noise import Noise

# A magnitude never counts as less than this share of the scale.
_SMALLEST = 1e-6


class Move(NamedTuple):
    """Where a search ended."""

    #: The step length along the line.
    t: float
    x: Vector
    fx: float
    #: The gradient there, if its stencil has been evaluated.
    g: Vector | None = None
    #: Further steps, each with the change in gradient over it.
    pairs: tuple[tuple[Vector, Vector], ...] = ()


class Slope(NamedTuple):
    """An estimate of the change in f, to first order, over a step."""

    step: Vector
    slope: float
    error: float


class State:
    """The iterate, and all that has been learned about the objective."""

    def __init__(self, context: Context, x: Vector, fx: float, scale: Vector) -> None:
        self.context = context
        self.x, self.fx, self.g = x, fx, np.zeros_like(x)
        #: The distance over which each variable is believed to matter.
        self.scale, self._start = scale, x
        self.rescale(scale)
        self.curvature = Curvature(scale)
        self.noise = Noise(context)
        #: How far apart, in sizes, points must lie to be on different stairs, if there are any.
        self.stairs = 0.0
        #: The latest decrease in f.
        self.decrease = 0.0
        #: How far, in sizes, the model is trusted.
        self.radius = math.inf
        self.lower, self.upper = context.lower, context.upper
        self.bounded = bool(np.isfinite([self.lower, self.upper]).any())
        #: Whether the points are rounded before they are evaluated.
        self.on_grid = bool(context.resolution(x).any())
        #: The latest iterates, each with its gradient.
        self.path: deque[tuple[Vector, Vector]] = deque(maxlen=4 * len(x))
        #: The variables at a bound whose slopes in `g` are those of an earlier iterate.
        self.assumed = np.zeros(len(x), bool)

    def rescale(self, scale: Vector) -> None:
        """Set the scales. A variable larger than its scale is measured from its start."""
        self.scale, self._origin = scale, np.where(scale < np.abs(self._start), self._start, 0.0)

    def resize(self, chosen: Mask, x: Vector) -> None:
        """Take the chosen entries of `x` as if they had been the start."""
        self._start = np.where(chosen, x, self._start)
        self.rescale(np.where(chosen, np.abs(x), self.scale))

    @property
    def sizes(self) -> Vector:
        """Each variable's scale, or its magnitude once it has outgrown that."""
        return np.maximum(self.scale, np.abs(self.x - self._origin))

    @property
    def magnitudes(self) -> Vector:
        """Each variable's magnitude, kept from zero so that relative changes have a meaning."""
        return np.maximum(np.abs(self.x - self._origin), _SMALLEST * self.scale)

    def clip(self, points: Matrix) -> Matrix:
        """Project a point, or each row, onto the bounds and any grid."""
        if self.bounded:
            points = np.minimum(np.maximum(points, self.lower), self.upper)
        return self.context.snap(points) if self.on_grid else points

    def newton_step(self) -> Vector:
        """Return the step that minimises the quadratic model within the bounds."""
        if self.bounded:
            step = self.curvature.bounded_step(self.g, self.lower - self.x, self.upper - self.x)
        else:
            step = self.curvature.step(self.g)
        if self.radius < math.inf and self.radius < np.linalg.norm(step / self.sizes) < math.inf:
            point = self.x + (damped := self.curvature.damped_step(self.g, self.sizes, self.radius))
            if np.array_equal(point, self.clip(point)):
                return damped
        return step

    def guess_curvature(self) -> None:
        """Forget the curvature: the next step moves the most influential variable by its size."""
        sizes = self.sizes
        held = at_bound(self.x, self.g, self.lower, self.upper)
        influence = np.abs(self.g * sizes)[~held].max(initial=0.0)
        self.curvature = Curvature(sizes / np.sqrt(influence or 1.0))
