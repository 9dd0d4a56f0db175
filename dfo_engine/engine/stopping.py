"""The user's limits on a run, and the conditions under which no run should go on."""

import inspect
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from dfo_engine._options import Options
from dfo_engine._status import Ending, Status
from dfo_engine.results.history import Entry
from dfo_engine.results.ledger import Ledger
from dfo_engine.search.runner import failure_streak

# The default budget, in gradients or full rounds, whichever is larger. Most runs converge sooner.
_DEFAULT_GRADIENTS = 500
# With several starts, a streak of failures ends only its search, and so many end the run.
_FAILED_SEARCHES = 4
# A fall of this many times the first values' size is no minimum that anyone is looking for.
_UNBOUNDED = 1e50
# The squares of residuals below this lose their digits, so any point could seem a minimum.
_UNDERFLOW = 1e-154

_CALLBACK = Ending(Status.CALLBACK, "Stopped by the callback.")


class StopRules:
    """Decides between batches whether the run ends."""

    def __init__(self, options: Options, n: int, workers: int, searches: int) -> None:
        #: Whether the budget is the user's own, and so says something of the run's length.
        self.has_own_budget = options.max_evals is not None
        self.max_evals = options.max_evals or _DEFAULT_GRADIENTS * max(searches * (n + 1), workers)
        self._max_time = options.max_time or math.inf
        self._f_target = -math.inf if options.f_target is None else options.f_target
        self._callback = adapt_callback(options.callback)
        self._has_one_start, self._max_streak = searches == 1, failure_streak(n, workers)
        if searches > 1:
            self._max_streak = _FAILED_SEARCHES * self._max_streak + searches
        self._first_values = 2 * (n + 1)
        self._started = time.monotonic()

    def elapsed(self) -> float:
        """Return the seconds since the run was made."""
        return time.monotonic() - self._started

    def in_time(self) -> bool:
        """Say whether another evaluation may start."""
        return time.monotonic() - self._started < self._max_time

    def from_values(self, ledger: Ledger, first: Entry | None) -> Ending | None:
        """Return the ending that the values call for, given the last batch's `first` entry."""
        if self._has_one_start and first and first.purpose == "start" and first.outcome != "ok":
            hint = " If a datum is missing, leave it out with an infinite or masked sigma."
            return Ending(
                Status.FAILURES,
                f"Stopped: the evaluation at x0 failed ({first.reason}). Start from a point "
                f"where fun is finite.{hint * (first.row is not None)}",
            )
        if first and first.purpose == "start" and _underflows(ledger, first):
            return Ending(
                Status.STALLED,
                "Stalled: the residuals are so small that their squares underflow. Give a sigma of "
                "about their size.",
            )
        if ledger.feasible and ledger.best_fun <= self._f_target and ledger.best_fun < math.inf:
            return Ending(Status.TARGET_REACHED, f"Reached f_target, {self._f_target:g}.")
        if ledger.streak >= self._max_streak:
            return Ending(
                Status.FAILURES,
                f"Stopped: the last {ledger.streak} evaluations all failed. The last reason: "
                f"{ledger.entries[-1].reason}",
            )
        if ledger.feasible and ledger.best_fun < -_UNBOUNDED:
            early = [e.fun for e in ledger.entries[: self._first_values] if e.outcome == "ok"]
            size = min((abs(value) for value in early if value), default=0.0)
            if ledger.best_fun < -_UNBOUNDED * size:
                return Ending(
                    Status.UNBOUNDED,
                    f"Stopped: fun seems unbounded below; it fell to {ledger.best_fun:.3g}.",
                )
        return None

    def from_limits(self, ledger: Ledger) -> Ending | None:
        """Return the ending for a spent budget or clock, if either is."""
        if ledger.nfev >= self.max_evals:
            return Ending(
                Status.MAX_EVALS, f"Stopped: the budget is spent (max_evals={self.max_evals})."
            )
        if ledger.entries and not self.in_time():
            return Ending(Status.MAX_TIME, f"Stopped: time is up (max_time={self._max_time:g}).")
        return None

    def from_callback(self, ledger: Ledger, nit: int) -> Ending | None:
        """Call the callback, and return an ending if it asks for one."""
        if self._callback is not None and self._callback(ledger.progress(nit)):
            return _CALLBACK
        return None


def _underflows(ledger: Ledger, entry: Entry) -> bool:
    if entry.row is None or entry.outcome != "ok":
        return False
    return bool(0 < np.abs(ledger.residuals(entry.row)).max() < _UNDERFLOW)


def adapt_callback(callback: Any) -> Callable[[Any], bool] | None:
    """Turn either of SciPy's callback forms into one that says whether to stop."""
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(f"callback is {callback!r}; it must be a function or None.")
    try:
        signature = inspect.signature(callback)
    except ValueError:  # some built-in functions have none
        signature = inspect.signature(lambda xk: None)
    wants_result = set(signature.parameters) == {"intermediate_result"}
    try:
        if not wants_result:
            signature.bind(None)
    except TypeError:
        raise TypeError(
            "callback must take one argument: callback(intermediate_result) or callback(xk)."
        ) from None

    def call(result: Any) -> bool:
        try:
            answer = callback(intermediate_result=result) if wants_result else callback(result.x)
        except StopIteration:
            return True
        return answer is True or answer is np.True_

    return call
