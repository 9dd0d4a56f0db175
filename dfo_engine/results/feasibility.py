"""The running totals of a run with constraints, where the best point is the best feasible one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dfo_engine._status import Ending, Status
from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.fit.misfit import Misfit
from dfo_engine.results.history import Entry, History
from dfo_engine.results.ledger import Ledger
from dfo_engine.results.limit_table import Limit, LimitTable
from dfo_engine.results.outputs import Outputs
from dfo_engine.results.result import Result
from dfo_engine.space.constraints import Constraints

# Unless the method says otherwise, a violation is none below this share of its limit (or of 1, or
# of the largest value if that is less), plus this one of the output's usual size, for rounding.
# A larger share of that size would let a far start make anything feasible.
_TOLERANCE, _ROUNDING = 1e-8, 1e-13
# A value within this share of its size from a limit is at that limit.
_CLOSE = 1e-6


class _Success(NamedTuple):
    x: Vector
    entry: Entry
    #: Its place in the history.
    place: int


class ConstrainedLedger(Ledger):
    """A ledger whose best point is the lowest feasible one, or else the least violating.

    What is feasible depends on a tolerance that the method may change, so the best point is that
    of the last `review`. The first `judged` values count; any others are linear rows that the
    search space keeps.
    """

    def __init__(
        self,
        x0: Vector,
        names: Sequence[str] | None,
        misfit: Misfit | None,
        outputs: Outputs | None,
        constraints: Constraints,
        *,
        judges_rows: bool,
    ) -> None:
        super().__init__(x0, names, misfit, outputs)
        self.constraints, self._judges_rows = constraints, judges_rows
        self.feasible = False
        #: The tolerance of each judged value at the last review.
        self.tolerance = np.empty(0)
        self._given_tolerance: Vector | None = None
        self._units = self.tolerance  # in which violations are compared
        #: Which values the method found active at the best point, if it said.
        self.active: Mask | None = None
        self._candidates: list[_Success] = []
        self._best: int | None = None
        # A row for each candidate, with room to grow: its f, then its values.
        self._table = np.empty((0, 0))

    @property
    def judged(self) -> int:
        """How many of the values decide whether a point is feasible."""
        return len(self.constraints.low) if self._judges_rows else self.constraints.p

    def review(self, tolerance: Vector | None) -> None:
        """Choose the best point anew, under the method's `tolerance` if it has set one."""
        self._given_tolerance = tolerance
        if not self._candidates:
            return
        funs, values = self._funs(), self._values()
        if tolerance is None:
            least, usual = self._sizes()[:, : self.judged]
            self.tolerance, self._units = _TOLERANCE * least + _ROUNDING * usual, usual
        else:
            self.tolerance = self._units = np.fmax(np.broadcast_to(tolerance, self.judged), 0.0)
        worst = self._worst(values)
        self._choose(int(np.argmin(np.where(worst == worst.min(), funs, np.inf))))

    def rescore(self) -> None:
        """Compute all costs anew, and choose the best point under the last tolerance."""
        super().rescore()
        self.review(self._given_tolerance)

    def prefer(self, x: Vector) -> bool:
        """Report the evaluated point `x` in place of the best, unless that gives up feasibility."""
        rows = [k for k, each in enumerate(self._candidates) if np.array_equal(each.x, x)]
        if rows:
            funs, worst = self._funs(), self._worst(self._values())
            row = min(rows, key=lambda k: (worst[k], funs[k]))
            if not (worst[row] and self.feasible):
                self._choose(row)
                return True
        return False

    def conclude(self, ending: Ending) -> Ending:
        """Return an ending that is true of the best point."""
        if self._best is None:
            return ending
        if self.feasible and ending.status == Status.INFEASIBLE:
            return Ending(Status.STALLED, "Stalled: the method lost the way to feasible points.")
        if self.feasible:
            return ending
        row = int(np.argmax(self._violations(self._values()[self._best])))
        least = f"x is the least violating one; there {self._limits()[row].breach()}."
        if ending.status == Status.CONVERGED:
            return Ending(Status.INFEASIBLE, f"Infeasible: no point met the constraints. {least}")
        if ending.status == Status.INFEASIBLE:
            return Ending(ending.status, f"{ending.message} {least}")
        return Ending(ending.status, f"{ending.message} No point was feasible. {least}")

    def verdict(self) -> dict[str, Any]:
        """Return what a journal needs to judge the points as they are judged now."""
        tolerance = np.nan_to_num(self.tolerance).tolist()
        return {"tolerance": tolerance, "active": [each.active for each in self._limits()]}

    def progress(self, nit: int) -> Result:
        """Return the part of the result that takes constant time to make."""
        result = super().progress(nit)
        reading, maxcv = None, np.nan
        if self._best is not None:
            reading = self._candidates[self._best].entry.outputs
            maxcv = float(self._excess(self._values()[self._best]).max(initial=0.0))
        result.update(outputs=self.constraints.outputs(reading), maxcv=maxcv)
        result.feasible = self.feasible
        return result

    def result(self, ending: Ending | None, nit: int, **more: Any) -> Result:
        """Return the result of a run that has ended so, or that goes on if `ending` is None."""
        limits = self._limits()
        active = [each.name for each in limits if each.active]
        return super().result(ending, nit, active=active, constraints=limits, **more)

    def _history(self) -> History:
        maxcv, feasible = np.full(len(self.entries), np.nan), np.zeros(len(self.entries), bool)
        for place, x, entry in self.rows():
            if entry.outcome == "ok":
                values = self.constraints.values(x, entry.outputs)
                maxcv[place] = self._excess(values).max(initial=0.0)
        if self._candidates:
            feasible[[each.place for each in self._candidates]] = self._worst(self._values()) == 0
        return History(self._blocks, self.entries, self.names, self.outputs, (maxcv, feasible))

    def _forget_best(self) -> None:
        self._candidates = []

    def _consider(self, x: Vector, entry: Entry, place: int) -> None:
        values = self.constraints.values(x, entry.outputs)
        if np.isnan(values).any():  # an output that had no limits when it was recorded
            return
        count = len(self._candidates)
        if count == len(self._table):
            self._table = np.resize(self._table, (2 * count + 1, 1 + len(values)))
        self._table[count, 0], self._table[count, 1:] = entry.fun, values
        self._candidates.append(_Success(x, entry, place))

    def _choose(self, row: int) -> None:
        self._best, (x, entry, _) = row, self._candidates[row]
        self.best_x, self.best_fun, self.best = x, entry.fun, entry
        self.feasible = not self._worst(self._values()[row])

    def _funs(self) -> Vector:
        return self._table[: len(self._candidates), 0]

    def _values(self) -> Matrix:
        return self._table[: len(self._candidates), 1:]

    def _excess(self, values: Matrix) -> Matrix:
        low, high = self.constraints.low, self.constraints.high
        return np.maximum(np.maximum(low - values, values - high), 0.0)

    def _violations(self, values: Matrix) -> Matrix:
        """Return each violation in a unit of its own; 0 where it is within the tolerance."""
        excess = self._excess(values)[..., : self.judged]
        with np.errstate(over="ignore"):
            ratios = excess / np.maximum(self._units, np.sqrt(np.finfo(float).tiny))
        return np.where(excess > self.tolerance, ratios, 0.0)

    def _worst(self, values: Matrix) -> Vector:
        return self._violations(values).max(axis=-1, initial=0.0)

    def _sizes(self) -> Matrix:
        """Return a row with a size that each value has at least, and one with its usual size."""
        limits = np.nan_to_num([self.constraints.low, self.constraints.high], posinf=0, neginf=0)
        sizes = np.abs(self._values())
        least = np.maximum(np.minimum(sizes.max(axis=0), 1.0), np.abs(limits).min(axis=0))
        if (rows := self.constraints.rows) is not None:
            least[self.constraints.p :] = np.abs(rows.matrix) @ np.abs(self.best_x)
        return np.array([least, np.maximum(least, np.median(sizes, axis=0))])

    def _limits(self) -> LimitTable:
        """Return each constraint at the best point."""
        if self._best is None:
            return LimitTable()
        low, high, values = self.constraints.low, self.constraints.high, self._values()[self._best]
        violated, near = np.zeros(len(values), bool), _CLOSE * self._sizes()[1]
        violated[: self.judged] = self._violations(values) > 0
        near[: self.judged] = np.maximum(near[: self.judged], 2 * self.tolerance)
        active = np.minimum(values - low, high - values) <= near
        if self.active is not None:
            active = self.active
        columns = (values, low, high, (active | (low == high)) & ~violated, violated)
        return LimitTable(map(Limit, self.constraints.names, *(each.tolist() for each in columns)))
