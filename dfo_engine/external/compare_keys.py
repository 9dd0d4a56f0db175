"""The keys of a ``[[compare]]`` table, and the mistakes that can be seen in them alone."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from dfo_engine.external.keys import BOOLEAN, NUMBER, POSITIVE, TEXT, Kind, check_table
from dfo_engine.external.quantity import COLUMN, OUTPUT_KEYS, POSITION_KEYS, TABLE_KEYS
from dfo_engine.fit.sigma import ESTIMATE

_PERCENT = re.compile(r"\s*([-+]?[0-9.,]+(?:[eE][-+]?[0-9]+)?)\s*%\s*")


def percentage(value: Any) -> float | None:
    """Return the share that a text such as "2.5%" stands for; NaN if its number is mistyped."""
    if not (isinstance(value, str) and (match := _PERCENT.fullmatch(value))):
        return None
    try:
        return float(match[1]) / 100
    except ValueError:
        return math.nan


def _is_numbers(value: Any) -> bool:
    entries = value if isinstance(value, list | tuple | np.ndarray) else [value]
    return len(entries) > 0 and all(map(NUMBER.accepts, entries))


def _is_sigma(value: Any) -> bool:
    if isinstance(value, Mapping):
        return list(value) == ["column"] and COLUMN.accepts(value["column"])
    if (share := percentage(value)) is not None:
        return POSITIVE.accepts(share)
    return POSITIVE.accepts(value) or TEXT.accepts(value)


_DATA_KEYS = {
    **TABLE_KEYS,
    **POSITION_KEYS,
    "missing": Kind("a number or a list of numbers", _is_numbers),
}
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
    "sigma": Kind(
        'a positive number, a share such as "2.5%", a column of the data, or "estimate"', _is_sigma
    ),
    "log": BOOLEAN,
    "name": TEXT,
}


def check_comparison(table: Mapping[str, Any]) -> None:
    """Raise a ValueError unless the table says what to compare with what."""
    check_table(table, KEYS, required=["output"])
    output, data, sigma = table["output"], table.get("data"), table.get("sigma")
    check_table(output, OUTPUT_KEYS | POSITION_KEYS, required=[], prefix="output.")
    if (data is None) == ("target" not in table):
        raise ValueError("give either data, for a column of a file, or target, for a number.")
    if data is not None:
        check_table(data, _DATA_KEYS, required=["file", "column"], prefix="data.")
    elif sigma_column(sigma) is not None:
        raise ValueError(f"sigma is {sigma!r}, a column, but there is no data file. Give a number.")
    if "column" not in output and (data is not None or np.size(table["target"]) > 1):
        raise ValueError(f"output.column is missing; it must be {COLUMN.description}.")
    for side, keys in {"output": output, "data": data or {}}.items():
        if "along" not in keys and (extra := keys.keys() & POSITION_KEYS):
            raise ValueError(f"{side}.{min(extra)} is for positions, so give {side}.along too.")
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
    is_name = isinstance(sigma, str) and sigma != ESTIMATE and percentage(sigma) is None
    return sigma if is_name else None
