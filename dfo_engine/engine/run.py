"""One run, an evaluation at a time. It owns the budget, the history, the journal and the stop."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from dfo_engine import _checks
from dfo_engine._options import Options
from dfo_engine._outcome import Outcome
from dfo_engine._seeds import seeds_at
from dfo_engine._status import Ending, Status
from dfo_engine._types import Matrix, Vector
from dfo_engine._warn import warn
from dfo_engine.engine.open_batch import OpenBatch
from dfo_engine.engine.recorded_runs import RecordedRuns
from dfo_engine.engine.recorder import Recorder
from dfo_engine.engine.scorer import Scorer
from dfo_engine.engine.stages import Stages
from dfo_engine.engine.stopping import StopRules
from dfo_engine.engine.verify import Check
from dfo_engine.evaluators._wrappers import Keyed, Measured, VectorValued
from dfo_engine.fit.misfit import Misfit
from dfo_engine.journal.lines import Record, fit_fields
from dfo_engine.journal.problem import Problem
from dfo_engine.journal.warm_start import WarmStart
from dfo_engine.results.feasibility import ConstrainedLedger
from dfo_engine.results.fit import describe_fit, with_bounds
from dfo_engine.results.history import Entry
from dfo_engine.results.ledger import Ledger
from dfo_engine.results.outputs import Outputs
from dfo_engine.results.series import Series, layout_of
from dfo_engine.results.setting import Setting
from dfo_engine.search.repeats import Repeats
from dfo_engine.search.runner import Request
from dfo_engine.space.constraint_arguments import read_constraints
from dfo_engine.space.grid import Grid
from dfo_engine.space.search_space import SearchSpace


class Run:
    """What `Optimizer` and the driver both hold: `ask`, `record` each point, then `proceed`.

    `problem` has what a journal can record of the objective, which may have `names`, a `grid` and
    the `series` that it fits. While it has `checks`, their points are evaluated for `judge` first.
    """

    def __init__(
        self,
        x0: Any,
        options: Options,
        *,
        names: list[str] | None = None,
        problem: Problem | None = None,
        grid: Grid | None = None,
        series: Sequence[Series] = (),
    ) -> None:
        limited = {} if options.outputs and options.output_bounds is None else options.output_bounds
        self.constraints = limits = read_constraints(limited, options.constraints)
        self._space = space = SearchSpace(
            x0, options.bounds, options.x_scale, options.log, names, grid, limits, options.priors
        )
        misfit = None
        if options.residuals:
            weights = (options.sigma, options.loss, options.f_scale, options.absolute_sigma)
            misfit = Misfit(*weights, options.errors, space.priors, layout_of(series))
        self.names, names = space.names, space.names.listed
        self._setting = Setting(space.lower, space.upper, space.log, series, limits)
        has_repeats = grid is not None and grid.is_coarse and not grid.repeats
        self._repeats = Repeats() if has_repeats else None
        self._misfit, self._problem = misfit, problem or Problem()
        self._workers = 1 if options.workers is None else _checks.count("workers", options.workers)
        books = (space.x0, names, misfit, None if misfit is None else Outputs())
        self.ledger = Ledger(*books)
        if limits is not None:
            self.ledger = ConstrainedLedger(*books, limits, judges_rows=space.polytope is None)
            self._problem.include(limits.functions)
        self.scorer = Scorer(self.ledger, limits)
        self._stages = Stages(options, space, self._workers, self.ledger, self.scorer, limits)
        #: How many searches there are to be.
        self.searches = self._stages.searches
        self.rules = StopRules(options, int(space.free.sum()), self._workers, self.searches)
        #: Why the run ended, once it has.
        self.ending: Ending | None = None
        self._earlier_time, self._n_from_journal = 0.0, 0

        #: The number of the open batch in its segment, and its points with a grid's repeats.
        self._number, self._asked = 0, np.empty((0, len(space.x0)))
        self._batch = OpenBatch(Request(self._asked, []))

        # The successes of earlier segments by their points, and whether the user chose the batch.
        self._earlier: dict[bytes, Entry] = {}
        self._is_adopted = False

        self._recorder: Recorder | None = None
        self._recorded = RecordedRuns(space, self.ledger, self._setting, self._problem)
        try:
            self._recorded.open(options)
            if not self.checks:
                self._begin()
        except BaseException:
            self.release()
            raise

    @property
    def nfev(self) -> int:
        """The evaluations so far, those of the open batch included."""
        return self.ledger.nfev + len(self._batch.finished)

    @property
    def checks(self) -> list[Check]:
        """The points that must repeat their values before the run begins."""
        return self._recorded.checks

    def judge(self, outcomes: Sequence[Outcome]) -> None:
        """Take an outcome for each of the `checks`, and begin once all have passed."""
        try:
            self._recorded.judge(outcomes)
            if not self.checks:
                self._begin()
        except BaseException:
            self.release()
            raise

    def hand_out(self) -> Matrix:
        """Return the points for the user to evaluate, and note them in the journal."""
        if self.checks:
            return np.array([check.record.x for check in self.checks])
        if self._recorder is not None:
            self._recorder.note_asked(self.ask())
        return self.ask()

    def awaited(self) -> Matrix | None:
        """Return the points that an earlier call handed out; None if the journal cannot say."""
        return np.empty((0, 0)) if self._recorder is None else self._recorder.asked

    def adopt(self, points: Matrix) -> None:
        """Make points that the method has not asked for the open batch; it restarts after them."""
        self._book_finished()
        self._restart()
        purposes = ["start" if np.array_equal(x, self._space.x0) else "trial" for x in points]
        self._batch = OpenBatch(Request(points, purposes), pending=range(len(points)))
        self._number, self._is_adopted = 1, True

    def wrap(self, fun: Callable[..., Any]) -> Callable[..., Any]:
        """Return `fun` as an evaluator must call it: of an array, and with the constraints."""

        def keyed(function: Callable[..., Any]) -> Callable[..., Any]:
            return Keyed(function, self.ledger.names) if self.names.keyed else function

        limits, misfit = self.constraints, self._misfit
        if limits is None or not limits.is_measured:
            return keyed(fun) if misfit is None else VectorValued(keyed(fun))
        return Measured(
            keyed(fun),
            {label: (keyed(each), args) for label, (each, args) in limits.functions.items()},
            is_fit=misfit is not None,
            paired=limits.form is not None,
            wanted=limits.limited if limits.form == "dict" else None,
            left_out=None if misfit is None else misfit.may_be_missing(),
        )

    def ask(self) -> Matrix:
        """Return the points of the open batch that are still to be evaluated."""
        return self._batch.request.points[list(self._batch.pending)]

    def seeds(self, places: Iterable[int] | None = None) -> list[int]:
        """Return the seeds for some places in the history, or else for the rows of `ask`."""
        if places is None:
            places = self._batch.places(len(self.ledger.entries), self._batch.pending)
        return seeds_at(self._stages.seed, places)

    def successes(self) -> Iterator[tuple[int, Vector, Entry]]:
        """Yield the place, point and entry of each success, those of the open batch included."""
        slots, points, entries = self._batch.in_order()
        places = self._batch.places(len(self.ledger.entries), slots)
        rows = chain(self.ledger.rows(), zip(places, points, entries, strict=True))
        return (row for row in rows if row[2].outcome == "ok")

    def is_start(self, row: int) -> bool:
        """Say whether a row of `ask` is x0, without which the run cannot go on."""
        batch = self._batch
        return self.searches == 1 and batch.request.purposes[batch.pending[row]] == "start"

    def record(self, row: int, outcome: Outcome, kept: int | None, *, durable: bool = True) -> None:
        """Keep what `scorer` made of the outcome for one row of `ask`."""
        request, slot = self._batch.request, self._batch.pending[row]
        entry = self._batch.finished[slot] = Entry.of(
            outcome,
            self.ledger.rounds + 1 + slot // self._workers,
            request.purposes[slot],
            self._earlier_time + self.rules.elapsed(),
            kept,
        )
        if self._recorder is not None and durable:
            self._recorder.add(
                Record(self._number, slot, request.points[slot], entry, outcome.tables)
            )

    def set_aside(self, row: int, outcome: Outcome, kept: int | None) -> None:
        """Keep an evaluation in the journal alone, for a call with other limits."""
        self.record(row, outcome, kept)
        del self._batch.finished[self._batch.pending[row]]

    def keep_going(self) -> bool:
        """Say whether a further point of the open batch may start."""
        if self._recorder is not None and self._recorder.failure is not None:
            return False
        return self.rules.in_time() or not self.nfev

    def proceed(self) -> None:
        """Close the open batch, and open the next or end the run."""
        if (answers := self._close_batch()) is None:
            return
        if self._is_adopted:
            self._is_adopted, answers = False, None
            self._restart()
        self._advance(answers)

    def interrupt(self, error: BaseException) -> None:
        """End the run on an exception, keeping what has finished."""
        self.end(Ending(Status.INTERRUPTED, f"Interrupted by {type(error).__name__}."))

    def end(self, ending: Ending) -> None:
        """End the run, unless it has ended, and release its journal."""
        if self.ending is not None:
            return
        if self.checks:  # nothing has been taken up, so there is nothing to write
            self.ending, self._recorded.checks = ending, []
            return self.release()
        self._book_finished()
        self.ending = ending
        self._recorded.abandon()
        self._stages.review()
        self.ending = ending = self._stages.settle(ending)
        if self._recorder is not None:
            more = self.ledger.verdict() | self._stages.end_fields()
            if self._misfit is not None:
                more |= fit_fields(self._misfit, self._stages.jacobian(), self._stages.posterior())
            self._recorder.end(self._stages.result(ending), more)

    def release(self) -> None:
        """Let go of the journal without writing to it."""
        self._recorded.close()

    def result(self) -> OptimizeResult:
        """Return the result; before the end, its ``status`` is None."""
        space, stages = self._space, self._stages
        more = {"n_from_journal": self._n_from_journal, **self._setting.of_result()}
        result = stages.result(self.ending, **more)
        if self._misfit is None:
            return result
        fit = with_bounds(result, space.x0, space.lower, space.upper)
        return describe_fit(fit, self.ledger, stages.jacobian(), stages.posterior())

    def _advance(self, answers: list[Entry] | None) -> None:
        """Run the method until it asks for a point that the journal does not hold."""
        while self.ending is None:
            before = self._stages.iterations
            if answers is not None and self._repeats is not None:
                answers = self._repeats.complete(answers)
            answer = self._stages.send(self._asked, answers)
            if self._stages.iterations > before and not self._replaying():
                answer = self.rules.from_callback(self.ledger, self._stages.iterations) or answer
            if isinstance(answer, Request):
                self._asked = answer.points
                answer = answer if self._repeats is None else self._repeats.new_in(answer)
            if isinstance(answer, Ending):
                self.end(answer)
            elif not len(answer.points):
                answers = []
            elif not self._open_batch(answer):
                self._warn_of_restart()
                self._restart()
                answers = None
            elif self._batch.pending:
                return
            else:
                answers = self._close_batch()

    def _warn_of_restart(self) -> None:
        if self._recorded.warm_start.has_converged:
            return
        how = "the run carries on from the best of them"
        if self._stages.has_starts:
            how = "the searches begin again, paying only for points that it does not hold"
        warn(
            "The journal was written with other options, workers or library versions. "
            f"Its evaluations are kept, and {how}."
        )

    def _replaying(self) -> bool:
        """Say whether the run is known to have gone on from here, so that nothing may stop it."""
        return self._recorder is not None and self._recorder.replaying

    def _open_batch(self, request: Request) -> bool:
        """Make `request` the open batch, unless the journal recorded a different one."""
        self._number += 1
        batch = OpenBatch(request)
        if earlier := self._earlier:  # each serves once, as a repeat may be meant to measure noise
            keys = (x.tobytes() for x in request.points)
            batch.reused = {slot: earlier.pop(k) for slot, k in enumerate(keys) if k in earlier}
        if (recorder := self._recorder) is not None:
            finished = recorder.replay(self._number, request.points, len(batch.reused))
            is_short = len(finished or ()) + len(batch.reused) < len(request.points)
            if finished is None or (is_short and recorder.is_inherited):
                if finished:
                    self._batch = OpenBatch(request, finished)
                    self._book_finished()
                return False
            batch.finished = finished
        self._batch = batch
        if self.keep_going():
            batch.pending = batch.missing()[: max(self.rules.max_evals - self.nfev, 0)]
        return True

    def _close_batch(self) -> list[Entry] | None:
        """Return the batch's entries, or end the run and return None."""
        batch, recorder = self._batch, self._recorder
        size, finished = len(batch.request.points), batch.finished
        self._book_finished()
        ending = None
        if recorder is not None and recorder.failure is not None:
            ending = recorder.failure
            warn(ending.message)
        elif not self._replaying():
            ending = self.rules.from_values(self.ledger, finished.get(0))
        known = batch.reused | finished
        if ending is None and len(known) < size:
            ending = self.rules.from_limits(self.ledger)
        if ending is not None:
            self.end(ending)
            return None
        return [known[slot] for slot in range(size)]

    def _book_finished(self) -> None:
        _, points, entries = self._batch.in_order()
        self._batch.finished = {}
        if self._is_adopted:
            for x, entry in zip(points, entries, strict=True):
                self.ledger.add(x[None], [entry], eligible=self._space.contains(x))
        else:  # replayed points match this run's, so they too are within the bounds
            self.ledger.add(points, entries)
        self._stages.review()

    def _begin(self) -> None:
        """Take up the recorded runs, and go on where the journal's last segment started."""
        self._recorder = recorder = self._recorded.take_up()
        if recorder is not None:
            self._earlier_time, self._n_from_journal = recorder.time, recorder.count
        if self._recorded.has_more or (recorder is not None and recorder.broke_down):
            self._restart()
        elif recorder is not None and recorder.start is not None:
            self._go_on(recorder.start)
        self._advance(None)

    def _restart(self) -> None:
        """Keep every record, and start the method again."""
        self._recorded.restart()
        self._go_on(self._recorded.warm_start)

    def _go_on(self, warm_start: WarmStart) -> None:
        """Start the method from the ledger, whose runs answer any point that is asked for again."""
        ledger, self._number = self.ledger, 0
        self._earlier = {x.tobytes(): e for _, x, e in ledger.rows() if e.outcome == "ok"}
        ledger.review(None)
        if self._repeats is not None:
            self._repeats.start_from(ledger.result(None, 0).history.x, ledger.entries)
        self._stages.start(warm_start, self._recorded.digest())
        if not self._replaying() and (ending := self.rules.from_values(ledger, None)) is not None:
            self.end(ending)
