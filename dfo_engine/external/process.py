"""Running of one program, so that nothing it started is left afterwards."""

import contextlib
import marshal
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

_GUARD = Path(__file__).with_name("guard.py")

#: A batch system ends a job by sending SIGTERM to each of its processes. Waiting this many seconds
#: lets the caller get its own, so that an innocent point is not journalled as failed.
_SHUTDOWN_WAIT = 2.0


class Job(NamedTuple):
    """One run of a program. The three streams are paths of files."""

    argv: list[str]
    env: dict[str, str]
    directory: str
    stdin: str
    stdout: str
    stderr: str
    timeout: float | None
    #: Whether the directory stays if the caller dies.
    keep: bool


def run_program(job: Job) -> int | None:
    """Return the exit code, minus the number of the signal that ended it, or None on a time-out.

    Raises OSError if the program cannot be started.
    """
    code = _run_guarded(job) if os.name == "posix" else _run_directly(job)
    if code in (-signal.SIGTERM, 128 + signal.SIGTERM):  # the latter from a wrapper script
        time.sleep(_SHUTDOWN_WAIT)
    return code


def _run_guarded(job: Job) -> int | None:
    utf8_mode = f"-Xutf8={sys.flags.utf8_mode}"  # so that it encodes paths as this process does
    with subprocess.Popen(
        [sys.executable, "-I", "-S", utf8_mode, str(_GUARD)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        cwd=job.directory,
        start_new_session=True,
    ) as guard:
        assert guard.stdin is not None and guard.stdout is not None
        try:
            guard.stdin.write(marshal.dumps({**job._asdict(), "caller": os.getpid()}))
            guard.stdin.flush()
            report = guard.stdout.read().decode().split()
        except BaseException:
            guard.terminate()
            guard.wait()
            raise
    match report:
        case ["started", _, "exited", code]:
            return int(code)
        case ["started", _, "timeout"]:
            return None
        case ["started", _, "stopped"]:
            return -signal.SIGTERM
        case ["started", group]:  # the guard itself was killed
            with contextlib.suppress(ProcessLookupError):
                os.killpg(int(group), signal.SIGKILL)
            return -signal.SIGKILL
        case ["error", number]:
            raise OSError(int(number), os.strerror(int(number)))
    raise OSError(f"its supervising process ended with code {guard.returncode}")


def _run_directly(job: Job) -> int | None:
    """Run it where there are no process groups. The program outlives a caller that is killed."""
    import psutil

    with open(job.stdin, "rb") as stdin, open(job.stdout, "ab") as out, open(job.stderr, "ab") as e:
        program = subprocess.Popen(
            job.argv, cwd=job.directory, env=job.env, stdin=stdin, stdout=out, stderr=e
        )
    try:
        return program.wait(job.timeout)
    except subprocess.TimeoutExpired:
        return None
    finally:
        if program.poll() is None:
            with contextlib.suppress(psutil.Error):
                for child in psutil.Process(program.pid).children(recursive=True):
                    with contextlib.suppress(psutil.Error):
                        child.kill()
            program.kill()
            program.wait()
