"""What the history of a scalar run tells of each parameter."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

#: A change within this many standard deviations of the noise shows no effect.
_NOISE_WIDTHS = 5.0
#: Printed digits or noise can hide the effect of a step below this share of a parameter's size.
_TELLING_STEP = 0.01
#: Smaller steps tell too if another parameter moved the value by this many times its least change.
_SENSITIVE = 1e3


def flags_of(result: Any) -> list[str]:
    """Return a remark, which may be empty, on each parameter of a result or a fit."""
    if "flags" in result:
        return list(result.flags)
    lower, upper = result.bounds.T
    conditions = {
        "fixed": lower == upper,
        # A parameter may well act through the constraints alone.
        "no effect": _without_effect(result) & ("constraints" not in result),
        "at its lower bound": result.x <= lower,
        "at its upper bound": result.x >= upper,
    }
    return np.select(list(conditions.values()), list(conditions), "").tolist()


def _without_effect(result: Any) -> NDArray[np.bool_]:
    """Tell which parameters were changed alone, and never changed the value."""
    ok = result.history.outcome == "ok"
    points, values = result.history.x[ok], result.history.fun[ok]
    n = points.shape[1]
    # A sum of one random number for each coordinate's value names a point, less any one coordinate.
    rng = np.random.default_rng(0)
    marks = np.empty(points.shape, dtype=np.uint64)
    for j in range(n):
        distinct, which = np.unique(points[:, j], return_inverse=True)
        marks[:, j] = rng.integers(2**64, size=len(distinct), dtype=np.uint64)[which]
    total = marks.sum(axis=1)
    steps, changes = np.zeros(n), np.zeros(n)
    for j in range(n):
        rest = total - marks[:, j]
        order = np.argsort(rest, kind="stable")
        x, is_pair = points[order, j], np.diff(rest[order]) == 0
        is_pair &= np.diff(x) != 0
        sizes = np.maximum(np.abs(x[1:]), np.abs(x[:-1]))[is_pair]
        steps[j] = np.max(np.abs(np.diff(x))[is_pair] / sizes, initial=0.0)
        changes[j] = np.max(np.abs(np.diff(values[order]))[is_pair], initial=0.0)
    gaps = np.diff(np.unique(values))
    is_sensitive = not result.noise and changes.max(initial=0) > _SENSITIVE * gaps.min(
        initial=np.inf
    )
    is_telling = (steps >= _TELLING_STEP) | ((steps > 0) & is_sensitive)
    return is_telling & (changes <= _NOISE_WIDTHS * (result.noise or 0.0))
