"""One output of a program beside the measurements of it."""

import contextlib
import re
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dfo_engine._outcome import Tables, current_tables
from dfo_engine._packing import pack, unpack
from dfo_engine._types import Vector
from dfo_engine.external.alignment import values_at
from dfo_engine.external.axis import Axis, on_one_axis, require_alike
from dfo_engine.external.compare_keys import check_comparison
from dfo_engine.external.keys import listed, shown
from dfo_engine.external.measurements import Measurements
from dfo_engine.external.quantity import Output
from dfo_engine.external.tables.dates import DAY, Positions, date_text
from dfo_engine.external.tables.reader import Table
from dfo_engine.external.tables.where import conditions
from dfo_engine.results.series import Series

#: A journal keeps an output table of up to so many rows, which take about 11 bytes each.
_KEPT_ROWS = 2**14


def read_comparisons(tables: Any, base: Path, experiment: str | None) -> list["Comparison"]:
    """Check the argument ``compare`` and read its data files."""
    if not all(isinstance(each, Mapping) for each in listed(tables)):
        raise TypeError(f"compare is {shown(tables)}; it must be a list with one dict a series.")
    tables, comparisons = listed(tables), []
    for number, table in enumerate(tables, start=1):
        try:
            comparisons.append(Comparison(table, base, experiment))
        except ValueError as error:
            raise ValueError(f"compare{f' {number}' * (len(tables) > 1)}: {error}") from None
    for each, name in zip(comparisons, _distinct_names(tables, experiment), strict=True):
        each.series = each.series._replace(name=f"{experiment}: {name}" if experiment else name)
    return comparisons


class Comparison:
    """What a ``[[compare]]`` table describes. The data are read once, here."""

    def __init__(self, table: Mapping[str, Any], base: Path, experiment: str | None) -> None:
        check_comparison(table)
        self.output = Output(table["output"], "output")
        self._axes = [Axis.of(table.get(side, {}), side) for side in ("data", "output")]
        self._measured = measured = Measurements(table, base)
        self.series = measured.series("", experiment)
        read = [experiment, self.output.identity(), self.output.reader and self.output.reader.along]
        #: What a journal calls the output's table.
        self._key = f"{zlib.crc32(ascii(read).encode()):08x}"
        if self._axes[1].unit and measured.positions.kind != "numbers":
            counted = self._axes[1].in_seconds(measured.positions._replace(kind="numbers"))
            try:
                require_alike(measured.positions, counted)
            except ValueError as error:
                raise ValueError(f"{error}.") from None

    def identity(self) -> str:
        """Return all on which the residuals depend, sigma apart, in the same words everywhere."""
        output, reader, series = self.output, self.output.reader, self.series
        patterns = [output.pattern] if reader is None else [reader.pattern, reader.after]
        columns = reader and [*reader.columns, *filter(None, [reader.along])]
        how: list[Any] = [output.file, output.factor, columns, series.log]
        how += [each and each.pattern for each in patterns]
        how += output.selection()
        how += [axis.identity() for axis in self._axes if any(a.unit for a in self._axes)]
        return f"{how!a} {series.positions.tolist()} {series.data.tolist()}"

    def residuals(self, path: Path) -> Vector:
        """Return output minus data, or the logarithm of their ratio, or raise a ValueError."""
        series, table = self.series, self.output.read(path)
        values = self._simulated(table)
        if (tables := current_tables.get()) is not None and len(table.lines) <= _KEPT_ROWS:
            along = table.positions and [pack(table.positions.values), *table.positions[1:]]
            tables[self._key] = {"values": pack(table.columns[0]), "along": along}
        if not (finite := np.isfinite(residuals := series.residuals(values))).all():
            k = int(np.argmin(finite))
            where = f" at {series.along or 'row'} = {position_text(series, k)}" * (len(values) > 1)
            cause = f"{series.name} is {values[k]:g}{where}"
            if np.isfinite(values[k]) and series.log:
                cause += (
                    f" and its measurement {series.data[k]:g}, so their ratio has no logarithm. "
                    "If the program has the other sign, give its output factor = -1"
                )
            raise ValueError(cause)
        return residuals

    def recorded_residuals(self, tables: Tables) -> Vector:
        """Return the residuals of an earlier run from its `tables`; NaN if they do not tell."""
        with contextlib.suppress(KeyError, ValueError):
            values, along = unpack(tables[self._key]["values"]), tables[self._key]["along"]
            positions = along and Positions(unpack(along[0]), *along[1:])
            table = Table([values], np.arange(len(values)), positions)
            return self.series.residuals(self._simulated(table))
        return np.full(len(self.series.data), np.nan)

    def _simulated(self, table: Table) -> Vector:
        """Return the output's value for each measurement."""
        measured, reader = self._measured, self.output.reader
        if table.positions is None or reader is None:
            return measured.paired(table.columns[0])
        if not (finite := np.isfinite(table.positions.values)).all():
            raise ValueError(
                f"{table.place(int(np.argmin(finite)))}: its position, in column "
                f"{reader.along!r}, is missing or not finite"
            )
        data_axis, output_axis = self._axes
        wanted, given, show = on_one_axis(
            measured.positions, data_axis, table.positions, output_axis
        )
        how: dict[str, Any] = {"log": self.series.log, "labels": measured.labels}
        return values_at(wanted, given, table.columns[0], table, show, **how)


def position_text(series: Series, row: int) -> str:
    """Write the position of a measurement, as a date if it is one."""
    position = series.positions[row]
    return date_text(position * DAY) if series.is_dated else f"{position:.10g}"


def _distinct_names(tables: Sequence[Mapping[str, Any]], experiment: str | None) -> list[str]:
    """Name each series. Those that would share a name add what differs, or else their number."""
    names = [
        t.get("name") or _name(t, experiment) or f"series {k}"
        for k, t in enumerate(tables, start=1)
    ]
    for name in list(names):
        if len(group := [k for k, each in enumerate(names) if each == name]) > 1:
            options = zip(*(_details(tables[k]) for k in group), strict=True)
            numbers = [k + 1 for k in group]
            details = next((d for d in options if all(d) and len({*d}) == len(d)), numbers)
            for k, detail in zip(group, details, strict=True):
                names[k] = f"{name} ({detail})"
    return names


def _name(table: Mapping[str, Any], experiment: str | None) -> str | None:
    """Name a series by its column and its chosen rows, or by the first words of its pattern."""
    sides = [table.get("data", {}), table["output"]]
    where = next((conditions(side["where"]) for side in sides if "where" in side), {})
    chosen = [str(each[0]) for each in where.values() if len(each) == 1 and each != [experiment]]
    columns = [side["column"] for side in sides if isinstance(side.get("column"), str)]
    pattern = table["output"].get("pattern", "")
    words = re.match(r"[\^ *]*([^\W\d][\w ]*)", getattr(pattern, "pattern", pattern))
    return " ".join([*(columns[:1] or ([words[1].strip()] if words else [])), *chosen]) or None


def _details(table: Mapping[str, Any]) -> list[str]:
    data, output = table.get("data", {}), table["output"]
    column = output.get("column", "")
    files = [Path(side.get("file", "")).name for side in (data, output)]
    return [column if isinstance(column, str) else "", files[0], data.get("sheet", ""), files[1]]
