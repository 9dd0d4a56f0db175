"""The result's ``minima`` and ``searches``: how they print, and how a journal holds them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dfo_engine._status import Status
from dfo_engine.results.result import Result
from dfo_engine.results.tables import aligned

# A table shows at most so many minima, and so many variables of each.
_ROWS, _COLUMNS = 10, 6
_REMARKS = {Status.CONVERGED: "", Status.TARGET_REACHED: "", None: "unfinished"}


class Minima(list[Result]):
    """The distinct minima, best first. It prints as a table."""

    def cells(self, value: str | None = None, factor: float = 1.0) -> list[tuple[str, ...]]:
        """Return a header and a row for each of the first; the values are called `value`."""
        first = self[0]
        names = list(first.get("params") or (f"x{j}" for j in range(len(first.x))))
        more = ["..."] * (len(names) > _COLUMNS)
        value = value or ("cost" if "cost" in first else "fun")
        rows = [(value, "starts", *names[:_COLUMNS], *more, "")]
        for each in self[:_ROWS]:
            numbers = (f"{number:.5g}" for number in each.x[:_COLUMNS])
            rows.append(
                (f"{factor * each.fun:.7g}", str(each.count), *numbers, *more, remark(each))
            )
        return rows

    def text(self, value: str | None = None, factor: float = 1.0) -> str:
        """Return `cells` in columns."""
        if not self:
            return "none"
        lines = [aligned(self.cells(value, factor), left=[-1])]
        return "\n".join(lines + [f"... {len(self) - _ROWS} more"] * (len(self) > _ROWS))

    def __repr__(self) -> str:
        return self.text()


def remark(record: Result) -> str:
    """Return what a reader must know of a minimum's or a search's status; "" if all is well."""
    if record.status != Status.INFEASIBLE and not record.feasible:
        return "infeasible"
    if record.status in _REMARKS:
        return _REMARKS[record.status]
    return str(record.status.name.lower().replace("_", " "))


def fields_of(
    minima: Sequence[dict[str, Any]] | None,
    searches: Sequence[dict[str, Any]] | None,
    names: Sequence[str] | None,
    is_fit: bool,
) -> dict[str, Any]:
    """Return a result's fields, given records as `plain` makes them, or None without starts."""
    if minima is None or searches is None:
        return {"minima": None, "searches": None}

    def record(fields: dict[str, Any]) -> Result:
        status = None if fields["status"] is None else Status[fields["status"].upper()]
        fun = math.nan if fields["fun"] is None else fields["fun"]
        made = Result(fields, x=np.array(fields["x"]), x0=np.array(fields["x0"]), fun=fun)
        made.update(status=status, success=status in (Status.CONVERGED, Status.TARGET_REACHED))
        if names:
            made.params = dict(zip(names, fields["x"], strict=True))
        if is_fit:
            made.cost = fun
        return made

    return {"minima": Minima(map(record, minima)), "searches": list(map(record, searches))}


def plain(record: dict[str, Any]) -> dict[str, Any]:
    """Return a minimum or a search as JSON can hold it, less what follows from the rest."""
    fields = {k: each for k, each in record.items() if k not in ("success", "params", "cost")}
    return fields | {
        "x": record["x"].tolist(),
        "x0": record["x0"].tolist(),
        "fun": float(record["fun"]) if math.isfinite(record["fun"]) else None,
        "status": None if record["status"] is None else record["status"].name.lower(),
    }


def start_row(result: Any) -> int | None:
    """Return the history's row of the start; with several, of that of the search that did best.

    It need not be the first row, nor the first start: reused runs lead the history.
    """
    history = result.history
    x0 = result.minima[0].x0 if result.get("minima") else result.get("x0", math.nan)
    at_x0 = np.flatnonzero((history.x == x0).all(axis=1))
    starts = np.flatnonzero(history.purpose == "start")
    return next(map(int, [*at_x0, *starts[::-1]]), None)


def first_value(result: Any) -> float:
    """Return the value in the `start_row`."""
    return math.nan if (row := start_row(result)) is None else float(result.history.fun[row])
