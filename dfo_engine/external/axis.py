"""How positions that are dates, times of day or numbers with a unit meet on one axis."""

import datetime
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, Self

import numpy as np

from dfo_engine._types import Vector
from dfo_engine.external.tables.dates import DAY, Positions, date_text, read_dates

#: The seconds in each unit. A year is Julian, and months have no one length.
UNITS = {
    name: seconds
    for names, seconds in {
        "milliseconds millisecond ms": 1e-3,
        "seconds second sec s": 1.0,
        "minutes minute min": 60.0,
        "hours hour hr h": 3600.0,
        "days day d": DAY,
        "weeks week": 7 * DAY,
        "years year yr": 365.25 * DAY,
    }.items()
    for name in names.split()
}
#: A spreadsheet's number for a date in 2009. Numbers around it may be such dates.
_SERIAL = 40_000
_EXAMPLE = {
    "dates": 'origin and unit, as in origin = "2024-03-31", unit = "days"',
    "times of day": 'a unit, as in unit = "hours", and an origin if they start after 0:00',
}


class Axis(NamedTuple):
    """What the numbers of a column count: `unit` seconds each, from `origin`."""

    unit: float | None = None
    origin: Positions | None = None

    @classmethod
    def of(cls, keys: Mapping[str, Any], side: str) -> Self:
        """Read the checked keys ``origin`` and ``unit``."""
        if "origin" not in keys:
            return cls(UNITS[keys["unit"].strip().lower()] if "unit" in keys else None)
        if "unit" not in keys:
            raise ValueError(f'{side}.origin needs a unit, such as unit = "days".')
        origin = keys["origin"]
        text = origin.isoformat() if isinstance(origin, datetime.date | datetime.time) else origin
        try:
            moment = read_dates([text], lambda _: f"{side}.origin", keys.get("dayfirst"))
        except ValueError as error:
            raise ValueError(f"{error}.") from None
        return cls(UNITS[keys["unit"].strip().lower()], moment)

    @property
    def zero(self) -> float:
        """The seconds of the origin."""
        return 0.0 if self.origin is None else float(self.origin.values[0])

    def in_seconds(self, positions: Positions) -> Positions:
        """Return numbers as the dates or times that they stand for, if they have a unit."""
        if positions.kind != "numbers" or self.unit is None:
            return positions
        like = self.origin or Positions(np.zeros(1), "times of day")
        return like._replace(values=self.zero + positions.values * self.unit)

    def identity(self) -> list[float | None]:
        """Return all on which the conversion depends."""
        return [self.unit, self.zero]


def on_one_axis(
    data: Positions, data_axis: Axis, output: Positions, output_axis: Axis
) -> tuple[Vector, Vector, Callable[[float], str]]:
    """Return the positions of the data and of the output in one unit, and what writes one."""
    # The keys describe the numbers, also if they stand beside the dates.
    if output.kind == "numbers" and data.kind != "numbers" and output_axis.unit is None:
        output_axis = data_axis
    if data.kind == "numbers" and output.kind != "numbers" and data_axis.unit is None:
        data_axis = output_axis
    wanted, given = data_axis.in_seconds(data), output_axis.in_seconds(output)
    if wanted.kind == given.kind == "numbers":
        return wanted.values, given.values, "{:.10g}".format
    wanted, given = _compact_dates(wanted, given), _compact_dates(given, wanted)
    require_alike(wanted, given)
    is_counted = output.kind == "numbers" and output_axis.unit is not None
    zero = output_axis.zero if is_counted else float(wanted.values[0])
    unit = output_axis.unit if is_counted and output_axis.unit else 1.0

    def show(position: float) -> str:
        seconds = zero + position * unit
        text = date_text(seconds) if wanted.kind == "dates" else f"{seconds / 3600:.10g} hours"
        return f"{text} ({position:.10g})" if is_counted else text

    positions = output.values if is_counted else given.values - zero
    return (wanted.values - zero) / unit, positions, show


def require_alike(data: Positions, output: Positions) -> None:
    """Raise unless both sides count from the same zero."""
    if data.kind != output.kind:
        kinds = {data.kind, output.kind}
        remedy = _EXAMPLE["dates" if "dates" in kinds else "times of day"]
        described = [
            each.kind.replace("times of day", "times without a date") for each in (data, output)
        ]
        if data.kind == "numbers" and (np.abs(data.values - _SERIAL) < _SERIAL / 2).all():
            remedy += '. A spreadsheet counts days, from origin = "1899-12-30"'
        raise ValueError(
            f"the data's positions are {described[0]}, and the output's are {described[1]}. Say "
            f"what the numbers count, with {remedy}"
        )
    if (data.offset is None) != (output.offset is None) and (data.offset or output.offset):
        side = "data's" if data.offset else "output's"
        raise ValueError(
            f"only the {side} times state their offset from UTC. Give the others theirs too, as "
            'in origin = "2024-03-31T00:00+01:00"'
        )


def _compact_dates(positions: Positions, other: Positions) -> Positions:
    """Take numbers such as 20240331 for dates, if those on the other side are."""
    if positions.kind == "numbers" and other.kind == "dates":
        with suppress(ValueError):
            texts = (f"{value:.15g}" for value in positions.values)
            return read_dates([f"{t[:8]}T{t[8:]}".rstrip("T") for t in texts], str, None)
    return positions
