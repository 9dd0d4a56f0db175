"""Every use of what other libraries do not promise. tests/evaluators/test_private.py pins each."""

import ctypes
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Executor
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from dfo_engine.evaluators._process import kill_trees

Result = TypeVar("Result")


def size_of(pool: Executor | Any) -> int | None:
    """Return the size of an executor, or of a `multiprocessing` pool, where it can be known."""
    sizes = (getattr(pool, name, None) for name in ("_max_workers", "num_workers", "_processes"))
    return next((size for size in sizes if isinstance(size, int)), None)


def in_client_thread(client: Any, function: Callable[[], Coroutine[Any, Any, None]]) -> None:
    """Run `function` in a dask client's own thread, whose tasks then leave as one message.

    From another thread, all but the first would wait out dask's batching interval of 10 ms.
    """
    client.sync(function)


class Interruptible:
    """Calls in this process that another thread can end as Ctrl-C would.

    The programs that a call started are killed (on Linux), and it gets a KeyboardInterrupt
    when it next runs Python code.
    """

    def __init__(self) -> None:
        self.interrupted: set[int] = set()
        self._inside: dict[int, threading.Thread] = {}
        self._lock = threading.Lock()

    def call(self, job_id: int, function: Callable[..., Result], *args: Any) -> Result | None:
        """Return `function(*args)`, or None if the call was interrupted."""
        with suppress(KeyboardInterrupt):
            try:
                with self._lock:
                    if job_id in self.interrupted:
                        return None
                    self._inside[job_id] = threading.current_thread()
                result = function(*args)
            finally:
                with self._lock:
                    self._inside.pop(job_id, None)
            return None if job_id in self.interrupted else result
        return None

    def interrupt(self, job_ids: list[int]) -> None:
        """End these calls, or refuse them if they have yet to begin."""
        with self._lock:
            self.interrupted.update(job_ids)
            for thread in filter(None, (self._inside.pop(job_id, None) for job_id in job_ids)):
                ctypes.pythonapi.PyThreadState_SetAsyncExc(
                    ctypes.c_ulong(thread.ident or 0), ctypes.py_object(KeyboardInterrupt)
                )
                with suppress(OSError):  # only Linux tells which processes a thread started
                    children = Path(f"/proc/self/task/{thread.native_id}/children").read_text()
                    kill_trees(map(int, children.split()))
