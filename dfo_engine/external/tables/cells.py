"""How a line splits into cells, and what kind of thing each cell holds.

A line's *shape* is the line with each run of digits made one zero. A million rows have few shapes,
so all that is slow to decide is decided once for a shape. A line's *kinds* have a letter a cell:
``n`` for a number, ``m`` for a mark of a missing one, ``e`` for an empty cell and ``w`` for words.
"""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from itertools import compress
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dfo_engine.external.numerals import DIGITS_TO_ZERO
from dfo_engine.external.tables.dates import MOMENT

#: A column's name, or its number from 1.
Column: TypeAlias = str | int

#: In the order of preference. A space stands for any run of blanks.
DELIMITERS = ("\t", ";", "|", ",", " ")
COMMENT = re.compile(r"""\s*"?(?:#(?![A-Z/0]+[!?]|N/A|NV\b)|[%!]|//|\*(?!\*))+""")

_NUMBER_SHAPE = re.compile(
    r"[-+]?(?:(?:0(?:[.,'\u2019\u00a0\u2009\u202f]0)*[.,]?|[.,]0)(?:[edq][-+]?0)?"
    r"|0?\.0[-+]0|inf(?:inity)?)",
    re.IGNORECASE,
)
_MISSING = re.compile(
    r"[-+]?nan(?:\(\w*\))?|#?n[/.]?a\.?|#nv|n\.?d\.?|null|none|missing|[-\u2013\u2014]+|[.?]|\*+",
    re.IGNORECASE,
)
_RULE = re.compile(r"[-=_+|:~,;\"\s\u2500-\u257f]*|\s*```\w*\s*")
_CLEAR_DATE = re.compile(rf"(?<![\w.+-])(?:{MOMENT.pattern})(?![\w.+-])", re.IGNORECASE)
_REMARK = re.compile(r"(?<=[0-9])\s+(?:#|!|//)\s.*")


class Cells(NamedTuple):
    """The text of the wanted columns, and the line of each row."""

    columns: list[list[str]]
    lines: NDArray[np.int_]
    #: Gives the columns that were not asked for, by name or else by number.
    others: Callable[[], dict[str, list[str]]]
    #: What `lines` counts.
    word: str = "line"

    def only(self, chosen: Sequence[bool]) -> Self:
        """Return the chosen rows."""
        return self._replace(
            columns=[list(compress(column, chosen)) for column in self.columns],
            lines=self.lines[np.array(chosen)],
            others=lambda: {k: list(compress(each, chosen)) for k, each in self.others().items()},
        )


def folded(text: str) -> str:
    """Return `text` without the differences that people do not mean: case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def mentions(text: str, names: Sequence[str]) -> bool:
    """Whether a text holds each of the names, in any case."""
    text = folded(text)
    return all(folded(name) in text for name in names)


def split(line: str, delimiter: str) -> list[str]:
    """Return the cells of a line, which may have blanks around them."""
    if '"' in line:
        spaced = " ".join(line.split()) if delimiter == " " else line
        try:
            return next(csv.reader([spaced], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:  # a cell of more than 128 kB
            return [line]
    if "#" in line or "!" in line or "//" in line:
        line = _REMARK.sub("", line)
    if delimiter != " ":
        return (line.strip().removeprefix("|") if delimiter == "|" else line).split(delimiter)
    return line.split()


def is_missing(cell: str) -> bool:
    """Whether a cell says that there is no value."""
    return not cell or bool(_MISSING.fullmatch(cell))


class Lines:
    """The lines of a text, with what their shapes tell. If it `has_dates`, they are numbers."""

    def __init__(self, text: str, first: int = 1, *, has_dates: bool = False) -> None:
        self.has_dates = has_dates
        self.text = text.split("\n")
        self._first = first
        shapes = text.encode("utf-8", "replace").translate(DIGITS_TO_ZERO)
        shapes = shapes.replace(b"0000", b"0")
        while b"00" in shapes:
            shapes = shapes.replace(b"00", b"0")
        self.shapes = shapes.decode().split("\n")
        # Cached for each text, so that nothing outlives it.
        self.is_date = cache(lambda cell: bool(MOMENT.fullmatch(" ".join(cell.split()))))
        self._kind = cache(lambda cell: "n" if has_dates and self.is_date(cell) else _kind(cell))
        self.kinds = cache(self._kinds)
        self.width = cache(lambda shape, delimiter: len(split(shape, delimiter)))
        self.own_delimiter = cache(self._own_delimiter)

    def number(self, index: int) -> int:
        """Return a line's number in the file."""
        return index + self._first

    def share_of_dates(self) -> float:
        """Return the share of the lines with digits that have a date or a time of day."""
        counts = Counter(shape for shape in self.shapes if "0" in shape)
        dated = (n for shape, n in counts.items() if _CLEAR_DATE.search(shape))
        return sum(dated) / max(counts.total(), 1)

    def names_above(self, row: int, delimiter: str) -> list[str]:
        """Return the cells of the line above a row, if they may name its columns."""
        above = self.shapes[row - 1] if row else "0"
        names = [cell.strip() for cell in split(self.text[row - 1].lstrip("# "), delimiter)]
        is_header = len(names) == self.width(self.shapes[row], delimiter)
        return names if is_header and "n" not in self.kinds(above, delimiter) else []

    def own_kinds(self, shape: str) -> str:
        """Return the kinds of a line that is split as suits it best."""
        return self.kinds(shape, self.own_delimiter(shape))

    def delimiter_of(self, rows: Iterable[str]) -> str:
        """Return the delimiter that suits most of the shapes `rows`."""
        counts, votes = Counter(rows), Counter[str]()
        for shape, count in counts.items():
            if len(self.own_kinds(shape)) > 1 or "\t" in shape:  # one cell suits any delimiter
                votes[self.own_delimiter(shape)] += count
        best = max(DELIMITERS, key=votes.__getitem__) if votes else " "
        if best == "\t":  # tabs that only align the columns vary in number
            widths = {len(shape.split()) for shape in counts}
            if len(widths) == 1 and (votes[" "] or len({s.count("\t") for s in counts}) > 1):
                return " "
        return best

    def _kinds(self, shape: str, delimiter: str) -> str:
        """Return a letter for each cell up to the last filled one; none for a comment or a rule."""
        if COMMENT.match(shape) or _RULE.fullmatch(shape):
            return ""
        return "".join(map(self._kind, split(shape, delimiter))).rstrip("e")

    def _own_delimiter(self, shape: str) -> str:
        if "\t" in shape:  # so the blanks between thousands do not part its cells
            shape = re.sub(r"[\u00a0\u2009\u202f]0", "", shape)

        def merit(delimiter: str) -> int:
            """Count the cells that are numbers, less the numbers that are stuck in others."""
            cells = split(shape, delimiter)
            others = " ".join(cell for cell in cells if self._kind(cell) != "n")
            stuck = sum(self._kind(part) == "n" for part in re.split(r"[\s,;|]+", others))
            return sum(self._kind(cell) == "n" for cell in cells) - stuck

        present = [each for each in DELIMITERS[:-1] if each in shape]
        if present and not any("n" in self.kinds(shape, each) for each in (*present, " ")):
            return present[0]
        with_numbers = [each for each in (*present, " ") if "n" in self.kinds(shape, each)]
        return max(with_numbers, key=merit) if len(with_numbers) > 1 else (*with_numbers, " ")[0]


def _kind(cell: str) -> str:
    cell = cell.strip()
    if _NUMBER_SHAPE.fullmatch(cell):
        return "n"
    return "e" if not cell else "m" if _MISSING.fullmatch(cell) else "w"
