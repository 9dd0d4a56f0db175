"""What the steps of the quasi-Newton method share."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import Steps, at_bound
from dfo_engine.methods.context import Context
from dfo_engine.methods.quasi_newton.curvature import Curvature
from dfo_engine.methods.quasi_newton.noise import Noise
from dfo_engine.methods.trust import state as trust
from dfo_engine.methods.trust.estimation.noise import scatters
from dfo_engine.methods.trust.points import Point
from dfo_engine.methods.trust.state import FINE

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

    def __init__(self, context: Context, shared: trust.State, noise: Noise) -> None:
        #: What measures units and noise and searches plateaus, as it does for a trust region.
        self.shared, self.scaling = shared, shared.scaling
        self.context = context
        self.x = x = shared.here.x
        self.fx, self.g = shared.here.value, np.zeros_like(x)
        self.curvature, self.noise = Curvature(self.sizes), noise
        #: The latest decrease in f.
        self.decrease = 0.0
        #: How far, in sizes, the model is trusted.
        self.radius = math.inf
        self.lower, self.upper = context.lower, context.upper
        self.bounded = bool(np.isfinite([self.lower, self.upper]).any())
        #: Whether the points are rounded before they are evaluated.
        self.on_grid = bool(context.resolution(x).any())
        #: The spacing, in sizes, that shows the noise if f is level over any very short step.
        self.stair = 0.0
        #: The latest iterates, each with its gradient.
        self.path: deque[tuple[Vector, Vector]] = deque(maxlen=4 * len(x))
        #: The variables at a bound whose slopes in `g` are those of an earlier iterate.
        self.assumed = np.zeros(len(x), bool)

    @property
    def sizes(self) -> Vector:
        """Each variable's unit."""
        return self.scaling.sizes(self.x)

    @property
    def magnitudes(self) -> Vector:
        """Each variable's magnitude, kept from zero so that relative changes have a meaning."""
        return np.maximum(self.scaling.distances(self.x), _SMALLEST * self.scaling.scale)

    def at(self, x: Vector, fx: float) -> trust.State:
        """Return `shared`, moved to an evaluated point."""
        self.shared.recentre(Point(x, fx, np.array([fx])))
        return self.shared

    def measure_noise(self, x: Vector, fx: float) -> Steps[bool]:
        """Evaluate a table by `x`; say whether the noise is far from the belief."""
        if self.noise.given or self.on_grid:  # close points would coincide
            return False
        shared, printed = self.at(x, fx), self.noise.rounding(fx) / abs(fx or 1.0)
        near = np.clip(self.scaling.distances(x) / self.scaling.sizes(x), _SMALLEST, 1.0)
        spacing, moved = max(FINE / 2, printed**0.5, self.stair), 1.0 if self.stair else near
        shared.noise = np.zeros(1)
        (level,) = yield from scatters(shared, shared.here, spacing, moved)
        self.context.report("noise", levels=[float(level)])
        return self.noise.learn(level, fx)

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
