"""Stopping of an objective that runs in a thread, as far as that can be done."""

import ctypes
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from dfo_engine.evaluators._reaper import kill_tree

Result = TypeVar("Result")


class Interruptible:
    """Calls that another thread can end as Ctrl-C would.

    The programs that a call started are killed (on Linux), and it gets a KeyboardInterrupt
    when it next runs Python code.
    """

    def __init__(self) -> None:
        self.interrupted = False
        self._inside: set[threading.Thread] = set()
        self._lock = threading.Lock()

    def call(self, function: Callable[..., Result], *args: Any) -> Result:
        """Return `function(*args)`."""
        thread = threading.current_thread()
        try:
            with self._lock:
                if self.interrupted:
                    raise KeyboardInterrupt
                self._inside.add(thread)
            return function(*args)
        finally:
            with self._lock:
                self._inside.discard(thread)

    def interrupt(self) -> None:
        """End the calls under way, and refuse further ones."""
        with self._lock:
            self.interrupted = True
            while self._inside:
                thread = self._inside.pop()
                ctypes.pythonapi.PyThreadState_SetAsyncExc(
                    ctypes.c_ulong(thread.ident or 0), ctypes.py_object(KeyboardInterrupt)
                )
                with suppress(OSError):  # only Linux tells which processes a thread started
                    children = Path(f"/proc/self/task/{thread.native_id}/children").read_text()
                    for pid in children.split():
                        kill_tree(int(pid))
