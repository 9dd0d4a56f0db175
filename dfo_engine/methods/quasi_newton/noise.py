"""How large the error in the objective's values is."""

import math
from collections.abc import Iterable

from dfo_engine.methods.base import EPS
from dfo_engine.methods.context import Context

# Values with more digits or bits than these are taken as exact.
_FULL_PRECISION = {10: 13, 2: 43}
# Short values are reported as rounded only once this many different ones have been seen.
_DISTINCT = 3
# Noise below this share of the values that a run has seen is floating-point rounding.
_ROUNDING = 1e3 * EPS
# Two measurements at values this factor apart show whether the noise shrinks with f.
_RANGE = 30.0
#: Estimates from a few points scatter, so only a change by this factor is significant.
SIGNIFICANT = 10.0


class Noise:
    """The standard deviation of a value's error: given, measured, or read from its digits."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.given = context.noise is not None
        self._level = context.noise or 0.0
        self._measured_at = 0.0
        self._relative = self._guessed = False
        self._distinct: set[float] = set()
        self._largest = 0.0
        #: Whether a measurement has shown more than rounding.
        self.is_real = False
        # For decimal and binary: the most digits, and the finest place, in any value so far.
        self._digits = {} if self.given else dict.fromkeys(_FULL_PRECISION, (0, math.inf))

    def __call__(self, fx: float) -> float:
        """Return the error to expect in a value near `fx`."""
        level = self._level
        if self._relative:
            level = min(level * (abs(fx) / self._measured_at), max(level, abs(fx)))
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
        """Say whether f has moved far enough to check the guess that the noise shrinks with it."""
        return self._guessed and not 1 / _RANGE < abs(fx) / self._measured_at < _RANGE

    def learn(self, level: float, fx: float) -> bool:
        """Take a measurement at `fx`, and say whether it is far from what was expected."""
        expected = self(fx)
        if not math.isfinite(level):
            return False
        if not self._level:
            if level <= SIGNIFICANT * expected:
                return False
            self._relative = self._guessed = bool(fx)
        elif not (fx and self._measured_at):
            self._relative = self._guessed = False
        elif not 1 / _RANGE < abs(fx) / self._measured_at < _RANGE:
            scaled = self._level * (abs(fx) / self._measured_at)
            middle = math.sqrt(scaled) * math.sqrt(self._level)
            self._guessed = False
            self._relative = (level < middle) == (scaled < self._level)
        self._level, self._measured_at = level, abs(fx)
        self.is_real |= level > _ROUNDING * max(self._largest, abs(fx))
        return not 1 / SIGNIFICANT < self(fx) / max(expected, 5e-324) < SIGNIFICANT

    def report(self, fx: float) -> None:
        """Put the level into the result; 0 stands for rounding error alone."""
        if not self.given:
            self._largest = max(self._largest, abs(fx))
            is_rounded = len(self._distinct) == _DISTINCT and self.rounding(fx) > 0
            self._context.noise = self(fx) if self.is_real or is_rounded else 0.0


def _significant(value: float, base: int) -> tuple[int, int]:
    """Return how many digits `value` has in `base`, and the exponent of the last one."""
    if base == 2:
        numerator, denominator = abs(value).as_integer_ratio()
        zeros = (numerator & -numerator).bit_length() - 1
        return numerator.bit_length() - zeros, zeros - denominator.bit_length() + 1
    mantissa, exponent = f"{abs(value):.14e}".split("e")
    digits = len(mantissa.replace(".", "").rstrip("0"))
    return digits, int(exponent) - digits + 1
