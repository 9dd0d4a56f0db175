"""The text of a table's file, whatever its encoding or format."""

import re
from collections.abc import Sequence
from pathlib import Path

from dfo_engine.external.encoding import detect_encoding
from dfo_engine.external.tables.cells import Column, mentions
from dfo_engine.external.tables.workbook import sheet_text
from dfo_engine.external.windows import plain_text

#: Reading takes up to twenty times a file's size in memory.
_MAX_BYTES = 1 << 29
#: They agree on digits and signs, so the choice matters only for finding a column's name.
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257"),
    *("cp932", "cp936", "cp949", "cp950", "cp850", "mac_roman"),
)
#: A quoted cell with a line break in it, as spreadsheets write one, and the rest of its row.
_BROKEN_CELL = re.compile(
    r'(?:^|(?<=[,;\t]))"(?![,;\t\n])(?:[^"\n]|"")*(?:\n(?:[^"\n]|"")*){1,9}"(?=[,;\t]|$)', re.M
)


def read_text(path: Path, columns: Sequence[Column], sheet: str | None) -> str:
    """Return the file as text, with one line for each of its lines or rows."""
    if (size := path.stat().st_size) > _MAX_BYTES:
        raise ValueError(
            f"it has {size >> 20} MB, and a table may have {_MAX_BYTES >> 20} MB. Write the "
            "columns to compare to a file of their own"
        )
    data = path.read_bytes()
    if data.startswith(b"PK\x03\x04"):
        return sheet_text(path, columns, sheet, _MAX_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an .xls or an encrypted workbook. Save it as plain .xlsx or CSV")
    if sheet is not None:
        raise ValueError(f"it is text, so it has no sheet {sheet!r}. Leave sheet out")
    names = [column for column in columns if isinstance(column, str)]
    return plain_text(_decode(data, names)).rstrip("\x1a\0")


def join_broken_cells(text: str) -> str:
    """Put each row on one line; empty lines take the place of the others, to keep the count."""
    if '"' not in text:
        return text
    lines = _BROKEN_CELL.sub(lambda cell: cell[0].replace("\n", "\r"), text).split("\n")
    return "\n".join(line.replace("\r", " ") + "\n" * line.count("\r") for line in lines)


def _decode(data: bytes, names: Sequence[str]) -> str:
    encoding = detect_encoding(data)
    try:
        return data.decode(encoding, "strict" if encoding == "utf-8" else "replace")
    except UnicodeDecodeError:
        pass
    if not "".join(names).isascii():
        for page in ("utf-8", *_CODE_PAGES):
            if mentions(text := data.decode(page, "replace"), names):
                return text
    return data.removeprefix(b"\xef\xbb\xbf").decode(_CODE_PAGES[0], "replace")
