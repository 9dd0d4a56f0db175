"""A run's use of its journal: what to replay, and what to write when."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dfo_engine._status import Ending, Status
from dfo_engine._types import Matrix, Vector
from dfo_engine.journal import lines as journal_format
from dfo_engine.journal.file import Journal, SecondWriter
from dfo_engine.journal.lines import Record
from dfo_engine.journal.problem import Problem
from dfo_engine.journal.warm_start import WarmStart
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
        contents = journal.contents
        #: How the journal's run has ended so far.
        self.warm_start = WarmStart.of(contents)
        history, (*earlier, last) = contents.history(), contents.segments
        contents.segments = []  # so that a record's point is freed once it is replayed
        #: The evaluations before the last segment, which are kept but not replayed.
        self.earlier = history[: len(history) - len(last.records)]
        #: How many evaluations the journal's own run has made, and the seconds that it has taken.
        self.count = sum(each.batch > 0 for each in history)
        self.time = max((each.entry.time for each in history), default=0.0)
        #: What the last segment went on from; None if it began at x0.
        self.start = None
        if earlier:
            self.start = (
                WarmStart.from_json(last.warm_start) if last.warm_start else self.warm_start
            )
        #: Why the journal could not be written, once that has happened.
        self.failure: Ending | None = None
        self._end = journal.contents.end or {}
        self._started = any(each.entry.outcome == "ok" for each in self.earlier)
        self._started |= any(map(_is_good_start, last.records))
        #: Whether failures ended the last run. Whatever was broken may have been mended since.
        self.broke_down = self._started and _ended_by_failures(self._end)
        #: Whether it converged under a release that did not note its options.
        self.is_inherited = journal_format.is_converged(self._end) and "options" not in self._end
        self._batches: dict[int, list[Record]] = {}
        for record in last.in_order():
            self._batches.setdefault(record.batch, []).append(record)
        # The positions of each table that were last written.
        self._positions: dict[str, Any] = {}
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

    @property
    def asked(self) -> Matrix | None:
        """The points that were handed out and not told; None if the journal cannot say."""
        asked = self._journal.contents.asked
        return np.empty((0, 0)) if asked is None and not self._journal.is_silent else asked

    def replay(self, number: int, points: Matrix, spared: int) -> dict[int, Entry] | None:
        """Return the entries of a batch by slot, or None if the record holds a different one.

        Earlier segments answer `spared` of its points.
        """
        records = self._batches.get(number, [])
        same = all(r.slot < len(points) and np.array_equal(r.x, points[r.slot]) for r in records)
        is_last = len(self._batches) == bool(records)
        if not same or not (is_last or len(records) + spared == len(points)):
            return None
        self._batches.pop(number, None)
        return {record.slot: record.entry for record in records}

    def abandon(self) -> list[Record]:
        """End the replay, and return the records that it did not reach."""
        batches, self._batches = self._batches, {}
        return [record for batch in batches.values() for record in batch]

    def restart(
        self,
        best: tuple[Vector, float] | None,
        warm_start: WarmStart,
        reused: Sequence[Record],
        sources: list[str],
    ) -> None:
        """Open a new segment. It reaches the file with its first evaluation, or with `reused`."""
        self._started, self._end, self.is_inherited = best is not None, {}, False
        lines = list(map(self._fields, reused))
        lines.append(
            journal_format.restart_fields(best, warm_start._asdict(), len(reused), sources)
        )
        if sources:
            self._write(*lines)
        else:
            self._journal.queue(*lines)

    def note_verified(self) -> None:
        """Record the objective as it is now, which has been seen to give the journal's values."""
        header, parts = self._journal.header, (self._journal.contents.header or {}).get("parts")
        fields = {k: header[k] for k in ("objective", "code", "data", "python") if header.get(k)}
        self._end = {}
        self._write({"type": "verified", **fields, "parts": (parts or {}) | header["parts"]})

    def note_asked(self, points: Matrix) -> None:
        """Record the points that are handed out, so that any later release can be told of them."""
        if not np.array_equal(points, self._journal.contents.asked):  # type: ignore[arg-type]
            self._journal.contents.asked, self._end = points, {}
            self._write({"type": "asked", "x": points.tolist()})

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
        self._journal.contents.asked = np.empty((0, 0))
        lines = list(map(self._fields, ready))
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

    def _fields(self, record: Record) -> dict[str, Any]:
        return journal_format.record_fields(record, self._journal.contents.outputs, self._positions)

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
