"""Checking of a table of settings, from a study file or from Python."""

import difflib
import math
import numbers
import os
import reprlib
import sys
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple


class Kind(NamedTuple):
    """What a key's value must be."""

    description: str
    accepts: Callable[[Any], bool]


def is_number(value: Any) -> bool:
    """Whether `value` is a real number that a float can hold; NaN is none."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return False
    return abs(value) <= sys.float_info.max or abs(value) == math.inf  # type: ignore[operator]


TEXT = Kind("text in quotes", lambda value: isinstance(value, str) and value != "")
PATH = Kind("a path in quotes", lambda value: TEXT.accepts(value) or isinstance(value, os.PathLike))
NUMBER = Kind("a finite number", lambda value: is_number(value) and math.isfinite(value))
POSITIVE = Kind("a positive number", lambda value: NUMBER.accepts(value) and value > 0)
INTEGER = Kind("a whole number", lambda v: is_number(v) and isinstance(v, numbers.Integral))
BOOLEAN = Kind("true or false", lambda value: isinstance(value, bool))
BOUNDS = Kind(
    "[lower, upper], with -inf or inf for an open side",
    lambda value: isinstance(value, list) and len(value) == 2 and all(map(is_number, value)),
)

#: Words that people reach for, and that no spelling distance would lead to the right key.
_SYNONYMS = {
    **dict.fromkeys(["budget", "maxfev", "maxiter", "evaluations"], "max_evals"),
    **dict.fromkeys(["lower", "upper", "min", "max", "range", "low", "high", "limits"], "bounds"),
    **dict.fromkeys(["x0", "initial", "value", "guess"], "start"),
    **dict.fromkeys(["address", "dask"], "scheduler"),
    **dict.fromkeys(["n_jobs", "jobs"], "workers"),
    **dict.fromkeys(["x", "time", "axis"], "along"),
    **dict.fromkeys(["error", "weight", "std", "uncertainty"], "sigma"),
    **dict.fromkeys(["returncodes", "ok_codes", "success_codes"], "exit_codes"),
    **dict.fromkeys(["conditions", "cases", "scenarios"], "experiment"),
    **dict.fromkeys(["filter", "select", "rows"], "where"),
    **dict.fromkeys(["steps", "commands"], "command"),
    "seed": "random_state",
    "regex": "pattern",
    "output": "result_file",
    "variables": "parameters",
    "path": "file",
    "y": "column",
    "scale": "factor",
}


def listed(value: Any) -> list[Any]:
    """Return the entries of a list, or else the value as the only one."""
    is_one = isinstance(value, str | bytes | Mapping) or not isinstance(value, Iterable)
    return [value] if is_one else list(value)


def check_table(
    table: Mapping[str, Any], kinds: Mapping[str, Kind], required: Collection[str], prefix: str = ""
) -> None:
    """Raise a ValueError for the first key that is unknown, of the wrong kind, or missing."""
    for key, value in table.items():
        if key not in kinds:
            raise ValueError(f"unknown key {f'{prefix}{key}'!r}. {_suggestion(str(key), kinds)}")
        if not kinds[key].accepts(value):
            raise ValueError(
                f"{prefix}{key} is {shown(value)}; it must be {kinds[key].description}."
            )
    for key in required:
        if key not in table:
            raise ValueError(f"{prefix}{key} is missing; it must be {kinds[key].description}.")


def shown(value: Any) -> str:
    """Return the repr of a value, cut short if it is long or deep."""
    short = reprlib.Repr()
    short.maxlevel, short.maxstring = 3, 100
    try:
        return short.repr(value)
    except ValueError:  # Python prints no integer of more than 4,300 digits
        return "a huge number"


def _suggestion(key: str, known: Collection[str]) -> str:
    meanings = {word: meaning for word, meaning in _SYNONYMS.items() if meaning in known}
    meanings |= {word: word for word in known}
    if near := difflib.get_close_matches(key.lower(), meanings, n=1):
        return f"Did you mean {meanings[near[0]]!r}?"
    return f"The keys are: {', '.join(known)}."
