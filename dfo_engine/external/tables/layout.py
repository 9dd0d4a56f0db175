"""Where a table starts, what separates its cells, and which of them are wanted."""

import difflib
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from dfo_engine.external.numerals import quote
from dfo_engine.external.tables.cells import COMMENT, Column, Lines, folded, split

#: Lines that may stand between a header and its first row: units, rules and comments.
_HEADER_REACH = 50
#: Rows below a header that vote on the delimiter.
_VOTERS = 200

_UNIT = re.compile(r"\s*(?:\(.*\)|\[.*\]|\s/.*)$")
_NAME_WITH_UNIT = re.compile(r'"[^"]*"|\S+(?:\s[(\[][^)\]]*[)\]])?')
_COLUMNS_LABEL = re.compile(r"^\s*(?:columns?|fields|variables)\s*[:=]", re.IGNORECASE)


class Layout(NamedTuple):
    """How to read the rows of a table."""

    delimiter: str
    #: For each wanted column, the cells that answer to it, from 0.
    positions: list[list[int]]
    #: The index of the line with the columns' names, and those, if a name was asked for.
    header: int | None = None
    names: Sequence[str] = ()

    @property
    def start(self) -> int:
        """The index of the first line that may be a row."""
        return 0 if self.header is None else self.header + 1

    @property
    def width(self) -> int | None:
        """How many columns the header names."""
        return len(self.names) or None


def find_layout(
    lines: Lines, columns: Sequence[Column], numeric: int, decimal: str | None
) -> Layout:
    """Return the layout of the first table that has `columns`, or raise a ValueError.

    The first `numeric` of them hold numbers.
    """
    if any(isinstance(column, str) for column in columns):
        return _by_name(lines, columns)
    wanted = [int(column) - 1 for column in columns]
    own = {shape: lines.own_kinds(shape) for shape in set(lines.shapes)}
    fitting = {
        s for s, kinds in own.items() if all(kinds[j : j + 1] == "n" for j in wanted[:numeric])
    }
    fitting = {shape for shape in fitting if "w" not in own[shape]} or fitting
    if not fitting:  # the rows will be found wanting, with a better message than here
        fitting = {shape for shape, kinds in own.items() if "n" in kinds}
    fitting |= {s for s, kinds in own.items() if "\t" in s and "n" in kinds and "w" not in kinds}
    rows = [index for index, shape in enumerate(lines.shapes) if shape in fitting]
    delimiter = lines.delimiter_of(lines.shapes[index] for index in rows)
    if delimiter == "," and not any("." in shape or '"' in shape for shape in fitting):
        if decimal == ",":
            delimiter = ";"
        elif decimal is None:
            _refuse_doubtful_commas(lines, rows[0], max(wanted))
    return Layout(delimiter, [[j] for j in wanted])


def _refuse_doubtful_commas(lines: Lines, first: int, last_wanted: int) -> None:
    """Raise if what looks like whole numbers between commas may be decimals."""
    width = len(lines.kinds(lines.shapes[first], ","))
    above = next((i for i in reversed(range(first)) if lines.kinds(lines.shapes[i], ",")), None)
    is_header = above is not None and ", " not in lines.text[above]  # and not a sentence
    names = len(lines.kinds(lines.shapes[above or 0], ",")) if is_header else 0
    is_doubtful = 1 < names < width or (names < width == 2 and last_wanted == 0)
    if is_doubtful and ", " not in lines.text[first]:
        raise ValueError(
            f"line {lines.number(first)}: the commas in {quote(lines.text[first])} may mark "
            'decimals or separate columns. Say which, with decimal = "," or decimal = "."'
        )


def _by_name(lines: Lines, columns: Sequence[Column]) -> Layout:
    names = [folded(column) for column in columns if isinstance(column, str)]
    wordy = {s for s in set(lines.shapes) if "w" in lines.own_kinds(s) or COMMENT.match(s)}
    candidates = [
        index
        for index, shape in enumerate(lines.shapes)
        if shape in wordy and all(name in folded(lines.text[index]) for name in names)
    ]
    best: tuple[tuple[bool, bool], Layout] | None = None
    reach = len(lines.text)
    for index in candidates:
        if index >= reach:
            break
        rows = _rows_below(lines, index)
        for layout, fits in _readings(lines, index, rows, columns):
            # A title or a comment may mention the names too: the nearest true header counts.
            rank = (fits, not COMMENT.match(lines.text[index]))
            if best is None or rank > best[0] or (rank == best[0] and index != best[1].header):
                best = rank, layout
            if fits:
                reach = rows[0]
    if best is None:
        raise ValueError(_no_such_column(lines, columns, wordy))
    return best[1]


def _rows_below(lines: Lines, header: int) -> list[int]:
    rows: list[int] = []
    for index in range(header + 1, min(header + _HEADER_REACH + _VOTERS, len(lines.text))):
        kinds = lines.own_kinds(lines.shapes[index])
        if "n" in kinds:
            rows.append(index)
        elif (kinds and rows) or (not rows and index > header + _HEADER_REACH):
            break
    return rows


def _readings(
    lines: Lines, header: int, rows: list[int], columns: Sequence[Column]
) -> Iterator[tuple[Layout, bool]]:
    """Yield each way in which a line names all `columns`, and whether the `rows` below fit it."""
    shapes = [lines.shapes[index] for index in rows]
    voted = lines.delimiter_of(shapes)
    for delimiter, cells in _header_cells(lines.text[header], voted):
        longest = max((lines.width(shape, delimiter) for shape in shapes), default=0)
        if cells[:1] == [""] and longest < len(cells):  # a tab after a comment's mark is no column
            cells = cells[1:]
        positions = [_positions(cells, column) for column in columns]
        if all(positions):
            widths = {len(lines.kinds(shape, delimiter)) for shape in shapes}
            is_split_alike = delimiter != " " and delimiter in lines.text[header]
            fits = bool(rows) and (is_split_alike or len(cells) in widths)
            yield Layout(delimiter, positions, header, cells), fits


def _header_cells(line: str, delimiter: str) -> Iterator[tuple[str, list[str]]]:
    """Yield the ways to split a header above rows with this delimiter, each with the rows' own."""
    if comment := COMMENT.match(line):
        if delimiter != " " and line[comment.end() - 1] == "%":  # as in "% strain,stress"
            yield delimiter, _trimmed(split(line, delimiter))
        line = '"' * ('"' in comment[0]) + _COLUMNS_LABEL.sub("", line[comment.end() :])
    if delimiter != " " and delimiter in line:
        yield delimiter, _trimmed(split(line, delimiter))
    elif delimiter == ",":  # one name above decimal commas
        yield ";", _trimmed(split(line, ";"))
    if delimiter in " \t":
        for cells in (
            line.split(),
            re.split(r"\s{2,}|\t", line.strip()),
            _NAME_WITH_UNIT.findall(line),
        ):
            yield delimiter, _trimmed(cells)
        for other in ";,":  # or rows with nothing in their other cells
            if other in line:
                yield other, _trimmed(split(line, other))
        yield delimiter, _trimmed([line])


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _positions(cells: list[str], column: Column) -> list[int]:
    """Find a column as it is spelt, or else in any case, or else with a unit after it."""
    if not isinstance(column, str):
        return [column - 1]
    name = folded(column)
    return (
        [j for j, cell in enumerate(cells) if cell == column]
        or [j for j, cell in enumerate(cells) if folded(cell) == name]
        or [j for j, cell in enumerate(cells) if folded(_UNIT.sub("", cell)) == name]
    )


def _no_such_column(lines: Lines, columns: Sequence[Column], wordy: set[str]) -> str:
    """Describe the line that comes nearest to being the header."""
    names = [column for column in columns if isinstance(column, str)]
    found: list[tuple[tuple[int, ...], int, str, list[str], str]] = []
    for index, shape in enumerate(lines.shapes):
        if len(found) > _VOTERS:
            break
        if shape in wordy and "n" not in lines.own_kinds(shape):
            rows = _rows_below(lines, index)
            voted = lines.delimiter_of(lines.shapes[row] for row in rows)
            for delimiter, cells in _header_cells(lines.text[index], voted) if rows else ():
                absent = [name for name in names if not _positions(cells, name)]
                if absent and len(cells) >= len(lines.kinds(lines.shapes[rows[0]], delimiter)):
                    spelt = {folded(cell): cell for cell in cells}
                    near = difflib.get_close_matches(folded(absent[0]), spelt, n=1)
                    hint = f" Did you mean {spelt[near[0]]!r}?" if near else ""
                    rank = (len(absent), not near, rows[0] - index, len(cells))
                    found.append((rank, index, absent[0], cells, hint))
    if not found:
        return (
            f"no line names the column{'s' * (len(names) > 1)} {' and '.join(map(repr, names))} "
            "above rows of numbers. Without a header, give a column by its number, from 1"
        )
    _, index, name, cells, hint = min(found)
    listed = ", ".join(map(repr, cells[:20])) + ", ..." * (len(cells) > 20)
    return f"line {lines.number(index)}: there is no column {name!r} among {listed}.{hint}"
