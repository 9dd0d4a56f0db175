"""Columns of numbers from a file."""

import re
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dfo_engine._types import Vector
from dfo_engine.external.tables.cells import Lines, split
from dfo_engine.external.tables.layout import Column, find_layout
from dfo_engine.external.tables.rows import Rows
from dfo_engine.external.tables.source import join_broken_cells, read_text
from dfo_engine.external.tables.values import to_numbers


class Table(NamedTuple):
    """The columns that were asked for, with NaN for a missing value, and each row's line."""

    columns: list[Vector]
    lines: NDArray[np.int_]


@dataclass(frozen=True)
class Reader:
    """What to read from a file. Its methods raise a ValueError that gives the line and cause."""

    #: Each by name, or by number from 1.
    columns: Sequence[Column]
    decimal: str | None = None
    sheet: str | None = None
    #: The table is the first below the last match of this.
    after: re.Pattern[str] | None = None
    #: In place of a table: each match is a row, and its groups are the columns.
    pattern: re.Pattern[str] | None = None

    def read(self, path: Path, *, is_output: bool) -> Table:
        """Read a program's output, or else a file of data."""
        try:
            names = [column for column in self.columns if isinstance(column, str)]
            text, first = self._chosen_part(read_text(path, names, self.sheet))
            if not text or text.isspace():
                raise ValueError("it is empty")
            if self.pattern is not None:
                return self._from_matches(self.pattern, text, first)
            lines = Lines(text if is_output else join_broken_cells(text), first)
            del text
            return self._from_lines(lines, is_output)
        except MemoryError:
            pass  # leaving the handler frees what was read
        raise ValueError(
            "it does not fit in memory. Write the columns to compare to a file of their own"
        )

    def _chosen_part(self, text: str) -> tuple[str, int]:
        """Return the text to search, and the number of its first line."""
        if self.after is None:
            return text, 1
        last = deque(self.after.finditer(text), maxlen=1)
        if not last:
            raise ValueError(f"nothing matches after, '{self.after.pattern}'")
        start = text.rfind("\n", 0, max(last[0].end() - 1, 0)) + 1
        # The line itself is no row, but it may be the header.
        return "#" + text[start:], text.count("\n", 0, start) + 1

    def _from_lines(self, lines: Lines, is_output: bool) -> Table:
        layout = find_layout(lines, self.columns, self.decimal)
        search = Rows(lines, layout, first_only=self.after is not None)
        rows = search.of_output() if is_output else search.of_data()
        numbers = lines.number(0) + np.array(rows)

        def split_rows() -> Iterator[list[str]]:
            return (split(lines.text[index], layout.delimiter) for index in rows)

        def neighbours() -> Iterator[str]:
            return (cell.strip() for cells in split_rows() for cell in cells)

        picked: dict[int, list[str]] = {j: [] for each in layout.positions for j in each}
        for cells in split_rows():
            for j, column in picked.items():
                column.append(cells[j].strip() if j < len(cells) else "")
        columns = []
        for name, (j, *twins) in zip(self.columns, layout.positions, strict=True):
            if other := next((k for k in twins if picked[k] != picked[j]), None):
                raise ValueError(
                    f"line {lines.number(layout.header or 0)}: columns {j + 1} and {other + 1} "
                    f"both answer to {name!r}. Give the column by its number"
                )
            columns.append(to_numbers(picked[j], numbers.item, self.decimal, neighbours))
        return Table(columns, numbers)

    def _from_matches(self, pattern: re.Pattern[str], text: str, line: int) -> Table:
        picked: list[list[str]] = [[] for _ in self.columns]
        lines, position = [], 0
        for match in pattern.finditer(text):
            line += text.count("\n", position, match.start())
            position = match.start()
            lines.append(line)
            for group, column in zip(self.columns, picked, strict=True):
                column.append(_whole_cell(match, group))
        if not lines:
            raise ValueError(f"nothing matches the pattern '{pattern.pattern}'")
        columns = [to_numbers(cells, lines.__getitem__, self.decimal, tuple) for cells in picked]
        return Table(columns, np.array(lines))


_REST_OF_NUMBER = re.compile(r"[0-9.]*(?:[eEdD][-+]?[0-9]+)?")


def _whole_cell(match: re.Match[str], group: Column) -> str:
    """Return a group's text, with the sign and exponent that a careless pattern leaves out."""
    start, end = match.span(group)
    text = match.string
    if start == end:
        return ""
    while start and text[start - 1] in "0123456789.":
        start -= 1
    start -= text[start - 1 : start] == "-"
    rest = _REST_OF_NUMBER.match(text, end)
    return text[start : rest.end() if rest and rest[0] != "." else end].strip()
