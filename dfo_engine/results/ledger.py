"""The running totals of a run."""

import math
from collections.abc import Iterator, Sequence
from itertools import chain, compress, count
from typing import Any

import numpy as np

from dfo_engine._status import Ending, Status
from dfo_engine._types import Matrix, Vector
from dfo_engine.fit.misfit import Misfit
from dfo_engine.results.history import Entry, History
from dfo_engine.results.outputs import Outputs
from dfo_engine.results.result import Result

#: The purpose of the runs that follow a fit. None of them becomes its best point.
POSTERIOR = "posterior"


class Ledger:
    """Every finished evaluation, with the best one, the rounds and the failures."""

    def __init__(
        self,
        x0: Vector,
        names: Sequence[str] | None,
        misfit: Misfit | None = None,
        outputs: Outputs | None = None,
    ) -> None:
        #: In a fit, how residuals are weighed, and where they are kept.
        self.misfit, self.outputs = misfit, outputs
        self._is_named = bool(names)
        self.names = names or [f"x{j}" for j in range(len(x0))]
        self.entries: list[Entry] = []
        self._blocks: list[Matrix] = []
        self.best_x, self.best_fun = x0, math.inf
        self.best: Entry | None = None
        #: Whether the best point meets the constraints.
        self.feasible = True
        self.rounds = 0
        self.failed = 0
        #: How many entries came from the journals of other runs. They have the round 0.
        self.reused = 0
        #: How many of the latest evaluations failed without a success between them.
        self.streak = 0
        #: The places of the successes that may be the best.
        self._eligible: list[int] = []

    @property
    def nfev(self) -> int:
        """How many evaluations the run itself has made."""
        return len(self.entries) - self.reused

    def add(self, points: Matrix, entries: Sequence[Entry], *, eligible: bool = True) -> None:
        """Append evaluations; those that are not `eligible` cannot become the best."""
        if self.misfit is not None and self.misfit.adapts:
            first = next((entry for entry in entries if entry.outcome == "ok"), None)
            if first is not None and not self.misfit.scales:
                self.balance(first)
            entries = list(map(self.rescored, points, entries))
        for row, entry in enumerate(entries):
            self.reused += not entry.round
            if entry.outcome != "ok":
                self.failed += 1
                self.streak += 1
                continue
            self.streak = 0
            if eligible and entry.purpose != POSTERIOR:
                self._eligible.append(len(self.entries) + row)
                self._consider(points[row], entry, len(self.entries) + row)
        if entries:
            self._blocks.append(points)
            self.entries += entries
            self.rounds = max(self.rounds, entries[-1].round)

    def balance(self, entry: Entry) -> None:
        """Weigh a fit as if the residuals of one evaluation were the errors of its data."""
        assert self.misfit is not None and self.outputs is not None
        self.misfit.rescale(self.misfit.scatter(self.outputs[entry.row]))
        self.rescore()

    def rescore(self) -> None:
        """Compute all costs under the misfit's new scales, and find the best point again."""
        points = [x for _, x, _ in self.rows()]
        self.entries[:] = map(self.rescored, points, self.entries)
        self._forget_best()
        for place in self._eligible:
            self._consider(points[place], self.entries[place], place)

    def rescored(self, x: Vector, entry: Entry) -> Entry:
        """Return an entry with its cost under today's weights."""
        if self.misfit is None or not self.misfit.adapts or entry.outcome != "ok":
            return entry
        return entry._replace(fun=self.misfit.loss(self.stacked(x, entry)))

    def review(self, tolerance: Vector | None) -> None:
        """Bring the best point up to date, which without constraints it always is."""

    def verdict(self) -> dict[str, Any]:
        """Return what a journal needs to tell which points are feasible."""
        return {}

    def rows(self) -> Iterator[tuple[int, Vector, Entry]]:
        """Yield each evaluation's place in the history, its point and its entry."""
        return zip(count(), chain.from_iterable(self._blocks), self.entries)

    def find(self, x: Vector) -> Entry | None:
        """Return the lowest successful evaluation at `x`, if there is one."""
        matches = (same for block in self._blocks for same in (block == x).all(axis=1))
        found = [e for e in compress(self.entries, matches) if e.outcome == "ok"]
        return min(found, key=lambda entry: entry.fun, default=None)

    def prefer(self, x: Vector) -> bool:
        """Report the evaluated point `x` in place of the lowest, and say whether there is one."""
        if (entry := self.find(x)) is not None:
            self.best_x, self.best_fun, self.best = x, entry.fun, entry
        return entry is not None

    def residuals(self, row: int | None) -> Vector:
        """Return a fit's weighted residuals in a row of the outputs; NaN for None."""
        assert self.misfit is not None and self.outputs is not None
        return self.outputs[row] if row is None else self.misfit.weigh(self.outputs[row])

    def stacked(self, x: Vector, entry: Entry | None) -> Vector:
        """Return those residuals at a point, and then the priors'; NaN for None."""
        assert self.misfit is not None and self.outputs is not None
        if entry is None:
            return np.full((self.outputs.size or 0) + len(self.misfit.priors), np.nan)
        return self.misfit.stacked(self.outputs[entry.row], x)

    def progress(self, nit: int) -> Result:
        """Return the part of the result that takes constant time to make."""
        value = self.best_fun if self.best_fun < math.inf else math.nan
        values: dict[str, Any] = {"fun": value}
        if self.misfit is not None:
            row = None if self.best is None else self.best.row
            values = {"cost": value, "fun": self.residuals(row)}
        values["x"] = np.array(self.best_x)
        if self._is_named:
            values["params"] = dict(zip(self.names, self.best_x.tolist(), strict=True))
        return Result(
            **values,
            nfev=self.nfev,
            nit=nit,
            n_rounds=self.rounds,
            n_failed=self.failed,
        )

    def result(self, ending: Ending | None, nit: int, **more: Any) -> Result:
        """Return the result of a run that has ended so, or that goes on if `ending` is None."""
        status, message = ending or (None, "The run has not ended.")
        return Result(
            message=message,
            success=status in (Status.CONVERGED, Status.TARGET_REACHED),
            status=status,
            **self.progress(nit),
            n_reused=self.reused,
            **more,
            history=self._history(),
        )

    def _history(self) -> History:
        return History(self._blocks, self.entries, self.names, self.outputs)

    def _forget_best(self) -> None:
        self.best_fun = math.inf

    def _consider(self, x: Vector, entry: Entry, place: int) -> None:
        if entry.fun < self.best_fun:
            self.best_x, self.best_fun, self.best = x, entry.fun, entry
