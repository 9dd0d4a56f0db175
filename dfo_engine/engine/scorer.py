"""From what an evaluation gave to what the ledger keeps, and on to what a method is sent."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from dfo_engine._outcome import Outcome, flatten
from dfo_engine._types import Matrix, Vector
from dfo_engine.results.history import Entry
from dfo_engine.results.ledger import Ledger
from dfo_engine.space.constraints import Constraints


class TurnedComplex(TypeError):
    """Residuals that were real are complex at one point, as the root of a negative number is."""


class Answers(NamedTuple):
    """A row for each point, all NaN where it failed."""

    values: Vector
    #: In a fit, the weighted residuals.
    residuals: Matrix | None
    #: Under constraints, their values.
    limited: Matrix | None


class Scorer:
    """Knows what a run's evaluations consist of: a value or residuals, and perhaps outputs."""

    def __init__(self, ledger: Ledger, constraints: Constraints | None) -> None:
        self._ledger, self._misfit, self._constraints = ledger, ledger.misfit, constraints

    def check(self, outcomes: Iterable[tuple[str, Outcome]]) -> None:
        """Raise if an outcome, given with the words for its source, is of another shape."""
        kept = self._ledger.outputs
        size, is_complex = (None, False) if kept is None else (kept.size, kept.is_complex)
        for source, outcome in outcomes:
            value = outcome.value
            if self._misfit is not None and not _is_failure(value):
                if np.iscomplexobj(value) and size is not None and not is_complex:
                    raise TurnedComplex(
                        f"{source} complex residuals, after real ones at another point. Return "
                        "NaN where the model is not defined, or complex numbers at every point."
                    )
                is_complex |= np.iscomplexobj(value)
                self._misfit.check(value, size, source, is_complex=is_complex)
                size = np.size(value) * (1 + is_complex)
            if self._constraints is not None and outcome.outputs is not None:
                self._constraints.check(outcome.outputs, source)

    def would_turn_complex(self, outcome: Outcome) -> bool:
        """Say whether these are complex residuals, in a fit that has kept none of either kind."""
        kept = self._ledger.outputs
        return kept is not None and kept.size is None and np.iscomplexobj(outcome.value)

    def score(self, outcome: Outcome) -> tuple[Outcome, int | None]:
        """Return a checked outcome with one number as its value, and the row of its residuals."""
        value, outputs, reading = outcome.value, self._ledger.outputs, outcome.outputs
        if self._constraints and reading and (reason := self._constraints.failure(reading)):
            return Outcome(math.nan, "non-finite", outcome.duration, reason, outputs=reading), None
        if self._misfit is None or outputs is None or not isinstance(value, np.ndarray):
            return outcome, None
        if _is_failure(value):  # of any length
            reason = f"fun returned {value.flat[0]} as residual 0"
            return Outcome(math.nan, "non-finite", outcome.duration, reason, outputs=reading), None
        outputs.is_complex |= np.iscomplexobj(value)
        residuals = flatten(value, outputs.is_complex)
        return self._misfit.score(outcome._replace(value=residuals)), outputs.add(residuals)

    def answers(self, points: Matrix, entries: Sequence[Entry]) -> Answers:
        """Return what a method is told of some evaluations."""
        values = np.array([e.fun if e.outcome == "ok" else math.nan for e in entries])
        residuals = limited = None
        if self._constraints is not None:
            readings = (entry.outputs for entry in entries)
            limited = np.array(list(map(self._constraints.values, points, readings)))
            values[np.isnan(limited).any(axis=1)] = math.nan
            limited[np.isnan(values)] = math.nan
        if self._misfit is not None:
            rows = (None if math.isnan(f) else e.row for f, e in zip(values, entries, strict=True))
            residuals = np.array(list(map(self._ledger.residuals, rows)))
        return Answers(values, residuals, limited)

    def known(
        self, start: tuple[Vector, float] | None
    ) -> tuple[tuple[Vector, float] | None, Vector | None, Vector | None]:
        """Return the arguments that start a runner at a recorded point, or else at x0."""
        if start is None or (self._misfit is None and self._constraints is None):
            return start, None, None
        if (entry := self._ledger.find(start[0])) is None:  # its cost overflows under a new sigma
            return None, None, None
        values, *tables = self.answers(start[0][None], [entry])
        if math.isnan(values[0]):  # in an output that has since got limits
            return None, None, None
        residuals, limited = (None if table is None else table[0] for table in tables)
        return (start[0], entry.fun), residuals, limited


def _is_failure(residuals: float | Vector) -> bool:
    return bool(np.size(residuals)) and not np.isfinite(residuals).any()
