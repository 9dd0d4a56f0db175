"""Starting of a Python process, and killing of one with all that it started."""

import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import psutil


def launch(
    target: Callable[[Connection], None], far_end: Connection, environment: dict[str, str]
) -> psutil.Process:
    """Run `target(far_end)` in a new interpreter, and close that connection here.

    Unlike a process of `multiprocessing`, it does not run the user's script again, a daemon such
    as a dask worker may start it, and the terminal's Ctrl-C does not reach it.
    """
    handle = far_end.fileno()
    options: dict[str, Any] = {"pass_fds": [handle], "start_new_session": True}
    if sys.platform == "win32":
        os.set_handle_inheritable(handle, True)
        options = {
            "startupinfo": subprocess.STARTUPINFO(lpAttributeList={"handle_list": [handle]}),
            "creationflags": subprocess.CREATE_NEW_PROCESS_GROUP,
        }
    command = [sys.executable, "-P", str(Path(__file__).with_name("_bootstrap.py"))]
    with far_end:
        process = psutil.Popen(
            command, stdin=subprocess.PIPE, env=os.environ | environment, **options
        )
    with suppress(OSError), process.stdin as pipe:  # its death shows on the connection
        pickle.dump((sys.path, sys.argv, type(far_end), handle, pickle.dumps(target)), pipe)
    return process


def kill_trees(pids: Iterable[int]) -> None:
    """Kill processes, their descendants, and the process groups that any of them leads."""
    for pid in pids:
        family = []
        with suppress(psutil.Error):
            family.append(root := psutil.Process(pid))
            root.suspend()  # or it could start a child that is not in the list
            family += root.children(recursive=True)
        if sys.platform != "win32":
            # A group also holds the descendants whose parents have gone.
            for leader in {pid, *(member.pid for member in family)}:
                with suppress(OSError):
                    os.killpg(leader, signal.SIGKILL)
        for member in family:
            with suppress(psutil.Error):
                member.kill()


def finish(process: psutil.Process, grace: float = 0.0) -> str:
    """Give a child `grace` seconds to exit, kill what is left of its tree, and say how it ended."""
    try:
        with suppress(psutil.TimeoutExpired):
            process.wait(max(grace, 0.0))
    finally:  # a second Ctrl-C only hurries this
        kill_trees([process.pid])
    code = process.wait()
    with suppress(ValueError, TypeError):
        return f"signal {signal.Signals(-code).name}"
    return f"exit code {code}"
