"""The numbers in a column's cells, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

import numpy as np

from dfo_engine._types import Vector
from dfo_engine.external.numerals import NUMBER, quote, to_float
from dfo_engine.external.tables.cells import is_missing

_GAPS = "'\u2019\u00a0\u2009\u202f"
#: 1,234 and 1.234 are each a thousand in one country and a little over one in another.
_EITHER = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_DECIMAL_COMMA = re.compile(rf"[-+]?[0-9.{_GAPS}]*,[0-9]+(?:[eEdD][-+]?[0-9]+)?")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}(?:[{other}{_GAPS}][0-9]{{3}})+(?:[{mark}][0-9]*)?")
    for mark, other in (".,", ",.")
}


def to_numbers(
    cells: Sequence[str],
    place: Callable[[int], str],
    decimal: str | None,
    neighbours: Callable[[], Iterable[str]],
) -> Vector:
    """Convert cells, with NaN for missing values. `neighbours` gives all cells of the table."""
    joined = "".join(cells)
    if decimal is None:
        decimal = _decimal_mark(cells, joined, place, neighbours)
    if "_" not in joined and ("," if decimal == "." else ".") not in joined:
        respelt = "\n".join(cells).replace(",", ".").replace("D", "e").replace("d", "e")
        with suppress(ValueError):  # all at once, unless a cell is missing or spelt oddly
            return np.array(respelt.split("\n"), dtype=np.float64).reshape(len(cells))
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        value = _to_number(cell, decimal)
        if value is None:
            raise ValueError(
                f"{place(row)}: {quote(cell)} is not a number with a decimal "
                f"{'point' if decimal == '.' else 'comma'}, as the others in its column are"
            )
        values[row] = value
    return values


def _to_number(cell: str, decimal: str) -> float | None:
    if is_missing(cell):
        return math.nan
    other = "," if decimal == "." else "."
    if _GROUPED[decimal].fullmatch(cell):
        cell = re.sub(f"[{other}{_GAPS}]", "", cell)
    if other in cell or not NUMBER.fullmatch(cell := cell.replace(",", ".")):
        return None
    return to_float(cell)


def _decimal_mark(
    cells: Sequence[str],
    joined: str,
    place: Callable[[int], str],
    neighbours: Callable[[], Iterable[str]],
) -> str:
    if "," not in joined and "." not in joined:
        return "."
    marked = [(row, cell) for row, cell in enumerate(cells) if "," in cell] if "," in joined else []
    pointed = (
        (row, cell) for row, cell in enumerate(cells) if "." in cell and not is_missing(cell)
    )
    if not marked:
        doubtful = None
        for row, cell in pointed:
            if not _EITHER.fullmatch(cell):
                return "."
            doubtful = doubtful or (row, cell)
        if doubtful is None or not any(map(_proves_comma, neighbours())):
            return "."
    elif both := next((cell for _, cell in marked if "." in cell), None):
        return "," if both.rfind(",") > both.rfind(".") else "."
    elif point := next(pointed, None):
        (row, cell), (other_row, other) = marked[0], point
        raise ValueError(
            f"{place(row)}: {quote(cell)} has a comma, and {quote(other)} in "
            f'{place(other_row)} a point. Correct one, or give decimal = "." or ","'
        )
    elif any(_proves_comma(cell) for _, cell in marked) or any(map(_proves_comma, neighbours())):
        return ","
    else:
        doubtful = marked[0]
    raise ValueError(
        f"{place(doubtful[0])}: the mark in {quote(doubtful[1])} may stand before decimals "
        'or between thousands. Name the decimal mark, with decimal = "," or decimal = "."'
    )


def _proves_comma(cell: str) -> bool:
    return bool(_DECIMAL_COMMA.fullmatch(cell)) and not _EITHER.fullmatch(cell)
