"""A journal on disk: one writer that appends durably, and any number of readers."""

import contextlib
import errno
import os
import sys
import weakref
from pathlib import Path
from typing import Any

from dfo_engine._types import PathLike
from dfo_engine._warn import warn
from dfo_engine.journal.contents import Contents, parse
from dfo_engine.journal.lines import (
    JournalError,
    encode,
    is_fit,
)
from dfo_engine.journal.problem import find_change, require_same_problem
from dfo_engine.results.outputs import Outputs

# The fields of a header that say what its evaluations consist of.
_KIND = ("version", "fit", "names")

_OPEN: "weakref.WeakSet[Journal]" = weakref.WeakSet()


class SecondWriter(OSError):
    """Another process has written to a journal that this one holds."""


class Journal:
    """The locked file of one run. It is not changed before the first `append`."""

    def __init__(self, path: PathLike, header: dict[str, Any]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"journal is {path!r}; it must be a path, such as 'run.jsonl'.")
        self.path = os.path.expanduser(path)
        try:
            Path(self.path).parent.mkdir(parents=True, exist_ok=True)
            flags = os.O_RDWR | os.O_CREAT | os.O_APPEND | getattr(os, "O_BINARY", 0)
            self._file = os.open(self.path, flags, 0o666)
        except OSError as error:
            raise JournalError(
                f"The journal {self.path} cannot be opened: {error.strerror}. Give journal the "
                "path of a file that you may write."
            ) from error
        self.close = weakref.finalize(self, _release, self._file, os.getpid())
        _OPEN.add(self)
        try:
            _lock(self._file, self.path)
            with open(self._file, "rb", closefd=False) as file:
                size = os.fstat(self._file).st_size
                self.contents = parse(file, size, self.path)
            old = self.contents
            #: Whether its writer may have handed out points without noting them.
            self.is_silent = old.header is not None and not old.header.get("asks")
            #: What has changed in the objective since the file was written, if anything.
            self.change = ""
            is_awaited = old.asked is not None and (old.header or {})["x0"] == header["x0"]
            if any(segment.records or segment.reused for segment in old.segments):
                require_same_problem(self.path, old, header)
                self.change = find_change(old, header)
            elif is_awaited and all(header.get(k) == (old.header or {}).get(k) for k in _KIND):
                pass  # its first points have been handed out
            else:  # nothing to lose, as when x0 failed and another is tried
                self.contents = Contents(outputs=Outputs() if is_fit(header) else None)
        except BaseException:
            self.close()
            raise
        self._lines, self._size = self.contents.lines, self.contents.size
        #: The sizes that the file may have if nobody else has written to it.
        self._expected = range(size, size + 1)
        self._can_sync = True
        self._open_line = self.contents.open_line
        self.header = header
        self._queue = [] if self.contents.header else [header]

    def queue(self, fields: dict[str, Any]) -> None:
        """Hold a line back until the next `append`."""
        self._queue.append(fields)

    def append(self, *lines: dict[str, Any]) -> None:
        """Write lines through to the disk, or raise OSError."""
        queued = self._queue = [*self._queue, *lines]  # kept until written, in case of Ctrl-C
        if not queued:
            return
        if not self.close.alive:
            raise OSError("it was opened by another process")
        # A lock may hold on one node only, as under Lustre's localflock.
        if (size := os.fstat(self._file).st_size) not in self._expected:
            raise SecondWriter
        data = b"\n" * self._open_line
        data += b"".join(encode(fields, self._lines + k) for k, fields in enumerate(queued, 1))
        end = self._size + len(data)
        self._expected = range(self._size, max(size, end) + 1)  # until the write is known whole
        if size > self._size:
            os.ftruncate(self._file, self._size)
        written = 0
        while written < len(data):
            written += os.write(self._file, data[written:])
        if (reached := os.lseek(self._file, 0, os.SEEK_CUR)) > end:  # the other came in between
            if os.fstat(self._file).st_size == reached:
                os.ftruncate(self._file, reached - written)
            raise SecondWriter
        self._lines, self._size, self._queue = self._lines + len(queued), end, []
        self._expected, self._open_line = range(end, end + 1), False
        self._sync()
        if self._lines == len(queued):
            _sync_directory(self.path)

    def _sync(self) -> None:
        try:
            if self._can_sync:
                os.fsync(self._file)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS):
                raise
            self._can_sync = False
            warn(
                f"The journal {self.path} cannot be synced to disk ({error.strerror}). It is still "
                "written, but a power cut may lose its last evaluations."
            )


def read_journal(path: PathLike, *, tables: bool = False) -> Contents:
    """Return what a journal holds, with the `tables` of its evaluations if they are wanted."""
    with Path(path).expanduser().open("rb") as file:
        return parse(file, os.fstat(file.fileno()).st_size, os.fspath(path), tables=tables)


def has_evaluations(path: Path) -> bool:
    """Say whether a file exists and has an evaluation in it."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        return any(b'"outcome": "ok"' in line for line in file)
    return False


def _lock(file: int, path: str) -> None:
    """Take a lock that the system drops when the process dies, however it dies."""
    try:
        if sys.platform == "win32":
            import msvcrt

            os.lseek(file, 2**31 - 2, os.SEEK_SET)  # past the text, which readers need
            msvcrt.locking(file, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise JournalError(
                f"The journal {path} is in use by another run. Stop that run (for an Optimizer, "
                "call its close()), or give journal another path."
            ) from None
        warn(f"The journal {path} cannot be locked ({error.strerror}); start no second run on it.")


def _release(file: int, owner: int) -> None:
    if sys.platform != "win32" and os.getpid() == owner:
        import fcntl

        with contextlib.suppress(OSError):  # closing is not enough if a forked worker shares it
            fcntl.flock(file, fcntl.LOCK_UN)
    with contextlib.suppress(OSError):
        os.close(file)


def _close_all() -> None:
    """Keep a forked worker that outlives a killed run from holding on to the run's lock."""
    for journal in list(_OPEN):
        journal.close()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_close_all)


def _sync_directory(path: str) -> None:
    """Make a new file's name durable, where the system allows that."""
    with contextlib.suppress(OSError):
        directory = os.open(os.path.dirname(os.path.abspath(path)), os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)
