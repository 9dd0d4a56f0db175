"""Values such as 1e10 or 100, which a model returns where it fails."""

import math
import sys

import numpy as np

from dfo_engine._status import Ending
from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import Steps
from dfo_engine.methods.context import Context
from dfo_engine.methods.trust.estimation.scaling import start_sizes
from dfo_engine.methods.trust.points import Point

# A smaller value is a penalty only on a cliff.
_LEAST = 99.0
# A value is high, or evidently so, at this many times the first.
_ABOVE, _EVIDENT = 10.0, 1e4
# Points are close within this share of the way that the run has come, or its square of their size.
_APART = 1e-2
# A computed value hardly ever has this many digits fewer than the rest.
_SPARE = 5
_LARGEST = (sys.float_info.max, float(np.finfo(np.float32).max))


def without_penalties(
    steps: Steps[Ending], x: Vector, fx: float | None, context: Context
) -> Steps[Ending]:
    """Pass the batches of a method that starts at `x` on, and give it NaN for each penalty."""
    return Screen(x, fx, context).over(steps)


class Screen:
    """Tells penalties from values: they look typed rather than computed, recur, or top a cliff."""

    def __init__(self, x: Vector, fx: float | None, context: Context) -> None:
        self._start, self._context = x, context
        self._units = start_sizes(context)
        #: The value at the start, and the lowest point so far.
        self.first = math.nan if fx is None else fx
        self.lowest = Point(x, math.inf if fx is None else fx, np.empty(0))
        self._distances: dict[float, list[float]] = {}
        self._penalties: set[float] = set()
        self._cliff, self._digits = math.inf, 0

    def over(self, steps: Steps[Ending]) -> Steps[Ending]:
        """Pass a method's batches on, and their values back."""
        values = None
        while True:
            try:
                points = steps.send(values)  # type: ignore[arg-type]
            except StopIteration as stop:
                return stop.value
            values = yield points
            if (ending := self.see(np.asarray(points), values)) is not None:
                return ending

    def see(self, points: Matrix, values: Vector) -> Ending | None:
        """Replace the penalties of a batch by NaN. A subclass may end the run."""
        context = self._context
        if math.isnan(self.first):
            self.first = float(values[0])
        if np.fmin.reduce(values, initial=math.inf) < self.lowest.value:
            row = np.nanargmin(values)
            self.lowest = Point(np.array(points[row]), float(values[row]), np.empty(0))
        best = self.lowest.value
        if self._digits < sys.float_info.dig - 1:  # one digit less hides the rounding of sums
            counts = (_digits(f"{value:.13e}") for value in values[np.isfinite(values)])
            self._digits = max([self._digits, *counts])
        for row in np.flatnonzero(values > best + max(self.first - best, abs(best)) / _ABOVE):
            value = float(values[row])
            shown = value if context.loss is None else float(np.abs(context.outputs[row]).max())
            if value in self._penalties or self._is_penalty(points[row], value, shown):
                warn_of_penalty(context, shown)
                self._penalties.add(value)
                values[row] = math.nan
                if context.loss is not None:
                    context.outputs[row] = math.nan
        return None

    def _is_penalty(self, x: Vector, value: float, shown: float) -> bool:
        """Judge a value that is well above the lowest; fun returned `shown`."""
        best, size = self.lowest, max(abs(self.first), abs(self.lowest.value))
        large, is_round = value >= _ABOVE * _LEAST, is_round_number(shown)
        high, evident = large and value > _ABOVE * size, large and value > _EVIDENT * size
        digits = _digits(repr(shown))
        typed = digits + _SPARE <= self._digits or (
            (is_round or not shown) and value >= self.first + abs(self.first)
        )
        if value == self.first or not (high or typed):
            return False
        gap, travel = np.abs(x - best.x), np.abs(best.x - self._start)
        near = _APART * np.minimum(travel, np.abs(best.x) + _APART * self._units)
        if value >= self._cliff or (
            evident and size <= _EVIDENT * abs(self.first) and (gap <= near).all()
        ):
            self._cliff = min(self._cliff, max(value / _ABOVE, _EVIDENT * size / _ABOVE))
            return True
        # A round x explains a round value, and a symmetry explains one value at one distance.
        is_odd = max(_digits(f"{entry:.13e}") for entry in x) > _SPARE
        beside = (gap <= near + _APART**2 * self._units).all()
        if typed and beside and (is_odd or value >= _LEAST):
            return True
        seen = self._distances.setdefault(value, [])
        distance = float(np.linalg.norm(gap / self._units))
        if value >= _LEAST and all(abs(distance - other) > _APART * distance for other in seen):
            seen.append(distance)
        signs = len(seen) + is_round + (high and (is_round or digits == 1) and is_odd) + evident
        return signs >= 3 and (is_round or len(seen) > 1 or digits == 1)


def warn_of_penalty(context: Context, shown: float) -> None:
    """Tell the user, once a run, that a value is taken for a failure."""
    context.warn(
        "penalty",
        f"fun returned {shown:g}, which looks like a penalty for a failed run. Such values are "
        "treated as failed points; return NaN to say so outright.",
    )


def _digits(text: str) -> int:
    """Return the number of significant digits in a float's text."""
    return len(text.partition("e")[0].replace(".", "").strip("-0"))


def is_round_number(value: float) -> bool:
    """Say whether `value` is like 100, 9999, 1e10, 1e10 + violation or the largest float."""
    power = 10.0 ** min(round(math.log10(max(value, 1.0))), 308)
    added = power / 10**_SPARE
    near = 0 < value - power <= added and added > _LEAST
    return value >= _LEAST and (near or value in (power, power - 1, *_LARGEST))
