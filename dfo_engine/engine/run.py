"""One run, an evaluation at a time. It owns the budget, the history, the journal and the stop."""

import math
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
from dfo_engine.engine.recorder import Recorder
from dfo_engine.engine.scorer import Scorer
from dfo_engine.engine.stages import Stages
from dfo_engine.engine.stopping import StopRules
from dfo_engine.evaluators._wrappers import Keyed, Measured, VectorValued
from dfo_engine.fit.misfit import Misfit
from dfo_engine.journal.file import Journal
from dfo_engine.journal.lines import Record, fit_fields, header_fields, weights_fields
from dfo_engine.journal.problem import Problem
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
    the `series` that it fits.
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

        self._recorder: Recorder | None = None
        file = None
        if options.journal is not None:
            kind = (misfit is not None, limits is not None and limits.is_measured)
            header = header_fields(space.given, names, self._problem.header(), *kind)
            file = Journal(options.journal, header, self._problem.is_verified)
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
        return len(self.ledger.entries) + len(self._batch.finished)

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
            self._recorder.add(Record(self._number, slot, request.points[slot], entry))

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
        self.ending = ending = self._stages.settle(ending)
        if self._recorder is not None:
            more = self.ledger.verdict()
            if self._misfit is not None:
                more |= fit_fields(self._misfit, self._stages.jacobian(), self._stages.posterior())
            self._recorder.end(self._stages.result(ending), more)

    def release(self) -> None:
        """Let go of the journal without writing to it."""
        if self._recorder is not None:
            self._recorder.close()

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
                how = "the run carries on from the best of them"
                if self._stages.has_starts:
                    how = "the searches begin again, paying only for points that it does not hold"
                warn(
                    "The journal was written with other options, workers or library versions. "
                    f"Its evaluations are kept, and {how}."
                )
                self._restart()
                answers = None
            elif self._batch.pending:
                return
            else:
                answers = self._close_batch()

    def _replaying(self) -> bool:
        """Say whether the run is known to have gone on from here, so that nothing may stop it."""
        return self._recorder is not None and self._recorder.replaying

    def _open_batch(self, request: Request) -> bool:
        """Make `request` the open batch, unless the journal recorded a different one."""
        self._number += 1
        batch = OpenBatch(request)
        if self._recorder is not None:
            known = self._recorder.replay(self._number, request.points)
            if known is None:
                return False
            batch.finished, batch.reused = known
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
        # Replayed points match this run's, so they too are within the bounds.
        self.ledger.add(points, entries)
        self._stages.review()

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
        self._earlier_time, self._n_from_journal = recorder.time, recorder.count
        start = recorder.start
        if recorder.broke_down or (start is not None and not self._space.contains(start[0])):
            self._restart()
        elif start is not None:
            self._stages.start(start)

    def _restart(self) -> None:
        """Keep every record, and start the method again from the best point."""
        assert self._recorder is not None
        ledger = self.ledger
        self._absorb(self._recorder.abandon())
        self._recall()
        start = (ledger.best_x, ledger.best_fun) if ledger.best_fun < math.inf else None
        self._recorder.restart(start)
        self._stages.start(start)
        self._number = 0
        if (ending := self.rules.from_values(ledger, None)) is not None:
            self.end(ending)

    def _recall(self) -> None:
        """Let the evaluations of earlier segments answer any point that is asked for again."""
        if self._repeats is not None:
            history = self.ledger.result(None, 0).history
            self._repeats.start_from(history.x, self.ledger.entries)

    def _absorb(self, records: Iterable[Record]) -> None:
        """Count evaluations that the method is not told of."""
        for x, entry in (record[2:] for record in records):
            if self._space.grid is not None and self._space.grid.is_coarse:
                x = self._space.grid.nearest(x[None])[0]  # what an earlier release really ran
            self.ledger.add(x[None], [entry], eligible=self._space.contains(x))
            self.ledger.streak = 0
        self._stages.review()
