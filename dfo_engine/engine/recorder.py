"""A run's use of its journal: what to replay, and what to write when."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from dfo_engine._status import Ending, Status
from dfo_engine._types import Matrix, Vector
from dfo_engine.journal import lines as journal_format
from dfo_engine.journal.file import Journal, SecondWriter
from dfo_engine.journal.lines import Record
from dfo_engine.journal.problem import Problem
from dfo_engine.methods.trust.endings import FAILING
from dfo_engine.results.history import Entry
from dfo_engine.results.setting import Setting


class Recorder:
    """Replays a journal's last segment batch by batch, and appends what is new."""

    def __init__(
        self, journal: Journal, weights: dict[str, Any] | None, setting: Setting, problem: Problem
    ) -> None:
        self._journal, self._problem = journal, problem
        self._has_evaluated = False
        *earlier, last = journal.contents.segments
        journal.contents.segments = []  # so that a record's point is freed once it is replayed
        #: The evaluations of earlier segments, which are kept but not replayed.
        self.earlier = [record for segment in earlier for record in segment.in_order()]
        #: How many evaluations the journal held.
        self.count = len(self.earlier) + len(last.records)
        #: Where the last segment started.
        self.start = last.start
        #: The seconds that the run has taken so far.
        self.time = max((r.entry.time for r in self.earlier + last.records), default=0.0)
        #: Why the journal could not be written, once that has happened.
        self.failure: Ending | None = None
        self._end = journal.contents.end or {}
        self._started = last.start is not None or any(map(_is_good_start, last.records))
        #: Whether failures ended the last run. Whatever was broken may have been mended since.
        self.broke_down = self._started and _ended_by_failures(self._end)
        #: The last segment's records that the replay is done with.
        self._last: list[Record] = []
        self._batches: dict[int, list[Record]] = {}
        for record in last.in_order():
            self._batches.setdefault(record.batch, []).append(record)
        self._known: dict[bytes, Entry] = {}
        self._remember(self.earlier)
        self._held: list[Record] = []
        #: A new setting waits for the next line, so that a run with nothing to do writes nothing.
        self._setting: dict[str, Any] | None = None
        if weights is not None and weights != journal.contents.weights:
            journal.queue(weights)
            self._end = {}
        if (fields := setting.to_json()) != journal.contents.setting:
            self._setting = {"type": "setting", **fields}
        self._write()  # the header of a new journal: a full disk shows before any evaluation

    @property
    def replaying(self) -> bool:
        """Whether recorded batches remain that the method has yet to ask for."""
        return bool(self._batches)

    def replay(
        self, number: int, points: Matrix
    ) -> tuple[dict[int, Entry], dict[int, Entry]] | None:
        """Return what is known of a batch, or None if the record holds a different one.

        By slot, these are the batch's own entries, and those of earlier segments. Each of the
        latter serves once, since a method may repeat a point on purpose to measure noise.
        """
        reused = {}
        if self._known:
            keys = (x.tobytes() for x in points)
            reused = {s: self._known.pop(key) for s, key in enumerate(keys) if key in self._known}
        records = self._batches.get(number, [])
        same = all(r.slot < len(points) and np.array_equal(r.x, points[r.slot]) for r in records)
        is_last = len(self._batches) == bool(records)
        if not same or not (is_last or len(records) + len(reused) == len(points)):
            return None
        self._batches.pop(number, None)
        self._last += [record._replace(x=points[record.slot]) for record in records]
        return {record.slot: record.entry for record in records}, reused

    def abandon(self) -> list[Record]:
        """End the replay, and return the records that it did not reach."""
        batches, self._batches = self._batches, {}
        unreached = [record for batch in batches.values() for record in batch]
        self._last += unreached
        return unreached

    def restart(self, start: tuple[Vector, float] | None) -> None:
        """Open a new segment, which reaches the file with its first evaluation."""
        self._remember(self.earlier + self._last)
        self._started, self._end = start is not None, {}
        self._journal.queue(journal_format.restart_fields(start))

    def add(self, record: Record) -> None:
        """Append an evaluation.

        Failures wait until x0 has succeeded, so that a run which failed for a broken set-up
        starts clean once that is mended.
        """
        self._started = self._started or _is_good_start(record)
        self._held.append(record)
        if self._started:
            ready, self._held = self._held, []
        elif record.entry.outcome == "ok":
            ready = [self._held.pop()]
        else:
            return
        self._end = {}
        outputs = self._journal.contents.outputs
        lines = [journal_format.record_fields(each, outputs) for each in ready]
        if not self._has_evaluated:  # now, since a run that is killed writes no end
            self._has_evaluated = True
            lines[-1] |= self._unsteady(files=True)
        self._write(*lines)

    def end(self, result: Any, more: dict[str, Any]) -> None:
        """Note how the run ended, with `more` fields, unless the file says so; then release it."""
        try:
            fields = journal_format.end_fields(result, self._problem.data()) | more
            is_new = any(self._end.get(name) != fields[name] for name in ("status", "x"))
            is_new |= self._end.get("minima") != fields.get("minima")
            is_new |= "posterior" in more and self._end.get("posterior") != more["posterior"]
            if is_new or ("tolerance" in more and self._setting is not None):
                # Not files: one that the first evaluation left alone was edited by the user.
                self._write(fields | self._unsteady(files=False))
        finally:
            self.close()

    def close(self) -> None:
        """Release the file."""
        self._journal.close()

    def _unsteady(self, *, files: bool) -> dict[str, list[str]]:
        """Return the field that names what the objective has newly been seen to change."""
        known = self._journal.contents.unsteady
        labels = [label for label in self._problem.unsteady(files=files) if label not in known]
        known.update(labels)
        return {"unsteady": labels} if labels else {}

    def _remember(self, records: Iterable[Record]) -> None:
        self._known = {r.x.tobytes(): r.entry for r in records if math.isfinite(r.entry.fun)}

    def _write(self, *lines: dict[str, Any]) -> None:
        if self.failure is not None:
            return
        if lines and self._setting is not None:
            lines, self._setting = (self._setting, *lines), None
        try:
            self._journal.append(*lines)
        except SecondWriter:
            self.failure = Ending(
                Status.JOURNAL_FAILED,
                f"Stopped: another run is writing to the journal {self._journal.path}, and the "
                "file system's lock did not keep it out. The result holds every evaluation; let "
                "that run finish, or give journal another path.",
            )
        except OSError as error:
            self.failure = Ending(
                Status.JOURNAL_FAILED,
                f"Stopped: the journal {self._journal.path} could not be written ({error}). The "
                "result holds every evaluation; make room and run again to resume.",
            )


def _ended_by_failures(end: dict[str, Any]) -> bool:
    is_stalled = end.get("status") == Status.STALLED.name and FAILING in end.get("message", "")
    return is_stalled or end.get("status") == Status.FAILURES.name


def _is_good_start(record: Record) -> bool:
    return record.entry.purpose in ("start", "sample") and record.entry.outcome == "ok"
