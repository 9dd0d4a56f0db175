"""Columns that touch, as Fortran writes them when a number fills its field."""

import re
from collections.abc import Sequence
from itertools import accumulate, pairwise

from dfo_engine.external.numerals import NUMBER, quote
from dfo_engine.external.tables.cells import COMMENT

# A sign starts a number if a point follows it, or an exponent goes before: 0.15-100 is one number.
_SEAM = re.compile(
    r"[-+](?<=[0-9.*Ny][-+])(?:(?=[0-9]*\.|Inf)|(?<=[EeDd][-+][0-9]{2}.)(?=[0-9]))", re.ASCII
)
_RANGE = re.compile(r"([0-9]*\.?[0-9]+)-([0-9]*\.[0-9]+)")
_OTHER_DELIMITER = re.compile(r"[,;|\t]")
_NUMERIC_LINE = re.compile(r"[-+.\deEdD\s]+")


def split_at_signs(text: str) -> str:
    """Put a space between numbers that touch, as in ``1.00000E-01-4.85223E+01``."""
    if not _SEAM.search(text):
        return text
    lines, spaced, are_ranges = text.split("\n"), {}, True
    for index, line in enumerate(lines):
        if _SEAM.search(line) and not _OTHER_DELIMITER.search(line):
            words = line.split()
            if (parted := list(map(_parted, words))) != words:
                spaced[index] = " ".join(parted)
                pairs = zip(words, parted, strict=True)
                are_ranges = are_ranges and all(_is_range(a) for a, b in pairs if a != b)
    if spaced and are_ranges:
        # Depths such as 0.5-1.0 are one cell, unless a header or a row nearby has room for two,
        # or nothing nearby tells and the rows are set flush right, as Fortran's are.
        first, last = min(spaced), max(spaced)
        near = (k for k in range(max(first - 1, 0), min(last + 2, len(lines))) if k not in spaced)
        counts = {len(lines[k].lstrip("#").split()) for k in near}
        is_fixed = lines[first].startswith(" ") and len({len(lines[k]) for k in spaced}) == 1
        if len(spaced[first].split()) not in counts and (
            len(lines[first].split()) in counts or not is_fixed
        ):
            return text
    return "\n".join(spaced.get(index, line) for index, line in enumerate(lines))


def cut_at_widths(text: str, widths: int | Sequence[int], first: int) -> str:
    """Put tabs between the fields of each row. One width serves for all columns."""
    lines = text.split("\n")
    for index, line in enumerate(lines):
        line = line.rstrip()
        fields = [widths] * (len(line) // widths) if isinstance(widths, int) else widths
        cells = [line[a:b].strip() for a, b in pairwise([0, *accumulate(fields), len(line)])]
        if _NUMERIC_LINE.fullmatch(line) and any(" " in cell for cell in cells[:-1]):
            raise ValueError(
                f"line {index + first}: widths cuts {quote(line)} into "
                f"{[cell for cell in cells if cell]}, so it does not fit these columns"
            )
        # A header need not keep to the fields, unless its names touch too.
        is_crowded = len(line.split()) < sum(map(bool, cells))
        if not COMMENT.match(line) and (is_crowded or any(map(NUMBER.fullmatch, cells))):
            lines[index] = "\t".join(cells)
    return "\n".join(lines)


def _parted(word: str) -> str:
    parted = _SEAM.sub(r" \g<0>", word)
    is_numbers = all(NUMBER.fullmatch(each) or not each.strip("*") for each in parted.split())
    return parted if is_numbers else word


def _is_range(word: str) -> bool:
    ends = _RANGE.fullmatch(word)
    return bool(ends and float(ends[1]) < float(ends[2]))
