"""The unit of each variable: the distance over which the outputs stay straight along it."""

from typing import NamedTuple

import numpy as np

from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.methods.context import Context

# A variable may reach a bound of 0, so its logarithm is taken after adding this share of its start.
_SHIFT = 0.01
# A variable that starts at 0 matters over at least this share of its range.
_RANGE = 0.03
# A start below this stands for 0, since its differences would underflow.
_TINY = 1e-290


def start_sizes(context: Context) -> Vector:
    """Return the size of each variable, or 1 where that is unknown."""
    return np.where(context.magnitudes > _TINY, context.magnitudes, 1.0)


class Frame(NamedTuple):
    """Coordinates around `x`, in units. They are logarithmic where the pole is finite."""

    x: Vector
    units: Vector
    #: The distance from `x` down to the point whose logarithm is minus infinity.
    poles: Vector

    def steps(self, points: Matrix) -> Matrix:
        """Return the step to a point, or to each row."""
        offsets, poles = points - self.x, self.poles
        return np.where(poles < np.inf, poles * np.log1p(offsets / poles), offsets) / self.units

    def points(self, steps: Matrix) -> Matrix:
        """Return the point after a step, or after each row."""
        offsets, poles = steps * self.units, self.poles
        return self.x + np.where(poles < np.inf, poles * np.expm1(offsets / poles), offsets)

    def units_at(self, point: Vector) -> Vector:
        """Return the derivative of each variable by its coordinate."""
        return self.units * (1 + (point - self.x) / self.poles)


class Scaling:
    """A unit is a variable's distance from its origin, or its scale if that is more.

    Both are guessed from the start, and replaced where the outputs show otherwise. In a fit, a
    variable that bounds keep positive is guessed to act by its ratios, as rates and amounts do.
    """

    def __init__(self, x: Vector, context: Context) -> None:
        self._context, self.start = context, x
        self._width = width = context.upper - context.lower
        guess = np.where(width < np.inf, np.maximum(_RANGE * width, 1.0), 1.0)
        self.scale = np.where(known := context.magnitudes > _TINY, context.magnitudes, guess)
        self.first, self._origin = self.scale.copy(), np.zeros(len(x))
        self._shift = np.where(context.lower > 0, 0.0, _SHIFT * x)
        self._logs = (context.lower >= 0) & (x > 0) & (context.loss is not None)
        self._base = x + self._shift
        #: The variables whose logarithms are taken for the way they have moved.
        self.learned = np.zeros(len(x), bool)
        # A size that the user gives far below the value marks a position, such as a date.
        self.assign(known & (self.scale < _RANGE * np.abs(x)), x, self.scale)

    def distances(self, x: Vector) -> Vector:
        """Return how far each variable is from its origin."""
        return np.abs(x - self._origin)

    def sizes(self, x: Vector) -> Vector:
        """Return the units at `x`, but for logarithms and grids."""
        return np.minimum(np.maximum(self.distances(x), self.scale), self._width)

    def frame(self, x: Vector) -> Frame:
        """Return the coordinates around `x`."""
        context, shift = self._context, self._shift
        poles = np.where(self._logs, x + shift, np.inf)
        units = self.sizes(x)
        ratios = np.maximum(np.abs(np.log(poles / self._base)), 1.0)
        widths = np.abs(np.log((context.upper + shift) / (context.lower + shift)))
        units = np.where(
            self._logs,
            np.abs(poles) * np.fmin(ratios, np.where(self.learned, np.inf, widths)),
            units,
        )
        return Frame(x, np.maximum(units, context.resolution(x)), poles)

    def assign(self, chosen: Mask, x: Vector, lengths: Vector) -> None:
        """Make `lengths` the units of the chosen variables at `x`."""
        self.scale = np.where(chosen, lengths, self.scale)
        self._origin = np.where(chosen, np.where(lengths < np.abs(x), x, 0.0), self._origin)
        self._logs, self.learned = self._logs & ~chosen, self.learned & ~chosen

    def take_logarithms(self, chosen: Mask, x: Vector) -> None:
        """Let the chosen variables move by their ratios to `x`, which keeps their signs."""
        chosen = chosen & ~self._logs
        self._shift, self._base = (
            np.where(chosen, 0.0, self._shift),
            np.where(chosen, x, self._base),
        )
        self._logs, self.learned = self._logs | chosen, self.learned | chosen
