"""Killing of process trees, also after the process that started them was itself killed.

This file runs as a script too, so it imports nothing from the package.
"""

import os
import signal
import subprocess
import sys
from contextlib import suppress


def kill_tree(pid: int) -> None:
    """Kill a worker, its descendants, and the process groups that any of them leads."""
    import psutil  # not at the top, so that a waiting reaper stays small

    family = []
    with suppress(psutil.Error):
        worker = psutil.Process(pid)
        family.append(worker)
        worker.suspend()  # or it could start a child that is not in the list
        family += worker.children(recursive=True)
    if sys.platform != "win32":
        # A group also holds the descendants whose parents have gone.
        for leader in {pid, *(member.pid for member in family)}:
            with suppress(OSError):
                os.killpg(leader, signal.SIGKILL)
    for member in family:
        with suppress(psutil.Error):
            member.kill()


class Reaper:
    """A small process that kills the workers it watches as soon as this process is gone.

    A thread in each worker would not do: an objective in C can hold the GIL for hours.
    """

    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", __file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            bufsize=0,
            start_new_session=True,
        )

    def watch(self, pid: int) -> None:
        """Have `pid` killed if this process dies."""
        self._tell(pid)

    def forget(self, pid: int) -> None:
        """Stop watching `pid`, whose number may now go to another process."""
        self._tell(-pid)

    def close(self) -> None:
        """Stop the reaper, once the workers have been stopped."""
        with self._process:
            self._process.kill()

    def _tell(self, number: int) -> None:
        assert self._process.stdin is not None
        with suppress(OSError, ValueError):
            self._process.stdin.write(b"%d\n" % number)


def _reap() -> None:
    watched = set()
    for number in map(int, sys.stdin):  # ends when the other end of the pipe is gone
        if number > 0:
            watched.add(number)
        else:
            watched.discard(-number)
    for pid in watched:
        kill_tree(pid)


if __name__ == "__main__":
    _reap()
