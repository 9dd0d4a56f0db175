"""Reading the argument ``starts``."""

import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from dfo_engine import _checks
from dfo_engine._types import Matrix, Vector
from dfo_engine._warn import warn
from dfo_engine.space.search_space import SearchSpace


def read_starts(starts: Any, space: SearchSpace) -> tuple[Matrix, int]:
    """Return the starts that are given, as they will be evaluated, and how many to draw."""
    if isinstance(starts, str | bytes | Mapping | bool | np.bool_):
        raise TypeError(
            f"starts is {reprlib.repr(starts)}; give the number of searches, or a list with the "
            "start of each."
        )
    if not np.iterable(starts):
        drawn = _checks.count("starts", starts) - 1 if space.free.any() else 0
        if drawn:
            _require_box(space, drawn + 1)
        return space.x0[None], drawn
    if hasattr(starts, "to_dict") and hasattr(starts, "columns"):  # a DataFrame
        is_named = space.names.keyed or not set(starts.columns).isdisjoint(space.names.listed or ())
        starts = starts.to_dict("records") if is_named else np.asarray(starts)
    given = np.array([_read_row(f"starts[{k}]", row, space) for k, row in enumerate(starts)])
    if not len(given):
        raise ValueError("starts is empty; give at least one start, or leave starts out.")
    inside = np.clip(given, space.lower, space.upper)
    if (outside := (inside != given) & space.free).any() and space.grid is None:
        k, j = np.argwhere(outside)[0].tolist()
        warn(
            f"{space.names.entry(f'starts[{k}]', j)} is {given[k, j]}, outside its bounds "
            f"[{space.lower[j]}, {space.upper[j]}]; starts are clipped to the bounds."
        )
    return space.allowed(inside), 0


def _require_box(space: SearchSpace, count: int) -> None:
    low, high = space.to_method(space.lower), space.to_method(space.upper)
    if (is_open := ~np.isfinite(high - low)).any():
        j = int(np.flatnonzero(space.free)[np.argmax(is_open)])
        raise ValueError(
            f"starts is {count}, but {space.names.entry('bounds', j)} is ({space.lower[j]}, "
            f"{space.upper[j]}), and starts are drawn from between the bounds. Give finite bounds"
            f"{', above 0 for a variable in log' * bool(space.log[j])}, or give starts as an array "
            "with a row for each start."
        )


def _read_row(name: str, row: Any, space: SearchSpace) -> Vector:
    x, n = _checks.vector(name, space.names.in_order(name, row, space.x0)), len(space.x0)
    if len(x) != n:
        raise ValueError(
            f"{name} has length {len(x)} but x0 has length {n}; starts must be a number, or an "
            f"array of shape (k, {n}) with a row for each start."
        )
    for holds, what in ((np.isfinite(x), "finite"), ((x > 0) | ~space.log, "positive in log")):
        if not holds.all():
            j = int(np.argmin(holds))
            raise ValueError(f"{space.names.entry(name, j)} is {x[j]}; a start must be {what}.")
    return x
