"""What passes between a run and its workers: jobs, and updates on them that always unpickle."""

import math
import pickle
from contextlib import suppress
from enum import Enum, auto
from typing import Any, NamedTuple, TypeAlias

import cloudpickle
import numpy as np

from dfo_engine._outcome import Kind, Outcome, Reading, Tables
from dfo_engine._types import Vector
from dfo_engine.evaluators._objective import Objective, describe

#: The fields of an `Outcome`, with alternative pickles of the exception in its place.
Report: TypeAlias = tuple[
    float | Vector, Kind, float, str, str, tuple[bytes, ...], Reading | None, Tables | None
]
#: Ids of jobs, each with a report, an outcome, or one of the kinds of update below.
Updates: TypeAlias = list[tuple[int, Any]]


class Job(NamedTuple):
    """One attempt at a point.

    A negative id asks whether the objective loads, or what a pickled function says of it.
    """

    id: int
    point: bytes = b""
    seed: int | None = None


class Signal(Enum):
    """An update on a job. Any but `STARTED` and `DELAYED` is the last of its job."""

    STARTED = auto()
    #: Its process died, and it will start once more.
    DELAYED = auto()
    #: It was told to stop, and had not finished.
    STOPPED = auto()
    #: It did not run, through no fault of the point.
    RETURNED = auto()
    #: The answer to a job without a point.
    LOADED = auto()


class Lost(NamedTuple):
    """A job vanished with more than its own process, so that it may be innocent."""

    how: str
    #: How many losses this counts for.
    weight: int = 1


class NeedsWorker(NamedTuple):
    """The objective failed for want of a dask worker, which a child does not have."""

    report: Report


class Unloadable(NamedTuple):
    """A worker raised, or died, while it loaded the objective."""

    why: str
    died: bool = False


def is_last(update: object) -> bool:
    """Tell whether a job has ended with this update."""
    return update is not Signal.STARTED and update is not Signal.DELAYED


class RemoteTraceback(Exception):
    """Where an exception was raised on a worker; shown as that exception's cause."""


def encode(x: Vector) -> bytes:
    """Return a point as bytes, which travel faster than an array."""
    return np.asarray(x, dtype="<f8").tobytes()


def evaluate_encoded(objective: Objective, point: bytes, seed: int | None) -> Outcome:
    """Evaluate an encoded point, on a worker."""
    try:
        return objective.evaluate(np.frombuffer(point, dtype="<f8").astype(np.float64), seed)
    except KeyboardInterrupt:
        return Outcome(math.nan, "error", error=KeyboardInterrupt())


def report_of(outcome: Outcome) -> Report:
    """Return an outcome in the form in which it travels."""
    pickles = () if outcome.error is None else _pickles_of(outcome.error)
    return (*outcome[:5], pickles, outcome.outputs, outcome.tables)


def evaluate_and_report(objective: Objective, job: tuple[bytes, int | None]) -> Report:
    """Evaluate an encoded point with its seed, on a worker."""
    return report_of(evaluate_encoded(objective, *job))


def timed_out(timeout: float, duration: float) -> Report:
    """Report an evaluation that was killed for taking too long."""
    return math.nan, "timeout", duration, f"timed out after {timeout:g} s", "", (), None, None


def crashed(how: str, duration: float = math.nan) -> Report:
    """Report an evaluation whose process died."""
    return math.nan, "crash", duration, f"the worker died ({how})", "", (), None, None


def read_report(report: Report) -> Outcome:
    """Rebuild the outcome. A KeyboardInterrupt is raised, as it is in a serial run."""
    value, kind, duration, reason, trace, pickles, outputs, tables = report
    if not pickles and not trace:
        return Outcome(value, kind, duration, reason, outputs=outputs, tables=tables)
    error = _best_copy(pickles, reason)
    if isinstance(error, KeyboardInterrupt):
        raise error
    # Not an assignment, which an exception that is a frozen dataclass would refuse.
    BaseException.__setattr__(error, "__cause__", RemoteTraceback(f"\n{trace.rstrip()}"))
    return Outcome(value, kind, duration, reason, trace, error)


def _pickles_of(error: BaseException) -> tuple[bytes, ...]:
    """Pickle an exception whole, and also in parts in case its `__init__` cannot take that."""
    state = {name: value for name, value in vars(error).items() if _dumps(value)}
    args = tuple(arg if _dumps(arg) else object.__repr__(arg) for arg in error.args)
    return tuple(filter(None, (_dumps(error), _dumps((type(error), args, state)))))


def _dumps(value: object) -> bytes:
    try:
        return cloudpickle.dumps(value)
    except Exception:
        return b""


def _best_copy(pickles: tuple[bytes, ...], reason: str) -> BaseException:
    """Return a copy that reads like the original, else any copy, else a stand-in."""
    copies = []
    for data in pickles:
        with suppress(Exception):
            copy = pickle.loads(data)
            copies.append(copy if isinstance(copy, BaseException) else _assemble(*copy))
            if describe(copies[-1]) == reason:
                return copies[-1]
    return copies[0] if copies else RuntimeError(reason)


def _assemble(
    cls: type[BaseException], args: tuple[Any, ...], state: dict[str, Any]
) -> BaseException:
    error = cls.__new__(cls)
    BaseException.__setattr__(error, "args", args)
    vars(error).update(state)
    return error
