"""The running totals of a run."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dfo_engine._status import Ending, Status
from dfo_engine._types import Matrix, Vector
from dfo_engine.engine.history import Entry, History
from dfo_engine.engine.result import Result


class Ledger:
    """Every finished evaluation, with the best one, the rounds and the failures."""

    def __init__(self, x0: Vector, names: Sequence[str] | None) -> None:
        self.names = names or [f"x{j}" for j in range(len(x0))]
        self.entries: list[Entry] = []
        self._blocks: list[Matrix] = []
        self.best_x, self.best_fun = x0, math.inf
        self.rounds = 0
        self.failed = 0
        #: How many of the latest evaluations failed without a success between them.
        self.streak = 0

    def add(self, points: Matrix, entries: Sequence[Entry], *, eligible: bool = True) -> None:
        """Append evaluations; those that are not `eligible` cannot become the best."""
        for row, entry in enumerate(entries):
            if entry.outcome != "ok":
                self.failed += 1
                self.streak += 1
                continue
            self.streak = 0
            if entry.fun < self.best_fun and eligible:
                self.best_x, self.best_fun = points[row], entry.fun
        if entries:
            self._blocks.append(points)
            self.entries += entries
            self.rounds = max(self.rounds, entries[-1].round)

    def progress(self, nit: int) -> Result:
        """Return the part of the result that takes constant time to make."""
        return Result(
            fun=self.best_fun if self.best_fun < math.inf else math.nan,
            x=np.array(self.best_x),
            nfev=len(self.entries),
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
            **more,
            history=History(self._blocks, self.entries, self.names),
        )
