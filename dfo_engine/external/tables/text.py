"""The cells of a table in text, and of the matches of a pattern."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from dfo_engine.external.tables.cells import Cells, Column, Lines, split
from dfo_engine.external.tables.layout import Layout, find_layout
from dfo_engine.external.tables.rows import Rows

_REST_OF_NUMBER = re.compile(r"[0-9.]*(?:[eEdD][-+]?[0-9]+)?")


def table_cells(
    lines: Lines,
    columns: Sequence[Column],
    counts: tuple[int, int],
    decimal: str | None,
    choose: Callable[[list[list[str]]], list[bool]],
    *,
    is_output: bool,
    first_only: bool,
) -> Cells:
    """Return the wanted cells of the rows that `choose` picks.

    `counts` says how many of the `columns` hold values, and how many positions. The rest are
    labels, which `choose` is given.
    """
    numeric = sum(counts)
    layout = find_layout(lines, columns, numeric, decimal)
    places = [each[0] for each in layout.positions]
    kinds = _row_kinds(lines, layout, places[counts[0] : numeric], places[numeric:])

    def picked(rows: Sequence[int], places: Sequence[int]) -> list[list[str]]:
        found: list[list[str]] = [[] for _ in places]
        for index in rows:
            cells = split(lines.text[index], layout.delimiter)
            for j, column in zip(places, found, strict=True):
                column.append(cells[j].strip() if j < len(cells) else "")
        return found

    def width(index: int) -> int:
        return lines.width(lines.shapes[index], layout.delimiter)

    unwanted: set[int] = set()
    candidates = [
        k for k in range(layout.start, len(kinds)) if places[numeric:] and "n" in kinds[k]
    ]
    if candidates:
        chosen = choose(picked(candidates, places[numeric:]))
        unwanted = {k for k, is_chosen in zip(candidates, chosen, strict=True) if not is_chosen}
        usual = Counter(map(width, candidates)).most_common(1)[0][0]
        for index in unwanted:
            if width(index) == usual:  # any other may be a wanted row whose cells have slipped
                kinds[index] = ""
    search = Rows(lines, kinds, layout, places[:numeric], first_only)
    rows = search.of_output() if is_output else search.of_data()
    if candidates:
        rows = [index for index in rows if index not in unwanted and "n" in kinds[index]]
    found = picked(rows, places)
    for name, (j, *twins), cells in zip(columns, layout.positions, found, strict=True):
        if other := next((k for k in twins if picked(rows, [k]) != [cells]), None):
            raise ValueError(
                f"line {lines.number(layout.header or 0)}: columns {j + 1} and {other + 1} "
                f"both answer to {name!r}. Give the column by its number"
            )

    @cache
    def others() -> dict[str, list[str]]:
        rest = [j for j in range(max(map(width, rows), default=0)) if j not in places]
        names = layout.names or lines.names_above(rows[0], layout.delimiter)
        keys = [(j < len(names) and names[j]) or str(j + 1) for j in rest]
        return dict(zip(keys, picked(rows, rest) if rest else [], strict=True))

    return Cells(found, lines.number(0) + np.array(rows, dtype=int), others)


def _row_kinds(
    lines: Lines, layout: Layout, along: Sequence[int], labels: Sequence[int]
) -> list[str]:
    """Return the kinds of each line. Dates are numbers only as positions, and labels may be any."""

    def kinds_of(shape: str) -> str:
        kinds = list(lines.kinds(shape, layout.delimiter))
        for j, cell in enumerate(split(shape, layout.delimiter)[: len(kinds)]):
            if j in labels:
                kinds[j] = "l"
            elif lines.has_dates and j not in along and lines.is_date(cell):
                kinds[j] = "w"
        return "".join(kinds).replace("l", "m" if "n" in kinds else "w")

    kinds = {shape: kinds_of(shape) for shape in set(lines.shapes)}
    return [kinds[shape] for shape in lines.shapes]


def matched_cells(
    pattern: re.Pattern[str], text: str, line: int, groups: Sequence[Column]
) -> Cells:
    """Return a row for each match of a pattern, whose groups are the columns."""
    names = {number: name for name, number in pattern.groupindex.items()}
    used = {pattern.groupindex[each] if isinstance(each, str) else each for each in groups}
    picked: dict[int, list[str]] = {group: [] for group in range(1, pattern.groups + 1)}
    lines, position = [], 0
    for match in pattern.finditer(text):
        line += text.count("\n", position, match.start())
        position = match.start()
        lines.append(line)
        for group, column in picked.items():
            column.append(_whole_cell(match, group))
    if not lines:
        raise ValueError(f"nothing matches the pattern '{pattern.pattern}'")
    columns = [picked[pattern.groupindex[g] if isinstance(g, str) else g] for g in groups]
    others = {names.get(g, str(g)): cells for g, cells in picked.items() if g not in used}
    return Cells(columns, np.array(lines), lambda: others)


def _whole_cell(match: re.Match[str], group: int) -> str:
    """Return a group's text, with the sign and exponent that a careless pattern leaves out."""
    start, end = match.span(group)
    text = match.string
    if start == end or re.search(r"[^-+.,\deEdD\s]", text[start:end]):  # a label or a date
        return text[start:end].strip()
    while start and text[start] not in "+-" and text[start - 1] in "0123456789.":
        start -= 1
    start -= text[start] not in "+-" and text[start - 1 : start] == "-"
    rest = _REST_OF_NUMBER.match(text, end)
    return text[start : rest.end() if rest and rest[0] != "." else end].strip()
