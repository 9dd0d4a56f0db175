"""Columns of numbers from a file, with the position of each row."""

import re
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dfo_engine._types import Vector
from dfo_engine._warn import warn
from dfo_engine.external.tables import json_paths
from dfo_engine.external.tables.cells import Cells, Column, Lines, folded, is_missing
from dfo_engine.external.tables.dates import DAY, MOMENT, Positions, read_dates
from dfo_engine.external.tables.fixed_width import cut_at_widths, split_at_signs
from dfo_engine.external.tables.source import join_broken_cells, read_text
from dfo_engine.external.tables.text import matched_cells, table_cells
from dfo_engine.external.tables.values import to_numbers
from dfo_engine.external.tables.where import accepted

_JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
_CLOCK = re.compile(r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?", re.IGNORECASE)
_BETWEEN_BLANKS = re.compile(rf"(?<!\S)(?:{MOMENT.pattern})(?!\S)", re.IGNORECASE)


class Table(NamedTuple):
    """The columns that were asked for, with NaN for a missing value, and each row's line."""

    columns: list[Vector]
    lines: NDArray[np.int_]
    positions: Positions | None = None
    #: Gives the cells of the columns that were not asked for, by name.
    others: Callable[[], dict[str, list[str]]] = dict
    #: What `lines` counts.
    word: str = "line"

    def place(self, row: int) -> str:
        """Say where a row stands in the file."""
        return f"{self.word} {self.lines[row]}"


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
    #: The column of the positions, or a list of those that make up a date.
    along: Column | list[Column] | None = None
    dayfirst: bool | None = None
    #: The values that a row must have in these columns.
    where: Mapping[Column, Sequence[Any]] = field(default_factory=dict)
    widths: int | Sequence[int] | None = None

    @property
    def wanted(self) -> list[Column]:
        """The columns of the values, of the positions and of the conditions, in that order."""
        return [*self.columns, *self._along, *self.where]

    @property
    def _along(self) -> list[Column]:
        along = self.along
        return [] if along is None else along if isinstance(along, list) else [along]

    def read(self, path: Path, *, is_output: bool) -> Table:
        """Read a program's output, or else a file of data."""
        try:
            text, first = self._chosen_part(read_text(path, self.wanted, self.sheet))
            if not text or text.isspace():
                raise ValueError("it is empty")
            if self.pattern is not None:
                return self._table(matched_cells(self.pattern, text, first, self.wanted), is_output)
            if path.suffix.lower() in _JSON_SUFFIXES and self.after is None:
                with suppress(ValueError):  # a table may have any name
                    if not text.lstrip().startswith(("{", "[")):
                        return self._from_text(text, first, is_output)
                return self._from_json(json_paths.parse(text, first), is_output)
            return self._from_text(text, first, is_output)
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

    def _from_json(self, document: Any, is_output: bool) -> Table:
        return self._table(json_paths.json_cells(document, self.wanted), is_output)

    def _from_text(self, text: str, first: int, is_output: bool) -> Table:
        """Read the text as JSON if all of it is, or else as a table, or else as JSON in a log."""
        document = None
        with suppress(ValueError):
            document = json_paths.parse(text, first) if re.match(r"\s*[{\[]", text) else None
        if document is not None:
            return self._from_json(document, is_output)
        try:
            return self._from_lines(text, first, is_output)
        except ValueError:
            with suppress(ValueError):
                document = json_paths.parse(text, first, in_log=True)
            if not isinstance(document, dict | list) or isinstance(self.columns[0], int):
                raise
        return self._from_json(document, is_output)

    def _from_lines(self, text: str, first: int, is_output: bool) -> Table:
        """Read a table whose positions are numbers, or else one whose positions are dates."""
        text = text if is_output else join_broken_cells(text)
        if self.widths is None:
            text = split_at_signs(text)
        else:
            text = cut_at_widths(text, self.widths, first)
        counts = (len(self.columns), len(self._along))
        errors = []
        for lines in self._readings(text, first):
            try:
                cells = table_cells(
                    lines,
                    self.wanted,
                    counts,
                    self.decimal,
                    lambda columns: self._chosen(columns, is_output),
                    is_output=is_output,
                    first_only=self.after is not None,
                )
                return self._converted(cells)
            except ValueError as error:
                errors.append(str(error))
        if len(errors) > 1 and lines.share_of_dates() >= 0.5:
            errors = errors[1:]
        # A reading that went wrong in the number of cells has the least to say.
        raise ValueError(min(errors, key=lambda error: "columns are in doubt" in error))

    def _readings(self, text: str, first: int) -> Iterator[Lines]:
        yield (lines := Lines(text, first))
        if self._along and lines.share_of_dates():
            yield Lines(text, first, has_dates=True)
            # Under one name in a table of blanks, a date and its time are one cell.
            if isinstance(self.along, str) and '"' not in text and " " in text:
                yield Lines(_BETWEEN_BLANKS.sub(r'"\g<0>"', text), first, has_dates=True)

    def _chosen(self, columns: Sequence[Sequence[str]], is_output: bool) -> list[bool]:
        """Tell which rows meet the conditions, given the cells of their columns."""
        chosen = [True] * len(columns[0])
        for (column, values), cells in zip(self.where.items(), columns, strict=True):
            distinct = dict.fromkeys(cells)
            good = accepted(column, values, distinct, self.dayfirst)
            alike = {"", *map(folded, good)}
            odd = [cell for cell in distinct if cell not in good and folded(cell) in alike]
            if odd and not is_output:
                warn(
                    f"where takes the rows that have {min(good)!r} in column {column!r}, and not "
                    f"those that have {odd[0]!r}. If they belong to the same series, correct them."
                )
            chosen = [was and cell in good for was, cell in zip(chosen, cells, strict=True)]
        if not any(chosen):
            raise ValueError("no row meets all the conditions of where")
        return chosen

    def _table(self, cells: Cells, is_output: bool) -> Table:
        if self.where:
            cells = cells.only(self._chosen(cells.columns[-len(self.where) :], is_output))
        return self._converted(cells)

    def _converted(self, cells: Cells) -> Table:
        table, count = Table([], cells.lines, None, cells.others, cells.word), len(self.columns)

        def numbers(column: Sequence[str]) -> Vector:
            def neighbours() -> Iterator[str]:
                return chain(*cells.columns, *cells.others().values())

            return to_numbers(column, table.place, self.decimal, neighbours)

        table = table._replace(columns=list(map(numbers, cells.columns[:count])))
        if not (parts := cells.columns[count : count + len(self._along)]):
            return table
        sample = next((cell for cell in parts[0] if not is_missing(cell)), "")
        if len(parts) == 1 and not MOMENT.fullmatch(" ".join(sample.split())):
            return table._replace(positions=Positions(numbers(parts[0])))
        rows = zip(*parts, strict=True)
        joined = ["" if any(map(is_missing, row)) else _joined(row) for row in rows]
        positions = read_dates(joined, table.place, self.dayfirst)
        if positions.kind == "times of day":
            _refuse_midnight(positions.values, table)
        if not isinstance(self.along, list) and not any(":" in cell for cell in joined):
            self._refuse_time_apart(cells)
        return table._replace(positions=positions)

    def _refuse_time_apart(self, cells: Cells) -> None:
        """Raise if the times of day that belong to the dates may stand in another column."""
        for name, column in cells.others().items():
            if any(column) and all(_CLOCK.fullmatch(c) for c in compress(column, column)):
                other = name if name.isdecimal() else f'"{name}"'
                along = self.along if isinstance(self.along, int) else f'"{self.along}"'
                raise ValueError(
                    f"column {along} holds dates, and column {other} times of day. Write along = "
                    f"[{along}, {other}] to join them, or along = [{along}] for the dates alone"
                )


def _joined(parts: Sequence[str]) -> str:
    """Join the columns of a date. Whole numbers after the third are its hour, minute and second."""
    if len(parts) > 3 and all(map(str.isdecimal, parts)):
        return f"{' '.join(parts[:3])} {':'.join([*parts[3:], '0'][:3])}"
    return " ".join(parts)


def _refuse_midnight(seconds: Vector, table: Table) -> None:
    """Raise if times without a date rise, fall by half a day to before the first, and rise on."""
    steps = np.diff(seconds)
    if len(falls := np.flatnonzero(steps < 0)) == 1:
        row = int(falls[0]) + 1
        if steps[row - 1] < -DAY / 2 and seconds[row] < seconds[0] < DAY and len(seconds) > 2:
            raise ValueError(
                f"{table.place(row)}: the times seem to pass midnight. Give them their dates, or "
                "count on, as in 25:30"
            )
