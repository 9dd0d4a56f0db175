"""The record of every evaluation of a run."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dfo_engine._extras import require
from dfo_engine._outcome import CONSTRAINT, OUTPUTS, Outcome, Reading
from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.results.outputs import Outputs

_COLUMNS = ("fun", "round", "purpose", "outcome", "reason", "duration", "time")


class Entry(NamedTuple):
    """All that is kept of one evaluation, but for its point."""

    fun: float
    round: int
    purpose: str
    outcome: str
    reason: str
    duration: float
    time: float
    #: The row of its vector among the run's `Outputs`, if it gave one.
    row: int | None = None
    #: What else it gave, in a run with constraints.
    outputs: Reading | None = None

    @classmethod
    def of(
        cls, outcome: Outcome, round: int, purpose: str, time: float, row: int | None
    ) -> "Entry":
        """Drop the exception and traceback, which would keep the objective's frames alive."""
        value, kind, duration, reason, _, _, outputs, _ = outcome
        fields = (value, round, purpose, kind, reason, duration, time, row, outputs)
        return tuple.__new__(cls, fields)


class History:
    """Every evaluation of a run, in the order in which the method asked for them.

    Each attribute is an array with one row an evaluation, in the user's units.
    """

    # The defaults serve histories pickled without these.
    _outputs: Outputs | None = None
    _verdicts: tuple[Vector, Mask] | None = None

    def __init__(
        self,
        blocks: Sequence[Matrix],
        entries: Sequence[Entry],
        names: Sequence[str],
        outputs: Outputs | None = None,
        verdicts: tuple[Vector, Mask] | None = None,
    ) -> None:
        self._blocks = list(blocks)
        self._entries = list(entries)
        self._outputs, self._verdicts = outputs, verdicts
        #: The name of each variable, from the objective's ``names`` or else ``x0``, ``x1``, ...
        self.names = tuple(names)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return f"<History of {len(self)} evaluations>"

    @property
    def x(self) -> Matrix:
        """The points."""
        if len(self._blocks) != 1:  # joined on demand, since that briefly doubles the memory
            self._blocks = [np.concatenate([np.empty((0, len(self.names))), *self._blocks])]
        return self._blocks[0]

    @cached_property
    def fun(self) -> Vector:
        """The values, or a fit's costs; not finite where the evaluation failed."""
        return self._column("fun", float)

    @cached_property
    def residuals(self) -> Matrix | None:
        """In a fit, the vectors that ``fun`` returned, not divided by sigma; otherwise None.

        A long run keeps them in a temporary file until this is read.
        """
        if (outputs := self._outputs) is None:
            return None
        rows = np.empty((len(self), outputs.size or 0))
        for row, entry in zip(rows, self._entries, strict=True):
            row[:] = outputs[entry.row]
        return rows

    @cached_property
    def outputs(self) -> Matrix | dict[str, Matrix] | None:
        """The outputs of ``fun``, by name if they have names; None if it gives none."""
        readings = [entry.outputs or {} for entry in self._entries]
        successes = (each for each, ok in zip(readings, self.outcome == "ok", strict=True) if ok)
        columns = {}
        for label, first in next(successes, {}).items():
            if not label.startswith(CONSTRAINT):
                columns[label] = column = np.full((len(self), *np.shape(first)), np.nan)
                for row, reading in enumerate(readings):
                    if label in reading and np.size(reading[label]) == np.size(first):
                        column[row] = np.reshape(reading[label], np.shape(first))
        return columns[OUTPUTS] if list(columns) == [OUTPUTS] else columns or None

    @cached_property
    def maxcv(self) -> Vector:
        """The largest violation of a constraint, in its own units; NaN where a point failed."""
        if self._verdicts is None:
            return np.where(self.outcome == "ok", 0.0, np.nan)
        return self._verdicts[0]

    @cached_property
    def feasible(self) -> Mask:
        """Whether the evaluation succeeded and met any constraints, to the run's last tolerance."""
        return self.outcome == "ok" if self._verdicts is None else self._verdicts[1]

    @cached_property
    def round(self) -> NDArray[np.int_]:
        """The parallel round, counted from 1; 0 for an evaluation that came through ``reuse``."""
        return self._column("round", int)

    @cached_property
    def purpose(self) -> NDArray[np.str_]:
        """One of "start", "difference", "trial", "surrogate", "noise", "sample" and "check".

        The runs that follow a fit for its posterior have "posterior".
        """
        return self._column("purpose", str)

    @cached_property
    def outcome(self) -> NDArray[np.str_]:
        """One of "ok", "non-finite", "error", "timeout" and "crash"."""
        return self._column("outcome", str)

    @cached_property
    def reason(self) -> NDArray[np.object_]:
        """Why the evaluation failed; empty where it did not."""
        return self._column("reason", object)

    @cached_property
    def duration(self) -> Vector:
        """Seconds spent in the objective; NaN for values given to `Optimizer.tell`."""
        return self._column("duration", float)

    @cached_property
    def time(self) -> Vector:
        """Seconds of running time from the start of the run to the end of the evaluation."""
        return self._column("time", float)

    def to_dataframe(self) -> Any:
        """Return a pandas DataFrame with a column for each attribute, variable and output."""
        pandas = require("pandas", "pandas")
        columns = {name: getattr(self, name) for name in _COLUMNS}
        more = list(zip(self.names, self.x.T, strict=True))
        if self._verdicts is not None:
            columns |= {"maxcv": self.maxcv, "feasible": self.feasible}
        outputs = {OUTPUTS: self.outputs} if isinstance(self.outputs, np.ndarray) else self.outputs
        for name, table in (outputs or {}).items():
            each = ((f"{name}[{j}]", column) for j, column in enumerate(table.T))
            more += [(name, table)] if table.ndim == 1 else each
        for name, values in more:
            while name in columns:  # a parameter may well be called "time"
                name += "_"
            columns[name] = values
        return pandas.DataFrame(columns).rename_axis("evaluation")

    def _column(self, name: str, dtype: type) -> NDArray[Any]:
        return np.array([getattr(entry, name) for entry in self._entries], dtype=dtype)
