"""The loop that joins an `Optimizer` to an evaluator."""

import contextlib
from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

from dfo_engine._outcome import Outcome
from dfo_engine._warn import warn
from dfo_engine.engine.optimizer import Optimizer
from dfo_engine.engine.problem import describe
from dfo_engine.engine.progress import progress_bar
from dfo_engine.evaluators.base import Evaluator, Pool

_EXCEPTIONS = {"timeout": TimeoutError, "non-finite": ValueError}


class Driver(Optimizer):
    """An Optimizer that has its points evaluated, and records each as soon as it finishes."""

    def __init__(
        self, fun: Callable[..., Any], args: tuple[Any, ...], x0: Any, on_error: str, **options: Any
    ) -> None:
        names = getattr(fun, "names", None)
        if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
            self._names = list(names)
        self._fun, self._args, self._on_error = fun, args, on_error
        # The failure to warn of. A NaN waits, in case a later failure has a traceback to show.
        self._failure: str | None = None
        self._failure_is_telling = self._warned = False
        super().__init__(x0, **options)

    def run(
        self, evaluator: Evaluator, timeout: float | None, progress: bool | None
    ) -> OptimizeResult:
        """Evaluate batches until the run ends."""
        if self.done:  # the journal holds the whole run, so no worker need start
            return self.result()
        replayed = len(self._ledger.entries) + len(self._finished)
        try:
            with (
                evaluator.open(self._fun, self._args, timeout) as pool,
                progress_bar(progress, self._rules.max_evals, replayed) as show,
            ):
                while self._ending is None:
                    self._evaluate(pool, show)
                    self._proceed()
                    if self._failure_is_telling:
                        self._warn_of_failure()
        except KeyboardInterrupt as error:
            self._interrupt(error)
            warn("The run was interrupted; the result holds the best point so far.")
        except BaseException as error:
            self._interrupt(error)
            is_free = isinstance(getattr(error, "result", None), OptimizeResult | None)
            if is_free and self._ledger.failed < len(self._ledger.entries):
                with contextlib.suppress(AttributeError):
                    error.result = self.result()  # type: ignore[attr-defined]
                    error.add_note("The run so far is in this exception's attribute `result`.")
            raise
        self._warn_of_failure()
        return self.result()

    def _problem(self) -> dict[str, Any]:
        return describe(self._fun, self._args, self._names is not None)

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
        if fatal and outcome.error is not None:
            raise outcome.error
        if fatal:
            raise _EXCEPTIONS.get(outcome.kind, RuntimeError)(
                f"The evaluation at {'x0' if at_start else 'x'} = {x} failed: {outcome.reason}"
            )
        if at_start or self._failure_is_telling:
            return
        self._failure_is_telling = outcome.kind != "non-finite"
        if self._failure_is_telling or self._failure is None:
            self._failure = f"at x = {x}:\n{outcome.traceback or outcome.reason}"
        if self._failure_is_telling and self._ledger.entries:  # until then, x0 may yet raise
            self._warn_of_failure()

    def _warn_of_failure(self) -> None:
        if self._failure is not None and not self._warned:
            self._warned = True
            warn(
                "An evaluation failed and was skipped. Other failures get no warning: the result "
                "counts them, and its history or the journal gives each reason. This one was "
                f"{self._failure}"
            )
