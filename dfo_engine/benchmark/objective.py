"""The objective that a benchmark hands to every solver, and that does all the counting."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from dfo_engine._types import Vector
from dfo_engine.benchmark.fits.problem import cost_of
from dfo_engine.benchmark.variants import Instance


def merit(outcome: Any) -> float:
    """Return the number to minimise: the outcome itself, or the cost of residuals."""
    return cost_of(outcome) if getattr(outcome, "ndim", 0) == 1 else float(outcome)


class BudgetSpent(BaseException):
    """Ends a run. It is no Exception, so a solver that skips failed points cannot swallow it."""


class CountedObjective:
    """Count evaluations and rounds, and record each fall of the true value.

    `start` is the true outcome at the start. If it is a vector, so is every outcome.
    """

    def __init__(self, instance: Instance, start: Any, workers: int, max_rounds: int) -> None:
        self.residuals = np.ndim(start) == 1
        self.penalty, self.options = instance.penalty, instance.options
        self._start = start
        self._instance = instance
        self.workers = workers
        self._max_rounds = max_rounds
        self._in_batch = False
        self._idle = 0  # workers still free in the current round
        self._best = math.inf
        self.nfev = 0
        self.n_rounds = 0
        self.n_outside = 0
        self.progress: list[tuple[int, int, float]] = []
        self.interrupted = False

    @property
    def solved(self) -> bool:
        """Whether a target that is known beforehand has been met."""
        return self._best <= self._instance.target

    def __call__(self, x: ArrayLike) -> Any:
        """Evaluate one point; outside a batch that is one round."""
        point = np.array(x, dtype=float, ndmin=1)
        if point.shape != self._instance.x0.shape:
            raise ValueError(
                f"fun was given an array of shape {point.shape}; it takes one point of shape "
                f"{self._instance.x0.shape}. For several points, call fun.batch(points)."
            )
        self._take_worker()
        try:
            truth = self._instance.truth(point.copy())
            truth = np.array(truth, dtype=float) if self.residuals else float(truth)
        except KeyboardInterrupt:
            self.interrupted = True
            raise
        except Exception:
            truth = self._start * math.nan
        true_value, seen = merit(truth), self._instance.observe(point, truth)
        seen_value = merit(seen)
        failed = not math.isfinite(seen_value) or seen_value == self.penalty
        if not self._instance.contains(point):
            self.n_outside += 1
        elif not failed and true_value < self._best:
            self._best = true_value
            self.progress.append((self.nfev, self.n_rounds, true_value))
        return seen

    def batch(self, points: Iterable[ArrayLike]) -> Vector:
        """Evaluate k independent points, in ceil(k / workers) rounds."""
        return np.array(self.map(self, points))

    def map(self, function: Callable[[Any], Any], points: Iterable[Any]) -> list[Any]:
        """Map a wrapper of this objective over one batch; it fits SciPy's `workers` option."""
        points = list(points)  # so that no point can depend on a value from its own batch
        self._in_batch, self._idle = True, 0
        try:
            return [function(point) for point in points]
        finally:
            self._in_batch = False

    def _take_worker(self) -> None:
        if not (self._in_batch and self._idle):
            if self.n_rounds == self._max_rounds:
                raise BudgetSpent
            self.n_rounds += 1
            self._idle = self.workers
        self._idle -= 1
        self.nfev += 1

    def __deepcopy__(self, memo: object) -> "CountedObjective":
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A benchmark's fun cannot be sent to another process, where its evaluations would go "
            "uncounted. Call fun.batch(points), which counts them as parallel rounds."
        )
