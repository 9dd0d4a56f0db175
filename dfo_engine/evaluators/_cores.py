"""How many workers there are, and how they share the machine's cores."""

import numbers
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import LibController, ThreadpoolController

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
    """A cap on the thread pools of the libraries that this process has already loaded."""

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._libraries = ThreadpoolController().lib_controllers  # a slow search, done once
        self._lock = threading.Lock()
        self._users = 0
        self._original: dict[LibController, int] = {}

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Lower the pools that are above the cap, until the last thread leaves this context."""
        with self._lock:
            self._users += 1
            for library in self._libraries:
                # OpenMP's setting belongs to the thread, BLAS's to the process.
                if self._users > 1 and library.user_api != "openmp":
                    continue
                if (size := library.num_threads or 1) > self._threads:
                    self._original.setdefault(library, size)
                    library.set_num_threads(self._threads)
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                while self._original and not self._users:
                    library, size = self._original.popitem()
                    library.set_num_threads(size)
