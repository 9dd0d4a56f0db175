"""From what an evaluation gave to what the ledger keeps, and on to what a method is sent."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from dfo_engine._outcome import Outcome, flatten, has_failed
from dfo_engine._types import Matrix, Vector
from dfo_engine.fit.layout import Layout
from dfo_engine.results.history import Entry
from dfo_engine.results.ledger import Ledger
from dfo_engine.space.constraints import Constraints


class Answers(NamedTuple):
    """A row for each point, all NaN where it failed."""

    values: Vector
    #: In a fit, the weighted residuals, and then those of the priors.
    residuals: Matrix | None
    #: Under constraints, their values.
    limited: Matrix | None


class Scorer:
    """Knows what a run's evaluations consist of: a value or residuals, and perhaps outputs."""

    def __init__(self, ledger: Ledger, constraints: Constraints | None) -> None:
        self._ledger, self._misfit, self._constraints = ledger, ledger.misfit, constraints

    def check(self, outcomes: Iterable[tuple[str, Outcome]]) -> None:
        """Raise if an outcome, given with the words for its source, is of another shape."""
        layout = None if self._ledger.outputs is None else self._ledger.outputs.layout
        for source, outcome in outcomes:
            if self._misfit is not None and not has_failed(outcome.value):
                layout = self._misfit.check(outcome.value, layout, source)
            if self._constraints is not None and outcome.outputs is not None:
                self._constraints.check(outcome.outputs, source)

    def would_turn_complex(self, outcome: Outcome) -> bool:
        """Say whether these are complex residuals, in a fit that has kept none of either kind."""
        kept = self._ledger.outputs
        is_open = kept is not None and kept.layout is None
        return is_open and any(part.is_complex for part in Layout.of(outcome.value).parts)

    def score(self, x: Vector, outcome: Outcome) -> tuple[Outcome, int | None]:
        """Return a checked outcome with one number as its value, and the row of its residuals."""
        value, outputs, reading = outcome.value, self._ledger.outputs, outcome.outputs
        if self._constraints and reading and (reason := self._constraints.failure(reading)):
            return Outcome(math.nan, "non-finite", outcome.duration, reason, outputs=reading), None
        if self._misfit is None or outputs is None or not isinstance(value, np.ndarray | dict):
            return outcome, None
        if has_failed(value):
            flat = flatten(value)
            reason = f"fun returned {flat[(k := np.argmin(np.isfinite(flat)))]} as residual {k}"
            return Outcome(math.nan, "non-finite", outcome.duration, reason, outputs=reading), None
        outputs.layout = outputs.layout or Layout.of(value)
        self._misfit.settle(outputs.layout)
        residuals = outputs.layout.flatten(value)
        return self._misfit.score(outcome._replace(value=residuals), x), outputs.add(residuals)

    def answers(self, points: Matrix, entries: Sequence[Entry]) -> Answers:
        """Return what a method is told of some evaluations."""
        if self._misfit is not None and self._misfit.adapts:
            entries = list(map(self._ledger.rescored, points, entries))
        values = np.array([e.fun if e.outcome == "ok" else math.nan for e in entries])
        residuals = limited = None
        if self._constraints is not None:
            readings = (entry.outputs for entry in entries)
            limited = np.array(list(map(self._constraints.values, points, readings)))
            values[np.isnan(limited).any(axis=1)] = math.nan
            limited[np.isnan(values)] = math.nan
        if self._misfit is not None:
            rows = (None if math.isnan(f) else e for f, e in zip(values, entries, strict=True))
            residuals = np.array(list(map(self._ledger.stacked, points, rows)))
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
