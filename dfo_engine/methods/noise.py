"""How large the error in the objective's values is."""

import math
from collections.abc import Iterable

import numpy as np

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import EPS, Steps, batch
from dfo_engine.methods.context import Context

# Values with more digits or bits than these are taken as exact.
_FULL_PRECISION = {10: 13, 2: 43}
# Short values are reported as rounded only once this many different ones have been seen.
_DISTINCT = 3
#: Noise below this share of the values that a run has seen is floating-point rounding.
ROUNDING = 1e3 * EPS
# Noise is measured again once |f| has changed by this factor, to see whether it shrinks with f.
_RANGE = 30.0
# Estimates from a few points scatter, so only a change by this factor counts as news.
_NEWS = 10.0
# More and Wild's test: fits of successive degrees leave noise alike to within this factor.
_AGREEMENT = 4.0


class Noise:
    """The standard deviation of a value's error: given, measured, or read from its digits."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.given = context.noise is not None
        self._level = context.noise or 0.0
        self._measured_at = 0.0
        self._relative = False
        self._confirmed = True
        self._distinct: set[float] = set()
        self._largest = 0.0
        self._is_real = False
        # For decimal and binary: the most digits, and the finest place, in any value so far.
        self._digits = {} if self.given else dict.fromkeys(_FULL_PRECISION, (0, math.inf))

    def __call__(self, fx: float) -> float:
        """Return the error to expect in a value near `fx`."""
        level = self._level * (abs(fx) / self._measured_at) if self._relative else self._level
        return max(level, self.rounding(fx), EPS * abs(fx))

    def rounding(self, fx: float) -> float:
        """Return the error that comes from a limited number of digits, or 0 if there is none."""
        unit = 0.0
        for base, (digits, finest) in self._digits.items():
            if digits:
                leading = math.floor(math.log(abs(fx), base)) if fx else -math.inf
                unit = max(unit, float(base) ** max(leading - digits + 1, finest))
        return unit / math.sqrt(12)

    def read_digits(self, values: Iterable[float]) -> None:
        """Learn from values how many digits the objective prints."""
        for value in values:
            if not self._digits:
                return
            if value and math.isfinite(value):
                if len(self._distinct) < _DISTINCT:
                    self._distinct.add(value)
                for base, (digits, finest) in list(self._digits.items()):
                    count, place = _significant(float(value), base)
                    self._digits[base] = max(digits, count), min(finest, place)
                    if count > _FULL_PRECISION[base]:
                        del self._digits[base]

    def is_due(self, fx: float) -> bool:
        """Say whether f has moved far enough to tell relative from absolute noise."""
        return not (self._confirmed or 1 / _RANGE < abs(fx) / self._measured_at < _RANGE)

    def learn(self, level: float, fx: float) -> bool:
        """Take a measurement at `fx`, and say whether it is far from what was expected."""
        expected = self(fx)
        if not math.isfinite(level):
            return False
        if not self._level:
            if level < _NEWS * expected:
                return False
            self._relative, self._confirmed = bool(fx), not fx  # guess relative; `is_due` checks
        elif not (fx and self._measured_at):
            self._relative = False
        elif not 1 / _RANGE < abs(fx) / self._measured_at < _RANGE:
            scaled = self._level * (abs(fx) / self._measured_at)
            middle = math.sqrt(scaled) * math.sqrt(self._level)
            self._relative = (level < middle) == (scaled < self._level)
            self._confirmed = True
        self._level, self._measured_at = level, abs(fx)
        self._is_real |= level > ROUNDING * max(self._largest, abs(fx))
        if not fx:
            self._relative, self._confirmed = False, True
        return not 1 / _NEWS < self(fx) / max(expected, 5e-324) < _NEWS

    def report(self, fx: float) -> None:
        """Put the level into the result; 0 stands for rounding error alone."""
        if not self.given:
            self._largest = max(self._largest, abs(fx))
            is_rounded = len(self._distinct) == _DISTINCT and self.rounding(fx) > 0
            self._context.noise = self(fx) if self._is_real or is_rounded else 0.0


def _significant(value: float, base: int) -> tuple[int, int]:
    """Return how many digits `value` has in `base`, and the exponent of the last one."""
    if base == 2:
        numerator, denominator = abs(value).as_integer_ratio()
        zeros = (numerator & -numerator).bit_length() - 1
        return numerator.bit_length() - zeros, zeros - denominator.bit_length() + 1
    mantissa, exponent = f"{abs(value):.14e}".split("e")
    digits = len(mantissa.replace(".", "").rstrip("0"))
    return digits, int(exponent) - digits + 1


class NoiseTable:
    """Values at equal steps along a line. Their scatter about a polynomial is the noise.

    This is the idea of More and Wild's ECnoise, with a fit for their table of differences, so
    that failed points do no harm.
    """

    def __init__(self, x: Vector, fx: float, step: Vector) -> None:
        self._x, self._step = x, step
        self.values = [fx]

    def points(self, count: int) -> Matrix:
        """Return the next points of the line."""
        first = len(self.values)
        return self._x + np.arange(first, first + count)[:, None] * self._step

    def extend(self, count: int) -> Steps[None]:
        """Evaluate the next points."""
        self.values += (yield batch(self.points(count), "noise")).tolist()

    def scatter(self, degree: int) -> float:
        """Return the standard deviation about a polynomial; NaN if too few points succeeded."""
        rises = np.array(self.values) - self.values[0]
        where = np.flatnonzero(np.isfinite(rises))
        if len(where) < degree + 2:
            return math.nan
        basis = np.linalg.qr(np.vander(where - where.mean(), degree + 1))[0]
        residual = rises[where] - basis @ (rises[where] @ basis)
        return math.hypot(*residual) / math.sqrt(len(where) - degree - 1)

    def is_flat(self) -> bool:
        """Say whether most neighbours are equal, so that the spacing is too fine to show noise."""
        return 2 * np.count_nonzero(np.diff(self.values) == 0) >= len(self.values) - 1

    def is_curved(self) -> bool:
        """Say whether the values bend one way throughout, as noise hardly ever does."""
        bends = np.diff(self.values, 2)
        return bool((bends > 0).all() or (bends < 0).all())

    def is_rough(self) -> bool:
        """Say whether the scatter is noise, and not a shape that a higher degree would fit."""
        floor = ROUNDING * np.nanmax(np.abs(self.values))
        return floor < self.scatter(3) < _AGREEMENT * self.scatter(5)
