"""The choice of rows by what their other columns hold."""

import datetime
import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

from dfo_engine.external.keys import listed
from dfo_engine.external.numerals import NUMBER, to_float
from dfo_engine.external.tables.cells import Column, folded
from dfo_engine.external.tables.dates import MOMENT, read_dates

#: Values of a column that an error lists.
_LISTED = 12
#: Parts of a dotted key beyond these are a mistake.
_DEEPEST = 20
#: A number matches to this share, which allows for single precision.
_ROUNDING = 2e-7


def conditions(where: Mapping[Any, Any], prefix: str = "") -> dict[Column, list[Any]]:
    """Return the values that each column may have. TOML nests a key that has dots."""
    found: dict[Column, list[Any]] = {}
    for key, value in where.items():
        if isinstance(value, Mapping) and prefix.count(".") < _DEEPEST:
            found |= conditions(value, f"{prefix}{key}.")
        else:
            name = f"{prefix}{key}"
            found[int(name) if name.isdecimal() and int(name) > 0 else name] = listed(value)
    return found


def accepted(
    column: Column, values: Collection[Any], cells: Collection[str], dayfirst: bool | None
) -> set[str]:
    """Return the distinct `cells` that equal one of the `values`, or raise if a value has none.

    Text is matched as it is spelt, or else in any case, or else as the number or date it is.
    """
    found, meanings = set(), None
    for value in values:
        text = str(value).lower() if isinstance(value, bool) else str(value).strip()
        same = set()
        if isinstance(value, str | bool):
            same = {text} & {*cells} or {cell for cell in cells if folded(cell) == folded(text)}
        if not same:
            meanings = meanings or _meanings(cells, dayfirst)
            wanted = _meanings([text], dayfirst).get(text, math.nan)
            share = 0 if isinstance(value, int) or abs(wanted) % 1 == 0 else _ROUNDING
            same = {c for c, each in meanings.items() if math.isclose(each, wanted, rel_tol=share)}
        if not same:
            shown = text if isinstance(value, datetime.date) else value
            others = ", ".join(map(repr, list(cells)[:_LISTED])) + ", ..." * (len(cells) > _LISTED)
            raise ValueError(
                f"no row has {shown!r} in column {column!r}, as where asks. It holds "
                f"{others or 'nothing'}"
            )
        found |= same
    return found


def _meanings(cells: Collection[str], dayfirst: bool | None) -> dict[str, float]:
    """Return the number, or the seconds of the date, that each cell stands for if it does."""
    respelt = {cell: cell.replace(",", ".") for cell in cells}
    meanings = {cell: to_float(each) for cell, each in respelt.items() if NUMBER.fullmatch(each)}
    dates = [cell for cell in cells if cell not in meanings and MOMENT.fullmatch(cell)]
    with suppress(ValueError):  # then they match by their spelling alone
        meanings |= zip(dates, read_dates(dates, str, dayfirst).values.tolist(), strict=True)
    return meanings
