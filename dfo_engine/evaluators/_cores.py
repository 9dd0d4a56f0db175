"""How many workers there are, and how they share the machine's cores."""

import numbers
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from threadpoolctl import ThreadpoolController

from dfo_engine._outcome import Outcome
from dfo_engine.evaluators.base import Pool

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)


def core_count() -> int:
    """Count the cores that this process may use, under affinity and container limits."""
    from joblib import cpu_count  # a serial run does without joblib

    return cpu_count()


def check_workers(workers: object) -> int:
    """Return `workers` as a positive count, or raise."""
    remedy = "it must be a positive integer, or -1 for one worker a core."
    if isinstance(workers, bool) or not isinstance(workers, numbers.Integral):
        raise TypeError(f"workers is {workers!r}; {remedy}")
    count = int(workers)
    if count < 1 and count != -1:
        raise ValueError(f"workers is {count}; {remedy}")
    return core_count() if count == -1 else count


def thread_share(workers: int) -> int:
    """Return the BLAS threads that each of `workers` evaluations on this machine may use."""
    return max(1, core_count() // workers)


def thread_environment(threads: int) -> dict[str, str]:
    """Return variables that hold a new process to `threads`, or to the user's lower limit."""

    def limit(name: str) -> int:
        own = os.environ.get(name) or os.environ.get("OMP_NUM_THREADS", "")
        return min(threads, int(own)) if own.isdecimal() and int(own) > 0 else threads

    return {name: str(limit(name)) for name in THREAD_VARIABLES}


class ThreadLimit:
    """A cap on the thread pools of the libraries that this process has already loaded.

    OpenBLAS has one setting a process and OpenMP one a thread. So where evaluations run in
    threads, one thread applies the cap around them all, and each applies it again for itself.
    """

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._controller = ThreadpoolController()  # a slow search, done once

    def applied(self) -> AbstractContextManager[object]:
        """Lower the pools that are above the cap, until the context is left."""
        above = [
            library.filepath
            for library in self._controller.lib_controllers
            if (library.num_threads or 1) > self._threads
        ]
        if not above:
            return nullcontext()
        return self._controller.select(filepath=above).limit(limits=self._threads)


class LimitedPool:
    """A pool in this process, with BLAS held to `threads` during each batch."""

    def __init__(self, pool: Pool, threads: int) -> None:
        self._pool = pool
        self._limit = ThreadLimit(threads)

    def evaluate(self, *batch: Any, **options: Any) -> Iterator[tuple[int, Outcome]]:
        """Yield (row, outcome) as the pool does."""
        with self._limit.applied():
            yield from self._pool.evaluate(*batch, **options)
