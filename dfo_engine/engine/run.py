"""One run, an evaluation at a time. It owns the budget, the history, the journal and the stop."""

import math
from bisect import bisect
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from dfo_engine import _checks
from dfo_engine._outcome import Outcome
from dfo_engine._seeds import seeds_at
from dfo_engine._status import Ending, Status
from dfo_engine._types import Matrix, Vector
from dfo_engine._warn import warn
from dfo_engine.engine import conclusion
from dfo_engine.engine.constraint_arguments import read_constraints
from dfo_engine.engine.feasibility import ConstrainedLedger
from dfo_engine.engine.grid import Grid
from dfo_engine.engine.history import Entry
from dfo_engine.engine.journal import Journal, PathLike
from dfo_engine.engine.journal_format import Record, header_fields, weights_fields
from dfo_engine.engine.ledger import Ledger
from dfo_engine.engine.outputs import Outputs
from dfo_engine.engine.problem import Problem
from dfo_engine.engine.recorder import Recorder
from dfo_engine.engine.repeats import Repeats
from dfo_engine.engine.runner import Request, Runner
from dfo_engine.engine.series import Series
from dfo_engine.engine.setting import Setting
from dfo_engine.engine.space import SearchSpace
from dfo_engine.engine.starts.interleaver import Interleaver
from dfo_engine.engine.starts.listing import fields_of
from dfo_engine.engine.starts.tally import Tally
from dfo_engine.engine.stopping import StopRules
from dfo_engine.fit.misfit import Misfit
from dfo_engine.fit.result import Jacobian, describe_fit
from dfo_engine.methods.context import Context


class Run:
    """What `Optimizer` and the driver both hold: `ask`, `record` each point, then `proceed`.

    The options are those of `minimize`. A fit has a `misfit`, and `problem` has what a journal
    can record of the objective, which may have `names`, a `grid` and the `series` that it fits.
    """

    def __init__(
        self,
        x0: Any,
        *,
        misfit: Misfit | None,
        names: list[str] | None = None,
        problem: Problem | None = None,
        grid: Grid | None = None,
        series: Sequence[Series] = (),
        method: Any,
        surrogate: Any,
        starts: Any,
        workers: int | None,
        bounds: Any,
        output_bounds: Any,
        constraints: Any,
        x_scale: Any,
        log: Any,
        noise: float | None,
        max_evals: int | None,
        max_time: float | None,
        f_target: float | None,
        tol: float | None,
        journal: PathLike | None,
        callback: Callable[..., Any] | None,
        random_state: Any,
    ) -> None:
        self.constraints = limits = read_constraints(output_bounds, constraints)
        self._space = space = SearchSpace(x0, bounds, x_scale, log, names, grid, limits)
        self.names, names = space.names, space.names.listed
        self._setting = Setting(space.lower, space.upper, space.log, series, limits)
        has_repeats = grid is not None and grid.is_coarse and not grid.repeats
        self._repeats = Repeats() if has_repeats else None
        self._misfit, self._problem = misfit, problem or Problem()
        self._workers = 1 if workers is None else _checks.count("workers", workers)
        n = int(space.free.sum())
        loss = None if misfit is None else misfit.loss
        one = Runner(
            space, method, surrogate, self._workers, tol, noise, random_state, loss, limits
        )
        self._starts = None if starts is None else Interleaver(one, starts, self._workers, limits)
        self._runner = self._starts or one
        self._tally: Tally | None = None
        #: How many searches there are to be.
        self.searches = 1 if self._starts is None else self._starts.count
        self.rules = StopRules(
            n, self._workers, self.searches, max_evals, max_time, f_target, callback
        )
        books = (space.x0, names, misfit, None if misfit is None else Outputs())
        self.ledger = Ledger(*books)
        if limits is not None:
            self.ledger = ConstrainedLedger(*books, limits, judges_rows=space.polytope is None)
            self._problem.include(limits.functions)
        #: Why the run ended, once it has.
        self.ending: Ending | None = None
        self._earlier_time = 0.0

        # The open batch: its number, its finished and reused slots, and those still to evaluate.
        self._number = 0
        self._request = Request(np.empty((0, len(space.x0))), [])
        self._asked = self._request.points  # with those that a grid makes repeats
        self._finished: dict[int, Entry] = {}
        self._reused: dict[int, Entry] = {}
        self._pending: Sequence[int] = []

        self._recorder: Recorder | None = None
        file = None
        if journal is not None:
            kind = (misfit is not None, limits is not None and limits.is_measured)
            header = header_fields(space.given, names, self._problem.header(), *kind)
            file = Journal(journal, header, self._problem.is_verified)
        try:
            if file is not None:
                self._resume(file)
            self._advance(None)
        except BaseException:
            if file is not None:
                file.close()
            raise

    @property
    def nfev(self) -> int:
        """The evaluations so far, those of the open batch included."""
        return len(self.ledger.entries) + len(self._finished)

    def ask(self) -> Matrix:
        """Return the points of the open batch that are still to be evaluated."""
        return self._request.points.take(self._pending, axis=0)

    def seeds(self, places: Iterable[int] | None = None) -> list[int]:
        """Return the seeds for some places in the history, or else for the rows of `ask`."""
        return seeds_at(
            self._runner.seed, self._places(self._pending) if places is None else places
        )

    def successes(self) -> Iterator[tuple[int, Vector, Entry]]:
        """Yield the place, point and entry of each success, those of the open batch included."""
        slots = sorted(self._finished)
        points, entries = self._request.points[slots], map(self._finished.__getitem__, slots)
        rows = chain(self.ledger.rows(), zip(self._places(slots), points, entries, strict=True))
        return (row for row in rows if row[2].outcome == "ok")

    def _places(self, slots: Iterable[int]) -> Iterator[int]:
        first, reused = len(self.ledger.entries), sorted(self._reused)
        return (first + slot - bisect(reused, slot) for slot in slots)

    def is_start(self, row: int) -> bool:
        """Say whether a row of `ask` is x0, without which the run cannot go on."""
        return self.searches == 1 and self._request.purposes[self._pending[row]] == "start"

    def check(self, outcomes: Iterable[tuple[str, Outcome]]) -> None:
        """Raise if an outcome, given with the words for its source, is of another shape."""
        size = None if self.ledger.outputs is None else self.ledger.outputs.size
        for source, outcome in outcomes:
            if self._misfit is not None:
                self._misfit.check(outcome.value, size, source)
                size = np.size(outcome.value) if np.isfinite(outcome.value).any() else size
            if self.constraints is not None and outcome.outputs is not None:
                self.constraints.check(outcome.outputs, source)

    def score(self, outcome: Outcome) -> tuple[Outcome, int | None]:
        """Return a checked outcome with one number as its value, and the row of its residuals."""
        value, outputs, reading = outcome.value, self.ledger.outputs, outcome.outputs
        if self.constraints and reading and (reason := self.constraints.failure(reading)):
            return Outcome(math.nan, "non-finite", outcome.duration, reason, outputs=reading), None
        if self._misfit is None or outputs is None or not isinstance(value, np.ndarray):
            return outcome, None
        return self._misfit.score(outcome), outputs.add(value) if np.isfinite(value).any() else None

    def record(self, row: int, outcome: Outcome, kept: int | None, *, durable: bool = True) -> None:
        """Keep what `score` returned for one row of `ask`."""
        slot = self._pending[row]
        entry = self._finished[slot] = Entry.of(
            outcome,
            self.ledger.rounds + 1 + slot // self._workers,
            self._request.purposes[slot],
            self._earlier_time + self.rules.elapsed(),
            kept,
        )
        if self._recorder is not None and durable:
            self._recorder.add(Record(self._number, slot, self._request.points[slot], entry))

    def set_aside(self, row: int, outcome: Outcome, kept: int | None) -> None:
        """Keep an evaluation in the journal alone, for a call with other limits."""
        self.record(row, outcome, kept)
        del self._finished[self._pending[row]]

    def keep_going(self) -> bool:
        """Say whether a further point of the open batch may start."""
        if self._recorder is not None and self._recorder.failure is not None:
            return False
        return self.rules.in_time() or not self.nfev

    def proceed(self) -> None:
        """Close the open batch, and open the next or end the run."""
        if (answers := self._close_batch()) is not None:
            self._advance(answers)

    def interrupt(self, error: BaseException) -> None:
        """End the run on an exception, keeping what has finished."""
        self.end(Ending(Status.INTERRUPTED, f"Interrupted by {type(error).__name__}."))

    def end(self, ending: Ending) -> None:
        """End the run, unless it has ended, and release its journal."""
        if self.ending is not None:
            return
        self._book_finished()
        self.ending = ending
        if self._recorder is not None:
            self._absorb(self._recorder.abandon())
        if self._starts is None:
            self.ending = conclusion.conclude(ending, self.ledger, *self._method_state())
        else:
            self._tally = Tally(self._starts, self.ledger, ending)
            self.ending = self._tally.ending
        if self._recorder is not None:
            self._recorder.end(self._plain_result(), self._jacobian(), self.ledger.verdict())

    def release(self) -> None:
        """Let go of the journal without writing to it."""
        if self._recorder is not None:
            self._recorder.close()

    def result(self) -> OptimizeResult:
        """Return the result; before the end, its ``status`` is None."""
        result, space = self._plain_result(), self._space
        if self._misfit is None:
            return result
        return describe_fit(
            result, self._misfit, space.x0, space.lower, space.upper, self._jacobian()
        )

    def _plain_result(self) -> OptimizeResult:
        runner = self._runner
        return self.ledger.result(
            self.ending,
            runner.iterations,
            surrogate_gain=runner.surrogate_gain,
            noise=runner.context.noise,
            **conclusion.estimate(self.ledger, *self._method_state()),
            **self._minima(),
            n_from_journal=0 if self._recorder is None else self._recorder.count,
            **self._setting.of_result(),
        )

    def _jacobian(self) -> Jacobian | None:
        ending = self.ending if self._tally is None else self._tally.own_ending
        return conclusion.jacobian(ending, self.ledger, *self._method_state())

    def _method_state(self) -> tuple[SearchSpace, Context]:
        return self._runner.space, self._runner.context

    def _minima(self) -> dict[str, Any]:
        if self._starts is None:
            return fields_of(None, None, None, is_fit=False)
        records = (self._tally or Tally(self._starts, self.ledger, None)).records()
        return fields_of(*records, self.names.listed, self._misfit is not None)

    def _review(self) -> None:
        limits = self._runner.context.limits
        self.ledger.review(None if limits is None else limits.tolerance)

    def _advance(self, answers: list[Entry] | None) -> None:
        """Run the method until it asks for a point that the journal does not hold."""
        while self.ending is None:
            before = self._runner.iterations
            answer = self._send(answers)
            self._review()
            if self._runner.iterations > before and not self._replaying():
                answer = self.rules.from_callback(self.ledger, self._runner.iterations) or answer
            if isinstance(answer, Request):
                self._asked = answer.points
                answer = answer if self._repeats is None else self._repeats.new_in(answer)
            if isinstance(answer, Ending):
                self.end(answer)
            elif not len(answer.points):
                answers = []
            elif not self._open_batch(answer):
                how = "the run carries on from the best of them"
                if self._starts is not None:
                    how = "the searches begin again, paying only for points that it does not hold"
                warn(
                    "The journal was written with other options, workers or library versions. "
                    f"Its evaluations are kept, and {how}."
                )
                self._restart()
                answers = None
            elif self._pending:
                return
            else:
                answers = self._close_batch()

    def _send(self, answers: list[Entry] | None) -> Request | Ending:
        """Give the method the values of its last batch, NaN for each failure."""
        if answers is None:
            return self._runner.send(None)
        if self._repeats is not None:
            answers = self._repeats.complete(answers)
        values = np.array([e.fun if e.outcome == "ok" else math.nan for e in answers])
        residuals = limited = None
        if self.constraints is not None:
            readings = (entry.outputs for entry in answers)
            limited = np.array(list(map(self.constraints.values, self._asked, readings)))
            values[np.isnan(limited).any(axis=1)] = math.nan
            limited[np.isnan(values)] = math.nan
        if self._misfit is not None:
            rows = (None if math.isnan(f) else e.row for f, e in zip(values, answers, strict=True))
            residuals = np.array(list(map(self.ledger.residuals, rows)))
        return self._runner.send(values, residuals, limited)

    def _replaying(self) -> bool:
        """Say whether the run is known to have gone on from here, so that nothing may stop it."""
        return self._recorder is not None and self._recorder.replaying

    def _open_batch(self, request: Request) -> bool:
        """Make `request` the open batch, unless the journal recorded a different one."""
        self._number += 1
        missing: Sequence[int] = range(len(request.points))
        if self._recorder is not None:
            known = self._recorder.replay(self._number, request.points)
            if known is None:
                return False
            self._finished, self._reused = known
            missing = [s for s in missing if s not in self._finished and s not in self._reused]
        self._request = request
        room = self.rules.max_evals - self.nfev
        self._pending = missing[: max(room, 0)] if self.keep_going() else []
        return True

    def _close_batch(self) -> list[Entry] | None:
        """Return the batch's entries, or end the run and return None."""
        size, finished, recorder = len(self._request.points), self._finished, self._recorder
        self._book_finished()
        ending = None
        if recorder is not None and recorder.failure is not None:
            ending = recorder.failure
            warn(ending.message)
        elif not self._replaying():
            ending = self.rules.from_values(self.ledger, finished.get(0))
        known = self._reused | finished
        if ending is None and len(known) < size:
            ending = self.rules.from_limits(self.ledger)
        if ending is not None:
            self.end(ending)
            return None
        return [known[slot] for slot in range(size)]

    def _book_finished(self) -> None:
        finished, self._finished = self._finished, {}
        slots, points = sorted(finished), self._request.points
        if len(slots) < len(points):
            points = points[slots]
        # Replayed points match this run's, so they too are within the bounds.
        self.ledger.add(points, [finished[slot] for slot in slots])
        self._review()

    def _resume(self, journal: Journal) -> None:
        """Take up the journal's earlier segments, and start where its last one started."""
        weights = None
        if self.constraints is not None:
            journal.contents.require_outputs(self.constraints, journal.path)
        if self._misfit is not None:
            journal.contents.rescore(self._misfit)
            self.ledger.outputs = journal.contents.outputs
            weights = weights_fields(self._misfit, self._space.lower, self._space.upper)
        self._recorder = recorder = Recorder(journal, weights, self._setting, self._problem)
        self._absorb(recorder.earlier)
        self._recall()
        self._earlier_time = recorder.time
        start = recorder.start
        if recorder.broke_down or (start is not None and not self._space.contains(start[0])):
            self._restart()
        elif start is not None:
            self._start_from(start)

    def _restart(self) -> None:
        """Keep every record, and start the method again from the best point."""
        assert self._recorder is not None
        ledger = self.ledger
        self._absorb(self._recorder.abandon())
        self._recall()
        start = (ledger.best_x, ledger.best_fun) if ledger.best_fun < math.inf else None
        self._recorder.restart(start)
        self._start_from(start)
        self._number = 0
        if (ending := self.rules.from_values(ledger, None)) is not None:
            self.end(ending)

    def _recall(self) -> None:
        """Let the evaluations of earlier segments answer any point that is asked for again."""
        if self._repeats is not None:
            history = self.ledger.result(None, 0).history
            self._repeats.start_from(history.x, self.ledger.entries)

    def _start_from(self, start: tuple[Vector, float] | None) -> None:
        if start is None or (self._misfit is None and self.constraints is None):
            self._runner.start(start)
        elif (entry := self.ledger.find(start[0])) is None:  # its cost overflows under a new sigma
            self._runner.start(None)
        else:
            x, limits = start[0], self.constraints
            residuals = None if self._misfit is None else self.ledger.residuals(entry.row)
            limited = None if limits is None else limits.values(x, entry.outputs)
            self._runner.start((x, entry.fun), residuals, limited)

    def _absorb(self, records: Iterable[Record]) -> None:
        """Count evaluations that the method is not told of."""
        for x, entry in (record[2:] for record in records):
            if self._space.grid is not None and self._space.grid.is_coarse:
                x = self._space.grid.nearest(x[None])[0]  # what an earlier release really ran
            self.ledger.add(x[None], [entry], eligible=self._space.contains(x))
            self.ledger.streak = 0
        self._review()
