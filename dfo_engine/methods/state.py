"""What the steps of the quasi-Newton method share."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dfo_engine._types import Vector
from dfo_engine.methods.context import Context
from dfo_engine.methods.curvature import Curvature
from dfo_engine.methods.noise import Noise


class Point(NamedTuple):
    """A point, its value and its estimated gradient."""

    x: Vector
    fx: float
    g: Vector


@dataclass(eq=False)
class State:
    """The iterate, and all that has been learned about the objective."""

    context: Context
    x: Vector
    fx: float
    g: Vector
    #: The distance over which each variable is believed to matter.
    scale: Vector
    curvature: Curvature
    noise: Noise
    #: The latest decrease in f.
    decrease: float = 0.0
    #: Whether stencils are two-sided.
    central: bool = False

    @property
    def sizes(self) -> Vector:
        """Each variable's scale, or its magnitude once it has outgrown that."""
        return np.maximum(self.scale, np.abs(self.x))

    def clip(self, points: Vector) -> Vector:
        """Project points onto the bounds."""
        return np.minimum(np.maximum(points, self.context.lower), self.context.upper)

    def guess_curvature(self) -> None:
        """Forget the curvature: the next step moves the most influential variable by its size."""
        sizes = self.sizes
        blocked = np.where(self.g > 0, self.x <= self.context.lower, self.x >= self.context.upper)
        influence = np.abs(self.g * sizes)[~blocked].max(initial=0.0)
        self.curvature = Curvature(sizes / np.sqrt(influence or 1.0))
