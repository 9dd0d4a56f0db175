"""The runs of another journal, in terms of today's parameters and today's data."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfo_engine._options import Options
from dfo_engine._outcome import Outcome, Tables
from dfo_engine._types import Mask, PathLike, Vector
from dfo_engine.fit.layout import Layout
from dfo_engine.journal.contents import Contents
from dfo_engine.journal.file import read_journal
from dfo_engine.journal.lines import JournalError, OtherSimulator, Record, is_fit
from dfo_engine.journal.problem import find_change
from dfo_engine.journal.warm_start import WarmStart, checksum
from dfo_engine.results.ledger import Ledger
from dfo_engine.results.outputs import Outputs
from dfo_engine.results.series import Series, by_series
from dfo_engine.results.setting import Setting


class Unchanged(str):
    """The path of a journal whose simulator is known to be today's, so that it needs no check."""


@dataclass
class Source:
    """The successes of a journal, each with the place that set its seed as its slot."""

    path: str
    #: What has changed in the objective since, as `find_change` words it.
    change: str
    records: list[Record]
    #: In a fit, the rows of the records; NaN for a datum of which a run tells nothing.
    outputs: Outputs | None
    warm_start: WarmStart
    #: What tells these runs from any others, wherever the file may be moved.
    digest: str
    #: The residuals that no run had, and that are worked out from its tables.
    added: Mask | None = None
    #: Whether the records give all that today's run needs. If not, they only say where to start.
    is_whole: bool = True
    is_unchanged: bool = False
    #: What a refusal should add.
    advice: str = ""

    @classmethod
    def of(cls, path: str, contents: Contents, change: str) -> "Source":
        """Take the successes as they stand."""
        records = [
            each._replace(batch=0, slot=place) if each.batch else each
            for place, each in enumerate(contents.history())
            if each.entry.outcome == "ok"
        ]
        digest = checksum([(each.x[0], each.entry.fun, each.entry.time) for each in records])
        return cls(path, change, records, contents.outputs, WarmStart.of(contents), digest)

    def refusal(self, finding: str, advice: str) -> OtherSimulator:
        """Return the error which says that these runs are of no use."""
        written = f"was written {self.change}, and " * bool(self.change)
        finding = f"The journal {self.path} {written}is another problem's: {finding}."
        error = OtherSimulator(f"{finding} {advice}{self.advice}")
        error.path, error.finding = self.path, finding
        return error


def read_sources(
    options: Options,
    header: dict[str, Any],
    series: Sequence[Series],
    reread: Callable[[Tables], Vector] | None,
) -> list[Source]:
    """Read the journals in ``reuse`` that have successes, less any copies of each other."""
    for path in options.reuse:
        if isinstance(options.journal, str | os.PathLike) and is_same_file(path, options.journal):
            raise JournalError(
                f"reuse names {path}, which is also the journal. A journal resumes by itself; to "
                "build on it with another problem, give journal another path."
            )
    sources = (_read_source(path, header, series, reread) for path in options.reuse)
    return list({each.digest: each for each in sources if each.records}.values())


def take_records(sources: Sequence[Source], ledger: Ledger) -> list[Record]:
    """Return the runs that a ledger lacks, with their residuals added to its outputs."""
    known = {x.tobytes() for _, x, entry in ledger.rows() if entry.outcome == "ok"}
    taken = []
    for source in (each for each in sources if each.is_whole):
        new = [record for record in source.records if record.x.tobytes() not in known]
        known.update(record.x.tobytes() for record in new)
        for record in new:
            entry = record.entry._replace(round=0, time=0.0)
            if ledger.misfit is not None:
                assert source.outputs is not None and ledger.outputs is not None
                residuals = source.outputs[entry.row]
                if (scored := ledger.misfit.score(Outcome(residuals), record.x)).kind != "ok":
                    continue  # such as for a datum of which it tells nothing
                ledger.outputs.layout = ledger.outputs.layout or source.outputs.layout
                entry = entry._replace(fun=float(scored.value), row=ledger.outputs.add(residuals))
            taken.append(record._replace(entry=entry))
    return taken


def _read_source(
    given: PathLike,
    header: dict[str, Any],
    series: Sequence[Series],
    reread: Callable[[Tables], Vector] | None,
) -> Source:
    """Read a journal for the run that has this `header`, and perhaps compares these `series`."""
    path = os.path.expanduser(given)
    try:
        contents = read_journal(path, tables=True)
    except OSError as error:
        raise JournalError(
            f"reuse names {path}, which cannot be read: {error.strerror}. Give the path of an "
            "earlier run's journal."
        ) from None
    if (old := contents.header) is None:
        return Source.of(path, contents, "")
    source = Source.of(path, contents, find_change(contents, header))
    source.is_unchanged = isinstance(given, Unchanged)
    if source.records and is_fit(old) != is_fit(header):
        call = "least_squares" if is_fit(old) else "minimize"
        raise source.refusal(f"{call} wrote it", "Leave it out of reuse.")
    if source.records:
        _to_parameters(source, old, header)
    before = Setting.from_json(contents.setting, len(old["x0"])).series
    if source.records and series and before and reread is not None:
        _to_data(source, before, series, reread)
    return source


def is_same_file(path: PathLike, other: PathLike) -> bool:
    """Say whether two paths lead to one file, which need not exist."""
    return len({os.path.realpath(os.path.expanduser(each)) for each in (path, other)}) == 1


def _to_parameters(source: Source, old: dict[str, Any], new: dict[str, Any]) -> None:
    """Match the parameters by name. One that the journal lacks is taken to have been at its start.

    Of one that has gone, the value at the best point is kept. The check shows if either is wrong.
    """
    before, names, x0 = old["names"], new["names"], np.array(new["x0"])
    if before is None or names is None or before == names:
        if len(old["x0"]) != len(x0):
            raise source.refusal(
                f"it has {len(old['x0'])} parameters, not {len(x0)}",
                "Fix a parameter by equal bounds, or name the parameters by giving x0 as a dict.",
            )
        return
    if not (shared := [name for name in names if name in before]):
        raise source.refusal(f"its parameters are {before}, not {names}", "Leave it out of reuse.")
    gone = [j for j, name in enumerate(before) if name not in names]
    lowest = min(source.records, key=lambda each: each.entry.fun).x
    best = np.array(source.warm_start.end.get("x", lowest))[gone]
    was, now = ([each.index(name) for name in shared] for each in (before, names))

    def moved(record: Record) -> Record:
        x = x0.copy()
        x[now] = record.x[was]
        return record._replace(x=x)

    source.records = [moved(each) for each in source.records if (each.x[gone] == best).all()]
    places = [before.index(name) if name in before else None for name in names]
    source.warm_start = source.warm_start.reordered(places, new["x0"])
    if others := sorted({*names} ^ {*before}):
        source.change = f"before a change to the parameters ({', '.join(others)})"
        source.advice = " To fix or free a parameter, keep it in x0 and change its bounds."


def _to_data(
    source: Source,
    before: Sequence[Series],
    series: Sequence[Series],
    reread: Callable[[Tables], Vector],
) -> None:
    """Work out each run's residuals for today's data."""
    partners = [_partner(k, series, before) for k in range(len(series))]
    rows = [
        np.full(len(new.data), -1) if k is None else _rows(before[k], new)
        for new, k in zip(series, partners, strict=True)
    ]
    source.added = added = np.concatenate(rows) < 0
    recorded, source.outputs = source.outputs, Outputs()
    assert recorded is not None
    source.outputs.layout = Layout.of(np.empty(len(added)))
    for place, record in enumerate(source.records):
        parts = [part for _, part in by_series(before, recorded[record.entry.row])]
        residuals = np.concatenate(
            [
                np.zeros(len(own)) if k is None else _shifted(parts[k], before[k], new, own)
                for new, k, own in zip(series, partners, rows, strict=True)
            ]
        )
        if added.any():
            residuals[added] = reread(record.tables or {})[added]
        entry = record.entry._replace(row=source.outputs.add(residuals))
        source.records[place] = record._replace(entry=entry)


def _partner(k: int, series: Sequence[Series], before: Sequence[Series]) -> int | None:
    """Return the earlier series that has the name of the `k`th, or else stood in its place."""
    names, now = [each.name for each in before], [each.name for each in series]
    if names.count(now[k]) == 1:
        return names.index(now[k])
    return k if len(names) == len(now) and (names[k] == now[k] or names[k] not in now) else None


def _rows(old: Series, new: Series) -> NDArray[np.intp]:
    """Return the earlier row at the position of each of today's, or -1 if there is none."""
    if np.array_equal(old.positions, new.positions):
        return np.arange(len(new.data))
    # A table that goes there and back has other outputs at one position, so the datum counts too.
    pairs = zip(old.positions.tolist(), old.data.tolist(), strict=True)
    found: dict[Any, int] = {key: row for row, pair in enumerate(pairs) for key in (pair, pair[0])}
    pairs = zip(new.positions.tolist(), new.data.tolist(), strict=True)
    return np.array([found.get(pair, found.get(pair[0], -1)) for pair in pairs], dtype=np.intp)


def _shifted(residuals: Vector, old: Series, new: Series, rows: NDArray[np.intp]) -> Vector:
    """Return the residuals in `rows` against the new data; the very same if those are the old."""
    is_same = (old.data[rows] == new.data) & (old.log == new.log)
    return np.where(is_same, residuals[rows], new.residuals(old.simulated(residuals)[rows]))
