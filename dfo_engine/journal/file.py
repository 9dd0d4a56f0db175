"""A journal on disk: one writer that appends durably, and any number of readers."""

import contextlib
import errno
import os
import sys
import weakref
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import OptimizeResult

from dfo_engine._status import Ending, Status
from dfo_engine._types import Vector
from dfo_engine._warn import warn
from dfo_engine.fit.misfit import Misfit
from dfo_engine.journal.lines import (
    Contents,
    JournalError,
    encode,
    is_fit,
    parse,
    read_jacobian,
    read_weights,
)
from dfo_engine.journal.problem import find_change, require_same_problem
from dfo_engine.posterior import Posterior
from dfo_engine.results.feasibility import ConstrainedLedger
from dfo_engine.results.fit import describe_fit, with_bounds
from dfo_engine.results.ledger import Ledger
from dfo_engine.results.listing import fields_of
from dfo_engine.results.outputs import Outputs
from dfo_engine.results.series import layout_of
from dfo_engine.results.setting import Setting

PathLike: TypeAlias = str | os.PathLike[str]

# A linear row that is missed by less than this share of its terms is met.
_ROUNDING = 1e-12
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


def load_journal(path: PathLike) -> OptimizeResult:
    """Read a journal, even while its run goes on.

    Parameters
    ----------
    path : str or path-like
        The file that a run was given as ``journal``.

    Returns
    -------
    OptimizeResult
        As from `minimize` or `least_squares`. If the run has not ended, or was killed,
        ``status`` is None.

    Raises
    ------
    JournalError
        If the file is damaged, of a newer format, or no journal.
    """
    contents = read_journal(path)
    header, end = contents.header or {}, contents.end or {}
    x0, misfit = np.array(header.get("x0", [])), None
    setting = Setting.from_json(contents.setting, len(x0))
    if contents.weights is not None:
        misfit, lower, upper = read_weights(contents.weights, layout_of(setting.series))
        if misfit.loss.name != "unknown" and not misfit.priors.has_unrecorded:
            contents.rescore(misfit)
        else:  # the recorded costs must serve
            misfit.adapts = False
        if contents.outputs is not None and contents.outputs.layout is not None:
            misfit.settle(contents.outputs.layout, "the journal has")
            misfit.rescale(dict(end.get("scales", ())))
    ledger = _ledger_of(contents, x0, misfit, setting)
    if end.get("fun") is not None:  # the lowest value may lie outside the last run's bounds
        ledger.prefer(np.array(end["x"]))
    result = ledger.result(
        Ending(Status[end["status"]], end["message"]) if end else None,
        end.get("nit", 0),
        surrogate_gain=end.get("surrogate_gain"),
        noise=end.get("noise"),
        n_from_journal=ledger.nfev,
        **fields_of(
            end.get("minima"), end.get("searches"), header.get("names"), misfit is not None
        ),
        **setting.of_result(),
    )
    if misfit is None:
        result.x_model = np.array(end["x_model"]) if "x_model" in end else None
        result.fun_model = end.get("fun_model")
        return result
    posterior = Posterior.from_json(end["posterior"]) if "posterior" in end else None
    fit = with_bounds(result, np.clip(x0, lower, upper), lower, upper)
    return describe_fit(fit, ledger, read_jacobian(end), posterior)


def _ledger_of(contents: Contents, x0: Vector, misfit: Misfit | None, setting: Setting) -> Ledger:
    """Return a journal's evaluations, judged as its last run judged them if that has ended."""
    books, end = (x0, (contents.header or {}).get("names"), misfit, contents.outputs), contents.end
    ledger, tolerance, rows = Ledger(*books), None, None
    if (constraints := setting.constraints) is not None:
        # Limits that do not fit the outputs ended the run with an error; the evaluations stand.
        with contextlib.suppress(JournalError):
            contents.require_outputs(constraints, "")
            tolerance = np.array(end["tolerance"]) if end and end.get("active") else None
            judges_rows = tolerance is None or len(tolerance) > constraints.p
            ledger = ConstrainedLedger(*books, constraints, judges_rows=judges_rows)
            if end and tolerance is not None:
                ledger.active = np.array(end["active"])
                rows, best = None if judges_rows else constraints.rows, np.array(end["x"])
    if rows is not None:  # the best point shows what violation a grid makes unavoidable
        slack = rows.excess(best) + _ROUNDING * np.abs(rows.matrix) @ np.abs(best)
    for _, _, x, entry, _ in contents.history():
        is_kept = rows is None or bool((rows.excess(x) <= slack).all())
        if not entry.round:  # another run's bounds may have been wider
            is_kept &= bool(((setting.lower <= x) & (x <= setting.upper)).all())
        ledger.add(x[None], [entry], eligible=is_kept)
    ledger.review(tolerance)
    return ledger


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
