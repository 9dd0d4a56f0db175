"""The workers of a cluster as one run sees them: who is there, and who holds the objective."""

import concurrent.futures
import logging
import pickle
import threading
import uuid
from asyncio import CancelledError
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from distributed import Client, Future, KilledWorker
from distributed.comm import get_address_host

from dfo_engine.evaluators._dask import host
from dfo_engine.evaluators._dask.inspection import Choice
from dfo_engine.evaluators._dispatch import PATIENCE
from dfo_engine.evaluators._supervisor import EXIT_GRACE

logger = logging.getLogger("dfo_engine")

# Copies of the objective under way at once; the scheduler holds each in memory meanwhile.
MAX_TRANSFERS = 4
# What dask raises when a worker or a connection goes.
_LOSSES = (OSError, CancelledError, concurrent.futures.CancelledError, KilledWorker)
_THREADS = "the dask workers' own threads, where it must be thread-safe"

#: For each run, what takes the events of its hosts.
listeners: dict[str, Callable[[str, bytes | list[int]], None]] = {}


def _route(event: tuple[float, Any]) -> None:
    run, *message = event[1]
    if listener := listeners.get(run):
        listener(*message)


@dataclass(eq=False)
class Member:
    """One worker process."""

    address: str
    threads: int
    setup: host.Setup
    #: Whether the objective runs in the worker itself, and not in its children.
    in_worker: bool
    #: The objective's bytes on that worker. They die with it, and so do the tasks that use them.
    payload: Future | None = None
    loading: Future | None = None
    ready: bool = False
    gone: bool = False
    job_ids: set[int] = field(default_factory=set)
    #: Whether its one job is a suspect, which has the worker to itself.
    reserved: bool = False

    @property
    def free(self) -> bool:
        """Whether it can take a job."""
        usable = self.ready and self.payload is not None and self.payload.status == "finished"
        return usable and len(self.job_ids) < (1 if self.reserved else self.threads)


class Membership:
    """Sends the objective once to each worker, whenever it joins, and notices those that leave.

    Workers join and leave only in the thread that runs what it hands to `post`. `payload(True)`
    names the files that the objective has mapped; `payload(False)`, for a worker that lacks them,
    holds their contents. `spread` adds workers that can do what `setup.relay` must not.
    """

    def __init__(
        self,
        client: Client,
        payload: Callable[[bool], bytes],
        setup: host.Setup,
        cap: int,
        post: Callable[[Callable[[], None]], None],
        spread: Callable[[], None] | None,
    ) -> None:
        self.members: dict[str, Member] = {}
        #: What has ended the run.
        self.failure: BaseException | None = None
        self._in_worker = self._ever_loaded = False
        self._logged: set[Choice] = set()
        self._client, self._payload, self._setup = client, payload, setup
        self._cap, self._post, self._spread = cap, post, spread
        self._closed = threading.Event()
        self._transfers = threading.Semaphore(MAX_TRANSFERS)
        if setup.isolate != "auto":
            self._in_worker = not setup.isolate
            self._log(Choice(self._in_worker, f"isolate is {setup.isolate}", warns=False))
        self._background(self._list_workers)

    def submit(self, member: Member, function: Callable[..., Any], *args: Any) -> Future:
        """Run a task of `host` on one worker, and never on another."""
        return self._client.submit(
            host.task,
            member.payload,
            pickle.dumps((function, member.setup, member.in_worker, *args)),
            key=f"dfo-{function.__name__}-{uuid.uuid4().hex}",
            workers=[member.address],
            allow_other_workers=False,
            retries=0,
        )

    def call(
        self, member: Member, function: Callable[..., Any], *args: Any, then: Any = None
    ) -> None:
        """Call a function of `host` beside the worker's tasks, and later `then` with its result."""

        def in_background() -> None:
            try:
                results = self._client.run(
                    function, member.setup.payload_key, *args, workers=[member.address]
                )
                if then is not None:
                    self._post(partial(then, results[member.address]))
            except Exception:
                self._post(partial(self.drop, member))

        self._background(in_background)

    def probe(self, member: Member) -> None:
        """Give a worker no points until it has had a thread free to load the objective."""
        member.ready = False
        self._background(partial(self._load_on, member))

    def use_threads(self, choice: Choice) -> None:
        """From now on, run the objective in the workers themselves."""
        self._log(choice)
        self._in_worker = True
        for member in self.members.values():
            member.in_worker = True
            member.ready &= member.address != self._setup.relay

    def refuse(self, member: Member, error: BaseException, fatal: bool) -> None:
        """Do without a worker that cannot run the objective, if the run can."""
        member.ready = False
        if fatal or isinstance(error, host.ThreadDied):
            self.failure = error
        else:
            logger.warning("dfo_engine does without the dask worker %s: %s", member.address, error)

    def drop(self, member: Member) -> None:
        """Forget a worker. If it is still in the cluster, it joins again as a new one."""
        if self.members.get(member.address) is member:
            del self.members[member.address]
        member.gone, member.ready = True, False
        for future in filter(None, (member.loading, member.payload)):
            future.release()

    def close(self) -> None:
        """Stop what the run has on the workers, and leave nothing of it in the cluster."""
        self._closed.set()
        members = list(self.members.values())

        def shut_down() -> None:
            with suppress(Exception):
                payload_keys, addresses = (
                    [m.setup.payload_key for m in members],
                    [m.address for m in members],
                )
                self._client.run(host.close, payload_keys, workers=addresses, on_error="ignore")

        for member in members:
            self.drop(member)
        # In a thread, because a worker that is stuck does not answer. Its host closes later, on
        # finding the payload gone.
        if members and self._client.status == "running":
            closer = threading.Thread(target=shut_down, daemon=True)
            closer.start()
            closer.join(EXIT_GRACE)

    def _background(self, function: Callable[[], None]) -> None:
        def guarded() -> None:
            try:
                function()
            except BaseException as error:
                if self._client.status == "running":  # or else that is the failure to report
                    self.failure = host.ThreadDied.of(error, "in the calling process")

        threading.Thread(target=guarded, daemon=True).start()

    def _log(self, choice: Choice) -> None:
        if choice.why and choice not in self._logged:
            self._logged.add(choice)
            logger.log(
                logging.WARNING if choice.warns else logging.INFO,
                "dfo_engine runs fun in %s, because %s.%s",
                _THREADS if choice.in_worker else "child processes of the dask workers",
                choice.why,
                " To choose yourself, pass isolate to DaskEvaluator." * choice.warns,
            )

    def _list_workers(self) -> None:
        while not self._closed.is_set():
            try:
                self._post(partial(self._update, self._client.nthreads()))
            except Exception as error:  # the client's status tells if the scheduler is gone
                if self._client.status == "running" and not isinstance(error, _LOSSES):
                    raise
            self._closed.wait(PATIENCE)

    def _update(self, threads: dict[str, int]) -> None:
        if self._in_worker and self._spread is not None:
            self._spread()
        for member in list(self.members.values()):
            emptied = member.payload is not None and member.payload.status != "finished"
            if member.address not in threads or emptied:
                self.drop(member)
        if not (joined := sorted(threads.keys() - self.members.keys())):
            return
        self._client.subscribe_topic(self._setup.topic, _route)  # again, in case it reconnected
        slots: Counter[str] = Counter()
        for address, number in threads.items():
            slots[get_address_host(address)] += number
        for address in joined:
            children = threads[address] if slots.total() <= self._cap else 0
            setup = self._setup._replace(
                children=children,
                neighbours=min(slots[get_address_host(address)], self._cap),
            )
            self.members[address] = Member(address, threads[address], setup, self._in_worker)
            self.probe(self.members[address])

    def _load_on(self, member: Member, share: bool = True) -> None:
        """Send the objective, unless the worker has it, and wait until it is loaded."""
        try:
            if member.payload is None or not share:
                payload_key = f"dfo-objective-{uuid.uuid4().hex}"
                with self._transfers:
                    data, place = {payload_key: self._payload(share)}, [member.address]
                    sent = self._client.scatter(data, workers=place, direct=False, timeout=2)
                member.payload, member.setup = (
                    sent[payload_key],
                    member.setup._replace(payload_key=payload_key),
                )
            if member.gone:  # meanwhile, so nothing else will release the payload
                return self.drop(member)
            member.loading = self.submit(member, host.load)
            self._post(partial(self._admit, member, member.loading.result()))
            self._ever_loaded = True
        except (Exception, CancelledError) as cause:
            if member.loading is not None and (error := task_error(member.loading)):
                member.loading = None
                if share and len(self._payload(False)) > len(self._payload(True)):
                    return self._load_on(member, share=False)
                return self._post(partial(self.refuse, member, error, not self._ever_loaded))
            if not isinstance(cause, _LOSSES) and member.address in self._client.nthreads():
                raise
            self._post(partial(self.drop, member))

    def _admit(self, member: Member, choice: Choice | None) -> None:
        if choice is not None:
            if choice.why and self._logged and choice not in self._logged:
                logger.warning("The dask worker %s is not set up as others are.", member.address)
            self._log(choice)
            member.in_worker |= choice.in_worker
        member.ready = not member.gone
        if member.in_worker and member.address == self._setup.relay:
            self.use_threads(Choice(True))


def task_error(future: Future) -> BaseException | None:
    """Return what a task raised; None if it succeeded or was lost with its worker."""
    error = future.exception() if future.status == "error" else None
    return None if isinstance(error, KilledWorker | ConnectionAbortedError) else error
