"""Conversion of lenient arguments to strict types, with errors that name the argument."""

import math
import numbers
import reprlib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dfo_engine._types import Vector


def real(name: str, value: Any) -> float:
    """Return `value` as a float that is not NaN."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} is {reprlib.repr(value)}; it must be a number.")
    if math.isnan(value):
        raise ValueError(f"{name} is nan; it must be a number.")
    return float(value)


def positive(name: str, value: Any, *, or_zero: bool = False, or_inf: bool = False) -> float:
    """Return `value` as a positive, finite float."""
    number = real(name, value)
    if number < 0 or (number == 0 and not or_zero):
        raise ValueError(f"{name} is {value}; it must be positive{' or zero' * or_zero}.")
    if math.isinf(number) and not or_inf:
        raise ValueError(f"{name} is {value}; it must be finite.")
    return number


def count(name: str, value: Any) -> int:
    """Return `value` as a positive integer; 1e3 is as good as 1000."""
    number = real(name, value)
    if number < 1 or not number.is_integer():
        raise ValueError(f"{name} is {value}; it must be a positive whole number.")
    return int(number)


def level(value: Any) -> None:
    """Raise unless `value` can be the probability in an interval."""
    if not (isinstance(value, numbers.Real) and 0 < float(value) < 1):
        raise ValueError(f"level is {value!r}; it must lie between 0 and 1, such as 0.95.")


def choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    """Raise unless `value` is one of the `choices`."""
    if np.ndim(value) or value not in choices:
        *others, last = map(repr, choices)
        raise ValueError(f"{name} is {reprlib.repr(value)}; choose {', '.join(others)} or {last}.")


def vector(name: str, value: Any) -> Vector:
    """Return `value` as a new one-dimensional float64 array."""
    try:
        array = np.atleast_1d(np.asarray(value))
        if value is None or array.dtype.kind not in "fiubO":
            raise TypeError(array.dtype)
        array = np.array(array, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} is {reprlib.repr(value)}; it must be a sequence of real numbers."
        ) from None
    if array.ndim != 1:
        raise ValueError(
            f"{name} has shape {array.shape}; it must be one-dimensional. Pass np.ravel({name})."
        )
    return array


def sides(pairs: Iterable[Any]) -> tuple[Vector, Vector]:
    """Return the lows and the highs of (low, high) pairs, with an infinity for each None."""
    pairs = [(None, None) if pair is None else pair for pair in pairs]
    lows = np.array([-np.inf if low is None else float(low) for low, _ in pairs])
    return lows, np.array([np.inf if high is None else float(high) for _, high in pairs])


def require_all(name: str, array: Vector, holds: Any, what: str) -> None:
    """Raise for the first entry of `array` at which the mask `holds` is false."""
    if not holds.all():
        j = int(np.argmin(holds))
        raise ValueError(f"{name}[{j}] is {array[j]}; every entry of {name} must be {what}.")
