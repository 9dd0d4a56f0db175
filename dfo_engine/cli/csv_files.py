"""The tables that ``--csv`` writes."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from dfo_engine.cli.exit_codes import Failure
from dfo_engine.cli.flags import flags_of
from dfo_engine.cli.summary import LEVEL, is_fit
from dfo_engine.external.compare import position_text
from dfo_engine.results.listing import start_row
from dfo_engine.results.series import by_series, residuals_of

_Rows: TypeAlias = Iterator[Sequence[Any]]

#: How the header of each file begins, by which an earlier export is told from a user's own file.
_HEADERS = {
    "parameters": ["parameter", "value", "start"],
    "series": ["experiment", "series", "position"],
    "outputs": ["output", "index", "value"],
    "samples": ["sample"],
    "diagnostics": ["topic", "sentence"],
    "history": ["evaluation", "round", "purpose"],
}
_ENDS = [f"{end}_{100 * LEVEL:.0f}" for end in ("low", "high")]
#: Where a spreadsheet would start a formula, also if it takes a semicolon or a tab for the comma.
_FORMULA = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[\s\"]*[-=+@\uff1d\uff0b\uff0d\uff20])|^(?=[\t\r])")


def check_directory(directory: Path) -> None:
    """Refuse before a run what could not be saved after it, or would replace a user's file."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
        for name, header in _HEADERS.items():
            if (path := directory / f"{name}.csv").exists():
                with path.open(encoding="utf-8-sig", errors="replace") as file:
                    start = file.readline(200).strip().replace('"', "").split(",")
                if start[: len(header)] != header:
                    raise Failure(
                        f"--csv would replace {path}, which is no table of results. Name another "
                        "directory."
                    )
    except OSError as error:
        raise Failure(f"cannot write tables into {directory}: {error.strerror}.") from None


def write_tables(result: Any, directory: Path) -> None:
    """Write each table that the result has, and remove those of an earlier one that it lacks."""
    tables = (_parameters, _series, _outputs, _samples, _diagnostics, _history)
    for (name, header), table in zip(_HEADERS.items(), tables, strict=True):
        path, rows = directory / f"{name}.csv", table(result)
        if (more := next(rows, None)) is None:
            path.unlink(missing_ok=True)
            continue
        csv.writer(file := io.StringIO()).writerows(map(_cells, chain([[*header, *more]], rows)))
        # Excel needs the mark for all but ASCII, and some other readers stumble over it.
        encoding = "utf-8" if (text := file.getvalue()).isascii() else "utf-8-sig"
        path.write_bytes(text.encode(encoding, "backslashreplace"))


def _cells(row: Iterable[Any]) -> list[Any]:
    """Leave unknown numbers empty, and mark as text what would be a formula."""
    plain = (each.item() if isinstance(each, np.generic) else each for each in row)
    return [
        _FORMULA.sub("'", cell) if isinstance(cell, str) else None if cell != cell else cell
        for cell in plain
    ]


# Each table yields the rest of its header and then its rows, or nothing if the result has none.


def _parameters(result: Any) -> _Rows:
    if not math.isfinite(result.get("cost", result.fun)):
        return
    start = result.x0 if is_fit(result) else result.history.x[start_row(result) or 0]
    errors = [result.stderr, *result.interval(LEVEL).T] if is_fit(result) else []
    yield [*["stderr", *_ENDS] * bool(errors), "remark"]
    yield from zip(result.history.names, result.x, start, *errors, flags_of(result), strict=True)


def _series(fit: Any) -> _Rows:
    if not (is_fit(fit) and fit.get("series")):
        return
    yield ["data", "sigma", "fitted", *_ENDS, "residual"]
    table = np.column_stack([residuals_of(fit), fit.residual_interval(LEVEL)])
    for series, part in by_series(fit.series, table):
        curves = [series.simulated(column) for column in part.T]
        low, high = np.sort(curves[1:], axis=0)  # under log, negative data turn the band over
        estimated = (fit.get("sigma") or {}).get(series.name, math.nan)
        sigma = np.full(len(part), estimated) if series.sigma is None else series.sigma
        for k, position in enumerate(series.positions):
            place = position_text(series, k) if series.is_dated else position
            numbers = (series.data[k], sigma[k], curves[0][k], low[k], high[k], part[k, 0])
            yield [series.experiment, series.name, place, *numbers]


def _outputs(result: Any) -> _Rows:
    if not (outputs := _named_outputs(result)):
        return
    intervals = result.output_interval(LEVEL) if is_fit(result) else None
    yield _ENDS * isinstance(intervals, dict)
    for name, values in outputs.items():
        ends: Any = np.reshape(intervals[name], (-1, 2)).T if isinstance(intervals, dict) else []
        for index, row in enumerate(zip(np.ravel(values), *ends, strict=True)):
            yield [name, index, *row]


def _samples(fit: Any) -> _Rows:
    if (posterior := fit.get("posterior")) is not None and len(posterior.samples):
        yield fit.history.names
        yield from ([k, *row] for k, row in enumerate(posterior.samples.tolist(), start=1))


def _diagnostics(result: Any) -> _Rows:
    """The numbers are handed on without the report, so what qualifies them goes along."""
    yield []
    yield ["status", result.message]
    if result.get("no_errors"):
        yield ["no error bars", result.no_errors]
    if (posterior := result.get("posterior")) is not None:
        yield ["posterior", posterior.message]
    yield from (["warning", sentence] for sentence in result.get("diagnostics", ()))


def _history(result: Any) -> _Rows:
    history = result.history
    yield ["outcome", "cost" if "cost" in result else "value", "seconds", *history.names, "reason"]
    columns = (history.round, history.purpose, history.outcome, history.fun, history.duration)
    yield from zip(range(1, len(history) + 1), *columns, *history.x.T, history.reason, strict=True)


def _named_outputs(result: Any) -> dict[str, Any]:
    outputs = result.get("outputs")
    return {} if outputs is None else outputs if isinstance(outputs, dict) else {"outputs": outputs}
