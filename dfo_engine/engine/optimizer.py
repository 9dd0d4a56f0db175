"""The ask-and-tell interface, which owns the budget, the history, the journal and the stop."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from dfo_engine import _checks
from dfo_engine._outcome import Outcome, as_number, returned
from dfo_engine._status import Ending, Status
from dfo_engine._types import Matrix, Vector
from dfo_engine._warn import warn
from dfo_engine.engine.history import Entry
from dfo_engine.engine.journal import Journal, PathLike
from dfo_engine.engine.journal_format import Record, header_fields
from dfo_engine.engine.ledger import Ledger
from dfo_engine.engine.recorder import Recorder
from dfo_engine.engine.runner import Request, Runner
from dfo_engine.engine.space import SearchSpace
from dfo_engine.engine.stopping import StopRules


class Optimizer:
    """A run whose points you evaluate yourself.

    It takes those options of `minimize` that do not concern evaluation, with the same meaning.
    With a journal it holds the file until the run ends or `close` is called; it is also a
    context manager.

    Examples
    --------
    >>> run = Optimizer([1.0, 2.0], workers=4)
    >>> while not run.done:
    ...     points = run.ask()
    ...     run.tell([(x - 3) @ (x - 3) for x in points])
    >>> run.result().x.round(3)
    array([3., 3.])
    """

    _names: list[str] | None = None  # known only to the driver, which has the objective

    def __init__(
        self,
        x0: ArrayLike,
        *,
        method: Any = "quasi-newton",
        surrogate: Any = "auto",
        workers: int | None = None,
        bounds: Any = None,
        x_scale: ArrayLike | None = None,
        noise: float | None = None,
        max_evals: int | None = None,
        max_time: float | None = None,
        f_target: float | None = None,
        tol: float | None = None,
        journal: PathLike | None = None,
        callback: Callable[..., Any] | None = None,
        random_state: Any = 0,
    ) -> None:
        self._space = space = SearchSpace(x0, bounds, x_scale)
        if self._names is not None and len(self._names) != len(space.x0):
            raise ValueError(
                f"x0 has length {len(space.x0)} but fun has the parameters {list(self._names)}; "
                "give one starting value for each."
            )
        self._workers = 1 if workers is None else _checks.count("workers", workers)
        n = int(space.free.sum())
        self._rules = StopRules(n, self._workers, max_evals, max_time, f_target, callback)
        self._runner = Runner(space, method, surrogate, self._workers, tol, noise, random_state)
        self._ledger = Ledger(space.x0, self._names)
        self._ending: Ending | None = None
        self._earlier_time = 0.0

        # The open batch: its number, its finished and reused slots, and those still to evaluate.
        self._number = 0
        self._request = Request(np.empty((0, len(space.x0))), [])
        self._finished: dict[int, Entry] = {}
        self._reused: dict[int, float] = {}
        self._pending: Sequence[int] = []

        self._recorder: Recorder | None = None
        if journal is not None:
            header = header_fields(space.given, self._names, self._problem())
            self._recorder = Recorder(Journal(journal, header))
        try:
            if self._recorder is not None:
                self._resume(self._recorder)
            self._advance(None)
        except BaseException:
            if self._recorder is not None:
                self._recorder.close()
            raise

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._ending is not None

    def ask(self) -> Matrix:
        """Return the ``(k, n)`` points to evaluate next; the same ones until `tell` is called."""
        self._require_running("ask")
        return self._request.points.take(self._pending, axis=0)

    def tell(self, values: Iterable[Any]) -> None:
        """Give the values of the points of `ask`, in their order; NaN for one that failed."""
        self._require_running("tell")
        if isinstance(values, dict | set | frozenset):
            raise TypeError(
                f"tell got a {type(values).__name__}; pass a list of values, in the order of ask()."
            )
        values = list(values) if np.iterable(values) else [values]
        if len(values) != len(self._pending):
            raise ValueError(
                f"tell got {len(values)} values for {len(self._pending)} points; pass one value "
                "for each row of ask(), with NaN where the evaluation failed."
            )
        numbers = [as_number(value, f"values[{k}] of tell is") for k, value in enumerate(values)]
        try:
            for row, number in enumerate(numbers):
                self._record(row, returned(number))
            self._proceed()
        except BaseException as error:  # the method's generator cannot be resumed
            self._interrupt(error)
            raise

    def result(self) -> OptimizeResult:
        """Return the result, as from `minimize`; before the end, its ``status`` is None."""
        return self._ledger.result(self._ending, **self._statistics())

    def close(self) -> None:
        """End the run here and release its journal, from which a new `Optimizer` can resume."""
        self._end(Ending(Status.INTERRUPTED, "Stopped: the Optimizer was closed."))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _require_running(self, call: str) -> None:
        if self._ending is not None:
            raise RuntimeError(
                f"{call}() was called after the run ended ({self._ending.message}) Check done, "
                "and call result()."
            )

    def _problem(self) -> dict[str, Any]:
        """Return what a journal can record of the objective."""
        return {"objective": None, "code": None, "data": None}

    def _statistics(self) -> dict[str, Any]:
        context = self._runner.context
        gain = context._surrogate_gain()
        return {"nit": self._runner.iterations, "surrogate_gain": gain, "noise": context.noise}

    # The steps of `tell`, which the driver takes one evaluation at a time.

    def _is_start(self, row: int) -> bool:
        """Say whether a row of `ask` is x0."""
        return self._request.purposes[self._pending[row]] == "start"

    def _record(self, row: int, outcome: Outcome, *, durable: bool = True) -> None:
        """Keep the outcome of one row of `ask`."""
        slot = self._pending[row]
        entry = self._finished[slot] = Entry.of(
            outcome,
            self._ledger.rounds + 1 + slot // self._workers,
            self._request.purposes[slot],
            self._earlier_time + self._rules.elapsed(),
        )
        if self._recorder is not None and durable:
            self._recorder.add(Record(self._number, slot, self._request.points[slot], entry))

    def _keep_going(self) -> bool:
        """Say whether a further point of the open batch may start."""
        if self._recorder is not None and self._recorder.failure is not None:
            return False
        return self._rules.in_time() or not (self._finished or self._ledger.entries)

    def _proceed(self) -> None:
        """Close the open batch, and open the next or end the run."""
        values = self._close_batch()
        if values is not None:
            self._advance(values)

    def _interrupt(self, error: BaseException) -> None:
        """End the run on an exception, keeping what has finished."""
        self._end(Ending(Status.INTERRUPTED, f"Interrupted by {type(error).__name__}."))

    def _advance(self, values: Vector | None) -> None:
        """Run the method until it asks for a point that the journal does not hold."""
        while self._ending is None:
            before = self._runner.iterations
            answer = self._runner.send(values)
            if self._runner.iterations > before and not self._replaying():
                answer = self._rules.from_callback(self._ledger, self._runner.iterations) or answer
            if isinstance(answer, Ending):
                self._end(answer)
            elif not self._open_batch(answer):
                warn(
                    "The journal was written with other options, workers or library versions. "
                    "Its evaluations are kept, and the run carries on from the best of them."
                )
                self._restart()
                values = None
            elif self._pending:
                return
            else:
                values = self._close_batch()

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
        room = self._rules.max_evals - len(self._ledger.entries) - len(self._finished)
        self._pending = missing[: max(room, 0)] if self._keep_going() else []
        return True

    def _close_batch(self) -> Vector | None:
        """Return the values for the method, or end the run and return None."""
        size, finished, recorder = len(self._request.points), self._finished, self._recorder
        self._book_finished()
        ending = None
        if recorder is not None and recorder.failure is not None:
            ending = recorder.failure
            warn(ending.message)
        elif not self._replaying():
            ending = self._rules.from_values(self._ledger, finished.get(0))
        if ending is None and len(finished) + len(self._reused) < size:
            ending = self._rules.from_limits(self._ledger)
        if ending is not None:
            self._end(ending)
            return None
        values = [math.nan] * size
        for slot, value in self._reused.items():
            values[slot] = value
        for slot, entry in finished.items():
            if entry.outcome == "ok":
                values[slot] = entry.fun
        return np.array(values)

    def _book_finished(self) -> None:
        finished, self._finished = self._finished, {}
        slots, points = sorted(finished), self._request.points
        if len(slots) < len(points):
            points = points[slots]
        # Replayed points match this run's, so they too are within the bounds.
        self._ledger.add(points, [finished[slot] for slot in slots])

    def _end(self, ending: Ending) -> None:
        if self._ending is None:
            self._book_finished()
            self._ending = ending
            if self._recorder is not None:
                self._absorb(self._recorder.abandon())
                self._recorder.end(self.result(), self._problem()["data"])

    def _resume(self, recorder: Recorder) -> None:
        """Take up the journal's earlier segments, and start where its last one started."""
        self._absorb(recorder.earlier)
        self._earlier_time = recorder.time
        start = recorder.start
        if recorder.broke_down or (start is not None and not self._space.contains(start[0])):
            self._restart()
        elif start is not None:
            self._runner.start(start)

    def _restart(self) -> None:
        """Keep every record, and start the method again from the best point."""
        assert self._recorder is not None
        ledger = self._ledger
        self._absorb(self._recorder.abandon())
        start = (ledger.best_x, ledger.best_fun) if ledger.best_fun < math.inf else None
        self._recorder.restart(start)
        self._runner.start(start)
        self._number = 0
        if (ending := self._rules.from_values(ledger, None)) is not None:
            self._end(ending)

    def _absorb(self, records: Iterable[Record]) -> None:
        """Count evaluations that the method is not told of."""
        for x, entry in (record[2:] for record in records):
            self._ledger.add(x[None], [entry], eligible=self._space.contains(x))
            self._ledger.streak = 0
