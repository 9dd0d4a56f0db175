"""Values such as 1e10, which a model returns where it fails."""

import math
import sys
from typing import TypeVar

import numpy as np

from dfo_engine._types import Vector
from dfo_engine.methods.base import Steps
from dfo_engine.methods.context import Context

T = TypeVar("T")

# Nobody chooses a penalty below this, or below this many times the values that they expect.
_LEAST, _ABOVE = 999.0, 10.0
# A large power of ten may have a violation added, up to this share of it.
_ROUND = 1e-5
# A value this many times the first is no coincidence even if it is seen only once.
_EVIDENT = 1e4
# Equal values at points closer than this, relative to their size, may be one step of a staircase.
_APART = 1e-2


def without_penalties(steps: Steps[T], fx: float | None, context: Context) -> Steps[T]:
    """Pass a method's batches on, and give it NaN in place of each penalty.

    A penalty is far above the first value, and either round or the same at distant points.
    """
    first = abs(fx) if fx is not None else math.nan
    best, seen = first, dict[float, Vector]()
    penalties: set[float] = set()
    values = None
    while True:
        try:
            points = steps.send(values)  # type: ignore[arg-type]
        except StopIteration as stop:
            return stop.value
        values = yield points
        if math.isnan(first):
            first = best = abs(values[0])
        best = min(np.fmin.reduce(np.abs(values)), best) if not np.isnan(values).all() else best
        for row in np.flatnonzero(values >= max(_LEAST, _ABOVE * best)):
            value, x = float(values[row]), np.asarray(points[row])
            shown = value if context.loss is None else float(np.abs(context.outputs[row]).max())
            high, other = (
                value > _ABOVE * first,
                seen.setdefault(value, x) if value > first or _is_round(shown) else x,
            )
            again = bool((np.abs(x - other) > _APART * np.abs(x)).any())
            if not (
                value in penalties or (sum([high, again, _is_round(shown)]) >= 2 and value != first)
            ):
                continue
            if again or value > _EVIDENT * first:
                context.warn(
                    "penalty",
                    f"fun returned {shown:g}, which looks like a penalty for a failed run. Such "
                    "values are treated as failed points; return NaN to say so outright.",
                )
            penalties.add(value)
            values[row] = math.nan
            if context.loss is not None:
                context.outputs[row] = math.nan


def _is_round(value: float) -> bool:
    """Say whether `value` is like 1e10, 1e10 + violation, 9999 or the largest float."""
    power = 10.0 ** min(round(math.log10(max(value, 1.0))), 308)
    largest = (sys.float_info.max, float(np.finfo(np.float32).max))
    near = 0 < value - power <= _ROUND * power and _ROUND * power >= _LEAST
    return value >= _LEAST and (near or value in (power, power - 1, *largest))
