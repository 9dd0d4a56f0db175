"""From what a user passes as `output_bounds` and `constraints` to checked limits and functions."""

import reprlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse import issparse

from dfo_engine import _checks
from dfo_engine._outcome import CONSTRAINT, OUTPUTS
from dfo_engine._types import Matrix, Vector
from dfo_engine._warn import warn
from dfo_engine.space.constraints import Constraints, Part

_FORMS = "a LinearConstraint, a NonlinearConstraint or a dict such as {'type': 'ineq', 'fun': g}"


class Labelled(LinearConstraint):
    """A linear constraint that results call by its `label`."""

    def __init__(self, label: str, factors: Vector, low: float, high: float) -> None:
        super().__init__(factors, low, high)
        self.label = label


def read_constraints(output_bounds: Any, constraints: Any) -> Constraints | None:
    """Return the constraints of a run, or None if it has none."""
    parts = [] if output_bounds is None else _of_outputs(output_bounds)
    functions: dict[str, tuple[Callable[..., Any], tuple[Any, ...]]] = {}
    for label, given in _labelled(constraints):
        if isinstance(given, LinearConstraint):
            matrix = _matrix(label, given.A)
            low, high = (np.broadcast_to(side, len(matrix)) for side in _sides(label, given))
            if len(matrix):
                label = given.label if isinstance(given, Labelled) else label
                parts.append(Part(label, "linear", low, high, len(matrix), matrix))
            continue
        if isinstance(given, NonlinearConstraint):
            function, args, (low, high) = given.fun, (), _sides(label, given)
            if np.any(given.keep_feasible):
                warn(
                    f"{label} has keep_feasible, which is ignored: only bounds and linear "
                    "constraints are known before a point is evaluated."
                )
        else:
            function, args, low, high = _of_dict(label, given)
        if not callable(function):
            raise TypeError(
                f"{label} has fun={reprlib.repr(function)}; it must be a function of x."
            )
        functions[label] = function, args
        parts.append(Part(label, "function", low, high, None if len(low) == 1 else len(low)))
    if output_bounds is None and not parts:
        return None
    form = (
        None if output_bounds is None else "dict" if isinstance(output_bounds, Mapping) else "array"
    )
    return Constraints(parts, form, functions)


def _of_outputs(output_bounds: Any) -> list[Part]:
    if not isinstance(output_bounds, Mapping):
        return [Part(OUTPUTS, "output", *_limits("output_bounds", output_bounds))]
    if odd := [key for key in output_bounds if not isinstance(key, str)]:
        raise TypeError(f"output_bounds has the key {odd[0]!r}; an output's name must be a string.")
    return [
        Part(name, "output", *_limits(f"output_bounds[{name!r}]", limits))
        for name, limits in output_bounds.items()
    ]


def _limits(argument: str, given: Any) -> tuple[Vector, Vector, int | None]:
    """Return the low and high limits, and their number unless one pair serves all."""
    if isinstance(given, Bounds):
        low, high = _sides(argument, given)
        return low, high, None if len(low) == 1 else len(low)
    try:
        entries: list[Any] = [None, None] if given is None else list(given)
        for_all = len(entries) == 2 and all(np.ndim(each) == 0 for each in entries)
        low, high = _checks.sides([entries] if for_all else entries)
    except (TypeError, ValueError):
        raise ValueError(
            f"{argument} is {reprlib.repr(given)}; give a (low, high) pair for each output, or one "
            "for all, with None for no limit."
        ) from None
    _require_room(argument, low, high, for_all)
    return low, high, None if for_all else len(low)


def _sides(label: str, given: Any) -> tuple[Vector, Vector]:
    """Return the limits of one of SciPy's objects."""
    try:
        lb, ub = np.broadcast_arrays(np.array(given.lb, object), np.array(given.ub, object))
        low, high = _checks.sides(zip(lb.flat, ub.flat, strict=True))
    except (TypeError, ValueError):
        raise ValueError(
            f"{label} has lb={reprlib.repr(given.lb)} and ub={reprlib.repr(given.ub)}; each must "
            "be a number, or an array with one for each value."
        ) from None
    _require_room(label, low, high, len(low) == 1)
    return low, high


def _require_room(label: str, low: Vector, high: Vector, is_single: bool) -> None:
    valid = (low <= high) & (low < np.inf) & (high > -np.inf)  # False for NaN
    if not valid.all():
        j = int(np.argmin(valid))
        raise ValueError(
            f"{label}{'' if is_single else f'[{j}]'} has the limits ({low[j]}, {high[j]}), which "
            "hold no number; the low one comes first and must not exceed the high one. Use None "
            "or an infinity for no limit, and equal limits for an equality."
        )


def _labelled(constraints: Any) -> list[tuple[str, Any]]:
    if constraints is None or (isinstance(constraints, Mapping) and not constraints):
        return []
    is_one = isinstance(constraints, Mapping | str) or not np.iterable(constraints)
    listed = [constraints] if is_one else constraints
    return [(f"{CONSTRAINT}{k}]", each) for k, each in enumerate(listed)]


def _matrix(label: str, given: Any) -> Matrix:
    matrix = np.atleast_2d(np.array(given.toarray() if issparse(given) else given, dtype=float))
    if not np.isfinite(matrix).all():
        raise ValueError(f"{label} has a NaN or an infinity in A; every factor must be finite.")
    return matrix


def _of_dict(label: str, given: Any) -> tuple[Any, tuple[Any, ...], Vector, Vector]:
    if not isinstance(given, Mapping):
        hint = " Pass a Bounds as bounds." if isinstance(given, Bounds) else ""
        raise TypeError(f"{label} is {reprlib.repr(given)}; it must be {_FORMS}.{hint}")
    kind = str(given.get("type")).lower()
    if kind not in ("eq", "ineq"):
        raise ValueError(
            f"{label} has the type {given.get('type')!r}; choose 'ineq' for fun(x) >= 0 or 'eq' "
            "for fun(x) = 0."
        )
    args = given.get("args", ())
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    return given.get("fun"), args, np.zeros(1), np.array([0.0 if kind == "eq" else np.inf])
