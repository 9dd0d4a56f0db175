"""A dask cluster on loopback that lasts for one run."""

import asyncio
import logging
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from multiprocessing.connection import Connection

import dask
from distributed import Client, LocalCluster, Worker

from dfo_engine.evaluators._cores import core_count, thread_share
from dfo_engine.evaluators._process import Child, stop_all
from dfo_engine.evaluators._reaper import Reaper
from dfo_engine.evaluators._slots import MAX_FAILED_STARTS

LOOPBACK = "127.0.0.1"
# A slot is a process up to this many, or the number of cores. Further slots can only be for an
# objective that waits, and are threads: a dask worker costs 150 MB and a second to start.
MIN_PROCESS_LIMIT = 8


def _work(connection: Connection, scheduler: str, threads: int, directory: str) -> None:
    """Run a dask worker until the parent says stop."""

    async def serve() -> None:
        await Worker(
            scheduler,
            nthreads=threads,
            host=LOOPBACK,
            dashboard_address=f"{LOOPBACK}:0",
            local_directory=directory,
            memory_limit=0,
        )
        await asyncio.to_thread(connection.recv_bytes)

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    dask.config.set({"distributed.worker.profile.enabled": False})
    asyncio.run(serve())


class LocalWorkers:
    """Worker processes without dask's nannies, which would run the user's script again."""

    def __init__(self, scheduler: str, slots: int, directory: str, reaper: Reaper) -> None:
        processes = min(slots, max(core_count(), MIN_PROCESS_LIMIT))
        self._args = [
            (scheduler, len(range(i, slots, processes)), directory) for i in range(processes)
        ]
        self._blas_threads = thread_share(slots)
        self._reaper = reaper
        self._children: dict[int, Child] = {}
        self._failed_starts = 0

    def revive(self, any_ready: bool) -> None:
        """Start the workers that are not running; raise if they keep dying with none ready."""
        if any_ready:
            self._failed_starts = 0
        for index, args in enumerate(self._args):
            if child := self._children.get(index):
                if child.alive():
                    continue
                how = child.stop()
                self._failed_starts += 1
                if self._failed_starts > MAX_FAILED_STARTS * len(self._args):
                    raise RuntimeError(
                        f"The local dask workers keep dying as they start ({how}); see their "
                        "output above, or use evaluator='joblib'."
                    )
            self._children[index] = Child(_work, args, self._blas_threads, self._reaper)

    def close(self, gently: bool) -> None:
        """Stop the workers, and all that they started."""
        children = list(self._children.values())
        stop_all(idle=children if gently else [], busy=[] if gently else children)


@contextmanager
def local_cluster(slots: int) -> Iterator[tuple[Client, LocalWorkers]]:
    """Start a cluster with no dashboard, leaving the user's default client as it is."""
    with ExitStack() as stack:
        directory = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="dfo-dask-", ignore_cleanup_errors=True)
        )
        reaper = stack.enter_context(closing(Reaper()))
        cluster = stack.enter_context(
            LocalCluster(
                n_workers=0,
                host=LOOPBACK,
                dashboard_address=None,
                silence_logs=logging.CRITICAL,
                scheduler_kwargs={
                    "dashboard": False,
                    "dashboard_address": f"{LOOPBACK}:0",  # or it takes port 8787 for its metrics
                    "worker_ttl": "3650d",  # an objective that holds the GIL stops the heartbeat
                },
            )
        )
        client = stack.enter_context(Client(cluster, set_as_default=False))
        workers = LocalWorkers(cluster.scheduler_address, slots, directory, reaper)
        stack.push(lambda error_type, *_: workers.close(gently=error_type is None))
        workers.revive(any_ready=False)
        yield client, workers
