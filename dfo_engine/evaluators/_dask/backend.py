"""Placing of jobs on the workers of a dask cluster."""

import math
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from queue import Empty, SimpleQueue
from time import monotonic
from typing import Any

from distributed import Client, Future

from dfo_engine._pace import Pace
from dfo_engine.evaluators._dask import host
from dfo_engine.evaluators._dask.inspection import Choice
from dfo_engine.evaluators._dask.membership import Member, Membership, listeners, logger, task_error
from dfo_engine.evaluators._dispatch import PATIENCE
from dfo_engine.evaluators._private import in_client_thread
from dfo_engine.evaluators._report import Job, Lost, NeedsWorker, Signal, Updates, is_last

# Evaluations shorter than this many seconds share one task a worker, since dask spends
# milliseconds on each task. Longer ones get a task each, which keeps dask's accounts right.
SHORT_EVALUATION = 2.0
# Seconds that a job queues behind other people's tasks before it moves to a free worker.
MAX_QUEUEING = 2.0
# Seconds between questions about a task whose update is overdue: dask promises no event's arrival.
RESEND_INTERVAL = 2.0
# A client's message holds up its next one for 10 ms. So finished tasks are released as another
# starts that will take this many seconds, or else when this many have piled up.
RELEASE_DURING, MAX_FINISHED = 0.03, 64
# Seconds without a worker before saying so, and between reminders.
FIRST_NOTICE, NEXT_NOTICE = 1.0, 60.0
# Seconds of waiting work for which an adaptive cluster adds a thread, by dask's default.
TARGET_DURATION = 5.0


@dataclass(eq=False)
class _Task:
    future: Future
    member: Member
    #: The jobs that have yet to end.
    job_ids: set[int]
    #: Those that are known to have started.
    started: set[int] = field(default_factory=set)
    begun: bool = False
    submitted: float = field(default_factory=monotonic)
    asked: float = field(default_factory=monotonic)


class DaskBackend:
    """At most `cap` slots on the cluster of `client`. Other threads only post to its inbox.

    If the cluster's one worker is in this process, `spread` adds others that are not.
    """

    def __init__(
        self,
        client: Client,
        payload: Callable[[bool], bytes],
        pace: Pace,
        cap: int,
        isolate: bool | str,
        spread: Callable[[], None] | None,
    ) -> None:
        self._inbox: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._client, self._cap = client, cap
        self._loop: Any = client.loop
        self._address = client.scheduler.address
        self._assigned: dict[Member, list[Job]] = {}
        self._tasks: dict[int, _Task] = {}
        self._taken = 0
        self._updates: Updates = []
        self._finished: list[Future] = []
        self._demand: list[Future] = []
        self._duration = math.nan
        self._next_review = 0.0
        self._idle_since, self._notice_due = math.inf, FIRST_NOTICE
        # A client's runs share a topic, since a scheduler never forgets one.
        self._run, topic = uuid.uuid4().hex, f"dfo-engine-{client.id}"
        listeners[self._run] = lambda *event: self._inbox.put(partial(self._receive, *event))
        relay = "" if spread is None else client.cluster.workers[0].address
        self._setup = host.Setup(topic, self._run, pace.is_watched, pace.kills, isolate, relay)
        self._membership = Membership(client, payload, self._setup, cap, self._inbox.put, spread)

    def offer(self, job: Job, alone: bool) -> bool:
        free = [member for member in self._membership.members.values() if member.free]
        member = min(free, key=lambda member: len(member.job_ids) / member.threads, default=None)
        if member is None or self._taken >= self._cap or (alone and member.job_ids):
            return False
        member.job_ids.add(job.id)
        member.reserved, self._taken = alone, self._taken + 1
        self._assigned.setdefault(member, []).append(job)
        return True

    def stop(self, job_ids: list[int]) -> None:
        for member in self._membership.members.values():
            if own := member.job_ids.intersection(job_ids):
                self._membership.call(member, host.stop, list(own))
                if member.in_worker and self._setup.kills:  # a thread may never heed it
                    for job_id in own & self._tasks.keys():
                        self._tell(job_id, Signal.STOPPED)

    def wait(self, seconds: float, backlog: int) -> Updates:
        if self._client.status != "running":
            raise ConnectionError(
                "The dask client was closed or lost its scheduler. Connect a new Client; "
                "a run with a journal resumes where it stopped."
            )
        if not self._loop.asyncio_loop.is_running():
            raise host.ThreadDied("The thread of the dask client has died; see its output above.")
        if self._membership.failure is not None:  # only now that the earlier updates have been read
            raise self._membership.failure
        if self._assigned:
            in_client_thread(self._client, self._submit)
        if monotonic() >= self._next_review:
            self._review(backlog)
        with suppress(Empty):
            self._inbox.get(timeout=0 if self._updates else seconds)()
            while True:
                self._inbox.get_nowait()()
        updates, self._updates = self._updates, []
        return updates

    def close(self) -> None:
        """Stop the run's work, and release everything that it has on the cluster."""
        del listeners[self._run]
        self._finished += self._demand + [task.future for task in set(self._tasks.values())]
        self._release_finished()
        self._membership.close()

    async def _submit(self) -> None:
        assigned, self._assigned = self._assigned, {}
        for member, jobs in assigned.items():
            together = self._duration < SHORT_EVALUATION and not member.in_worker
            for group in [jobs] if together else [[job] for job in jobs]:
                future = self._membership.submit(
                    member, host.evaluation, group, min(member.job_ids)
                )
                task = _Task(future, member, {job.id for job in group})
                self._tasks.update(dict.fromkeys(task.job_ids, task))

    def _receive(self, payload_key: str, data: bytes | list[int]) -> None:
        if not isinstance(data, bytes):
            for member in self._membership.members.values():
                if member.setup.payload_key == payload_key:
                    self._membership.call(
                        member, host.resend, data, then=partial(self._receive, payload_key)
                    )
            return
        for job_id, update in pickle.loads(data):
            if isinstance(update, host.ThreadDied):
                self._membership.failure = update
            if (task := self._tasks.get(job_id)) is None:
                continue
            if update is Signal.STARTED and job_id in task.started:
                continue
            (task.started.add if update is Signal.STARTED else task.started.discard)(job_id)
            if not task.begun and (
                self._duration > RELEASE_DURING or len(self._finished) > MAX_FINISHED
            ):
                self._release_finished()
            task.begun = True
            if type(update) is tuple:
                self._duration = update[2]
            elif isinstance(update, Lost):  # its batch job may be ending
                self._membership.drop(task.member)
            elif isinstance(update, NeedsWorker) and self._setup.isolate == "auto":
                self._membership.use_threads(Choice(True, "it has asked for its worker"))
                update = Signal.RETURNED
            self._tell(job_id, update)

    def _tell(self, job_id: int, update: object) -> None:
        self._updates.append((job_id, update))
        if is_last(update):
            task = self._tasks.pop(job_id)
            task.job_ids.remove(job_id)
            task.member.job_ids.remove(job_id)
            task.member.reserved, self._taken = False, self._taken - 1
            if not task.job_ids:
                self._finished.append(task.future)

    def _withdraw(self, task: _Task, update: object) -> None:
        for job_id in sorted(task.job_ids, reverse=True):
            self._tell(job_id, update)
        self._release_finished()

    def _release_finished(self) -> None:
        while self._finished:
            self._finished.pop().release()

    def _review(self, backlog: int) -> None:
        """Do what no message prompts: notice losses and queues, and ask for workers."""
        self._next_review = monotonic() + PATIENCE
        members = list(self._membership.members.values())
        for task in set(self._tasks.values()):
            member = task.member
            if member.gone:
                self._withdraw(task, Lost(f"several in turn, the last at {member.address}"))
            elif error := task_error(task.future):
                self._withdraw(task, Signal.RETURNED)
                others = any(other.ready and other is not member for other in members)
                self._membership.refuse(member, error, fatal=not others)
            elif task.future.status not in ("pending", "finished"):
                self._membership.drop(member)
            elif self._is_queued(task) and any(m.free and m is not member for m in members):
                self.stop(list(task.job_ids))
                self._withdraw(task, Signal.RETURNED)
                self._membership.probe(member)
            elif self._owes_update(task) and monotonic() - task.asked > RESEND_INTERVAL:
                task.asked = monotonic()
                self._receive(member.setup.payload_key, list(task.job_ids))
        self._say_if_idle(len(members))
        self._show_demand(backlog)

    def _owes_update(self, task: _Task) -> bool:
        return task.future.done() or (self._setup.kills and not task.job_ids <= task.started)

    def _is_queued(self, task: _Task) -> bool:
        # Silence proves nothing where an objective that holds the GIL blocks its worker.
        silent = not (task.begun or task.future.done() or task.member.in_worker)
        return silent and monotonic() - task.submitted > MAX_QUEUEING

    def _say_if_idle(self, present: int) -> None:
        if any(member.ready or member.job_ids for member in self._membership.members.values()):
            if self._notice_due > FIRST_NOTICE:
                logger.warning("dfo_engine has a dask worker and carries on.")
            self._idle_since, self._notice_due = math.inf, FIRST_NOTICE
            return
        self._idle_since = min(self._idle_since, monotonic())
        waited = monotonic() - self._idle_since
        # Workers that are there but still importing the objective deserve more patience.
        if waited >= max(self._notice_due, 10 * FIRST_NOTICE if present else 0):
            self._notice_due = waited + NEXT_NOTICE
            logger.warning(
                "dfo_engine is waiting for workers: after %.0f s the dask cluster at %s has %s.",
                waited,
                self._address,
                f"{present}, busy or unable to load fun" if present else "none",
            )

    def _show_demand(self, backlog: int) -> None:
        """Queue a task that cannot run for each waiting point: an adaptive cluster grows by them.

        They bear the name of the real tasks, so that dask expects them to take as long.
        """
        per_slot = TARGET_DURATION / self._duration if self._duration > 0 else 1
        wanted = min(backlog, math.ceil(self._cap * max(per_slot, 1)) - self._taken)
        if self._membership.members and self._duration < RELEASE_DURING:
            wanted = 0
        self._demand = [future for future in self._demand[:wanted] if not future.done()]
        if keys := [
            f"dfo-evaluation-{uuid.uuid4().hex}" for _ in range(wanted - len(self._demand))
        ]:
            self._demand += self._client.map(
                int, range(len(keys)), key=keys, resources={"dfo-placeholder": 1}
            )
