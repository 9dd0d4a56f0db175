"""Supervised child processes, in which both joblib's slots and a dask worker's evaluate."""

import math
import pickle
import sys
from collections import deque
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from multiprocessing.connection import Connection, wait
from time import monotonic, sleep

from dfo_engine.evaluators._process import kill_trees
from dfo_engine.evaluators._report import Job, Lost, Signal, Unloadable, Updates, crashed
from dfo_engine.evaluators._supervisor import EXIT_GRACE, POLL_INTERVAL, Supervisor

# After this many more deaths in a row than there are children, none will ever load the objective.
MAX_FAILED_STARTS = 3
# Before Python 3.13, Windows waits on at most 63 pipes at once. More take turns, of these seconds.
MAX_PIPES, TURN = 60 if sys.platform == "win32" else sys.maxsize, 0.01


@dataclass(eq=False)
class _Slot:
    number: int
    connection: Connection
    #: Known once it holds the objective: its id, and whether that stops its work when interrupted.
    pid: int = 0
    cleans_up: bool = False
    job: Job | None = None
    #: When it will be killed, once it has been interrupted.
    deadline: float = math.inf

    @property
    def idle(self) -> bool:
        return bool(self.pid) and self.job is None


class Children:
    """At least `size` processes that each hold the objective, for use by one thread."""

    def __init__(self, payload: bytes, size: int, threads: int, watched: bool) -> None:
        #: The jobs that wait for a child. There will be a child for each.
        self.queue: deque[Job] = deque()
        self._payload, self._size, self._threads, self._watched = payload, size, threads, watched
        self._supervisor = Supervisor(payload, threads)
        self._numbers = count()
        self._slots: list[_Slot] = []
        self._updates: Updates = []
        self._retried: set[int] = set()
        self._failed_starts, self._given_up = 0, False

    def load(self) -> Unloadable | None:
        """Wait until one child holds the objective, or return why none can."""
        self.queue.append(Job(-1))
        while not (updates := self.wait(POLL_INTERVAL)):
            pass
        return None if updates[0][1] is Signal.LOADED else updates[0][1]

    def offer(self, job: Job, alone: bool) -> bool:
        """Start a job if a child is idle, or queue it if no child is on its way."""
        if not self.queue and self._start(job):
            return True
        if taken := self._given_up and len(self._slots) + len(self.queue) < self._size:
            self.queue.append(job)
        return taken

    def stop(self, job_ids: Collection[int]) -> None:
        """Kill the processes of these jobs, after time for an objective that cleans up."""
        self._updates += [(job.id, Signal.STOPPED) for job in self.queue if job.id in job_ids]
        self.queue = deque(job for job in self.queue if job.id not in job_ids)
        for slot in list(self._slots):
            if slot.job is None or slot.job.id not in job_ids or slot.deadline < math.inf:
                continue
            if slot.connection.poll():  # it has finished after all
                self._receive(slot)
            elif slot.cleans_up:
                self._supervisor.tell("interrupt", slot.number)
                slot.deadline = monotonic() + EXIT_GRACE
            else:
                self._kill(slot)

    def wait(self, seconds: float, backlog: int = 0, wakeup: Connection | None = None) -> Updates:
        """Wait for updates, or for a message on `wakeup`."""
        while self.queue and self._start(self.queue[0]):
            self.queue.popleft()
        active = {slot.connection: slot for slot in self._slots if not slot.idle}
        needed = len(self.queue) + sum(slot.job is not None for slot in active.values())
        for _ in range(max(0 if self._given_up else self._size, needed) - len(self._slots)):
            number = next(self._numbers)
            self._slots.append(slot := _Slot(number, self._supervisor.spawn(number)))
            active[slot.connection] = slot
        pipes = [*filter(None, (self._supervisor.connection, wakeup)), *active]
        seconds = 0 if self._updates else min(seconds, TURN) if len(pipes) > MAX_PIPES else seconds
        ready = []
        for i in range(0, len(pipes), MAX_PIPES):
            ready += wait(pipes[i : i + MAX_PIPES], 0 if i else seconds)
        if wakeup is not None and wakeup in ready:
            wakeup.recv_bytes()
        if self._supervisor.connection in ready:
            self._replace_supervisor()
        else:
            for connection, slot in active.items():
                if connection in ready:
                    self._receive(slot)
                elif slot.deadline <= monotonic():
                    self._kill(slot)
        updates, self._updates = self._updates, []
        return updates

    def close(self) -> None:
        """Let the idle children exit, and stop the others."""
        try:
            self.stop([slot.job.id for slot in self._slots if slot.job])
            for slot in self._slots:
                with suppress(OSError), slot.connection:
                    slot.connection.send(None)
                if not slot.pid:
                    self._supervisor.tell("kill", slot.number)
        finally:
            if self._supervisor.close() != "exit code 0":
                kill_trees(slot.pid for slot in self._slots if slot.pid)

    def _start(self, job: Job) -> bool:
        for slot in self._slots:
            if not slot.idle:
                continue
            if not job.point:
                self._updates.append((job.id, Signal.LOADED))
                return True
            try:
                slot.connection.send_bytes(job.point if job.id < 0 else pickle.dumps(job[1:]))
            except OSError:  # it died while idle, which is no fault of this point
                self._kill(slot)
                return self._start(job)
            slot.job = job
            if self._watched:
                self._updates.append((job.id, Signal.STARTED))
            return True
        return False

    def _receive(self, slot: _Slot) -> None:
        if slot.deadline < math.inf:  # the interrupt may have left it in any state
            return self._kill(slot)
        try:
            message = slot.connection.recv()
        except (EOFError, OSError):
            return self._reap(slot)
        if slot.job is not None:
            self._updates.append((slot.job.id, message))
            slot.job = None
        elif isinstance(message, Unloadable):
            self._kill(slot)
            self._give_up(message)
        else:
            slot.pid, slot.cleans_up = message
            self._failed_starts, self._given_up = 0, False
            if slot.cleans_up:
                self._supervisor.tell("cleans_up", slot.number)

    def _kill(self, slot: _Slot) -> None:
        self._supervisor.tell("kill", slot.number)
        self._remove(slot, Signal.STOPPED)

    def _remove(self, slot: _Slot, update: object) -> None:
        self._slots.remove(slot)
        slot.connection.close()
        if slot.job is not None:
            self._updates.append((slot.job.id, update))

    def _reap(self, slot: _Slot) -> None:
        if (how := self._supervisor.reap(slot.number)) is None:
            return
        job = slot.job
        self._remove(slot, crashed(how) if job and job.id in self._retried else Signal.DELAYED)
        if job is None:
            self._failed_to_start(how)
        elif job.id not in self._retried:
            # One death may come from outside (a kill, the OOM killer); a second is the point's.
            self._retried.add(job.id)
            self.queue.appendleft(job)
            if how == "signal SIGTERM":  # a batch job that ends sends it to each process in turn
                sleep(POLL_INTERVAL)

    def _replace_supervisor(self) -> None:
        how = self._supervisor.close()
        kill_trees(slot.pid for slot in self._slots if slot.pid)
        for slot in list(self._slots):
            self._remove(slot, Lost(f"its supervisor ended with {how}"))
        self._failed_to_start(how)
        self._supervisor = Supervisor(self._payload, self._threads)

    def _failed_to_start(self, how: str) -> None:
        self._failed_starts += 1
        if self._failed_starts >= MAX_FAILED_STARTS + self._size:
            self._give_up(Unloadable(f"it died with {how} while loading", died=True))

    def _give_up(self, reason: Unloadable) -> None:
        """Fail the jobs that wait, and start no more children unless further jobs come."""
        self._updates += [(job.id, reason) for job in self.queue]
        self.queue.clear()
        self._given_up, self._failed_starts = True, 0
