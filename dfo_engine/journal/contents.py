"""What a journal holds, and the reading of it a line at a time."""

import codecs
import json
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from dfo_engine._outcome import Outcome
from dfo_engine._packing import unpack
from dfo_engine._types import Matrix, Vector
from dfo_engine.fit.layout import Layout
from dfo_engine.fit.misfit import Misfit
from dfo_engine.journal.lines import (
    BEFORE_CHECKSUM,
    FIT,
    FORMAT,
    MEASURED,
    SCALAR,
    JournalError,
    OtherProblem,
    Record,
    is_converged,
    is_fit,
)
from dfo_engine.results.history import Entry
from dfo_engine.results.outputs import Outputs
from dfo_engine.space.constraints import Constraints

_MAGIC = json.dumps({"format": FORMAT}).encode()[:-1]
_BLOCK = 2**16


@dataclass
class Segment:
    """The evaluations that one start of a method asked for."""

    #: The fields of the `WarmStart` from which it went on; None in the first, and in old journals.
    warm_start: dict[str, Any] | None = None
    #: The evaluations that were taken from other journals just before it began.
    reused: list[Record] = field(default_factory=list)
    records: list[Record] = field(default_factory=list)

    def in_order(self) -> list[Record]:
        """Return the records in the order asked for, not the order in which they finished."""
        return sorted(self.records, key=lambda record: record[:2])


class End(NamedTuple):
    """An end line, with the weights and the setting that held then."""

    fields: dict[str, Any]
    weights: dict[str, Any] | None
    setting: dict[str, Any]


@dataclass
class Contents:
    """All that a journal holds."""

    header: dict[str, Any] | None = None
    segments: list[Segment] = field(default_factory=lambda: [Segment()])
    #: The last line, if it says how the run ended.
    end: dict[str, Any] | None = None
    #: The last end that converged, or else the last of any kind, unless a restart has taken it up.
    earlier_end: End | None = None
    #: The checksums of the journals that have been reused.
    sources: set[str] = field(default_factory=set)
    #: The points that `Optimizer.ask` handed out and that have not been told; None if it never did.
    asked: Matrix | None = None
    #: Whether the records get their tables, which only another run has a use for.
    keeps_tables: bool = False
    #: A fit's residuals, and the last line that says how they are weighed.
    outputs: Outputs | None = None
    weights: dict[str, Any] | None = None
    #: The last line that gives the bounds, the logarithms and the series; see `Setting`.
    setting: dict[str, Any] = field(default_factory=dict)
    #: The parts of the objective that it was seen to change itself.
    unsteady: set[str] = field(default_factory=set)
    lines: int = 0
    #: Bytes up to the end of the last whole line; what follows is a write that was cut short.
    size: int = 0
    #: Whether the last whole line lacks its line end.
    open_line: bool = False
    _room: Vector = field(default_factory=lambda: np.empty(0))
    # The reused records that wait for their restart, and the latest positions of each table.
    _waiting: list[Record] = field(default_factory=list)
    _positions: dict[str, Any] = field(default_factory=dict)

    def history(self) -> list[Record]:
        """Return all records, in the order of a run's history."""
        return [each for part in self.segments for each in (*part.reused, *part.in_order())]

    def point(self, numbers: list[float]) -> Vector:
        """Return a point as part of a large block, which unlike small arrays frees well."""
        if len(self._room) < len(numbers):
            self._room = np.empty(max(_BLOCK, len(numbers)))
        x, self._room = self._room[: len(numbers)], self._room[len(numbers) :]
        x[:] = numbers
        return x

    def require_outputs(self, constraints: Constraints, path: str) -> None:
        """Raise unless each success has the outputs that `constraints` limit."""
        try:
            for record in self.history():
                if record.entry.outputs is not None:
                    constraints.check(record.entry.outputs, "it has")
        except ValueError as error:
            raise OtherProblem(
                f"The journal {path} does not fit the limits: {error} If fun now gives other "
                "outputs, give journal another path."
            ) from None

    def rescore(self, misfit: Misfit) -> None:
        """Compute a fit's costs anew, since sigma or the loss may have changed."""
        outputs = self.outputs
        assert outputs is not None
        if outputs.layout is not None:
            misfit.settle(outputs.layout, "the journal has")
        is_measured = self.header is not None and self.header["version"] == MEASURED
        for records in (each for part in self.segments for each in (part.reused, part.records)):
            for k, record in enumerate(records):
                # A point that failed for a datum which is now left out has no outputs to judge.
                lacks_outputs = is_measured and record.entry.outputs is None
                if record.entry.row is not None and not lacks_outputs:
                    new = misfit.score(Outcome(outputs[record.entry.row]), record.x)
                    entry = record.entry._replace(
                        fun=float(new.value), outcome=new.kind, reason=new.reason
                    )
                    records[k] = record._replace(entry=entry)


def parse(file: BinaryIO, size: int, path: str, *, tables: bool = False) -> Contents:
    """Read the first `size` bytes of a journal, a line at a time, or raise `JournalError`."""
    contents, size = Contents(keeps_tables=tables), _without_nuls(file, size)
    file.seek(0)
    head = file.read(min(size, len(codecs.BOM_UTF8 + _MAGIC)))
    text = head.removeprefix(codecs.BOM_UTF8)
    if not (text.startswith(_MAGIC) or _MAGIC.startswith(text)):
        raise JournalError(f"{path} is not a dfo_engine journal. Give journal another path.")
    offset = file.seek(len(head) - len(text))
    for number, line in enumerate(_lines(file, size - offset), 1):
        offset += len(line)
        if number == 1:
            _check_version(line, path)
        if not line.strip():
            continue
        try:
            _read_line(line.rstrip(), contents)
        except (ValueError, KeyError, TypeError):
            if not line.endswith(b"\n") and not _runs_on(line):
                break  # no line end: the write was cut short
            raise JournalError(
                f"The journal {path} is damaged at line {number}. Restore it from a backup, or "
                f"resume from a copy that holds only the {number - 1} lines before that one."
            ) from None
        contents.lines += 1
        contents.size, contents.open_line = offset, not line.endswith(b"\n")
    return contents


def _without_nuls(file: BinaryIO, size: int) -> int:
    """Return the size less a tail of NUL bytes, which a power cut leaves for unwritten data."""
    while size:
        start = file.seek(max(size - _BLOCK, 0))
        if kept := len(file.read(size - start).rstrip(b"\0")):
            return start + kept
        size = start
    return 0


def _lines(file: BinaryIO, size: int) -> Iterator[bytes]:
    while size > 0 and (line := file.readline(size)):
        size -= len(line)
        yield line


def _runs_on(line: bytes) -> bool:
    """Say whether a last line holds more than the remains of one write."""
    return len(line.rstrip(b"\r").partition(BEFORE_CHECKSUM)[2]) >= len('12345678"}')


def _check_version(first_line: bytes, path: str) -> None:
    try:
        version = json.loads(first_line)["version"]
    except (ValueError, KeyError):
        return  # cut or damaged, which the line's own check tells apart
    if version not in (SCALAR, FIT, MEASURED):
        raise JournalError(
            f"The journal {path} has format version {version}, but this release reads up to "
            f"version {MEASURED}. Upgrade dfo_engine, since a newer release wrote it."
        )


def _read_line(line: bytes, contents: Contents) -> None:
    fields = json.loads(line)
    body = line.rpartition(BEFORE_CHECKSUM)[0]
    if fields["crc"] != f"{zlib.crc32(body):08x}" or fields["line"] != contents.lines + 1:
        raise ValueError("altered, missing or repeated line")
    contents.end = None
    contents.unsteady.update(fields.get("unsteady", ()))
    if contents.header is None:
        contents.header = fields
        contents.outputs = Outputs() if is_fit(fields) else None
    elif fields["type"] == "weights":
        contents.weights = {name: fields[name] for name in fields.keys() - {"line", "crc"}}
    elif fields["type"] == "setting":
        contents.setting = {name: fields[name] for name in fields.keys() - {"type", "line", "crc"}}
    elif fields["type"] == "verified":
        contents.header |= {name: fields[name] for name in fields.keys() - {"type", "line", "crc"}}
    elif fields["type"] == "asked":
        contents.asked = np.array(fields["x"], float)
    elif fields["type"] == "evaluation":
        contents.segments[-1].records.append(_read_record(fields, contents))
        contents.asked = None if contents.asked is None else contents.asked[:0]
    elif fields["type"] == "reused":
        contents._waiting.append(_read_record(fields, contents))
    elif fields["type"] == "restart":
        # Any before these are the remains of a write that was cut short.
        reused = contents._waiting[len(contents._waiting) - fields.get("reused", 0) :]
        contents.segments.append(Segment(fields.get("warm_start"), reused))
        contents.sources.update(fields.get("sources", ()))
        contents._waiting = []
        if "warm_start" in fields:
            contents.earlier_end = None
    elif fields["type"] == "end":
        contents.end, before = fields, contents.earlier_end
        if before is None or is_converged(fields) or not is_converged(before.fields):
            contents.earlier_end = End(fields, contents.weights, contents.setting)


def _read_record(fields: dict[str, Any], contents: Contents) -> Record:
    for name in ("fun", "duration"):
        fields[name] = float(fields[name])
    fields["row"] = None
    if contents.outputs is not None and "residuals" in fields:
        fields["row"] = contents.outputs.add(unpack(fields["residuals"]))
        if contents.outputs.layout is None:
            contents.outputs.layout = Layout.from_json(fields, contents.outputs.size or 0)
    if (reading := fields.setdefault("outputs", None)) is not None:
        for label, each in reading.items():
            reading[label] = np.array(each, float) if isinstance(each, list) else float(each)
    tables = fields.get("tables") if contents.keeps_tables else None
    for key, table in (tables or {}).items():
        contents._positions[key] = table.setdefault("along", contents._positions.get(key))
    entry = Entry(*(fields[name] for name in Entry._fields))
    return Record(fields["batch"], fields["slot"], contents.point(fields["x"]), entry, tables)
