"""What a search has learned of its variables' units, and of each output's size and noise."""

import numpy as np
from numpy.linalg import norm

from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.methods.base import EPS
from dfo_engine.methods.context import Context
from dfo_engine.methods.differences import MIN_INTERVAL
from dfo_engine.methods.gauss_newton.gauge import COARSE, FINE
from dfo_engine.methods.trust.points import Point

# A variable that starts at 0 matters over at least this share of its range.
_RANGE = 0.03
# A unit that changes every output by less than this share of what others do is too small.
_FAINT = 1e-3
# One over which an output bends this many times more than it changes is too large ...
_BENT = 30.0
# ... but stays above this share of its first size, or of 1, lest it vanish with its variable.
_SHRUNK = 0.1
# If an output bends this much along a variable that has hardly moved, its 0 means nothing.
_SHIFTED = 1e4
# Under noise a unit is corrected if it is off by this factor.
_OFF = 2.0
# An output is constant while all its values lie within this many times its noise.
_STILL = 24.0


class Gauge:
    """Turns the latest Jacobian into units, errors and intervals.

    Unlike a fit's residuals, the outputs have nothing in common, so each is judged by itself.
    """

    def __init__(self, context: Context) -> None:
        assert context.limits is not None
        self.context, self.limits = context, context.limits
        self.width = width = context.upper - context.lower
        guess = np.where(np.isfinite(width), np.maximum(_RANGE * width, 1.0), 1.0)
        #: The distance over which each variable is believed to matter when it is near 0.
        self.scale = np.minimum(np.where(context.magnitudes > 0, context.magnitudes, guess), width)
        # A unit also grows with the distance from this point.
        self._origin = np.zeros(len(width))
        self._first, self._start = self.scale, self._origin
        self._shortest = np.full(len(width), np.inf)
        # The units that probes have shown to be needed; a model's noisy curvature cannot undo them.
        self._needed = np.zeros(len(width))
        # The least and the greatest value of each output so far, and its greatest noise.
        self._least, self._most, self._loudest = np.array([[np.inf], [-np.inf], [0.0]])
        #: The user's noise level for f or the residuals.
        self.given = context.noise
        #: How many outputs make the cost.
        self.count = 1
        #: The standard deviation of each output's error, beyond floating-point rounding.
        self.noise: Vector = np.zeros(1)
        #: How large each output is near the iterate.
        self.usual: Vector | None = None
        #: Where the noise was last looked for.
        self.checked: Point | None = None
        #: The latest derivatives of the outputs.
        self.jacobian: Matrix | None = None
        #: The least interval at which each variable has shown an effect, or might.
        self.least_interval = np.zeros(len(width))
        #: How much each output's slope changes over a unit, as far as the model has seen.
        self.bends: Vector = np.zeros(1)
        self._sign = 1.0

    @property
    def noisy(self) -> bool:
        """Whether any output has shown noise."""
        return bool(self.noise.any())

    @property
    def still(self) -> Mask:
        """The limited outputs that only noise has moved, such as a balance that always holds."""
        limited = np.arange(len(self.noise)) >= self.count
        return limited & (self._most - self._least < _STILL * self._loudest)

    @property
    def play(self) -> Vector:
        """How far each of those may stray from its true value, and 0 for the others."""
        return np.minimum(self._most - self._least, _STILL / 2 * self._loudest) * self.still

    def see(self, outputs: Matrix) -> None:
        """Take note of a batch's outputs."""
        self._least = np.fmin(self._least, np.fmin.reduce(outputs))
        self._most = np.fmax(self._most, np.fmax.reduce(outputs))
        self._loudest = np.maximum(self._loudest, self.noise)

    def begin(self, x: Vector) -> None:
        """Measure from `x` those variables that the user has given a size far below their value."""
        self._start, sizes = x, self.context.magnitudes
        self._origin = np.where((sizes > 0) & (_BENT * sizes < np.abs(x)), x, 0.0)

    def open(self, start: Point) -> None:
        """Take note of the start, which shows how many outputs there are."""
        self.count = len(start.outputs) - len(self.limits.low)
        self.noise, self.bends = np.zeros((2, len(start.outputs)))
        self.usual = self.pooled(np.abs(start.outputs))

    def learn(self, x: Vector, jacobian: Matrix) -> None:
        """Take note of a new Jacobian, and clear the rows that are nothing but noise."""
        jacobian[self.still] = 0.0
        slopes = np.abs(jacobian * self.units(x))
        shares = np.nan_to_num(slopes / slopes.max(axis=1, keepdims=True)).max(axis=0)
        largest = np.maximum(self._first, np.minimum(self.width, 1.0))
        grown = np.maximum(self.scale, np.minimum(self.scale / (10 * shares), largest))
        # Later on a slope may vanish at the minimum, so only a unit that was shrunk grows back.
        grown = grown if self.jacobian is None else np.minimum(grown, self._first)
        self.scale = np.where(shares < _FAINT, np.maximum(grown, self.scale), self.scale)
        self.jacobian = jacobian
        if self.noisy:
            self._sign = -self._sign  # two stencils near each other then make central differences

    def shrink(self, point: Point, diagonal: Matrix) -> bool:
        """Shorten the units that the outputs' curvatures show to be too long; say if any were.

        `diagonal` has the second derivatives along each unit. After a far start, or for a date,
        the size of x0 says little.
        """
        assert self.jacobian is not None
        x, units = point.x, self.units(point.x)
        ratios = np.nan_to_num(self.bends / (self.slopes(x) + self.pooled(np.abs(point.outputs))))
        ratios *= self.matters(point, self.sizes(x))
        if not (ratio := ratios.max()) > _BENT:
            return False
        rows = ratios == ratio
        parts = norm(diagonal[rows], axis=0), norm(self.jacobian[rows], axis=0) * units
        blamed = np.any([part > part.max() / 3 for part in parts], axis=0)
        wanted = np.maximum(units * np.sqrt(3 / ratio), _SHRUNK * np.minimum(self._first, 1))
        wanted = np.maximum(wanted, MIN_INTERVAL / _SHRUNK**2 * np.abs(x))
        wanted = np.maximum(wanted, self._needed)
        self.scale = np.where(blamed, np.minimum(self.scale, wanted), self.scale)
        if ratio > _SHIFTED:
            unmoved = _BENT * np.abs(x - self._start) < np.abs(x)
            self._origin = np.where(blamed & unmoved, x, self._origin)
        # A unit that has grown back is no news the second time.
        before = np.minimum(units, self._shortest)
        self._shortest = np.minimum(self.units(x), self._shortest)
        return bool((self.units(x) < before / 2).any())

    def resize(self, chosen: Mask, x: Vector) -> None:
        """Take the chosen entries of `x` as if they had been the start."""
        self.scale = np.where(chosen, np.minimum(np.abs(x), self.width), self.scale)
        self._first = np.where(chosen, self.scale, self._first)
        self._origin = np.where(chosen, 0.0, self._origin)
        self.least_interval = np.where(chosen, 0.0, self.least_interval)

    def equalise(self, x: Vector, reaches: Vector, least: Vector) -> bool:
        """Make the units proportional to `reaches`, and say whether any was far off.

        None is made shorter than `least`. Both are in the present units.
        """
        if np.isnan(reaches).all():
            return False
        factors = np.nan_to_num(np.maximum(reaches / np.nanmedian(reaches), least), nan=1.0)
        before, off = self.units(x), (factors > _OFF) | (factors < 1 / _OFF)
        self.scale = np.where(off, np.minimum(factors * before, self.width), self.scale)
        self._origin = np.where(off & (self.scale < np.abs(x)), x, self._origin)
        self._needed = np.where(factors > _OFF, self.scale, 0.0)
        return bool(off.any())

    def units(self, x: Vector) -> Vector:
        """Return the distance over which each variable matters at `x`."""
        units = np.minimum(np.maximum(np.abs(x - self._origin), self.scale), self.width)
        return np.maximum(units, self.context.resolution(x))

    def slopes(self, x: Vector) -> Vector:
        """Return how much each output's linear model changes over a unit."""
        assert self.jacobian is not None
        return self.pooled(norm(self.jacobian * self.units(x), axis=1))

    def sizes(self, x: Vector) -> Vector:
        """Return how much each output changes over a unit."""
        return np.maximum(self.slopes(x), self.bends)

    def rounding(self, point: Point) -> Vector:
        """Return each output's floating-point error, which its terms' sizes set."""
        terms = 0 if self.jacobian is None else np.abs(self.jacobian) @ self.units(point.x)
        return EPS * (np.abs(point.outputs) + terms)

    def error(self, point: Point) -> Vector:
        """Return each output's whole error."""
        return self.rounding(point) + self.noise

    def intervals(self, point: Point) -> Vector:
        """Return the signed step along each variable for differences at `point`."""
        share = FINE
        if self.jacobian is not None or self.noisy:
            sizes = self.pooled(np.abs(point.outputs))
            if self.jacobian is not None:
                sizes = self.sizes(point.x)
            matters = self.matters(point, sizes)
            # The best interval if a slope changes by its own size over one unit.
            levels = (self.pooled(self.error(point)) / sizes)[
                matters & ((sizes > 0) | (self.noise > 0))
            ]
            best = 2 * np.sqrt(levels.max(initial=0.0))
            share = np.clip(best, FINE, COARSE if self.noisy else FINE**0.5)
        floor = np.maximum(self.context.resolution(point.x), MIN_INTERVAL * np.abs(point.x))
        return self._sign * np.maximum(
            share * self.units(point.x), np.maximum(floor, self.least_interval)
        )

    def matters(self, point: Point, sizes: Vector) -> Mask:
        """Return the outputs that make the cost, and those within their size of a limit."""
        limited = point.outputs[self.count :]
        clear = np.minimum(self.limits.high - limited, limited - self.limits.low)
        return np.append(np.ones(self.count, bool), clear < sizes[self.count :]) & ~self.still

    def pooled(self, values: Vector) -> Vector:
        """Return one value an output, with their root mean square for a fit's residuals."""
        count = self.count
        if count == 1:
            return values
        return np.append(np.full(count, norm(values[:count]) / count**0.5), values[count:])
