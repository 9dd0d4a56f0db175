"""A pool of processes that each hold the objective and evaluate one point at a time."""

import math
import sys
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from time import monotonic
from typing import Literal

from dfo_engine._outcome import Outcome
from dfo_engine._types import Matrix
from dfo_engine.evaluators._objective import describe, unloadable, unpack
from dfo_engine.evaluators._process import Child, stop_all
from dfo_engine.evaluators._reaper import Reaper
from dfo_engine.evaluators._report import (
    Report,
    crashed,
    encode,
    evaluate_and_report,
    read_report,
    timed_out,
)

# One death may come from outside (a kill, the OOM killer); a second is the point's doing.
DEATHS_TO_BLAME = 2
# A process that dies this often in a row before it holds the objective never will hold it.
MAX_FAILED_STARTS = 3
# Seconds between checks for a dead process whose pipe is held open by a child that it forked.
POLL_INTERVAL = 0.2


def _serve(connection: Connection) -> None:
    """Run in the worker: load the objective, then answer each point with a report."""
    connection.send(None)
    try:
        objective = unpack(connection.recv_bytes())
    except TypeError as error:
        connection.send(describe(error.__cause__ or error))
        return
    connection.send(None)
    while point := connection.recv_bytes():
        report = evaluate_and_report(objective, point)
        for stream in (sys.stdout, sys.stderr):  # a later kill would lose what fun printed
            with suppress(Exception):
                stream.flush()
        connection.send(report)


class _Slot:
    """One worker process and what it is doing."""

    def __init__(self, child: Child, failed_starts: int = 0) -> None:
        self.child = child
        self.failed_starts = failed_starts
        self.state: Literal["starting", "loading", "idle", "busy", "dead"] = "starting"
        self.row = -1
        self.since = math.nan


class ProcessPool:
    """Worker processes for one run. A time-out or a crash replaces only its own process."""

    def __init__(
        self, payload: bytes, workers: int, threads: int, timeout: float | None, reaper: Reaper
    ) -> None:
        self._payload = payload
        self._workers = workers
        self._threads = threads
        self._timeout = math.inf if timeout is None else timeout
        self._slots: list[_Slot] = []
        self._reaper = reaper

    def start(self) -> None:
        """Start every process, and wait until one of them has loaded the objective."""
        while not any(slot.state == "idle" for slot in self._slots):
            self._revive()
            for slot in self._wait():
                self._advance(slot)

    def close(self) -> None:
        """Stop every process, and all that they started."""
        stop_all(
            idle=[slot.child for slot in self._slots if slot.state == "idle"],
            busy=[slot.child for slot in self._slots if slot.state != "idle"],
        )

    def evaluate(
        self, points: Matrix, keep_going: Callable[[], bool]
    ) -> Iterator[tuple[int, Outcome]]:
        """Yield (row, outcome) for each row of `points`, as soon as it finishes."""
        for row, report in self.reports([encode(x) for x in points], keep_going):
            yield row, read_report(report)

    def reports(
        self,
        points: Sequence[bytes],
        keep_going: Callable[[], bool],
        abandoned: Callable[[], bool] = lambda: False,
    ) -> Iterator[tuple[int, Report]]:
        """Evaluate encoded points; give up even those that run once `abandoned()` is true."""
        self._kill_busy()  # left by a batch that was not read to its end
        waiting = deque(range(len(points)))
        deaths: Counter[int] = Counter()
        while not abandoned():
            if waiting and not keep_going():
                waiting.clear()
            if waiting:
                self._dispatch(points, waiting, keep_going)
            if not waiting and not any(slot.state == "busy" for slot in self._slots):
                return
            for slot in self._wait():
                if (report := self._advance(slot)) is None:
                    continue
                if report[1] == "crash":
                    deaths[slot.row] += 1
                    if deaths[slot.row] < DEATHS_TO_BLAME:
                        waiting.appendleft(slot.row)
                        continue
                yield slot.row, report
        self._kill_busy()

    def _spawn(self) -> Child:
        return Child(_serve, (), self._threads, self._reaper)

    def _revive(self) -> None:
        while len(self._slots) < self._workers:
            self._slots.append(_Slot(self._spawn()))
        for index, slot in enumerate(self._slots):
            if slot.state == "dead":
                self._slots[index] = _Slot(self._spawn(), slot.failed_starts)

    def _kill_busy(self) -> None:
        for slot in self._slots:
            if slot.state == "busy":
                slot.child.stop()
                slot.state = "dead"

    def _dispatch(
        self, points: Sequence[bytes], waiting: deque[int], keep_going: Callable[[], bool]
    ) -> None:
        for slot in self._slots:
            if slot.state != "idle" or not waiting:
                continue
            if not keep_going():
                waiting.clear()
                return
            slot.state, slot.row, slot.since = "busy", waiting[0], monotonic()
            try:
                slot.child.connection.send_bytes(points[slot.row])
            except OSError:  # it died while idle, which is no fault of this point
                self._bury(slot)
            else:
                waiting.popleft()
        self._revive()

    def _wait(self) -> list[_Slot]:
        """Wait a short while; return the slots that have a message, are dead or are overdue."""
        active = {s.child.connection: s for s in self._slots if s.state not in ("idle", "dead")}
        starts = [slot.since for slot in active.values() if slot.state == "busy"]
        remaining = min(starts, default=math.inf) + self._timeout - monotonic()
        ready = wait(list(active), max(0.0, min(POLL_INTERVAL, remaining)))
        return [
            slot
            for connection, slot in active.items()
            if connection in ready or self._overdue(slot) or not (ready or slot.child.alive())
        ]

    def _overdue(self, slot: _Slot) -> bool:
        return slot.state == "busy" and monotonic() - slot.since >= self._timeout

    def _advance(self, slot: _Slot) -> Report | None:
        """Act on a slot that `_wait` returned; give its report if an evaluation has ended."""
        connection = slot.child.connection
        try:
            if not connection.poll():
                if not slot.child.alive():
                    return self._bury(slot)
                slot.child.stop()
                slot.state = "dead"
                return timed_out(self._timeout, monotonic() - slot.since)
            message = connection.recv()
            if slot.state == "starting":
                connection.send_bytes(self._payload)
                slot.state = "loading"
                return None
        except (EOFError, OSError):
            return self._bury(slot)
        if isinstance(message, str):
            raise unloadable(message)
        slot.state, slot.failed_starts = "idle", 0
        return message

    def _bury(self, slot: _Slot) -> Report | None:
        how = slot.child.stop(POLL_INTERVAL)  # time to finish dying, for the true exit code
        state, slot.state = slot.state, "dead"
        if state == "busy":
            return crashed(how, monotonic() - slot.since)
        slot.failed_starts += 1
        if slot.failed_starts >= MAX_FAILED_STARTS:
            raise unloadable(f"it died with {how} while {state}")
        return None
