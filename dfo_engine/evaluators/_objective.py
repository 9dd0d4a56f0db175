"""The objective as every back end calls it, and its journey to a worker."""

import math
import pickle
import traceback
from collections.abc import Callable
from time import perf_counter
from typing import Any, NamedTuple

import cloudpickle

from dfo_engine._outcome import Kind, Outcome, as_number, as_outputs, returned
from dfo_engine._types import Vector
from dfo_engine.evaluators.base import Evaluator, cannot_time_out

# A reason fills one cell of the history; the traceback keeps the whole message.
MAX_REASON_LENGTH = 4000


def times_itself(fun: object) -> bool:
    """Tell whether `fun` can enforce a time-out without the evaluator's help."""
    return callable(getattr(fun, "with_timeout", None))


class VectorValued:
    """Marks a function whose value is a vector. In all else it stands for that function."""

    def __init__(self, fun: Callable[..., Any]) -> None:
        self.fun = fun

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.fun(*args, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name == "fun" or name.startswith("__"):  # asked for while it is being unpickled
            raise AttributeError(name)
        found = getattr(self.fun, name)
        return (lambda seconds: VectorValued(found(seconds))) if name == "with_timeout" else found


class Objective(NamedTuple):
    """The user's function with its extra arguments."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]

    def evaluate(self, x: Vector) -> Outcome:
        """Call the function, which may keep or change `x`. Only Ctrl-C gets out."""
        start = perf_counter()
        read = as_outputs if isinstance(self.fun, VectorValued) else as_number
        try:
            value = read(self.fun(x, *self.args))
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            late = isinstance(error, TimeoutError) and times_itself(self.fun)
            return _raised(error, "timeout" if late else "error", perf_counter() - start)
        return returned(value, perf_counter() - start)

    def pack(self) -> bytes:
        """Serialise once for all workers, or say which part cannot be sent."""
        try:
            return cloudpickle.dumps(self)
        except Exception as error:
            part = next((f"args[{i}]" for i, a in enumerate(self.args) if not _pickles(a)), "fun")
            raise TypeError(
                f"{part} cannot be sent to the workers, because it cannot be pickled "
                f"({describe(error)}). Create open files, locks and connections inside fun, "
                "or use evaluator='serial' or a ThreadPoolExecutor."
            ) from error


def bind(
    fun: Callable[..., Any], args: tuple[Any, ...], timeout: float | None
) -> tuple[Objective, float | None]:
    """Return the objective, and the time-out that is left for the back end to enforce."""
    if timeout is not None and times_itself(fun):
        return Objective(fun.with_timeout(timeout), args), None  # type: ignore[attr-defined]
    return Objective(fun, args), timeout


def bind_untimed(
    evaluator: Evaluator, fun: Callable[..., Any], args: tuple[Any, ...], timeout: float | None
) -> Objective:
    """Return the objective for a back end that cannot enforce a time-out itself."""
    objective, timeout = bind(fun, args, timeout)
    if timeout is not None:
        raise cannot_time_out(evaluator, timeout)
    return objective


def unpack(payload: bytes) -> Objective:
    """Rebuild the objective on a worker."""
    try:
        return pickle.loads(payload)
    except (Exception, SystemExit) as error:
        raise unloadable(describe(error)) from error


def unloadable(why: str) -> TypeError:
    """Return the error for an objective that pickles here but does not load on a worker."""
    return TypeError(
        f"fun or args cannot be sent to the workers: a worker could not unpickle them ({why}). "
        "Make their modules importable on every worker, or use evaluator='serial'."
    )


def message(error: BaseException) -> str:
    """Return `str(error)`, even if the exception's own `__str__` is broken."""
    try:
        return str(error)
    except Exception:
        return "<unprintable>"


def describe(error: BaseException) -> str:
    """Return an exception's type and message."""
    text = message(error)
    return f"{type(error).__name__}: {text}" if text else type(error).__name__


def _raised(error: BaseException, kind: Kind, duration: float) -> Outcome:
    reason = describe(error)
    if len(reason) > MAX_REASON_LENGTH:
        reason = f"{reason[: MAX_REASON_LENGTH // 2]} ... {reason[-MAX_REASON_LENGTH // 2 :]}"
    trace = "".join(traceback.format_exception(error))
    return Outcome(math.nan, kind, duration, reason, trace, error)


def _pickles(value: object) -> bool:
    try:
        cloudpickle.dumps(value)
    except Exception:
        return False
    return True
