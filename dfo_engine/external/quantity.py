"""What a program writes or a person measured: where it stands in a file, and how it is read."""

import datetime
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dfo_engine._outcome import CONSTRAINT
from dfo_engine._types import Vector
from dfo_engine.external.axis import UNITS
from dfo_engine.external.inputs import inner_name
from dfo_engine.external.keys import BOOLEAN, INTEGER, NUMBER, PATH, TEXT, Kind, check_table, shown
from dfo_engine.external.output import compile_pattern, read_value, value_pattern
from dfo_engine.external.tables.cells import Column
from dfo_engine.external.tables.reader import Reader, Table
from dfo_engine.external.tables.where import conditions


def _is_count(value: Any) -> bool:
    return INTEGER.accepts(value) and 1 <= value < 2**31


def _one_or_list(kind: Any) -> Any:
    return lambda v: kind(v) or (isinstance(v, list | tuple) and bool(v) and all(map(kind, v)))


def _is_condition(where: Any) -> bool:
    if not isinstance(where, Mapping) or not (found := conditions(where)):
        return False
    plain = str | bool | datetime.date | datetime.time
    return all(
        str(column).strip()
        and values
        and all(isinstance(v, plain) or NUMBER.accepts(v) for v in values)
        for column, values in found.items()
    )


COLUMN = Kind(
    "a column's name in quotes, or its number from 1",
    lambda value: (isinstance(value, str) and value.strip() != "") or _is_count(value),
)
_PATTERN = Kind("a regular expression", lambda v: TEXT.accepts(v) or isinstance(v, re.Pattern))
#: The keys that say where the values of a table are.
TABLE_KEYS = {
    "file": PATH,
    "column": COLUMN,
    "where": Kind('a table of columns and values, such as { well = "B1" }', _is_condition),
    "after": _PATTERN,
    "sheet": TEXT,
    "widths": Kind("the characters in each column, such as [12, 12]", _one_or_list(_is_count)),
    "decimal": Kind('"." or ","', lambda value: isinstance(value, str) and value in (".", ",")),
    "dayfirst": BOOLEAN,
    "factor": Kind("a finite number other than 0", lambda v: NUMBER.accepts(v) and v != 0),
}
#: The keys that say where its positions are.
POSITION_KEYS = {
    "along": Kind(
        f"{COLUMN.description}, or a list that makes a date", _one_or_list(COLUMN.accepts)
    ),
    "origin": Kind(
        'a date such as "2024-03-31"',
        lambda value: TEXT.accepts(value) or isinstance(value, datetime.date | datetime.time),
    ),
    "unit": Kind(
        '"milliseconds", "seconds", "minutes", "hours", "days", "weeks" or "years"',
        lambda value: isinstance(value, str) and value.strip().lower() in UNITS,
    ),
}
OUTPUT_KEYS = {**TABLE_KEYS, "pattern": _PATTERN}


class Output:
    """One number, or one column of a table, that a program writes. Errors call it `side`."""

    def __init__(self, keys: Mapping[str, Any], side: str, default_file: str | None = None) -> None:
        if "column" not in keys and (extra := keys.keys() - {"file", "pattern", "factor"}):
            raise ValueError(f"{side}.{min(extra)} is for a table, so give {side}.column too.")
        #: Its file; None for standard output.
        self.file = inner_name(keys["file"], f"{side}.file") if "file" in keys else default_file
        self.factor = float(keys.get("factor", 1))
        self.reader = table_reader(keys, side) if "column" in keys else None
        self.pattern = None
        if self.reader is None and "pattern" in keys:
            self.pattern = value_pattern(keys["pattern"], f"{side}.pattern")
        self._how = [
            getattr(keys.get(k), "pattern", keys.get(k)) for k in ("column", "after", "pattern")
        ]

    def identity(self) -> str:
        """Return all on which its values depend, in the same words everywhere."""
        return ascii([self.file, self.factor, *self._how, *self.selection()])

    def selection(self) -> list[Any]:
        """Return the keys that choose rows and cut columns, if there are any."""
        reader = self.reader
        keys = [] if reader is None else [sorted(map(str, reader.where.items())), reader.widths]
        return keys if any(keys) else []

    def read(self, path: Path) -> Table:
        """Return its values and their positions, or raise a ValueError that says why not."""
        if self.reader is None:
            table = Table([np.array([read_value(path, self.pattern)])], np.array([0]))
        else:
            table = self.reader.read(path, is_output=True)
        return table._replace(columns=[table.columns[0] * self.factor])

    def values(self, path: Path) -> float | Vector:
        """Return the number, or the column. One entry of JSON, or one chosen row, is a number."""
        table = self.read(path)
        is_one = self.reader is None or table.word == "entry" or self.reader.where
        return table.columns[0].item() if is_one and len(table.lines) == 1 else table.columns[0]


def read_outputs(tables: Any, result_file: str | None) -> dict[str, Output]:
    """Check the argument ``outputs``."""
    if not isinstance(tables, Mapping) or not all(isinstance(t, Mapping) for t in tables.values()):
        raise TypeError(
            f"outputs is {shown(tables)}; it must have a dict for each name, such as "
            "{'stress': {'pattern': 'stress ='}}."
        )
    for name, keys in tables.items():
        if not isinstance(name, str) or not name.strip() or name.startswith(CONSTRAINT):
            raise ValueError(f"outputs has the name {name!r}; call it something else.")
        check_table(keys, OUTPUT_KEYS, required=[], prefix=f"outputs.{name}.")
        if not keys.keys() & {"pattern", "column", "file"}:
            raise ValueError(
                f"outputs.{name} does not say where it stands; give it a pattern or a column."
            )
    return {name: Output(keys, f"outputs.{name}", result_file) for name, keys in tables.items()}


def table_reader(keys: Mapping[str, Any], side: str) -> Reader:
    """Return what reads the columns that checked `keys` name; errors call them `side`."""

    def plain(column: Any) -> Any:
        if isinstance(column, list | tuple):
            return list(map(plain, column))
        return column if isinstance(column, str | None) else int(column)

    columns: list[Column] = [plain(keys[key]) for key in ("column", "sigma") if key in keys]
    after, pattern = (
        compile_pattern(keys[key], f"{side}.{key}") if key in keys else None
        for key in ("after", "pattern")
    )
    reader = Reader(
        columns,
        keys.get("decimal"),
        keys.get("sheet"),
        after,
        pattern,
        along=plain(keys.get("along")),
        dayfirst=keys.get("dayfirst"),
        where=conditions(keys.get("where", {})),
        widths=plain(keys.get("widths")),
    )
    for column in reader.wanted:
        if pattern and column not in (*pattern.groupindex, *range(1, pattern.groups + 1)):
            raise ValueError(
                f"{side}.pattern has no group {column!r}. With a pattern, each match is a row and "
                r"its groups, such as (\S+), are the columns."
            )
    return reader


def in_file(name: str, error: ValueError) -> str:
    """Return a reader's complaint as a sentence that starts with the file's name."""
    cause = str(error)
    mark = "," if cause.startswith(("line ", "entry ")) else ":"
    return f"{name}{mark} {cause}" + "." * (cause[-1] not in ".?")
