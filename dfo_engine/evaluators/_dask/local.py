"""A dask cluster on loopback that lasts for one run.

Its one worker lives in the calling process, and only passes points on to child processes.
"""

import logging
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import cache

import dask
from distributed import Client, LocalCluster

from dfo_engine._types import Vector
from dfo_engine.evaluators._children import Children
from dfo_engine.evaluators._cores import core_count
from dfo_engine.evaluators._objective import Objective
from dfo_engine.evaluators._payload import pack
from dfo_engine.evaluators._report import Job, is_last

LOOPBACK = "127.0.0.1"
# For an objective that needs a dask worker, a slot is a process up to this many, or the number of
# cores. Further slots are threads: a worker costs 150 MB and a second to start.
MIN_PROCESS_LIMIT = 8
# The user's configuration is for other clusters: here nothing may retire or expire.
_CONFIGURATION = {
    "distributed.worker.lifetime.duration": None,
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.idle-timeout": None,
    "distributed.scheduler.worker-ttl": None,
}


@contextmanager
def local_cluster(slots: int) -> Iterator[tuple[Client, Callable[[], None]]]:
    """Give a client, which is not the default one, and a function that adds worker processes.

    Further calls of that function raise if those workers have ended.
    """
    with dask.config.set(_CONFIGURATION):
        cluster = LocalCluster(
            n_workers=1,
            threads_per_worker=slots,
            processes=False,
            protocol="tcp://",
            host=LOOPBACK,
            dashboard_address=None,
            memory_limit=0,
            silence_logs=logging.CRITICAL,
            # Without an address it takes port 8787 for its metrics.
            scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
        )
    with cluster, Client(cluster, set_as_default=False) as client:
        place = (cluster.scheduler_address, cluster.workers[0].local_directory)
        with ExitStack() as stack:

            @cache
            def started() -> Children:
                children = Children(pack(Objective(_work, (slots, *place))), 1, 1, watched=False)
                stack.enter_context(closing(children)).load()
                children.offer(Job(0, bytes(8)), alone=True)
                return children

            def spread() -> None:
                if any(is_last(update) for _, update in started().wait(0)):
                    raise RuntimeError("The local dask workers have ended; see their output above.")

            yield client, spread


def _work(_: Vector, slots: int, scheduler: str, directory: str) -> int:
    """Run `dask worker`, as an evaluation so that it ends with the run."""
    processes = min(slots, max(core_count(), MIN_PROCESS_LIMIT))
    command = [sys.executable, "-m", "dask", "worker", scheduler, f"--host={LOOPBACK}"]
    command += [f"--nworkers={processes}", f"--nthreads={-(-slots // processes)}"]
    command += ["--no-dashboard", f"--dashboard-address={LOOPBACK}:0", "--memory-limit=0"]
    command += ["--lifetime=3650d", f"--local-directory={directory}"]
    more = {"PYTHONPATH": os.pathsep.join(sys.path), "DASK_LOGGING__DISTRIBUTED": "critical"}
    return subprocess.call(command, env=os.environ | more)
