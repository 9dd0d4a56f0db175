"""Which lines are the rows of a table.

A program surrounds its table with a log, and a person with titles and notes. Either way, a line
that may be a damaged row is an error, and is never passed over.
"""

import re
from collections import Counter
from itertools import islice
from typing import NoReturn

from dfo_engine.external.numerals import quote
from dfo_engine.external.tables.cells import Lines, split
from dfo_engine.external.tables.layout import Layout

_CHOOSE = "Choose one table with after, a pattern for the line above it"
#: A log may have as many forms as lines, and to compare each with each would take too long.
_MAX_FORMS = 20
#: The shape of a line of nothing but numbers, two of which have no blank between them.
_TOUCHING = re.compile(r"^(?=[-+.0eEdD\s]*$).*\.[-+0eEdD]*\.")


class Rows:
    """The search for the rows of one table; with `first_only`, it ends at the first text."""

    def __init__(
        self, lines: Lines, kinds: list[str], layout: Layout, wanted: list[int], first_only: bool
    ) -> None:
        self._lines, self._layout, self._first_only = lines, layout, first_only
        self._start, self._wanted, self._kinds = layout.start, wanted, kinds
        self._filled = [i for i in range(self._start, len(self._kinds)) if self._kinds[i]]

    def of_data(self) -> list[int]:
        """Return the rows of a file that holds one table, in which values may be missing."""
        kinds, filled = self._kinds, self._filled
        clean = {each for each in set(kinds) if "w" not in self._picked(each)}
        sure = {each for each in clean if "n" in each or ("w" not in each and "m" in each)}
        begin = next((k for k, index in enumerate(filled) if kinds[index] in sure), None)
        if begin is None or max(self._wanted) >= max(self._layout.width or 0, *map(len, sure)):
            self._refuse_absence()
        end = next(k for k in reversed(range(len(filled))) if kinds[filled[k]] in sure) + 1
        above, rows = self._texts_above(filled[begin]), []
        for k in range(begin, end):
            index = filled[k]
            if kinds[index] in clean:
                rows.append(index)
            elif self._text(index) not in above:  # joined files repeat their header
                if self._first_only and not self._resembles_row(index, rows[-1]):
                    end = k
                    break
                self._refuse_cell(index)
        leading = filled[:begin] if self._start else filled[max(begin - 1, 0) : begin]
        for index in leading + filled[end : end + 1 if self._first_only else None]:
            if self._resembles_row(index, rows[0]):
                self._refuse_cell(index)
        self._check_widths(rows)
        self._check_ends(rows)
        return rows

    def of_output(self) -> list[int]:
        """Return the rows of a table in a log, through page breaks and messages."""
        kinds, form = self._kinds, self._form()
        same = {each for each in set(kinds) if self._has_form(each, form)}
        first = next(index for index in self._filled if kinds[index] in same)
        above, header = self._texts_above(first), self._layout.header
        rows: list[int] = []
        gap: list[int] = []
        is_ours = True
        for index in self._filled:
            if kinds[index] not in same:
                gap.append(index)
                continue
            if gap and rows:
                news = [each for each in gap if self._text(each) not in above]
                if self._first_only and (news or header is None):
                    self._refuse_damage(news[:1], first)
                    break
                if header is not None and self._text(header) in map(self._text, gap):
                    is_ours = True
                elif any(self._is_title(each, len(form)) for each in news):
                    if header is None:
                        self._refuse_second_table(first, index)
                    is_ours = False
                elif is_ours:
                    self._refuse_damage(news, first)
            gap = []
            if is_ours:
                rows.append(index)
        self._check_widths(rows)
        return rows

    def _form(self) -> str:
        """Return the kinds that the rows of an output share."""
        counts = Counter(self._kinds[index] for index in self._filled)
        fitting = [k for k in counts if "n" in k and set(self._picked(k)) <= {"n", "m"}]
        # Each line counts for the most complete form that it has; a few forms are enough to try.
        forms: dict[str, int] = {}
        for kinds in sorted(fitting, key=lambda k: -k.count("n") - k.count("w")):
            form = next((f for f in islice(forms, _MAX_FORMS) if self._has_form(kinds, f)), kinds)
            forms[form] = forms.get(form, 0) + counts[kinds]
        if not forms:
            self._refuse_absence()
        places = {kinds: place for place, kinds in enumerate(counts)}
        in_order = sorted(forms, key=places.__getitem__)
        if self._layout.header is not None:
            return next((f for f in in_order if len(f) == self._layout.width), in_order[0])
        plain = [form for form in in_order if "w" not in form]
        if self._first_only:
            return (plain or in_order)[0]
        # Lines of numbers alone are the likelier table, and one odd line may give its size.
        is_clear = any(forms[form] > 1 for form in plain)
        form, *others = sorted(plain if is_clear else in_order, key=lambda f: -forms[f])
        if others and (forms[others[0]] >= min(forms[form], 2) or (plain and form not in plain)):
            starts = sorted(self._kinds.index(each) for each in (form, others[0]))
            self._refuse_second_table(*starts)
        return form

    def _has_form(self, kinds: str, form: str) -> bool:
        """Whether a line has numbers and words where `form` does, or lacks a value there."""
        if self._layout.delimiter != " " and len(kinds) > 1:
            kinds = kinds.ljust(len(form), "e")
        if len(kinds) != len(form) or "w" in self._picked(kinds):
            return False
        if "n" not in kinds:
            return "w" not in kinds
        return all({kind, wanted} != {"n", "w"} for kind, wanted in zip(kinds, form, strict=True))

    def _picked(self, kinds: str) -> str:
        return "".join(kinds[j : j + 1] or "e" for j in self._wanted)

    def _text(self, index: int) -> str:
        return " ".join(self._lines.text[index].split())

    def _texts_above(self, row: int) -> set[str]:
        """Return the lines between a row and any table above it, which a new page may repeat."""
        texts = set()
        for index in reversed(range(row)):
            kinds = self._kinds[index]
            if "n" not in kinds:
                texts.add(self._text(index))
            elif "w" not in kinds or self._has_form(kinds, self._kinds[row]):
                break
        return texts

    def _is_title(self, index: int, width: int) -> bool:
        """Whether a line may name the columns of a table that is this wide."""
        splits = (self._kinds[index], self._lines.kinds(self._lines.shapes[index], " "))
        return width in map(len, splits) and "n" not in "".join(splits)

    def _resembles_row(self, index: int, row: int) -> bool:
        """Whether a line has a number, and starts with a digit or has cells as a `row` does."""
        kinds = self._kinds[index]
        is_delimited = self._layout.delimiter != " " and len(kinds) > 1
        starts_with_digit = self._lines.shapes[index].lstrip(' \t"+-.<>~(').startswith("0")
        # In a table with text, a row whose first value is missing starts with a word.
        is_as_wide = 0 <= len(self._kinds[row]) - len(kinds) <= ("w" in self._kinds[row])
        return "n" in kinds and (is_delimited or starts_with_digit or is_as_wide)

    def _check_widths(self, rows: list[int]) -> None:
        """Raise if a row's cells may have slipped into other columns."""
        counts = Counter(self._kinds[index] for index in rows)
        numeric = {j for kinds in counts for j, kind in enumerate(kinds) if kind == "n"}
        last_numeric = max(numeric, default=0)
        delimiter, width = self._layout.delimiter, self._layout.width
        widths = Counter(self._width(index) for index in rows) if len(counts) > 1 else None
        usual = width or (
            max(widths, key=lambda each: (widths[each], each)) if widths else self._width(rows[0])
        )
        for index in rows if widths else rows[:1]:
            found = self._width(index)
            is_long = "n" in self._kinds[index][usual:]
            is_short = found <= last_numeric and (found > 1 or delimiter == " ")
            if found < usual:  # a word has moved into a column of numbers
                is_short |= any(self._kinds[index][j : j + 1] == "w" for j in numeric)
            if is_long or is_short or (delimiter == " " and not widths and found < usual):
                if is_long and delimiter == ",":
                    advice = "If a comma marks decimals or thousands, separate cells by semicolons"
                elif is_short:
                    advice = "Write NaN where a value is missing"
                else:
                    advice = "Put names and text with spaces in quotes, or give columns by number"
                raise ValueError(
                    f"line {self._lines.number(index)}: {quote(self._lines.text[index])} has "
                    f"{found} cell{'s' * (found > 1)}, and "
                    f"{'the header' if width else 'most rows'} {usual}, so its columns are in "
                    f"doubt. {advice}"
                )

    def _width(self, index: int) -> int:
        """Count a row's cells, with the empty ones at its end."""
        return self._lines.width(self._lines.shapes[index], self._layout.delimiter)

    def _check_ends(self, rows: list[int]) -> None:
        """Raise if the first or last row has a label where all others have numbers."""
        for index, others in ((rows[0], rows[1:]), (rows[-1], rows[:-1])):
            rest = {self._kinds[each] for each in others}
            if self._kinds[index][0] == "w" and {kinds[0] for kinds in rest} == {"n"}:
                self._refuse_cell(index, 0)

    def _refuse_cell(self, index: int, position: int | None = None) -> NoReturn:
        kinds = self._kinds[index]
        if position is None:
            position = next(j for j in self._wanted if kinds[j : j + 1] == "w")
        cell = split(self._lines.text[index], self._layout.delimiter)[position]
        remedy = "Correct it"
        if cell.count(".") > 1 and self._layout.delimiter == " ":
            remedy = "If columns touch, give their widths. Otherwise correct it"
        raise ValueError(
            f"line {self._lines.number(index)}: {quote(cell)}, in column {position + 1}, is not a "
            f"plain number{' or a date' * self._lines.has_dates}. {remedy}, write NaN if it is "
            "missing, or start the line with # if it is no row of the table"
        )

    def _refuse_damage(self, gap: list[int], first: int) -> None:
        """Raise if a line between rows starts as the `first` row does."""
        lines = self._lines
        for index in gap:
            own, usual = (lines.shapes[each].lstrip(' \t"+-.')[:1] for each in (index, first))
            if own == usual == "0" or (usual != "0" and self._resembles_row(index, first)):
                raise ValueError(
                    f"line {lines.number(index)}: {quote(lines.text[index])} stands among the "
                    f"rows, but is not like the first, {quote(lines.text[first])}"
                    + ". If columns touch, give their widths"
                    * (self._layout.delimiter == " ")
                )

    def _refuse_second_table(self, first: int, second: int) -> NoReturn:
        number = self._lines.number
        raise ValueError(
            f"line {number(second)}: another table seems to start here, after that at line "
            f"{number(first)}. {_CHOOSE}"
        )

    def _refuse_absence(self) -> NoReturn:
        numeric = [index for index in self._filled if "n" in self._kinds[index]]
        touching = (k for k in self._filled if _TOUCHING.search(self._lines.shapes[k]))
        if self._layout.delimiter == " " and (index := next(touching, None)) is not None:
            raise ValueError(
                f"line {self._lines.number(index)}: the numbers in "
                f"{quote(self._lines.text[index])} seem to touch. Give the columns' widths"
            )
        if not numeric:
            raise ValueError("it has no rows of numbers")
        index = max(numeric, key=lambda each: self._kinds[each].count("n"))
        if "w" in self._picked(self._kinds[index]):
            self._refuse_cell(index)
        raise ValueError(
            f"line {self._lines.number(index)}: {quote(self._lines.text[index])} has "
            f"{len(self._kinds[index])} columns, and no row has a number in column "
            f"{max(self._wanted) + 1}"
        )
