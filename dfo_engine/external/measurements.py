"""The data of a comparison: read once, checked, and less the rows that lack a value."""

import os
from collections.abc import Mapping
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from dfo_engine._types import Mask, Vector
from dfo_engine._warn import warn
from dfo_engine.external.alignment import find_label
from dfo_engine.external.compare_keys import percentage, sigma_column
from dfo_engine.external.keys import listed
from dfo_engine.external.quantity import in_file, table_reader
from dfo_engine.external.tables.cells import folded
from dfo_engine.external.tables.dates import DAY, Positions
from dfo_engine.external.tables.reader import Table
from dfo_engine.fit.sigma import ESTIMATE
from dfo_engine.results.series import Series

#: Lines of skipped measurements that a warning lists.
_LISTED_LINES = 8
#: The seconds in a unit of a series' positions, and how its axis says so.
_SHOWN = {"numbers": (1.0, ""), "dates": (DAY, ""), "times of day": (3600.0, " (hours)")}


class Measurements:
    """What a ``[[compare]]`` table gives as ``data`` or ``target``."""

    def __init__(self, keys: Mapping[str, Any], base: Path) -> None:
        self._keys, self._data = keys, keys.get("data", {})
        self._source = os.fspath(self._data.get("file", "target"))
        if "target" in keys:
            values = np.atleast_1d(np.array(keys["target"], dtype=float))
            table = Table([values], np.zeros(len(values), dtype=int))
        else:
            table = self._read(base)
            if keys.get("sigma") == ESTIMATE and ESTIMATE in map(folded, table.others()):
                warn(f"{self._source} has a column {ESTIMATE!r}, so that is taken for sigma.")
                self._keys = {**keys, "sigma": {"column": ESTIMATE}}
                table = self._read(base)
        positions = table.positions or Positions(np.arange(1.0, len(table.lines) + 1))
        self._present = self._rows_with_values(table, positions)
        self.positions = positions._replace(values=positions.values[self._present])
        label = find_label(table, positions.values) if table.positions else None
        #: The cells of a column that tells apart rows at one position, if there is one.
        self.labels = list(compress(label.cells, self._present)) if label else []
        if label and label.is_text and len(set(self.positions.values)) < self._present.sum():
            warn(
                f"{self._source}: column {label.column!r} tells apart rows at the same position, "
                "and all of them count as one series. Unless they are replicates, choose some, as "
                f"in {label.condition()}."
            )
        self._table = table._replace(others=dict)  # so that it pickles, and frees the text

    def series(self, name: str, experiment: str | None) -> Series:
        """Return the measurements, or raise if one of them cannot be used."""
        (values, *sigmas), present = self._table.columns, self._present
        factor, log = self._data.get("factor", 1), self._keys.get("log", False)
        values, sigma = values[present] * factor, self._keys.get("sigma")
        is_estimated = sigma == ESTIMATE
        self._require(np.isfinite(values + self.positions.values), "a number is infinite.")
        if log:
            self._require(values != 0, "0 has no logarithm. Leave out the row, or log.")
        if sigmas:
            cause = f"sigma must be a positive number, in column {sigma_column(sigma)!r}."
            sigma = sigmas[0][present] * abs(factor)
            self._require((sigma > 0) & np.isfinite(sigma), cause)
            sigma = sigma / (np.abs(values) if log else 1)
        elif (share := percentage(sigma)) is not None:
            self._require(values != 0, f"{sigma} of 0 is no sigma. Give a number or a column.")
            sigma = share * (np.ones(len(values)) if log else np.abs(values))
        else:
            sigma = None if sigma is None or is_estimated else np.full(len(values), float(sigma))
        unit, note = _SHOWN[self.positions.kind]
        parts = [
            c if isinstance(c, str) else f"column {c}" for c in listed(self._data.get("along", ()))
        ]
        return Series(
            name,
            " ".join(parts) + note or None,
            self.positions.values / unit,
            values,
            sigma,
            log,
            n_missing=int((~present).sum()),
            is_estimated=is_estimated,
            experiment=experiment,
            is_dated=self.positions.kind == "dates",
        )

    def paired(self, values: Vector) -> Vector:
        """Return those rows of an output that go with the measurements, taken in order."""
        rows = np.flatnonzero(self._present)
        if len(values) not in (len(self._present), rows[-1] + 1):  # a shorter series in one file
            raise ValueError(
                f"it has {len(values)} rows, and {self._source} has {len(self._present)}. "
                "Without along, rows are paired in order, so there must be equally many"
            )
        return values[rows]

    def _read(self, base: Path) -> Table:
        data = dict(self._data)
        if (column := sigma_column(self._keys.get("sigma"))) is not None:
            data["sigma"] = column
        path = base / Path(data["file"]).expanduser()
        try:
            table = table_reader(data, "data").read(path, is_output=False)
        except OSError as error:
            raise ValueError(f"cannot read data.file, {path}: {error.strerror}.") from None
        except ValueError as error:
            raise ValueError(in_file(self._source, error)) from None
        table.columns[0][np.isin(table.columns[0], data.get("missing", ()))] = np.nan
        return table

    def _rows_with_values(self, table: Table, positions: Positions) -> Mask:
        """Return the rows that have a value and a position, and count the others aloud."""
        no_value = np.isnan(table.columns[0])
        no_position = np.isnan(positions.values) & ~no_value
        gaps = {"column": (no_value, "measurements"), "along": (no_position, "positions")}
        if (no_value | no_position).all():
            key = "column" if no_value.all() else "along"
            beside = " beside the measurements" * bool(key == "along" and no_value.any())
            raise ValueError(f"{self._source}: column {self._data[key]!r} has no values{beside}.")
        for key, (absent, what) in gaps.items():
            if lines := table.lines[absent].tolist():
                several, more = len(lines) > 1, ", ..." * (len(lines) > _LISTED_LINES)
                word = {"line": "lines", "entry": "entries"}[table.word] if several else table.word
                warn(
                    f"{self._source}: {len(lines)} of {len(absent)} {what} in column "
                    f"{self._data[key]!r} {'are' if several else 'is'} missing and skipped "
                    f"({word} {', '.join(map(str, lines[:_LISTED_LINES]))}{more})."
                )
        return ~(no_value | no_position)

    def _require(self, holds: Mask, cause: str) -> None:
        if not holds.all():
            row = np.flatnonzero(self._present)[np.argmin(holds)]
            place = f", {self._table.place(row)}" if self._data else ""
            raise ValueError(f"{self._source}{place}: {cause}")
