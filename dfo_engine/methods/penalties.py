"""Values such as 1e10, which a model returns where it fails."""

import math
import sys
from collections.abc import Iterable
from typing import TypeVar

import numpy as np

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import Steps
from dfo_engine.methods.context import Context

T = TypeVar("T")

# Nobody chooses a penalty below this, or below this many times the values that they expect.
_LEAST, _ABOVE = 999.0, 10.0
# Only round values recur this often at distant points, or lie this many times above the first.
_OFTEN, _EVIDENT = 3, 1e4
# Points are close within this share of their size, or of the way that the run has come.
_APART = 1e-2
# A large power of ten may have a violation added, up to this share of it.
_ADDED = 1e-5
_LARGEST = (sys.float_info.max, float(np.finfo(np.float32).max))


def without_penalties(steps: Steps[T], x: Vector, fx: float | None, context: Context) -> Steps[T]:
    """Pass the batches of a method that starts at `x` on, and give it NaN for each penalty."""
    values, screen = None, None if fx is None else _Screen(x, fx)
    while True:
        try:
            points = steps.send(values)  # type: ignore[arg-type]
        except StopIteration as stop:
            return stop.value
        values = yield points
        screen = screen or _Screen(x, values[0])
        for row in screen.suspects(np.asarray(points), values):
            value = float(values[row])
            shown = value if context.loss is None else float(np.abs(context.outputs[row]).max())
            likely, sure = screen.judge(np.asarray(points[row]), value, shown)
            if sure:
                context.warn(
                    "penalty",
                    f"fun returned {shown:g}, which looks like a penalty for a failed run. Such "
                    "values are treated as failed points; return NaN to say so outright.",
                )
            if likely or sure:
                values[row] = math.nan
                if context.loss is not None:
                    context.outputs[row] = math.nan


class _Screen:
    """A penalty is far above the first value and round, or recurs, or stands on a cliff."""

    def __init__(self, x: Vector, fx: float) -> None:
        self._start, self._first = x, abs(fx)
        self._best_x, self._best = x, fx
        self._places: dict[float, list[Vector]] = {}
        self._cliff = math.inf

    def suspects(self, points: Matrix, values: Vector) -> Iterable[int]:
        """Note the lowest of a batch, and return the rows that are high enough to be judged."""
        if np.fmin.reduce(values, initial=math.inf) < self._best:
            row = np.nanargmin(values)
            self._best_x, self._best = points[row], values[row]
        return np.flatnonzero(values >= max(_LEAST, _ABOVE * abs(self._best)))

    def judge(self, x: Vector, value: float, shown: float) -> tuple[bool, bool]:
        """Say whether a value is likely a penalty, and whether surely; fun returned `shown`."""
        is_round, high = is_round_number(shown), value > _ABOVE * self._first
        if not (high or is_round):
            return False, False
        evident = value > _EVIDENT * max(self._first, abs(self._best))
        is_short = evident and float(f"{shown:.0e}") == shown
        seen = self._places.setdefault(value, [])
        if len(seen) < _OFTEN and all((np.abs(x - p) > _APART * np.abs(x)).any() for p in seen):
            seen.append(x.copy())
        travel = np.abs(self._best_x - self._start)
        if (
            evident
            and abs(self._best) <= _EVIDENT * self._first
            and (np.abs(x - self._best_x) <= _APART * travel).all()
        ):
            self._cliff = value / _ABOVE
            return True, True
        recurs = len(seen) > 1 and len(seen) + is_round + is_short >= _OFTEN
        sure = (is_round and (recurs or evident)) or (
            recurs and _ABOVE * value > _EVIDENT * self._first > 0
        )
        return recurs or is_short or (is_round and high) or value >= self._cliff, sure


def is_round_number(value: float) -> bool:
    """Say whether `value` is like 1e10, 1e10 + violation, 9999 or the largest float."""
    power = 10.0 ** min(round(math.log10(max(value, 1.0))), 308)
    near = 0 < value - power <= _ADDED * power and _ADDED * power >= _LEAST
    return value >= _LEAST and (near or value in (power, power - 1, *_LARGEST))
