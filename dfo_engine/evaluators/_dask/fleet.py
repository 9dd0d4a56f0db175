"""The workers of a cluster as one run sees them: who is there, and who holds the objective."""

import logging
import pickle
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from queue import SimpleQueue
from time import monotonic, sleep
from typing import Any

from distributed import Client, Future
from distributed.comm import get_address_host

from dfo_engine.evaluators._dask import host
from dfo_engine.evaluators._objective import unloadable
from dfo_engine.evaluators._process import EXIT_GRACE
from dfo_engine.evaluators._slots import MAX_FAILED_STARTS

logger = logging.getLogger("dfo_engine")

# Seconds between looks at the cluster's list of workers: one small request each.
CENSUS_INTERVAL = 0.25
# Seconds without a worker before saying so, and between reminders.
FIRST_NOTICE, NEXT_NOTICE = 1.0, 60.0
# Copies of the objective under way at once; the scheduler holds each in memory meanwhile.
MAX_TRANSFERS = 4

#: Work that other threads hand to the thread that runs the optimiser.
Inbox = SimpleQueue[Callable[[], None]]


@dataclass(eq=False)
class Member:
    """One worker process."""

    address: str
    threads: int
    setup: host.Setup
    #: The objective's bytes on that worker. They die with it, and so do the tasks that use them.
    payload: Future | None = None
    loading: Future | None = None
    ready: bool = False
    running: int = 0
    #: Whether it is kept for one suspect point alone.
    reserved: bool = False

    @property
    def free(self) -> int:
        """How many more points it can take."""
        usable = self.ready and self.payload is not None and self.payload.status == "finished"
        return self.threads - self.running if usable and not self.reserved else 0


class Fleet:
    """Sends the objective once to each worker, whenever it joins, and notices those that leave.

    Its state changes only in the thread that empties `inbox`.
    """

    def __init__(
        self, client: Client, payload: bytes, setup: host.Setup, cap: int, inbox: Inbox
    ) -> None:
        self.members: dict[str, Member] = {}
        self._client = client
        self._stream = client.scheduler_comm
        self._payload = payload
        self._setup = setup
        self._cap = cap
        self._inbox = inbox
        self._ever_loaded = False
        self._failed_loads = 0
        self._closed = threading.Event()
        self._transfers = ThreadPoolExecutor(MAX_TRANSFERS)
        self._census = threading.Thread(target=self._take_census, daemon=True)
        self._census.start()

    def submit(self, member: Member, function: Callable[..., None], *args: Any) -> Future:
        """Run a task of `host` on one worker, and never on another."""
        return self._client.submit(
            function,
            member.payload,
            pickle.dumps(member.setup),  # or dask would take the anchor in it for a dependency
            *args,
            key=f"dfo-{function.__name__}-{uuid.uuid4().hex}",
            workers=[member.address],
            allow_other_workers=False,
            retries=0,
        )

    def probe(self, member: Member) -> None:
        """Give a worker no points until it has had a thread free to load the objective."""
        member.ready = False
        member.loading = self.submit(member, host.load)
        member.loading.add_done_callback(lambda _: self._inbox.put(partial(self._loaded, member)))

    def drop(self, member: Member) -> None:
        """Forget a worker. If it is still in the cluster, it joins again as a new one."""
        if self.members.get(member.address) is member:
            del self.members[member.address]
        for future in filter(None, (member.loading, member.payload)):
            future.release()
        member.ready, member.loading, member.payload = False, None, None

    def close(self, wait: bool) -> None:
        """Stop what the run has on the workers, and leave nothing of it in the cluster."""
        self._closed.set()
        self._transfers.shutdown(wait=False, cancel_futures=True)
        members = list(self.members.values())
        for member in members:
            self.drop(member)
        # In a thread, because a worker that is stuck in C code does not answer. Its host closes
        # later, on finding the payload gone.
        if wait and members and self._client.status == "running":
            farewell = threading.Thread(target=self._see_off, args=(members,), daemon=True)
            farewell.start()
            farewell.join(EXIT_GRACE)
        self._census.join(CENSUS_INTERVAL)

    def _see_off(self, members: list[Member]) -> None:
        """Return when the hosts have closed and the scheduler has dropped the objective."""
        client, deadline = self._client, monotonic() + EXIT_GRACE
        anchors = [member.setup.anchor for member in members]
        with suppress(Exception):
            addresses = [member.address for member in members]
            client.run(host.close, anchors, workers=addresses, on_error="ignore")
            while any(client.sync(client.scheduler.who_has, keys=anchors).values()):
                if monotonic() > deadline:
                    return
                sleep(0.01)

    def _take_census(self) -> None:
        while not self._closed.is_set():
            with suppress(Exception):  # `check_connection` tells if the scheduler is gone
                self._inbox.put(partial(self._update, self._client.nthreads()))
            self._closed.wait(CENSUS_INTERVAL)

    def check_connection(self) -> None:
        """Raise if the client has lost its scheduler, even briefly: no report would come again."""
        if self._client.status != "running" or self._client.scheduler_comm is not self._stream:
            raise ConnectionError(
                "The dask client was closed or lost its scheduler. Connect a new Client; "
                "a run with a journal resumes where it stopped."
            )

    def _update(self, threads: dict[str, int]) -> None:
        for member in list(self.members.values()):
            emptied = member.payload is not None and member.payload.status != "finished"
            if member.address not in threads or emptied:
                self._lost(member)
        for address in sorted(threads.keys() - self.members.keys()):
            machine = get_address_host(address)
            slots = sum(n for other, n in threads.items() if get_address_host(other) == machine)
            setup = self._setup._replace(
                anchor=f"dfo-objective-{uuid.uuid4().hex}", neighbours=min(slots, self._cap)
            )
            self.members[address] = Member(address, threads[address], setup)
            self._transfers.submit(self._send, self.members[address])

    def _send(self, member: Member) -> None:
        try:
            data = {member.setup.anchor: self._payload}
            sent = self._client.scatter(data, workers=[member.address], direct=False, timeout=2)
        except Exception:
            self._inbox.put(partial(self.drop, member))
        else:
            if not self._closed.is_set():
                self._inbox.put(partial(self._arrived, member, sent[member.setup.anchor]))

    def _arrived(self, member: Member, payload: Future) -> None:
        if self.members.get(member.address) is member:
            member.payload = payload
            self.probe(member)

    def _loaded(self, member: Member) -> None:
        if member.loading is None or not member.loading.done():
            return
        error = task_error(member.loading)
        if member.loading.status == "finished":
            member.ready = self._ever_loaded = True
            member.loading = None
        elif error is None:
            self._lost(member)
        else:
            self.refuse(member, error, fatal=not self._ever_loaded)

    def refuse(self, member: Member, error: BaseException, fatal: bool) -> None:
        """Do without a worker that cannot run the objective; raise if the run cannot."""
        if fatal:
            raise error
        member.ready, member.loading = False, None
        logger.warning("dfo_engine does without the dask worker %s: %s", member.address, error)

    def _lost(self, member: Member) -> None:
        self._failed_loads += member.loading is not None
        self.drop(member)
        if self._failed_loads >= MAX_FAILED_STARTS and not self._ever_loaded:
            raise unloadable(f"{self._failed_loads} workers died trying")


def task_error(future: Future) -> BaseException | None:
    """Return what a task raised; None if it succeeded or was lost with its worker."""
    if future.status != "error":
        return None
    error = future.exception()
    return None if type(error).__name__ in ("KilledWorker", "CancelledError") else error


class Notice:
    """Says, now and then, that the run is waiting for workers."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._since: float | None = None
        self._due = FIRST_NOTICE

    def update(self, waiting: bool, present: int) -> None:
        """Note whether the run is held up, with `present` workers in the cluster."""
        if not waiting:
            if self._due > FIRST_NOTICE:
                logger.warning("dfo_engine has a dask worker and carries on.")
            self._since, self._due = None, FIRST_NOTICE
            return
        self._since = self._since or monotonic()
        waited = monotonic() - self._since
        # Workers that are there but still importing the objective deserve more patience.
        if waited >= self._due * (10 if present and self._due == FIRST_NOTICE else 1):
            self._due = waited + NEXT_NOTICE
            state = f"{present}, busy or unable to load fun" if present else "none"
            logger.warning(
                "dfo_engine is waiting for workers: after %.0f s the dask cluster at %s has %s.",
                waited,
                self._address,
                state,
            )
