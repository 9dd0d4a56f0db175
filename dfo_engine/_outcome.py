"""What one evaluation came to: the record that evaluators hand to the engine."""

import math
import numbers
import reprlib
from collections.abc import Mapping
from contextvars import ContextVar
from decimal import Decimal
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dfo_engine._types import Vector

Kind: TypeAlias = Literal["ok", "non-finite", "error", "timeout", "crash"]
#: What an evaluation gave beside its value: fun's outputs and each nonlinear constraint, by label.
Reading: TypeAlias = dict[str, float | Vector]
#: What a fit's objective gave: an array, one for each series by name, or a number if it failed.
Residuals: TypeAlias = float | NDArray[Any] | dict[str, Any]
#: The label of outputs that have no names, and how that of an entry of ``constraints`` begins.
OUTPUTS, CONSTRAINT = "outputs", "constraints["
#: The tables of a program from which residuals were taken, by a key, as a journal holds them.
Tables: TypeAlias = dict[str, dict[str, Any]]

#: Where the evaluation that is under way in this thread leaves its tables.
current_tables: ContextVar[Tables | None] = ContextVar("tables", default=None)


class Outcome(NamedTuple):
    """The value of one evaluation, or why it has none."""

    #: What the objective returned, infinities included; NaN if it did not return. Residuals keep
    #: their shape, may be complex, and are "ok" until the engine has looked at them.
    value: Any
    kind: Kind = "ok"
    #: Seconds spent in the objective; NaN if nobody measured it.
    duration: float = math.nan
    #: Why the evaluation failed, briefly.
    reason: str = ""
    #: The formatted traceback, for the kind "error".
    traceback: str = ""
    #: The objective's own exception, if it raised one that could be brought back.
    error: BaseException | None = None
    #: What else it gave, in a run with constraints.
    outputs: Reading | None = None
    #: What a program wrote, from which the residuals of other data can be worked out.
    tables: Tables | None = None


def returned(
    value: Residuals, duration: float = math.nan, outputs: Reading | None = None
) -> Outcome:
    """Return the outcome of an evaluation that gave a number or a vector."""
    if isinstance(value, np.ndarray | dict) or math.isfinite(value):
        return Outcome(value, "ok", duration, outputs=outputs)
    return Outcome(value, "non-finite", duration, f"fun returned {value}")


def as_number(value: object, source: str = "fun returned") -> float:
    """Convert an objective's value to a float, or raise if it is not one real number."""
    if isinstance(value, float):
        return float(value)
    if isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool):
        return float(value)
    if np.ma.is_masked(value) and np.size(value) == 1:  # type: ignore[arg-type]
        return math.nan
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):  # ragged, such as a (value, gradient) pair
        array = np.asarray(None)
    if array.size != 1:
        raise ValueError(
            f"{source} an array of shape {array.shape}; it must return one number. "
            f"For residuals r, call least_squares, or return r @ r.{_hint(value)}"
        )
    if array.dtype.kind not in "fiu":
        raise TypeError(
            f"{source} {reprlib.repr(value)} ({type(value).__name__}); it must return one real "
            f"number, or NaN where the evaluation fails.{_hint(value)}"
        )
    return float(array.reshape(()))


def _hint(value: object) -> str:
    is_pair = isinstance(value, tuple) and len(value) == 2
    return (
        " If the second entry holds outputs, pass output_bounds, or in a fit outputs=True."
        * is_pair
    )


def as_outputs(value: object, source: str = "fun returned") -> float | Vector:
    """Convert real numbers to a new, flat vector; a single number stays one."""
    array = _as_array(value, source, or_complex=False)
    return array.ravel() if array.ndim else float(array)


def as_residuals(value: object, source: str = "fun returned") -> Residuals:
    """Convert residuals to a new array of their shape, real or complex; a number stays one.

    Named series become a dict of such arrays.
    """
    if isinstance(value, Mapping):
        return {
            str(name): _as_array(each, f"{source}, for the series {name!r},", or_complex=True)
            for name, each in value.items()
        }
    array = _as_array(value, source, or_complex=True)
    return array if array.ndim else float(array)


def flatten(residuals: Residuals, as_complex: bool = False) -> Vector:
    """Return residuals as a real vector: of complex ones, the real parts and then the imaginary."""
    if isinstance(residuals, dict):
        return np.concatenate([[], *map(flatten, residuals.values())])
    flat = np.ravel(residuals)
    return np.concatenate([flat.real, flat.imag]) if as_complex or np.iscomplexobj(flat) else flat


def has_failed(residuals: Residuals) -> bool:
    """Say whether residuals are no more than a mark of failure, which may be of any length."""
    series = residuals.values() if isinstance(residuals, dict) else ()
    is_marked = any(not each.ndim and not np.isfinite(each) for each in series)
    flat = flatten(residuals)
    return is_marked or (bool(len(flat)) and not np.isfinite(flat).any())


def _as_array(value: object, source: str, *, or_complex: bool) -> NDArray[Any]:
    """Return a copy in double precision, with NaN for each masked entry."""
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and all(isinstance(v, numbers.Number) for v in array.flat):
            array = array.astype(complex if any(map(np.iscomplexobj, array.flat)) else float)
    except (ValueError, TypeError):  # ragged
        array = np.asarray(None)
    is_complex = or_complex and array.dtype.kind == "c" and array.ndim > 0
    if not is_complex and array.dtype.kind not in "fiu":
        raise TypeError(
            f"{source} {reprlib.repr(value)} ({type(value).__name__}); it must return one array "
            f"of {'complex or ' * or_complex}real numbers, or NaN where the evaluation fails."
            f"{_hint(value)}"
        )
    array = array.astype(np.complex128 if is_complex else np.float64)
    if isinstance(value, np.ma.MaskedArray):
        array[np.ma.getmaskarray(value)] = complex(math.nan, math.nan) if is_complex else math.nan
    return array
