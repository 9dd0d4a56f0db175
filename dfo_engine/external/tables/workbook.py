"""The one sheet of a workbook that is needed, as text with tabs between its cells."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from dfo_engine._extras import require
from dfo_engine.external.tables.cells import folded, mentions
from dfo_engine.external.windows import plain_text

#: Filled rows at the top of each sheet in which the columns' names are looked for.
_HEAD_ROWS = 1000
#: Columns that keep their numbers. Empty ones beyond them are dropped, or a far cell pads all rows.
_NUMBERED_COLUMNS = 26
#: All blanks but those that may stand between thousands.
_BLANKS = re.compile(r"[^\S\u00a0\u2009\u202f]+")


class _Refusal(ValueError):
    """What is wrong with a workbook that can be read."""


def sheet_text(path: Path, columns: Sequence[str | int], wanted: str | None, limit: int) -> str:
    """Return the sheet that is `wanted` or has the columns, unless it exceeds `limit` bytes."""
    openpyxl = require("openpyxl", "xlsx")
    try:
        with warnings.catch_warnings(), path.open("rb") as file:
            warnings.simplefilter("ignore")  # of styles and extensions that it does not read
            for part in zipfile.ZipFile(file).infolist():
                if "worksheets/" not in part.filename and part.filename.endswith(".xml"):
                    _require_within(part.file_size, limit)  # such parts are loaded whole
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            names = [column for column in columns if isinstance(column, str)]
            numbers = [column for column in columns if isinstance(column, int)]
            sheet = _chosen(book.worksheets, names, wanted)
            return _text(sheet, max([_NUMBERED_COLUMNS, *numbers]), limit)
    except (_Refusal, MemoryError):
        raise
    except Exception as error:  # the library lets those of zipfile and of XML parsers through
        raise ValueError(f"it is no .xlsx workbook ({error}). Save it as .xlsx or CSV") from None


def _chosen(sheets: Sequence[Any], names: Sequence[str], wanted: str | None) -> Any:
    def has_columns(sheet: Any) -> bool:
        head = [" ".join(cells.values()) for _, cells in islice(_filled_rows(sheet), _HEAD_ROWS)]
        return bool(head) and mentions(" ".join(head), names)

    if wanted is not None:
        found = [sheet for sheet in sheets if folded(sheet.title) == folded(wanted)]
    else:
        found = [sheet for sheet in sheets if len(sheets) == 1 or has_columns(sheet)]
    if len(found) != 1:
        raise _Refusal(f"its sheets are {[s.title for s in sheets]}. Name one of them with sheet")
    return found[0]


def _filled_rows(sheet: Any) -> Iterator[tuple[int, dict[int, str]]]:
    """Yield the index of each row that has values, and those by the index of their column."""
    sheet.reset_dimensions()  # some programs record a wrong size
    for index, row in enumerate(sheet.iter_rows(values_only=True)):
        if row and (cells := {j: _cell_text(v) for j, v in enumerate(row) if v is not None}):
            yield index, cells


def _text(sheet: Any, numbered: int, limit: int) -> str:
    rows, size = {}, 0
    for index, cells in _filled_rows(sheet):
        rows[index] = cells
        _require_within(size := size + sum(map(len, cells.values())), limit)
    used = {j for cells in rows.values() for j in cells}
    near = max((j for j in used if j < numbered), default=0)
    columns = sorted({*range(numbered if max(used, default=0) > near else near), *used})
    _require_within(size + len(rows) * len(columns), limit)
    lines = [""] * (max(rows, default=0) + 1)
    for index in list(rows):
        cells = rows.pop(index)
        lines[index] = "".join(cells.get(j, "") + "\t" for j in columns)
    return plain_text("\n".join(lines))


def _require_within(size: int, limit: int) -> None:
    if size > limit:
        raise _Refusal(
            f"it unpacks to more than the {limit >> 20} MB that a table may have. Write the "
            "columns to compare to a file of their own"
        )


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.17e}"  # so that no point can be taken for a mark of thousands
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat().removesuffix("T00:00:00")  # a date is stored as its midnight
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return _BLANKS.sub(" ", str(value).replace('"', "'")).strip()
