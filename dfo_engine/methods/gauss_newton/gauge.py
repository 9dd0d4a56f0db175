"""What a fit has learned of its variables' units and of its residuals' noise."""

import numpy as np
from numpy.linalg import norm

from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.methods.base import EPS
from dfo_engine.methods.context import Context
from dfo_engine.methods.differences import MIN_INTERVAL, coordinate_stencil
from dfo_engine.methods.trust.points import Point, Stencil

#: The interval for exact outputs, in units, and the longest under noise.
FINE, COARSE = 1e-7, 0.1
# A unit changes the residuals by at most this many times their size.
_MOST = 100.0
# A start below this share of the distance over which its variable matters is as good as 0.
_TINY = 1e-3
# The unit of a variable that starts at 0 is 1, if that is within this factor of what matters.
_PLAUSIBLE = 10.0
# Two-sided differences change the outputs by at least this many times the noise.
_TWO_SIDED = 30.0


class Gauge:
    """Turns the latest Jacobian into units, noise levels and intervals."""

    def __init__(self, context: Context, logarithms: Mask) -> None:
        self.context, self._logarithms = context, logarithms
        self.width = context.upper - context.lower
        #: The distance over which each variable is believed to matter when it is near 0.
        self.scale = np.minimum(np.where(context.magnitudes > 0, context.magnitudes, 1), self.width)
        #: Whether the user gave the noise, so that it is not measured.
        self.given = context.noise is not None
        #: The standard deviation of each output's error; None if that is rounding alone.
        self.noise: Vector | None = None
        #: Where the noise was last looked for.
        self.checked: Point | None = None
        #: The latest stencil.
        self.stencil: Stencil | None = None
        #: For a variable that has shown no effect, the interval at which it showed none.
        self.idle_over = np.zeros(len(self.scale))
        self._influence = np.zeros(len(self.scale))
        #: The norm of the outputs at the start.
        self.first_size = np.inf
        self._sign = 1.0

    def learn(self, stencil: Stencil) -> None:
        """Take note of a new Jacobian."""
        self._influence = influence = norm(stencil.jacobian, axis=0)
        if self.stencil is None and (size := float(norm(stencil.centre.outputs))) > 0:
            self.first_size, natural = size, size / influence
            guess = np.clip(1.0, natural / _PLAUSIBLE, natural * _PLAUSIBLE)
            known = self.context.magnitudes >= _TINY * np.minimum(natural, 1.0)
            scale = np.where(known, self.scale, guess)
            scale = np.where(influence > 0, scale, np.maximum(self.scale, self.idle_over))
            if self.noise is not None and stencil.steps is not None:
                # No unit is shorter than the interval that it took to stand out from the noise.
                scale = np.maximum(scale, np.abs(stencil.steps) * (influence > 0))
            self.scale = np.minimum(scale, self.width)
        self.stencil = stencil
        if self.noise is not None:
            self._sign = -self._sign  # two stencils near each other then make central differences

    def units(self, point: Point) -> Vector:
        """Return the distance over which each variable matters at `point`."""
        size = np.abs(point.x)
        reach = _MOST * norm(point.outputs) / self._influence
        units = np.maximum(size, np.fmin(self.scale, np.maximum(reach, EPS * self.scale)))
        # A position far from 0, such as a date, matters over much less than its size.
        reach = _MOST * self.first_size / self._influence
        units = np.minimum(units, np.maximum(reach, _MOST * MIN_INTERVAL * size))
        return np.maximum(np.minimum(units, self.width), self.context.resolution(point.x))

    def rounding(self, point: Point) -> float:
        """Return the norm of the outputs' floating-point error, which their terms' sizes set."""
        terms = self._influence * (np.abs(point.x) + self._logarithms)
        return EPS * float(norm(point.outputs) + norm(terms))

    def level(self, point: Point) -> float:
        """Return the norm of the outputs' whole error."""
        return self.rounding(point) + (0.0 if self.noise is None else float(norm(self.noise)))

    def aim(self, point: Point) -> float:
        """Return by how much a two-sided difference should change noisy outputs.

        The slopes' errors promise a gain in proportion to the cost. At the geometric mean of noise
        and residuals that is less than the noise hides, so it cannot keep a fit from converging.
        """
        level = self.level(point)
        return max(_TWO_SIDED * level, float(np.sqrt(level * norm(point.outputs))))

    def plan(self, point: Point) -> Matrix:
        """Return the points of forward differences at `point`, whose outputs may be a guess."""
        units = self.units(point)
        share = np.full(len(units), FINE)
        if self.stencil is not None or self.noise is not None:
            # The best interval if a slope changes by its own size over one unit.
            change = norm(point.outputs) if self.stencil is None else self._influence * units
            best = 2 * np.sqrt(self.level(point) / change)
            share = np.maximum(
                share, np.fmin(best, COARSE if self.noise is not None else FINE**0.5)
            )
        return self.along_axes(point.x, np.maximum(share * units, self.idle_over))

    def along_axes(self, x: Vector, h: Vector) -> Matrix:
        """Return `x` moved by about `h` along each variable in turn, within bounds and grid."""
        context, sign = self.context, self._sign
        lower, upper = np.sort([sign * context.lower, sign * context.upper], axis=0)
        points = sign * coordinate_stencil(
            sign * x, np.maximum(h, context.resolution(x)), lower, upper
        )
        return context.snap(points)
