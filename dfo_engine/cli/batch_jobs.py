"""The batch jobs that a study submits as its dask workers, and their replacement."""

import asyncio
import math
import os
import subprocess
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple

from dfo_engine._extras import require
from dfo_engine._warn import warn
from dfo_engine.cli.exit_codes import ExitCode, Failure
from dfo_engine.cli.security import Certificates, temporary_certificates
from dfo_engine.evaluators._objective import describe

#: The values of `type`, with dask-jobqueue's class for each.
TYPES = {
    name.lower(): f"{name}Cluster"
    for name in ("SLURM", "PBS", "LSF", "SGE", "HTCondor", "Moab", "OAR")
}
# Seconds between checks of the jobs. SLURM is asked only while some job has no worker.
_QUEUE_POLL = 5.0
# If so many sets of jobs in a row end without a worker, the next would too.
_MAX_FAILED_ROUNDS = 3
# Seconds until refused jobs are submitted again, while the run has others.
_RESUBMIT = 60.0
# Seconds of refusals after which a run with no job ends. A job counts for a while after its end.
_MAX_REFUSED = 120.0


class Jobs(NamedTuple):
    """A study's table [cluster]."""

    type: str
    number: int
    #: The arguments of dask-jobqueue's class.
    options: dict[str, Any]


@contextmanager
def submit(jobs: Jobs, security: Certificates | bool | None) -> Iterator[Any]:
    """Start a scheduler and its jobs, and give a client. Leaving the context cancels the jobs."""
    from distributed import Client

    with ExitStack() as stack:
        try:
            make = getattr(require("dask_jobqueue", "jobqueue"), TYPES[jobs.type])
            quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
            options = jobs.options | {
                "scheduler_options": quiet | jobs.options.get("scheduler_options", {}),
                "security": _secure(jobs, security, stack),
                "job_cls": type(make.job_cls.__name__, (_Refusable, make.job_cls), {}),
            }
            cluster = stack.enter_context(make(**options))
        except (ImportError, ValueError, TypeError, OSError, RuntimeError) as error:
            raise Failure(f"[cluster] cannot be used: {error}") from None
        first = asyncio.run_coroutine_threadsafe(_first_job(cluster), cluster.loop.asyncio_loop)
        if refusal := first.result():
            raise Failure(f"the jobs could not be submitted: {refusal}", ExitCode.FAILED)
        cluster.scale(jobs=jobs.number)  # at once, since the run plans for what is asked for now
        cluster.adapt(minimum_jobs=jobs.number, maximum_jobs=jobs.number)
        client = stack.enter_context(Client(cluster, set_as_default=False))
        watch = _Watch(client, jobs)
        stack.callback(watch.closed.set)
        watch.start()
        try:
            yield client
        except Failure as failure:
            if watch.failure is not None:  # the run knows only that its client was closed
                failure.args, failure.code = (watch.failure,), ExitCode.FAILED
            raise


def _secure(jobs: Jobs, security: Certificates | bool | None, stack: ExitStack) -> Any:
    """Return dask's `Security` for the cluster, or None to leave it to the study's protocol."""
    import dask

    scheduler = jobs.options.get("scheduler_options", {})
    addresses = [str(scheduler.get(key)) for key in ("host", "contact_address")]
    given = [jobs.options.get("protocol"), scheduler.get("protocol")]
    given += [address for address in addresses if "://" in address]
    protocols = {str(each).partition(":")[0] for each in given if each}
    if security and protocols - {"tls"}:
        raise ValueError(f"security needs the protocol tls, not {min(protocols - {'tls'})}.")
    configured = dask.config.get("distributed.comm.tls.ca-file", None)
    if security is None and protocols == {"tls"} and configured:
        return None
    if security is False or protocols - {"tls"}:
        warn(
            "The cluster runs without TLS, so anyone who can reach its ports can run code as you. "
            f"To prevent that, leave out {'security = false' if security is False else 'protocol'}."
        )
        return None
    if not isinstance(security, Certificates):
        section = jobs.options.get("config_name", jobs.type)
        shared = jobs.options.get("shared_temp_directory")
        shared = shared or dask.config.get(f"jobqueue.{section}.shared-temp-directory", None)
        parent = Path(os.path.expandvars(shared or jobs.options["log_directory"])).expanduser()
        security = stack.enter_context(temporary_certificates(parent))
    return security.load()


class _Refusable:
    """Makes a job keep the words with which it was refused; dask would only log a traceback."""

    refusal: str | None = None

    async def start(self) -> None:
        from distributed import Status

        try:
            await super().start()  # type: ignore[misc]
        except (RuntimeError, OSError, ValueError) as error:
            self.refusal = str(error).rpartition("stderr:\n")[2].strip() or str(error)
            self.status = Status.running  # as dask insists

    async def close(self) -> None:
        from distributed import Status

        await super().close()  # type: ignore[misc]
        self.status = Status.closed  # which dask asserts in the end, and dask-jobqueue omits


async def _first_job(cluster: Any) -> str | None:
    """Submit one job and return its refusal, since a mistake would be the same in all."""
    cluster.worker_spec.update(cluster.new_worker_spec())
    await cluster
    return next(iter(cluster.workers.values())).refusal


class _Watch(threading.Thread):
    """Has jobs replaced that were refused or never had a worker, which dask does not notice."""

    def __init__(self, client: Any, jobs: Jobs) -> None:
        super().__init__(daemon=True)
        self.closed = threading.Event()
        #: Why it has ended the run.
        self.failure: str | None = None
        self._client, self._cluster, self._jobs = client, client.cluster, jobs
        self._joined: set[str] = set()
        self._failed_in_a_row: set[str] = set()
        self._last_granted, self._resubmit_at = monotonic(), -math.inf

    def run(self) -> None:
        try:
            while self.failure is None and not self.closed.wait(_QUEUE_POLL):
                jobs = dict(self._cluster.workers)
                granted = {name: job.job_id for name, job in jobs.items() if not job.refusal}
                refused = {name: job.refusal for name, job in jobs.items() if job.refusal}
                if stale := self._ended(granted) + self._to_resubmit(refused, len(granted)):
                    self._cluster.sync(self._cluster.scale_down, stale)  # `adapt` does the rest
        except BaseException as error:
            self.failure = f"the thread that watches the jobs died: {describe(error)}"
        if not self.closed.is_set():
            self._client.close()

    def _ended(self, granted: dict[str, str]) -> list[str]:
        if joined := {job for name, job in granted.items() if name in self._cluster.observed}:
            self._joined, self._failed_in_a_row = self._joined | joined, set()
        unseen = {name: job for name, job in granted.items() if job not in self._joined}
        if not unseen or self._jobs.type != "slurm" or (queued := _slurm_jobs()) is None:
            return []
        ended = [name for name, job in unseen.items() if job not in queued]
        self._failed_in_a_row.update(map(unseen.__getitem__, ended))
        if ended and len(self._failed_in_a_row) >= _MAX_FAILED_ROUNDS * len(granted):
            self.failure = (
                "the cluster's jobs keep ending before their worker starts. Their output is in "
                f"{self._jobs.options['log_directory']}."
            )
        return ended

    def _to_resubmit(self, refused: dict[str, str], granted: int) -> list[str]:
        now = monotonic()
        if granted:
            self._last_granted = now
        if not refused or (granted and now < self._resubmit_at):
            return []
        words = next(iter(refused.values()))
        if now - self._last_granted > _MAX_REFUSED:
            self.failure = f"the run has no job left, and no more could be submitted: {words}"
        elif self._resubmit_at < 0:
            warn(
                f"{len(refused)} of the {self._jobs.number} jobs could not be submitted. The run "
                f"goes on with those that were, and will try again. The refusal was:\n{words}"
            )
        self._resubmit_at = now + _RESUBMIT
        return list(refused)


def _slurm_jobs() -> list[str] | None:
    """Return all the user's live jobs, whatever hides some from them; None if SLURM is silent."""
    plain = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    with suppress(OSError, subprocess.SubprocessError):
        command = ["squeue", "--me", "--all", "--noheader", "--format=%i"]
        return subprocess.check_output(command, env=plain, text=True, timeout=60).split()
    return None
