"""The dask cluster that a study names: a scheduler that is running, or batch jobs to submit."""

import asyncio
import json
import subprocess
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from dfo_engine._extras import require
from dfo_engine.cli.exit_codes import ExitCode, Failure
from dfo_engine.external.keys import INTEGER, TEXT, Kind, check_table

#: The values of `type`, with dask-jobqueue's class for each.
_TYPES = {
    name.lower(): f"{name}Cluster"
    for name in ("SLURM", "PBS", "LSF", "SGE", "HTCondor", "Moab", "OAR")
}
_OWN_KEYS = {
    "type": Kind(f"one of {', '.join(map(repr, _TYPES))}", lambda value: value in list(_TYPES)),
    "jobs": Kind("a positive whole number", lambda value: INTEGER.accepts(value) and value > 0),
    # dask replaces a job that ends only if it held one worker.
    "processes": Kind("1, or left out: each core gets a process anyway", lambda value: value == 1),
    "log_directory": TEXT,
}
# Seconds between questions to SLURM, which is asked only while some job has no worker.
_QUEUE_POLL = 5.0
# If so many times `jobs` end in a row without a worker, the next would too.
_MAX_FAILED_ROUNDS = 3

CLUSTER_KEYS = {
    "scheduler": TEXT,
    "scheduler_file": TEXT,
    "cluster": Kind('a table, [cluster], with type = "slurm"', lambda v: isinstance(v, dict)),
}


class Jobs(NamedTuple):
    """A study's table [cluster]."""

    type: str
    number: int
    #: The arguments of dask-jobqueue's class.
    options: dict[str, Any]


def read_cluster(table: dict[str, Any], study: Path) -> str | Path | Jobs | None:
    """Return the address, the scheduler file or the jobs that a study names, if any."""
    if len(given := [key for key in CLUSTER_KEYS if key in table]) > 1:
        raise ValueError(f"{' and '.join(given)} each name a cluster; keep one.")
    if "scheduler_file" in table:
        return study.parent / Path(table["scheduler_file"]).expanduser()
    if "cluster" not in table:
        return table.get("scheduler")
    options = dict(table["cluster"])
    own = {key: options.pop(key) for key in _OWN_KEYS if key in options}
    check_table(own, _OWN_KEYS, required=("type", "jobs"), prefix="cluster.")
    logs = study.parent / Path(own.get("log_directory", f"{study.stem}-jobs")).expanduser()
    options |= {"processes": 1, "log_directory": str(logs.absolute())}
    return Jobs(own["type"], own["jobs"], options)


@contextmanager
def client_of(cluster: str | Path | Jobs | None) -> Iterator[Any]:
    """Give a client, or None for no cluster. Leaving the context cancels the jobs."""
    if cluster is None:
        yield None
    else:
        with _submit(cluster) if isinstance(cluster, Jobs) else _connect(cluster) as client:
            yield client


def _connect(place: str | Path) -> Any:
    from distributed import Client

    is_file = isinstance(place, Path)
    key = "scheduler_file" if is_file else "scheduler"
    if is_file and not Path(place).is_file():  # dask would wait for it in silence
        raise Failure(
            f"scheduler_file {place} does not exist. Start the scheduler first, with: "
            f"dask scheduler --scheduler-file {place}",
            ExitCode.FAILED,
        )
    try:
        address = json.loads(Path(place).read_bytes())["address"] if is_file else place
        return Client(address, set_as_default=False)
    except (ValueError, TypeError, KeyError) as error:
        kind = "a file that dask wrote" if is_file else "an address such as 'tcp://host:8786'"
        raise Failure(f"{key} is {str(place)!r} ({error}); it must be {kind}.") from None
    except OSError as error:
        raise Failure(
            f"no dask scheduler answers at {place} ({error}). Start one, or correct {key}.",
            ExitCode.FAILED,
        ) from None


@contextmanager
def _submit(jobs: Jobs) -> Iterator[Any]:
    from distributed import Client

    with ExitStack() as stack:
        try:
            make = getattr(require("dask_jobqueue", "jobqueue"), _TYPES[jobs.type])
            quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
            scheduler = quiet | jobs.options.get("scheduler_options", {})
            cluster = make(**jobs.options | {"scheduler_options": scheduler})
        except (ImportError, ValueError, TypeError, OSError) as error:
            raise Failure(f"[cluster] cannot be used: {error}") from None
        stack.callback(_close, cluster)
        try:
            asyncio.run_coroutine_threadsafe(
                _first_job(cluster), cluster.loop.asyncio_loop
            ).result()
        except (RuntimeError, OSError) as error:
            raise Failure(f"the jobs could not be submitted: {error}", ExitCode.FAILED) from None
        cluster.scale(jobs=jobs.number)  # at once, since the run plans for what is asked for now
        cluster.adapt(minimum_jobs=jobs.number, maximum_jobs=jobs.number)
        client = stack.enter_context(Client(cluster, set_as_default=False))
        closed, failed = threading.Event(), threading.Event()
        stack.callback(closed.set)
        if jobs.type == "slurm":
            watch = (client, jobs.number, closed, failed)
            threading.Thread(target=_replace_unseen, args=watch, daemon=True).start()
        try:
            yield client
        except Failure:
            if not failed.is_set():
                raise
            raise Failure(
                "the cluster's jobs keep ending before their worker starts. Their output is in "
                f"{jobs.options['log_directory']}.",
                ExitCode.FAILED,
            ) from None


def _close(cluster: Any) -> None:
    with suppress(AssertionError):  # dask's last check trips over a job that was refused
        cluster.close()


async def _first_job(cluster: Any) -> None:
    """Submit one job, or raise why that is refused; `scale` and `adapt` would only log it."""
    cluster.worker_spec.update(cluster.new_worker_spec())
    await cluster


def _replace_unseen(
    client: Any, count: int, closed: threading.Event, failed: threading.Event
) -> None:
    """Have jobs replaced that ended before their worker joined, which dask never notices."""
    cluster, in_a_row = client.cluster, 0
    seen: set[str] = set()
    while not closed.wait(_QUEUE_POLL):
        jobs = dict(cluster.workers)
        if joined := {job.job_id for name, job in jobs.items() if name in cluster.observed}:
            seen, in_a_row = seen | joined, 0
        if not (unseen := {name: job for name, job in jobs.items() if job.job_id not in seen}):
            continue
        with suppress(OSError, subprocess.SubprocessError):
            command = ["squeue", "--me", "--noheader", "--format=%i"]
            queued = subprocess.check_output(command, text=True, timeout=60).split()
            for name, job in unseen.items():
                if job.job_id not in queued and cluster.worker_spec.pop(name, None):
                    in_a_row += 1
        if in_a_row >= _MAX_FAILED_ROUNDS * count:
            failed.set()
            return client.close()
