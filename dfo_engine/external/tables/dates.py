"""Dates and times of day, in the spellings of people, spreadsheets and loggers."""

import datetime
import re
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from dfo_engine._types import Vector
from dfo_engine.external.numerals import quote

DAY = 86400.0
_EPOCH = datetime.datetime(1970, 1, 1)
#: A year of two digits from this on is in the 1900s, as POSIX has it.
_PIVOT = 69

#: How each month's name begins in English, German, French, Spanish, Italian and Dutch.
_MONTHS = (
    *("jan|j\u00e4n|ene|gen", "feb|f[e\u00e9]v", "mar|m\u00e4r|maa|mr[tz]", "a[pbv]r"),
    *("ma[yig]|mei", "jun|juin|giu", "jul|juil|lug", "aug|ao[u\u00fb]|ago", "se[pt]", "o[ckt]t"),
    *("nov", "d[e\u00e9i][cz]"),
)
_MONTH = re.compile("|".join(f"({each})" for each in _MONTHS), re.IGNORECASE)
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +"
_NAMED = rf"(?:{'|'.join(_MONTHS)})[^\W\d_]{{0,7}}\.?"
_ORDINAL = r"\d+(?:st|nd|rd|th|\.)?"
# No pattern counts digits, so each fits the shape of a cell too.
_DATE = (
    rf"(?:{_WEEKDAY})?(?:\d+[-/.\u5e74] ?\d+[-/.\u6708] ?\d+[.\u65e5]?|\d+[-/]\d+|\d+(?=T\d)"
    rf"|(?:{_ORDINAL}[-/ ]?)?{_NAMED}(?:[-/ ]?|, ){_ORDINAL}(?:(?:[-/ ]|, ?)\d+)?)"
)
_CLOCK = r"(?:\d+:\d+(?::\d+(?:[.,]\d+)?)?|(?<=\dT)\d+|\d+(?= ?[ap]\.?m))(?: ?[ap]\.?m\.?)?"
_ZONE = r" ?(?:Z|(?:UTC|GMT)?[-+]\d+(?::\d+)?|UTC|GMT)"
MOMENT = re.compile(
    rf"{_DATE}(?:(?:[T_]|,? +){_CLOCK}(?:{_ZONE})?)?|{_CLOCK}(?:{_ZONE})?", re.IGNORECASE
)
_PARTS = re.compile(
    rf"(?P<date>.*?)(?:(?:^|(?<=\d)[T_]|,? +)(?P<clock>{_CLOCK})(?P<zone>{_ZONE})?)?", re.IGNORECASE
)


class Positions(NamedTuple):
    """Where the rows of a table lie: numbers, or seconds since 1970 or since midnight."""

    values: Vector
    kind: Literal["numbers", "dates", "times of day"] = "numbers"
    #: The largest offset from UTC that they state, in seconds; None if they state none.
    offset: float | None = None


class _Moment(NamedTuple):
    #: The three numbers of the date, none for a time of day. They are year, month and day if the
    #: spelling `is_clear`, and otherwise as written.
    date: tuple[int, ...]
    is_clear: bool
    seconds: float
    offset: float | None


def read_dates(
    cells: Sequence[str], place: Callable[[int], str], dayfirst: bool | None
) -> Positions:
    """Convert cells, with NaN for an empty one; `place` names a row in errors."""
    rows = {cell: row for row, cell in reversed(list(enumerate(cells))) if cell}
    moments = {}

    def refusal(cell: str, cause: str) -> ValueError:
        return ValueError(f"{place(rows[cell])}: {quote(cell)} {cause}")

    for cell in sorted(rows, key=rows.__getitem__):
        try:
            moments[cell] = _moment(cell)
        except (ValueError, OverflowError):
            cause = "is no date or time of day. Write it as 2024-03-31 or 2024-03-31 14:30"
            raise refusal(cell, cause) from None
    if not moments:
        return Positions(np.full(len(cells), np.nan))
    first, usual = next(iter(moments.items()))
    for cell, each in moments.items():
        if bool(each.date) != bool(usual.date):
            raise refusal(cell, f"and {quote(first)} are not both dates, or both times of day")
        if (each.offset is None) != (usual.offset is None):
            raise refusal(cell, f"and {quote(first)} do not both state their offset from UTC")
    days = _days(moments, dayfirst, refusal)
    seconds = {c: DAY * days[m.date, m.is_clear] + m.seconds for c, m in moments.items()}
    offset = None if usual.offset is None else max(abs(m.offset or 0) for m in moments.values())
    values = np.array([seconds.get(cell, np.nan) for cell in cells])
    return Positions(values, "dates" if usual.date else "times of day", offset)


def date_text(seconds: float) -> str:
    """Write seconds since 1970 as ISO 8601 does, without the parts that are zero."""
    try:
        moment = _EPOCH + datetime.timedelta(seconds=round(seconds, 3))
    except (OverflowError, ValueError):
        return f"{seconds / DAY:.6g} days after 1970-01-01"
    return re.sub(r"(?: 00:00)?:00$|(?<=\.\d{3})000$", "", moment.isoformat(" "))


def _moment(cell: str) -> _Moment:
    parts = _PARTS.fullmatch(" ".join(cell.split()))
    assert parts is not None
    date, is_clear = _date(parts["date"]) if parts["date"] else ((), True)
    seconds = _seconds(parts["clock"]) if parts["clock"] else 0.0
    if date and seconds > DAY:
        raise ValueError
    offset = None
    if zone := parts["zone"]:
        digits = re.sub(r"\D", "", zone)
        hours, minutes = divmod(int(digits), 100) if len(digits) > 2 else (int(digits or 0), 0)
        offset = (3600.0 * hours + 60 * minutes) * (-1 if "-" in zone else 1)
    return _Moment(date, is_clear, seconds - (offset or 0), offset)


def _date(text: str) -> tuple[tuple[int, ...], bool]:
    if not (MOMENT.fullmatch(text) or re.fullmatch(r"[\d ]+", text)):
        raise ValueError
    numbers = re.findall(r"\d+", text)
    if named := _MONTH.search(re.sub(f"^{_WEEKDAY}", "", text, flags=re.IGNORECASE)):
        year, *day = numbers if len(numbers[0]) == 4 else numbers[::-1]
        if len(year) not in (2, 4) or (len(year) == 2 and not day):
            raise ValueError
        return (_year(int(year)), named.lastindex or 0, int(day[0]) if day else 1), True
    match list(map(len, numbers)):
        case [8]:
            return (int(text[:4]), int(text[4:6]), int(text[6:8])), True
        case [4, 1 | 2] | [4, 1 | 2, 1 | 2]:
            return (*map(int, numbers), 1)[:3], True
        case [1 | 2, 4]:
            return (int(numbers[1]), int(numbers[0]), 1), True
        case [1 | 2, 1 | 2, 2 | 4]:
            return tuple(map(int, numbers)), False
    raise ValueError


def _seconds(clock: str) -> float:
    numbers = re.findall(r"\d+(?:\.\d+)?", clock.replace(",", "."))
    if len(numbers) == 1 and len(numbers[0]) > 2:  # as in 20240331T1430
        numbers = re.findall(r"..", numbers[0])
    hours, minutes, seconds = (*map(float, numbers), 0.0, 0.0)[:3]
    half = re.search("[ap]", clock.lower())
    if max(minutes, seconds - 1) >= 60 or (half and hours > 12):
        raise ValueError
    if half:
        hours = hours % 12 + 12 * (half[0] == "p")
    return 3600 * hours + 60 * minutes + seconds


def _year(year: int) -> int:
    return year if year > 99 else year + (1900 if year >= _PIVOT else 2000)


def _day_number(year: int, month: int, day: int) -> float:
    try:
        return (datetime.datetime(year, month, day) - _EPOCH).days
    except ValueError:
        return np.nan


def _days(
    moments: dict[str, _Moment], dayfirst: bool | None, refusal: Callable[[str, str], ValueError]
) -> dict[tuple[tuple[int, ...], bool], float]:
    """Count the days since 1970 of each date, in the one order of day and month that fits all."""
    unclear = {each.date: cell for cell, each in reversed(moments.items()) if not each.is_clear}
    unclear = dict(reversed(unclear.items()))
    if dayfirst is None:
        proofs = [(cell, a > 12) for (a, b, _), cell in unclear.items() if max(a, b) > 12]
        swappable = [cell for (a, b, _), cell in unclear.items() if a != b]
        if swappable and not proofs:
            raise refusal(
                swappable[0],
                "may have its day or its month first. Say which, with dayfirst = true or "
                "dayfirst = false",
            )
        dayfirst = bool(proofs and proofs[0][1])
    days: dict[tuple[tuple[int, ...], bool], float] = {((), True): 0.0}
    for cell, (date, is_clear, _, _) in moments.items():
        if (date, is_clear) not in days:
            a, b, c = date
            order = date if is_clear else (_year(c), b, a) if dayfirst else (_year(c), a, b)
            days[date, is_clear] = _day_number(*order)
        if np.isnan(days[date, is_clear]):
            how = "" if is_clear else f" with its {'day' if dayfirst else 'month'} first"
            raise refusal(cell, f"is no day of the calendar{how}")
    # Read from the wrong end, the dates of one record scatter over the years.
    reverse = [_day_number(_year(a), b, c) for a, b, c in unclear]
    if len(reverse) > 1 and np.ptp(reverse) < np.ptp([days[date, False] for date in unclear]):
        raise refusal(
            next(iter(unclear.values())), "may have its year first. Write years with four digits"
        )
    return days
