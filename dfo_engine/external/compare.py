"""One output of a program beside the measurements of it."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfo_engine._types import Vector
from dfo_engine._warn import warn
from dfo_engine.external.alignment import values_at
from dfo_engine.external.compare_keys import PERCENT, check_comparison, sigma_column
from dfo_engine.external.inputs import inner_name
from dfo_engine.external.keys import shown
from dfo_engine.external.output import compile_pattern, read_value, value_pattern
from dfo_engine.external.tables.reader import Reader, Table
from dfo_engine.results.series import Series

#: Lines of skipped measurements that the warning lists.
_LISTED_LINES = 8


def read_comparisons(tables: Any, base: Path) -> list["Comparison"]:
    """Check the argument ``compare`` and read its data files."""
    tables = [tables] if isinstance(tables, Mapping) else tables
    if not isinstance(tables, list | tuple) or not all(isinstance(t, Mapping) for t in tables):
        raise TypeError(f"compare is {shown(tables)}; it must be a list with one dict a series.")
    comparisons = []
    for number, table in enumerate(tables, start=1):
        try:
            comparisons.append(Comparison(table, base, f"series {number}"))
        except ValueError as error:
            raise ValueError(f"compare{f' {number}' * (len(tables) > 1)}: {error}") from None
    return comparisons


class Comparison:
    """What a ``[[compare]]`` table describes. The data are read once, here."""

    def __init__(self, table: Mapping[str, Any], base: Path, default_name: str) -> None:
        check_comparison(table)
        output = table["output"]
        #: The output's file; None for standard output.
        self.file = inner_name(output["file"], "output.file") if "file" in output else None
        self._factor = float(output.get("factor", 1))
        self._reader = table_reader(output, "output") if "column" in output else None
        self._pattern = None
        if self._reader is None and "pattern" in output:
            self._pattern = value_pattern(output["pattern"], "output.pattern")
        self._measured = _Measured(table, base)
        self.series = self._measured.series(table.get("name") or _name(table) or default_name)

    def identity(self) -> str:
        """Return all on which the residuals depend, sigma apart, in the same words everywhere."""
        reader, series = self._reader, self.series
        patterns = [self._pattern] if reader is None else [reader.pattern, reader.after]
        how = [self.file, self._factor, reader and list(reader.columns), series.log]
        how += [each and each.pattern for each in patterns]
        return f"{how!a} {series.positions.tolist()} {series.data.tolist()}"

    def read(self, path: Path) -> Table:
        """Return the output's values, and then its positions if there are any."""
        if self._reader is None:
            return Table([np.array([read_value(path, self._pattern)])], np.array([0]))
        return self._reader.read(path, is_output=True)

    def residuals(self, path: Path) -> Vector:
        """Return output minus data, or the logarithm of their ratio, or raise a ValueError."""
        (values, *along), lines = self.read(path)
        series, values = self.series, values * self._factor
        if along:
            values = values_at(series.positions, along[0], values, lines, log=series.log)
        else:
            values = self._measured.paired(values)
        with np.errstate(all="ignore"):
            residuals = np.log(values / series.data) if series.log else values - series.data
        if not (finite := np.isfinite(residuals)).all():
            k = int(np.argmin(finite))
            where = f" at {series.along or 'row'} = {series.positions[k]:g}" * (len(values) > 1)
            cause = f"{series.name} is {values[k]:g}{where}"
            if np.isfinite(values[k]) and series.log:
                cause += (
                    f" and its measurement {series.data[k]:g}, so their ratio has no logarithm. "
                    "If the program has the other sign, give its output factor = -1"
                )
            raise ValueError(cause)
        return residuals


class _Measured:
    """The data of a comparison, less the rows whose measurement is missing."""

    def __init__(self, table: Mapping[str, Any], base: Path) -> None:
        self._table, self._data = table, table.get("data", {})
        self._columns: dict[str, Vector]
        self._lines: NDArray[np.int_] | None = None
        if "target" in table:
            self._columns = {"column": np.atleast_1d(np.array(table["target"], dtype=float))}
        else:
            self._read_file(base)
        known = [self._columns[key] for key in ("column", "along") if key in self._columns]
        self._present = np.isnan(known).sum(axis=0) == 0

    def series(self, name: str) -> Series:
        """Return the measurements, or raise if one of them cannot be used."""
        columns, present, log = self._columns, self._present, self._table.get("log", False)
        if not present.any():
            raise ValueError(f"{self._source()}: column {self._data['column']!r} has no values.")
        factor = self._data.get("factor", 1)
        values = columns["column"] * factor
        positions = columns.get("along", np.arange(1.0, len(values) + 1))
        self._require(np.isfinite(values) & np.isfinite(positions), "a number is infinite.")
        if log:
            self._require(values != 0, "0 has no logarithm. Leave out the row, or log.")
        sigma = self._table.get("sigma")
        if "sigma" in columns:
            sigma = columns["sigma"] * abs(factor)
            self._require((sigma > 0) & np.isfinite(sigma), "sigma must be a positive number.")
            sigma = sigma[present] / (np.abs(values[present]) if log else 1)
        elif isinstance(sigma, str) and (percent := PERCENT.fullmatch(sigma)):
            self._require(values != 0, f"{sigma} of 0 is no sigma. Give a number or a column.")
            sizes = np.ones(present.sum()) if log else np.abs(values[present])
            sigma = float(percent[1]) / 100 * sizes
        elif sigma is not None:
            sigma = np.full(present.sum(), float(sigma))
        self._count_aloud()
        along = self._data.get("along")
        along = f"column {along}" if along is not None and not isinstance(along, str) else along
        n_missing = int((~present).sum())
        return Series(name, along, positions[present], values[present], sigma, log, n_missing)

    def paired(self, values: Vector) -> Vector:
        """Return those rows of an output that go with the measurements, taken in order."""
        rows = np.flatnonzero(self._present)
        if len(values) not in (len(self._present), rows[-1] + 1):  # a shorter series in one file
            raise ValueError(
                f"it has {len(values)} rows, and {self._source()} has {len(self._present)}. "
                "Without along, rows are paired in order, so there must be equally many"
            )
        return values[rows]

    def _read_file(self, base: Path) -> None:
        data = dict(self._data)
        if (column := sigma_column(self._table.get("sigma"))) is not None:
            data["sigma"] = column
        path = base / Path(data["file"]).expanduser()
        try:
            columns, self._lines = table_reader(data, "data").read(path, is_output=False)
        except OSError as error:
            raise ValueError(f"cannot read data.file, {path}: {error.strerror}.") from None
        except ValueError as error:
            raise ValueError(in_file(self._source(), error)) from None
        self._columns = dict(zip(_column_keys(data), columns, strict=True))
        self._columns["column"][np.isin(columns[0], data.get("missing", ()))] = np.nan

    def _source(self) -> str:
        return os.fspath(self._data.get("file", "target"))

    def _require(self, holds: NDArray[np.bool_], cause: str) -> None:
        if (wrong := self._present & ~holds).any():
            line = "" if self._lines is None else f", line {self._lines[np.argmax(wrong)]}"
            raise ValueError(f"{self._source()}{line}: {cause}")

    def _count_aloud(self) -> None:
        if self._lines is not None and (lines := self._lines[~self._present].tolist()):
            listed = ", ".join(map(str, lines[:_LISTED_LINES]))
            warn(
                f"{self._source()}: {len(lines)} of {len(self._lines)} measurements in column "
                f"{self._data['column']!r} {'are' if len(lines) > 1 else 'is'} missing and skipped "
                f"(line{'s' * (len(lines) > 1)} {listed}{', ...' * (len(lines) > _LISTED_LINES)})."
            )


def in_file(name: str, error: ValueError) -> str:
    """Return a reader's complaint as a sentence that starts with the file's name."""
    cause = str(error)
    return f"{name}{',' if cause.startswith('line ') else ':'} {cause}" + "." * (
        cause[-1] not in ".?"
    )


def _column_keys(keys: Mapping[str, Any]) -> Sequence[str]:
    return [key for key in ("column", "along", "sigma") if key in keys]


def table_reader(keys: Mapping[str, Any], side: str) -> Reader:
    """Return what reads the columns that checked `keys` name; errors call them `side`."""
    columns = [keys[key] for key in _column_keys(keys)]
    columns = [column if isinstance(column, str) else int(column) for column in columns]
    after, pattern = (
        compile_pattern(keys[key], f"{side}.{key}") if key in keys else None
        for key in ("after", "pattern")
    )
    for column in columns if pattern else ():
        assert pattern is not None
        if column not in (*pattern.groupindex, *range(1, pattern.groups + 1)):
            raise ValueError(
                f"{side}.pattern has no group {column!r}. With a pattern, each match is a row and "
                r"its groups, such as (\S+), are the columns."
            )
    return Reader(columns, keys.get("decimal"), keys.get("sheet"), after, pattern)


def _name(table: Mapping[str, Any]) -> str | None:
    """Name a series by its column, or else by the first words of its pattern."""
    for side in ("data", "output"):
        if isinstance(column := table.get(side, {}).get("column"), str):
            return column
    pattern = table["output"].get("pattern", "")
    words = re.match(r"[\^ *]*([^\W\d][\w ]*)", getattr(pattern, "pattern", pattern))
    return words[1].strip() if words else None
