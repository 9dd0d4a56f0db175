"""The objective as every back end calls it."""

import math
import traceback
from collections.abc import Callable
from time import perf_counter
from typing import Any, NamedTuple

from dfo_engine._outcome import (
    Kind,
    Outcome,
    Tables,
    as_number,
    as_residuals,
    current_tables,
    returned,
)
from dfo_engine._seeds import current_seed
from dfo_engine._types import Vector
from dfo_engine.evaluators._wrappers import Measured, VectorValued

# A reason fills one cell of the history; the traceback keeps the whole message.
MAX_REASON_LENGTH = 4000


def times_itself(fun: object) -> bool:
    """Tell whether `fun` can enforce a time-out without the evaluator's help."""
    return callable(getattr(fun, "with_timeout", None))


class Objective(NamedTuple):
    """The user's function with its extra arguments."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]

    def evaluate(self, x: Vector, seed: int | None = None) -> Outcome:
        """Call the function, which may keep or change `x`. Only Ctrl-C gets out."""
        start = perf_counter()
        read = as_residuals if isinstance(self.fun, VectorValued) else as_number
        tables: Tables = {}
        outer, outer_tables = current_seed.set(seed), current_tables.set(tables)
        try:
            given = self.fun(x, *self.args)
            value, outputs = given if isinstance(self.fun, Measured) else (read(given), None)
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            late = isinstance(error, TimeoutError) and times_itself(self.fun)
            return _raised(error, "timeout" if late else "error", perf_counter() - start)
        finally:
            current_seed.reset(outer)
            current_tables.reset(outer_tables)
        outcome = returned(value, perf_counter() - start, outputs)
        return outcome._replace(tables=tables) if tables else outcome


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
