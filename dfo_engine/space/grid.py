"""The values that an objective can tell apart, because they reach it as text."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dfo_engine._types import Matrix, Vector

#: CalculiX, among others, reads no more characters of a number than this.
PLAIN_WIDTH = 20
#: Digits that a number without an exponent keeps even so; fewer would spoil its differences.
_FEWEST_DIGITS = 10


def plain(value: float, *, positional: bool = False) -> str:
    """Write the shortest text that reads back as `value`.

    It always has a decimal point: without one Fortran's formatted input shifts the digits, and
    YAML 1.1 sees a string.
    """
    if positional:
        return np.format_float_positional(value, trim="0")
    text = repr(value)
    return text if "." in text else text.replace("e", ".0e")


def shortened(value: float, *, positional: bool = False) -> float:
    """Return the nearest float whose `plain` text has at most `PLAIN_WIDTH` characters."""
    short = value
    for digits in range(16, _FEWEST_DIGITS - 1, -1):
        if len(plain(short, positional=positional)) <= PLAIN_WIDTH:
            break
        short = float(f"{value:.{digits - 1}e}")
    return short


class Precision(NamedTuple):
    """What is left of one variable in the text; None where there is no such limit."""

    decimals: int | None = None
    digits: int | None = None
    #: Whether it is written by `plain`, and whether a negative value then has no exponent.
    is_plain: bool = False
    is_argument: bool = False

    def nearest(self, value: float) -> float:
        """Return the nearest value that is written exactly."""
        if not math.isfinite(value):
            return value
        if step := self.spacing(value):
            value = round(value, -round(math.log10(step))) if abs(value) < 1e308 else value
        if self.is_plain:
            value = shortened(value, positional=self.is_argument and is_like_option(value))
        return value + 0.0  # one zero, not two

    def spacing(self, value: float) -> float:
        """Return the step from `value` to its neighbour, away from zero; 0 for `plain` text."""
        powers = [] if self.decimals is None else [-self.decimals]
        if self.digits is not None and value and math.isfinite(value):
            powers.append(int(f"{value:.16e}".partition("e")[2]) + 1 - self.digits)
        return 10.0 ** max(powers) if powers else 0.0

    def not_below(self, bound: float) -> float:
        """Return the least value, or nearly so for `plain` text, that is not below `bound`."""
        value, step = self.nearest(bound), self.spacing(bound) or math.ulp(bound)
        while value < bound:
            value, step = self.nearest(bound + step / 2), step * 1.5
        return value

    def not_above(self, bound: float) -> float:
        """Return the greatest value, or nearly so for `plain` text, that is not above `bound`."""
        value, step = self.nearest(bound), self.spacing(bound) or math.ulp(bound)
        while value > bound:
            value, step = self.nearest(bound - step / 2), step * 1.5
        return value


def is_like_option(value: float) -> bool:
    """Whether a word of a command needs to be written without an exponent.

    Option parsers such as argparse take -1.0e-05 for an option, but not -0.00001. Smaller numbers
    than the limit would take too many zeros.
    """
    return value < -1e-30


class Grid:
    """The precision of each variable. With `repeats`, one point may give different values."""

    def __init__(self, precisions: Sequence[Precision], *, repeats: bool = False) -> None:
        self.precisions = list(precisions)
        #: Whether some variable has a format, so that different points can give one input.
        self.is_coarse = any(each[:2] != (None, None) for each in self.precisions)
        self.repeats = repeats

    def nearest(self, points: Matrix) -> Matrix:
        """Return the points as they are written."""
        rounded = np.empty_like(points)
        for j, precision in enumerate(self.precisions):
            column = points[:, j].tolist()
            known = {value: precision.nearest(value) for value in set(column)}
            rounded[:, j] = [known[value] for value in column]
        return rounded

    def spacing(self, x: Vector) -> Vector:
        """Return each variable's step to its neighbour."""
        return np.array(list(map(Precision.spacing, self.precisions, x.tolist())))

    def within(self, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
        """Move bounds inwards to values that are written exactly; equal ones to the nearest."""
        pairs = [
            (each.nearest(low),) * 2 if low == high else (each.not_below(low), each.not_above(high))
            for each, low, high in zip(self.precisions, lower.tolist(), upper.tolist(), strict=True)
        ]
        low, high = np.array(pairs).T
        return low, high
