"""The ask-and-tell interface."""

import reprlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from dfo_engine._options import Options
from dfo_engine._outcome import Outcome, as_number, as_residuals, returned
from dfo_engine._status import Ending, Status
from dfo_engine._types import Matrix, PathLike, Vector
from dfo_engine.engine.run import Run
from dfo_engine.evaluators._objective import Objective
from dfo_engine.evaluators._wrappers import Measured
from dfo_engine.journal.lines import JournalError


class Optimizer:
    """A run whose points you evaluate yourself.

    It takes those options of `minimize` that do not concern evaluation, with the same meaning.
    With ``residuals=True`` it is a fit, with the options and the result of `least_squares`.
    With a journal it holds the file until the run ends or `close` is called; it is also a
    context manager. With ``reuse``, the first points that it asks for check those journals.

    Examples
    --------
    >>> run = Optimizer([1.0, 2.0], workers=4)
    >>> while not run.done:
    ...     points = run.ask()
    ...     run.tell([(x - 3) @ (x - 3) for x in points])
    >>> run.result().x.round(3)
    array([3., 3.])
    """

    def __init__(
        self,
        x0: ArrayLike | Mapping[str, float],
        *,
        residuals: bool = False,
        sigma: ArrayLike | str | Mapping[str, Any] | None = None,
        absolute_sigma: bool = False,
        errors: Literal["independent", "autocorrelated"] = "independent",
        priors: Mapping[Any, Any] | None = None,
        uncertainty: Literal["linear", "posterior"] = "linear",
        outputs: bool = False,
        loss: str | Callable[..., Any] = "linear",
        f_scale: float = 1.0,
        method: Any = None,
        surrogate: Any = "auto",
        starts: Any = None,
        workers: int | None = None,
        bounds: Any = None,
        output_bounds: Any = None,
        constraints: Any = None,
        x_scale: ArrayLike | Mapping[str, float] | None = None,
        log: Any = None,
        noise: float | None = None,
        max_evals: int | None = None,
        max_time: float | None = None,
        f_target: float | None = None,
        tol: float | None = None,
        journal: PathLike | None = None,
        reuse: PathLike | Sequence[PathLike] | None = None,
        callback: Callable[..., Any] | None = None,
        random_state: Any = 0,
    ) -> None:
        self._run = run = Run(x0, Options.among(locals()))
        awaited = run.awaited()
        # Whether `tell` can know which points are meant, as it does once they have been asked for.
        self._is_clear = awaited is not None
        is_open = not (self.done or run.checks)
        if is_open and awaited is not None and len(awaited):
            self._expect(awaited)

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._run.ending is not None

    def ask(self) -> Any:
        """Return the ``(k, n)`` points to evaluate next; the same ones until `tell` is called.

        If `x0` was a dict, they are a list of dicts.
        """
        self._require_running("ask")
        points, names, self._is_clear = self._run.hand_out(), self._run.names, True
        return list(map(names.labelled, points)) if names.keyed else points

    def tell(
        self, values: Iterable[Any], outputs: Iterable[Any] | None = None, *, points: Any = None
    ) -> None:
        """Give the values of the points of `ask`, in their order; NaN for one that failed.

        In a fit each value is an array of residuals, real or complex, or a dict of them. One with
        a NaN in it has failed, unless `sigma` leaves that datum out.

        With ``outputs`` or ``output_bounds``, give the pairs ``(value, outputs)`` as `values`, or
        the values and then a row of `outputs` for each point. Nonlinear constraints are called
        here.

        If the values are those of other points than `ask` gives now, such as those that an earlier
        release handed out, give these as `points`.
        """
        self._require_running("tell")
        if isinstance(values, dict | set | frozenset):
            raise TypeError(
                f"tell got a {type(values).__name__}; pass a list of values, in the order of ask()."
            )
        values = list(values) if np.iterable(values) else [values]
        run = self._run
        asked = run.hand_out() if run.checks else run.ask()
        if points is None and not (self._is_clear or (len(asked) == 1 and run.is_start(0))):
            raise JournalError(
                "The journal was written by an earlier release, which did not note the points "
                "that it handed out. Give them to tell as points=, or call ask() for new ones."
            )
        points = asked if points is None else self._read_points(points, asked)
        if len(values) != (count := len(points)):
            raise ValueError(
                f"tell got {len(values)} values for {count} points; pass one value "
                "for each row of ask(), with NaN where the evaluation failed."
            )
        if outputs is not None:
            values = self._paired(values, outputs)
        sources = [f"values[{k}] of tell is" for k in range(count)]
        is_start = [points is asked and not run.checks and run.is_start(k) for k in range(count)]
        outcomes = list(map(self._outcome, is_start, points, values, sources))
        if run.checks:
            return run.judge(outcomes)
        self._run.scorer.check(
            (f"point {k} of tell has" if each.outputs else sources[k], each)
            for k, each in enumerate(outcomes)
        )
        self._is_clear = True
        try:
            self._expect(points)
            for row, outcome in enumerate(outcomes):
                self._run.record(row, *self._run.scorer.score(points[row], outcome))
            self._run.proceed()
        except BaseException as error:  # the method's generator cannot be resumed
            self._run.interrupt(error)
            raise

    def result(self) -> OptimizeResult:
        """Return the result, as from `minimize`; before the end, its ``status`` is None."""
        return self._run.result()

    def close(self) -> None:
        """End the run here and release its journal, from which a new `Optimizer` can resume."""
        self._run.end(Ending(Status.INTERRUPTED, "Stopped: the Optimizer was closed."))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _expect(self, points: Matrix) -> None:
        if not np.array_equal(points, self._run.ask()):
            self._run.adopt(points)

    def _read_points(self, given: Any, asked: Matrix) -> Matrix:
        """Return the argument `points` as an array, which is `asked` if they are the same."""
        names, n = self._run.names, asked.shape[1]
        try:
            rows = [
                [x[k] for k in names.listed or ()] if isinstance(x, Mapping) else x for x in given
            ]
            points = np.array(rows, dtype=np.float64)
        except (KeyError, TypeError, ValueError):
            points = np.empty(0)
        if points.ndim != 2 or points.shape[1] != n or not np.isfinite(points).all():
            raise ValueError(
                f"points is {reprlib.repr(given)}; it must have {n} finite numbers for each value, "
                "in the form in which ask() gave them."
            )
        if np.array_equal(points, asked):
            return asked
        if self._run.checks:
            raise ValueError(
                "tell got other points than ask() gives; tell those first, as a check."
            )
        return points

    def _paired(self, values: list[Any], outputs: Any) -> list[Any]:
        constraints = self._run.constraints
        if constraints is None or constraints.form is None:
            raise ValueError(
                "tell got outputs; give Optimizer output_bounds, or in a fit outputs=True."
            )
        if isinstance(outputs, Mapping):  # a column for each name
            rows = zip(*outputs.values(), strict=False)
            outputs = [dict(zip(outputs, row, strict=True)) for row in rows]
        outputs = list(outputs) if np.iterable(outputs) else [outputs]
        if len(outputs) != len(values):
            raise ValueError(
                f"tell got {len(outputs)} rows of outputs for {len(values)} points; pass one for "
                "each row of ask()."
            )
        return list(zip(values, outputs, strict=True))

    def _outcome(self, is_start: bool, x: Vector, told: Any, source: str) -> Outcome:
        """Read what was told of a point, and add its nonlinear constraints."""
        run = self._run
        measured = run.wrap(lambda x: told)
        if not isinstance(measured, Measured):
            return returned(
                (as_number if run.ledger.misfit is None else as_residuals)(told, source)
            )
        measured.split(told, source)  # a wrong form is the caller's to mend, and no failed point
        outcome = Objective(measured, ()).evaluate(x)
        if outcome.error is not None and is_start:
            raise outcome.error
        return outcome._replace(duration=np.nan)

    def _require_running(self, call: str) -> None:
        if self._run.ending is not None:
            raise RuntimeError(
                f"{call}() was called after the run ended ({self._run.ending.message}) Check done, "
                "and call result()."
            )
