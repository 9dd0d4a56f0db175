"""A script that runs one program and sees to it that the program does not outlive its caller.

A caller that is killed cannot clean up, so this process stands between the two, in a session of
its own. It starts once for each evaluation and therefore imports next to nothing.

Standard input brings the job, marshalled, and stays open for as long as the caller lives. Standard
output takes two lines: ``started PID``, and then ``exited CODE``, ``timeout``, ``stopped`` or, in
place of both, ``error ERRNO``.
"""

import marshal
import os
import select
import signal
import sys
import time

#: Seconds between SIGTERM and SIGKILL, in which launchers such as mpirun can stop remote ranks.
GRACE = 0.5
#: Seconds between checks of the parent's id, for when a fork of the caller keeps the pipe open.
PARENT_POLL = 0.5
#: Seconds between checks of processes that are about to end.
EXIT_POLL = 0.005

_PR_SET_CHILD_SUBREAPER = 36


def main() -> None:
    """Run the job on standard input."""
    job = marshal.load(sys.stdin.buffer)
    signals = _signal_pipe()
    _adopt_orphans()
    os.environ["PATH"] = job["env"].get("PATH", os.defpath)  # where posix_spawnp looks
    write = os.O_WRONLY | os.O_CREAT | os.O_APPEND
    try:
        pid = os.posix_spawnp(
            job["argv"][0],
            job["argv"],
            job["env"],
            file_actions=[
                (os.POSIX_SPAWN_OPEN, 0, job["stdin"], os.O_RDONLY, 0),
                (os.POSIX_SPAWN_OPEN, 1, job["stdout"], write, 0o666),
                (os.POSIX_SPAWN_OPEN, 2, job["stderr"], write, 0o666),
            ],
            setpgroup=0,
            setsigdef=(signal.SIGPIPE, signal.SIGXFSZ),  # Python ignores these two
        )
    except OSError as error:
        _report(f"error {error.errno}")
        return
    started, ending = time.time(), "stopped"
    try:
        _report(f"started {pid}")
        ending = _watch(pid, signals, job["caller"], job["timeout"])
    finally:
        in_queue = not ending.startswith("exited") and _runs_sbatch()
        _kill_all(pid)
        if in_queue:
            script = os.path.join(os.path.dirname(__file__), "slurm.py")
            command = [sys.executable, "-I", "-S", script, str(started)]
            os.waitpid(os.posix_spawn(sys.executable, command, job["env"]), 0)
    if not _report(ending) and not job["keep"]:
        import shutil

        shutil.rmtree(os.getcwd(), ignore_errors=True)


def _report(line: str) -> bool:
    """Tell the caller, and return whether it is still there."""
    try:
        os.write(1, f"{line}\n".encode())
    except BrokenPipeError:
        return False
    return True


def _signal_pipe() -> int:
    """Return a descriptor from which the numbers of arriving signals can be read."""
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    signal.set_wakeup_fd(writer)
    numbers = (signal.SIGCHLD, signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
    for number in numbers:
        signal.signal(number, lambda *_: None)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, numbers)
    return reader


def _adopt_orphans() -> None:
    """On Linux, become the parent of descendants that leave the group and lose their own."""
    if sys.platform == "linux":
        try:
            import ctypes
        except ImportError:  # a Python built without libffi: only the group is killed
            return
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def _watch(pid: int, signals: int, caller: int, timeout: float | None) -> str:
    """Wait until the program ends or must be ended, and say which."""
    deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
    while True:
        ended, status = os.waitpid(pid, os.WNOHANG)
        if ended:
            _await_children()  # a filter such as tee may still be writing the output
            return f"exited {os.waitstatus_to_exitcode(status)}"
        remaining = deadline - time.monotonic()
        if remaining <= 0:
            return "timeout"
        ready = select.select([0, signals], [], [], min(remaining, PARENT_POLL))[0]
        told_to_stop = signals in ready and set(os.read(signals, 512)) != {signal.SIGCHLD}
        if told_to_stop or 0 in ready or os.getppid() != caller:
            return "stopped"


def _await_children() -> bool:
    """Reap children for up to GRACE seconds, and return whether all are gone."""
    deadline = time.monotonic() + GRACE
    try:
        while time.monotonic() < deadline:
            if not os.waitpid(-1, os.WNOHANG)[0]:
                time.sleep(EXIT_POLL)
    except ChildProcessError:
        return True
    return False


def _kill_all(group: int) -> None:
    """End the program's process group, and then whatever escaped from it."""
    _send(-group, signal.SIGTERM)
    all_gone = _await_children()
    _send(-group, signal.SIGKILL)
    # Each child that dies hands its own children to this process.
    while not all_gone and (killed := [pid for pid in _children() if _send(pid, signal.SIGKILL)]):
        for pid in killed:
            os.waitpid(pid, 0)


def _send(target: int, number: int) -> bool:
    try:
        os.kill(target, number)
    except (ProcessLookupError, PermissionError):
        return False
    return True


def _children() -> list[int]:
    return [pid for pid, _, parent, _ in _processes() if parent == os.getpid()]


def _runs_sbatch() -> bool:
    return any(name == b"sbatch" and session == os.getpid() for _, name, _, session in _processes())


def _processes() -> list[tuple[int, bytes, int, int]]:
    """List each process's id, name, parent and session, on systems that have Linux's /proc."""
    processes = []
    for pid in filter(str.isdigit, os.listdir("/proc") if sys.platform == "linux" else []):
        try:
            with open(f"/proc/{pid}/stat", "rb") as file:
                head, _, tail = file.read().rpartition(b")")
            _, parent, _, session = tail.split()[:4]
        except (OSError, ValueError):  # it has just ended
            continue
        processes.append((int(pid), head.partition(b"(")[2], int(parent), int(session)))
    return processes


if __name__ == "__main__":
    main()
