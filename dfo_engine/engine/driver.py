"""The loop that joins a run to an evaluator."""

import contextlib
import functools
import math
import reprlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from scipy.optimize import OptimizeResult

from dfo_engine._options import Options
from dfo_engine._outcome import Outcome
from dfo_engine._pace import Pace
from dfo_engine._types import Vector
from dfo_engine._warn import warn
from dfo_engine.engine.progress import Bar, progress_bar
from dfo_engine.engine.run import Run
from dfo_engine.evaluators._objective import describe
from dfo_engine.evaluators.base import Pool
from dfo_engine.evaluators.experiments import ByExperiment, has_experiments
from dfo_engine.evaluators.resolve import resolve_evaluator
from dfo_engine.fit.layout import TurnedComplex
from dfo_engine.journal.problem import Problem
from dfo_engine.results.series import Series
from dfo_engine.space.constraints import WrongLimits
from dfo_engine.space.grid import Grid

_EXCEPTIONS = {"timeout": TimeoutError, "non-finite": ValueError}


def drive(
    fun: Callable[..., Any],
    x0: Any,
    args: Any,
    options: Options,
    series: Sequence[Series] = (),
) -> OptimizeResult:
    """Have an evaluator take a run to its end. A fit may know the `series` that `fun` compares."""
    if not callable(fun):
        raise TypeError(f"fun is {reprlib.repr(fun)}; it must be a function of x.")
    pace = Pace(options.timeout, options.stragglers)
    evaluator, workers = resolve_evaluator(options.evaluator, options.workers, options.timeout, fun)
    if has_experiments(fun):  # each takes a worker of its own
        evaluator = ByExperiment(evaluator, fun)
        workers = evaluator.points_at_once(workers)
    args = args if isinstance(args, tuple) else (args,)
    names = getattr(fun, "names", None)
    has_names = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    grid = getattr(fun, "grid", None)
    run = Run(
        x0,
        replace(options, workers=workers),
        names=list(names or ()) if has_names else None,
        problem=Problem(fun, args, has_names),
        grid=grid if isinstance(grid, Grid) else None,
        series=series,
    )
    open_pool = functools.partial(evaluator.open, run.wrap(fun), args, pace)
    if run.checks:
        _check(run, open_pool)
    pace.note(entry.duration for _, _, entry in run.successes())
    if isinstance(evaluator, ByExperiment):
        evaluator.recall(run.successes(), run.ledger.outputs)
    return Driver(run, options.on_error).finish(open_pool, options.progress)


def _check(run: Run, open_pool: Callable[[], contextlib.AbstractContextManager[Pool]]) -> None:
    """Evaluate the best point of each journal that is in doubt again, with the seed that it had."""
    try:
        with open_pool() as pool:
            while run.checks:
                seeds = run.seeds([check.record.slot for check in run.checks])
                outcomes = dict(pool.evaluate(run.hand_out(), lambda: True, seeds))
                run.judge([outcomes[row] for row in range(len(seeds))])
    except BaseException:
        run.release()
        raise


class Driver:
    """Has a run's points evaluated, and records each as soon as it finishes."""

    def __init__(self, run: Run, on_error: str) -> None:
        self._run, self._on_error = run, on_error
        # The failure to warn of. A NaN waits, in case a later failure has a traceback to show.
        self._failure: str | None = None
        self._failure_is_telling = self._warned = False
        # With several starts, the exception to raise if fun turns out to work nowhere.
        self._error: BaseException | None = None

    def finish(
        self,
        open_pool: Callable[[], contextlib.AbstractContextManager[Pool]],
        progress: bool | None,
    ) -> OptimizeResult:
        """Evaluate batches until the run ends."""
        run = self._run
        if run.ending is not None:  # the journal holds the whole run, so no worker need start
            return run.result()
        total = run.rules.max_evals if run.rules.has_own_budget else None
        try:
            with open_pool() as pool, progress_bar(progress, total, run.nfev) as bar:
                while run.ending is None:
                    if bar is not None:
                        bar.show_best(run.ledger)
                    self._evaluate(pool, bar)
                    run.proceed()
                    if self._failure_is_telling:
                        self._warn_of_failure()
                if bar is not None:
                    bar.show_best(run.ledger)
            if self._error is not None and run.ledger.failed == run.nfev:
                raise self._error
        except KeyboardInterrupt as error:
            run.interrupt(error)
            warn("The run was interrupted; the result holds the best point so far.")
        except BaseException as error:
            run.interrupt(error)
            is_free = isinstance(getattr(error, "result", None), OptimizeResult | None)
            if is_free and run.ledger.failed < run.nfev:
                with contextlib.suppress(AttributeError):
                    error.result = run.result()  # type: ignore[attr-defined]
                    error.add_note("The run so far is in this exception's attribute `result`.")
            raise
        self._warn_of_failure()
        return run.result()

    def _evaluate(self, pool: Pool, bar: Bar | None) -> None:
        run, points = self._run, self._run.ask()
        refusals: list[WrongLimits] = []  # they wait for the points that are running

        def keep_going() -> bool:
            return not refusals and run.keep_going()

        for row, returned in self._in_turn(pool.evaluate(points, keep_going, run.seeds())):
            try:
                run.scorer.check([("fun returned", returned)])
            except TurnedComplex as error:
                returned = Outcome(math.nan, "error", returned.duration, describe(error), "", error)
            except WrongLimits as error:
                refusals.append(error)
                run.set_aside(row, *run.scorer.score(points[row], returned))
                continue
            outcome, kept = run.scorer.score(points[row], returned)
            if outcome.kind == "ok":
                run.record(row, outcome._replace(tables=returned.tables), kept)
            else:
                self._fail(row, points[row], outcome, kept)
            if bar is not None:
                bar.count(float(outcome.value) if run.constraints is None else math.nan)
        if refusals:
            raise refusals[0]

    def _in_turn(self, outcomes: Iterable[tuple[int, Outcome]]) -> Iterator[tuple[int, Outcome]]:
        """Yield outcomes as they come, but let no point overtake the first to make a fit complex.

        A real model may turn complex outside its domain, and such a point may well finish first.
        """
        waiting: dict[int, Outcome] = {}
        for row, outcome in outcomes:
            waiting[row] = outcome
            for k in sorted(waiting):
                if k == 0 or not self._run.scorer.would_turn_complex(waiting[k]):
                    yield k, waiting.pop(k)
        yield from sorted(waiting.items())

    def _fail(self, row: int, x: Vector, outcome: Outcome, kept: int | None) -> None:
        at_start = self._run.is_start(row)
        fatal = self._on_error == "raise" or (at_start and outcome.kind != "non-finite")
        # A failure that is raised stays out of the journal, so that it is tried again.
        self._run.record(row, outcome, kept, durable=not fatal)
        at = self._run.names.labelled(x)
        if fatal and outcome.error is not None:
            raise outcome.error
        if fatal:
            raise _EXCEPTIONS.get(outcome.kind, RuntimeError)(
                f"The evaluation at {'x0' if at_start else 'x'} = {at} failed: {outcome.reason}"
            )
        if self._run.searches > 1 and self._run.ledger.best is None:
            self._error = self._error or outcome.error
        if at_start or self._failure_is_telling:
            return
        self._failure_is_telling = outcome.kind != "non-finite"
        if self._failure_is_telling or self._failure is None:
            self._failure = f"at x = {at}:\n{outcome.traceback or outcome.reason}"
        if self._failure_is_telling and self._run.ledger.entries:  # until then, x0 may yet raise
            self._warn_of_failure()

    def _warn_of_failure(self) -> None:
        if self._failure is not None and not self._warned:
            self._warned = True
            warn(
                "An evaluation failed and was skipped. Other failures get no warning: the result "
                "counts them, and its history or the journal gives each reason. This one was "
                f"{self._failure}"
            )
