"""Reading the argument ``bounds``, which SciPy's solvers take in two forms."""

import reprlib
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds

from dfo_engine import _checks
from dfo_engine._types import Mask, Vector
from dfo_engine._warn import warn
from dfo_engine.space.names import Names


class Box(NamedTuple):
    """One reading of the bounds."""

    lower: Vector
    upper: Vector

    def valid(self) -> Mask:
        """Say for each variable whether its bounds hold a number."""
        lower, upper = self
        return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)  # False for NaN

    def holds(self, x: Vector) -> bool:
        """Say whether `x` lies within the bounds."""
        return bool(((self.lower <= x) & (x <= self.upper)).all())


def read_bounds(bounds: Any, x0: Vector, names: Names) -> Box:
    """Read None, a `Bounds`, (low, high) pairs in order or by name, or ``(lows, highs)``."""
    n = len(x0)
    pairs = _as_pairs(names.in_order("bounds", bounds, [None] * n), n)
    box = pairs if pairs is not None and len(pairs.lower) == n else None
    if (sides := _as_sides(bounds, n, names)) is not None:
        box = sides if box is None else _choose(bounds, box, sides, x0, names)
    if box is None and pairs is not None:
        raise ValueError(
            f"bounds has length {len(pairs.lower)} but x0 has length {n}; give one (low, high) "
            "pair a variable."
        )
    if box is None:
        raise ValueError(
            f"bounds is {reprlib.repr(bounds)}; it must be a scipy.optimize.Bounds, one "
            f"(low, high) pair a variable, or (lows, highs), each of length {n} or one number. "
            "Use None for no limit."
        )
    if not (valid := box.valid()).all():
        j = int(np.argmin(valid))
        raise ValueError(
            f"{names.entry('bounds', j)} is ({box.lower[j]}, {box.upper[j]}), which holds no "
            "number; the lower bound must not exceed the upper one. Use None for no limit."
        )
    return box


def _as_pairs(bounds: Any, n: int) -> Box | None:
    """Read the form of SciPy's ``minimize``, of any length; None if it is not that."""
    if bounds is None:
        bounds = Bounds()
    try:
        if isinstance(bounds, Bounds):
            lows, highs = (side.tolist() for side in np.broadcast_arrays(bounds.lb, bounds.ub))
            bounds = list(zip(lows, highs, strict=True)) * (n if len(lows) == 1 else 1)
        return Box(*_checks.sides(bounds))
    except (TypeError, ValueError):
        return None


def _as_sides(bounds: Any, n: int, names: Names) -> Box | None:
    """Read the form of SciPy's ``least_squares``; None if it is not that."""
    is_sequence = isinstance(bounds, tuple | list) or (
        isinstance(bounds, np.ndarray) and bounds.ndim
    )
    if not is_sequence or len(bounds) != 2:
        return None
    sides = []
    for given, no_limit in zip(bounds, (-np.inf, np.inf), strict=True):
        side = names.in_order("bounds", given, [None] * n)
        entries = side if np.iterable(side) and not isinstance(side, str) else [side] * n
        try:
            sides.append(np.array([no_limit if each is None else float(each) for each in entries]))
        except (TypeError, ValueError):
            return None
    return Box(*sides) if all(len(side) == n for side in sides) else None


def _choose(bounds: Any, pairs: Box, sides: Box, x0: Vector, names: Names) -> Box:
    """Choose between the readings for two variables, which alone have both."""
    if all(map(names.are_index_of, bounds)):
        return sides
    has_none = any(each is None or any(entry is None for entry in each) for each in bounds)
    if has_none or not sides.valid().all() or np.array_equal(pairs, sides):
        return pairs  # SciPy writes None in pairs only
    is_tuple, are_pairs_valid = isinstance(bounds, tuple), bool(pairs.valid().all())
    # A list, or a tuple of tuples, is the usual way to write pairs.
    looks_like_sides = is_tuple and not any(isinstance(each, tuple) for each in bounds)
    only_sides_hold = sides.holds(x0) and not pairs.holds(x0)
    if looks_like_sides and (only_sides_hold or not are_pairs_valid):
        return sides
    if is_tuple and only_sides_hold and not are_pairs_valid:
        return sides
    is_in_doubt = only_sides_hold or (looks_like_sides and sides.holds(x0) == pairs.holds(x0))
    if are_pairs_valid and is_in_doubt:
        lows, highs = (side.tolist() for side in sides)
        warn(
            "bounds is read as one (low, high) pair a variable, but with two variables it could "
            f"also be (lows, highs). If you meant that, pass scipy.optimize.Bounds({lows}, "
            f"{highs}). Pairs are best given as a list of tuples."
        )
    return pairs
