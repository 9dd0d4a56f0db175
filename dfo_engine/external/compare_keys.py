"""The keys of a ``[[compare]]`` table, and the mistakes that can be seen in them alone."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from dfo_engine.external.keys import (
    BOOLEAN,
    INTEGER,
    NUMBER,
    PATH,
    POSITIVE,
    TEXT,
    Kind,
    check_table,
)

PERCENT = re.compile(r"\s*([-+]?[0-9.,]+(?:[eE][-+]?[0-9]+)?)\s*%\s*")


def _is_numbers(value: Any) -> bool:
    entries = value if isinstance(value, list | tuple | np.ndarray) else [value]
    return len(entries) > 0 and all(map(NUMBER.accepts, entries))


def _is_sigma(value: Any) -> bool:
    if isinstance(value, Mapping):
        return list(value) == ["column"] and _COLUMN.accepts(value["column"])
    if isinstance(value, str) and (percent := PERCENT.fullmatch(value)):
        try:
            return POSITIVE.accepts(float(percent[1]))
        except ValueError:
            return False
    return POSITIVE.accepts(value) or TEXT.accepts(value)


_COLUMN = Kind(
    "a column's name in quotes, or its number from 1",
    lambda v: (isinstance(v, str) and v.strip() != "") or (INTEGER.accepts(v) and v >= 1),
)
_PATTERN = Kind("a regular expression", lambda v: TEXT.accepts(v) or isinstance(v, re.Pattern))
_TABLE_KEYS = {
    "file": PATH,
    "column": _COLUMN,
    "along": _COLUMN,
    "after": _PATTERN,
    "sheet": TEXT,
    "decimal": Kind('"." or ","', lambda value: isinstance(value, str) and value in (".", ",")),
    "factor": Kind("a finite number other than 0", lambda v: NUMBER.accepts(v) and v != 0),
}
OUTPUT_KEYS = {**_TABLE_KEYS, "pattern": _PATTERN}
_DATA_KEYS = {**_TABLE_KEYS, "missing": Kind("a number or a list of numbers", _is_numbers)}
KEYS = {
    "output": Kind(
        'a table such as { file = "out.dat", column = 2, along = 1 }',
        lambda value: isinstance(value, Mapping),
    ),
    "data": Kind(
        'a table such as { file = "measured.csv", column = "level", along = "time" }; '
        "for one number, use target",
        lambda value: isinstance(value, Mapping),
    ),
    "target": Kind("a number or a list of numbers", _is_numbers),
    "sigma": Kind('a positive number, a share such as "2.5%", or a column of the data', _is_sigma),
    "log": BOOLEAN,
    "name": TEXT,
}


def check_comparison(table: Mapping[str, Any]) -> None:
    """Raise a ValueError unless the table says what to compare with what."""
    check_table(table, KEYS, required=["output"])
    output, data, sigma = table["output"], table.get("data"), table.get("sigma")
    check_table(output, OUTPUT_KEYS, required=[], prefix="output.")
    if (data is None) == ("target" not in table):
        raise ValueError("give either data, for a column of a file, or target, for a number.")
    if data is not None:
        check_table(data, _DATA_KEYS, required=["file", "column"], prefix="data.")
    elif sigma_column(sigma) is not None:
        raise ValueError(f"sigma is {sigma!r}, a column, but there is no data file. Give a number.")
    if "column" not in output:
        if data is not None or np.size(table["target"]) > 1:
            raise ValueError(f"output.column is missing; it must be {_COLUMN.description}.")
        if extra := output.keys() - {"file", "pattern", "factor"}:
            raise ValueError(f"output.{min(extra)} is for a table, so give output.column too.")
    if ("along" in output) != ("along" in (data or ())):
        raise ValueError(
            "along must stand in both output and data, or in neither, to pair their rows in order."
        )
    if table.get("log") and POSITIVE.accepts(sigma):
        raise ValueError(
            f"sigma is {sigma!r}, but with log the misfit is relative. Write it as a share, such "
            'as "2%", or name a column of the data.'
        )


def sigma_column(sigma: Any) -> str | int | None:
    """Return the column of the data that `sigma` names, if it names one."""
    if isinstance(sigma, Mapping):
        return sigma["column"]
    return sigma if isinstance(sigma, str) and not PERCENT.fullmatch(sigma) else None
