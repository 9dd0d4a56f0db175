"""The loop that joins an `Optimizer` to an evaluator."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

from dfo_engine._outcome import Outcome
from dfo_engine._warn import warn
from dfo_engine.engine.optimizer import Optimizer
from dfo_engine.engine.progress import progress_bar
from dfo_engine.evaluators.base import Evaluator, Pool

_EXCEPTIONS = {"timeout": TimeoutError, "non-finite": ValueError}


class Driver(Optimizer):
    """An Optimizer that has its points evaluated, and records each as soon as it finishes."""

    def __init__(self, fun: Callable[..., Any], x0: Any, on_error: str, **options: Any) -> None:
        names = getattr(fun, "names", None)
        if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
            self._names = list(names)
        self._objective = _describe(fun, self._names is not None)
        self._fun, self._on_error = fun, on_error
        self._first_failure: str | None = None
        self._warned = False
        super().__init__(x0, **options)

    def run(
        self,
        evaluator: Evaluator,
        args: tuple[Any, ...],
        timeout: float | None,
        progress: bool | None,
    ) -> OptimizeResult:
        """Evaluate batches until the run ends."""
        if self.done:  # the journal holds the whole run, so no worker need start
            return self.result()
        try:
            with (
                evaluator.open(self._fun, args, timeout) as pool,
                progress_bar(progress, self._rules.max_evals, len(self._ledger.entries)) as show,
            ):
                while not self.done:
                    self._evaluate(pool, show)
                    self._proceed()
        except KeyboardInterrupt as error:
            self._interrupt(error)
            warn("The run was interrupted; the result holds the best point so far.")
        except BaseException as error:
            self._interrupt(error)
            if self._ledger.failed < len(self._ledger.entries):
                with contextlib.suppress(AttributeError):
                    error.result = self.result()  # type: ignore[attr-defined]
                    error.add_note("The run so far is in this exception's attribute `result`.")
            raise
        if self._first_failure is not None:
            self._warn_of_failures(self._first_failure)
        return self.result()

    def _evaluate(self, pool: Pool, show: Callable[[float], None] | None) -> None:
        for row, outcome in pool.evaluate(self.ask(), self._keep_going):
            if outcome.kind == "ok":
                self._record(row, outcome)
            else:
                self._fail(row, outcome)
            if show is not None:
                show(min(self._ledger.best_fun, outcome.value))

    def _fail(self, row: int, outcome: Outcome) -> None:
        at_start = self._is_start(row)
        fatal = self._on_error == "raise" or (at_start and outcome.kind != "non-finite")
        # A failure that is raised stays out of the journal, so that it is tried again.
        self._record(row, outcome, durable=not fatal)
        x = self._request.points[self._pending[row]]
        if fatal:
            raise outcome.error or _EXCEPTIONS.get(outcome.kind, RuntimeError)(
                f"The evaluation at {'x0' if at_start else 'x'} = {x} failed: {outcome.reason}"
            )
        if self._warned or at_start:
            return
        text = f"at x = {x}:\n{outcome.traceback or outcome.reason}"
        if outcome.kind != "non-finite":
            self._warn_of_failures(text)
        elif self._first_failure is None:
            self._first_failure = text  # waits, in case a later failure has a traceback to show

    def _warn_of_failures(self, first: str) -> None:
        if not self._warned:
            self._warned = True
            warn(
                "An evaluation failed and was skipped; the result's n_failed counts all that did, "
                f"and history.reason says why. It was {first}"
            )


def _describe(fun: Any, has_names: bool) -> str:
    """Name an objective for the journal, in a way that is the same in every process."""
    if has_names and " at 0x" not in repr(fun):
        return repr(fun)
    while isinstance(fun, functools.partial):
        fun = fun.func
    return (fun if inspect.isroutine(fun) else type(fun)).__name__
