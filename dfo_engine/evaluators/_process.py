"""Child processes that can each be killed alone, with all that they started."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from time import monotonic
from typing import Any

from dfo_engine.evaluators._cores import thread_environment
from dfo_engine.evaluators._reaper import Reaper, kill_tree

# Seconds for an idle child to flush its files and exit before it is killed.
EXIT_GRACE = 3.0

_BOOTSTRAP = Path(__file__).with_name("_bootstrap.py").read_text(encoding="utf-8")
_starting = threading.Lock()


class Child:
    """One of joblib's loky processes, running `target(connection, *args)`.

    Unlike those of `multiprocessing`, it neither forks nor runs the user's script again.
    """

    def __init__(
        self, target: Callable[..., None], args: tuple[Any, ...], threads: int, reaper: Reaper
    ) -> None:
        from joblib.externals.loky.backend import get_context

        context = get_context("loky")
        self.connection, far_end = context.Pipe()
        self._reaper = reaper
        self._stopped = False
        job = pickle.dumps(partial(_main, target, args))
        namespace = {"__name__": "__child__", "job": job, "connection": far_end}
        self._process = context.Process(
            target=exec, args=(_BOOTSTRAP, namespace), env=thread_environment(threads)
        )
        with _starting, _children_allowed(), _interrupt_blocked(), far_end:
            self._process.start()
            reaper.watch(self._process.pid)

    def alive(self) -> bool:
        """Tell whether the process is running."""
        return not self._stopped and self._process.is_alive()

    def stop(self, grace: float = 0.0) -> str:
        """Kill the process and its descendants after `grace` seconds; say how it ended."""
        if not self._stopped:
            if grace > 0:
                self._process.join(grace)
            kill_tree(self._process.pid)
            self._reaper.forget(self._process.pid)
            self._stopped = True
            self._process.join()
            self.connection.close()
        code = self._process.exitcode
        with suppress(ValueError, TypeError):
            return f"signal {signal.Signals(-code).name}"
        return f"exit code {code}"


def stop_all(idle: Sequence[Child], busy: Sequence[Child]) -> None:
    """Kill the busy children and let the idle ones exit; a second Ctrl-C only hurries this."""
    try:
        for child in idle:
            with suppress(OSError):
                child.connection.send_bytes(b"")
        for child in busy:
            child.stop()
        deadline = monotonic() + EXIT_GRACE
        for child in idle:
            child.stop(deadline - monotonic())
    finally:
        for child in (*busy, *idle):
            child.stop()


def _main(target: Callable[..., None], args: tuple[Any, ...], connection: Connection) -> None:
    # Ctrl-C is for the parent alone, which then stops its children.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform != "win32":
        os.setsid()
        os.set_inheritable(connection.fileno(), False)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # programs would inherit SIG_IGN
    with suppress(EOFError, ConnectionError):  # the parent is gone
        target(connection, *args)
    for child in multiprocessing.active_children():  # the exit would wait for the objective's pool
        child.terminate()


@contextmanager
def _children_allowed() -> Iterator[None]:
    """Let a daemon, such as a dask worker, have children. The reaper prevents orphans."""
    process = multiprocessing.current_process()
    daemon, process.daemon = process.daemon, False
    try:
        yield
    finally:
        process.daemon = daemon


@contextmanager
def _interrupt_blocked() -> Iterator[None]:
    """Block SIGINT, so that a child started meanwhile is deaf to it while it imports."""
    if sys.platform == "win32":
        yield
        return
    from multiprocessing import resource_tracker

    from joblib.externals.loky.backend import resource_tracker as loky_tracker

    # Starting either tracker unblocks SIGINT, so that must be over first.
    resource_tracker.ensure_running()
    loky_tracker.ensure_running()
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
