"""The text of a journal: JSON lines, each numbered and checksummed. See docs/failures.rst."""

import codecs
import json
import math
import zlib
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dfo_engine._types import Vector
from dfo_engine.engine.history import Entry

FORMAT = "dfo_engine journal"
VERSION = 1
_MAGIC = json.dumps({"format": FORMAT}).encode()[:-1]
_CHECKSUM = b', "crc": "'


class JournalError(ValueError):
    """A journal cannot be used. The file is left as it was."""


class Record(NamedTuple):
    """One evaluation, with its place among the batches of its segment."""

    batch: int
    slot: int
    x: Vector
    entry: Entry


@dataclass
class Segment:
    """The evaluations that one start of a method asked for."""

    #: The recorded point and value from which the method started; None for x0.
    start: tuple[Vector, float] | None = None
    records: list[Record] = field(default_factory=list)

    def in_order(self) -> list[Record]:
        """Return the records in the order asked for, not the order in which they finished."""
        return sorted(self.records, key=lambda record: record[:2])


@dataclass
class Contents:
    """All that a journal holds."""

    header: dict[str, Any] | None = None
    segments: list[Segment] = field(default_factory=lambda: [Segment()])
    #: The last line, if it says how the run ended.
    end: dict[str, Any] | None = None
    lines: int = 0
    #: Bytes up to the end of the last whole line; what follows is a write that was cut short.
    size: int = 0


def encode(fields: dict[str, Any], number: int) -> bytes:
    """Return the `number`th line of a journal."""
    body = json.dumps({**fields, "line": number}, allow_nan=False).encode()[:-1]
    return b'%s%s%08x"}\n' % (body, _CHECKSUM, zlib.crc32(body))


def header_fields(x0: Vector, names: Any, problem: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of the first line."""
    return {"format": FORMAT, "version": VERSION, "x0": x0.tolist(), "names": names, **problem}


def record_fields(record: Record) -> dict[str, Any]:
    """Return the fields of an evaluation. JSON has no NaN or infinity, so those are strings."""
    entry = {
        name: str(value) if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in record.entry._asdict().items()
    }
    place = {"batch": record.batch, "slot": record.slot}
    return {"type": "evaluation", "x": record.x.tolist(), **entry, **place}


def restart_fields(start: tuple[Vector, float] | None) -> dict[str, Any]:
    """Return the fields of the line that opens a new segment."""
    x, fun = (None, None) if start is None else (start[0].tolist(), start[1])
    return {"type": "restart", "x": x, "fun": fun}


def end_fields(result: Any, data: Any) -> dict[str, Any]:
    """Return the fields of the line that says how a run ended."""
    fields = {"type": "end", "status": result.status.name, "message": result.message}
    fields |= {"x": result.x.tolist(), "nit": result.nit}
    for name in ("fun", "surrogate_gain", "noise"):
        value = result[name]
        fields[name] = float(value) if value is not None and math.isfinite(value) else None
    return fields | {"data": data}


def parse(data: bytes, path: str) -> Contents:
    """Read a whole journal, or raise `JournalError`."""
    contents = Contents()
    text = data.removeprefix(codecs.BOM_UTF8)
    if not (text.startswith(_MAGIC) or _MAGIC.startswith(text)):
        raise JournalError(f"{path} is not a dfo_engine journal. Give journal another path.")
    lines = text.split(b"\n")
    _check_version(lines[0], path)
    offset = len(data) - len(text)
    for number, line in enumerate(lines, 1):
        offset += len(line) + 1
        if not line.strip():
            continue
        try:
            _read_line(line.rstrip(), contents)
        except (ValueError, KeyError, TypeError):
            if number == len(lines) and not _runs_on(line):
                break  # no line end: the write was cut short
            raise JournalError(
                f"The journal {path} is damaged at line {number}. Restore it from a backup, or "
                f"resume from a copy that holds only the {number - 1} lines before that one."
            ) from None
        contents.lines += 1
        contents.size = min(offset, len(data))
    return contents


def _runs_on(line: bytes) -> bool:
    """Say whether a last line holds more than the remains of one write."""
    return len(line.rstrip(b"\0\r").partition(_CHECKSUM)[2]) >= len('12345678"}')


def _check_version(first_line: bytes, path: str) -> None:
    try:
        version = json.loads(first_line)["version"]
    except (ValueError, KeyError):
        return  # cut or damaged, which the line's own check tells apart
    if version != VERSION:
        raise JournalError(
            f"The journal {path} has format version {version}, but this release reads version "
            f"{VERSION}. Upgrade dfo_engine, since a newer release wrote it."
        )


def _read_line(line: bytes, contents: Contents) -> None:
    fields = json.loads(line)
    body = line.rpartition(_CHECKSUM)[0]
    if fields["crc"] != f"{zlib.crc32(body):08x}" or fields["line"] != contents.lines + 1:
        raise ValueError("altered, missing or repeated line")
    contents.end = None
    if contents.header is None:
        contents.header = fields
    elif fields["type"] == "evaluation":
        for name in ("fun", "duration"):
            fields[name] = float(fields[name])
        entry = Entry(*(fields[name] for name in Entry._fields))
        record = Record(fields["batch"], fields["slot"], np.array(fields["x"]), entry)
        contents.segments[-1].records.append(record)
    elif fields["type"] == "restart":
        start = None if fields["x"] is None else (np.array(fields["x"]), fields["fun"])
        contents.segments.append(Segment(start))
    elif fields["type"] == "end":
        contents.end = fields
