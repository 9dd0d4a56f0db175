"""Telling, by one evaluation, whether a journal is that of this simulator."""

import contextlib
import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from dfo_engine._options import Options
from dfo_engine._outcome import Outcome, Reading, has_failed
from dfo_engine._types import Vector
from dfo_engine.fit.layout import Layout
from dfo_engine.fit.misfit import Misfit
from dfo_engine.journal.lines import JournalError, Record
from dfo_engine.journal.reuse import Source
from dfo_engine.journal.warm_start import WarmStart
from dfo_engine.space.constraints import Constraints
from dfo_engine.space.search_space import SearchSpace

# Standard deviations by which a repeat may differ. The lowest of many noisy values is itself some
# three too low, and the level of noise is only estimated. A mean over residuals varies less.
_SCALAR_DEVIATIONS, _FIT_DEVIATIONS = 10.0, 5.0
# What another machine's rounding may change: a share of the value, and of the run's first value.
_OF_VALUE, _OF_FIRST = 1e-10, 1e-13
# Where the cost does not repeat exactly, an output may change by this share of its size.
_IF_RANDOM = 0.1
# If no run has measured the noise, up to so many repeats do.
_REPEATS = 4
# Noise does not explain this many times the usual change between neighbouring runs.
_BEYOND_NOISE, _PAIRS = 30.0, 50


class Check:
    """The best point of a journal, to be evaluated again with the seed that it had."""

    def __init__(
        self,
        source: Source,
        options: Options,
        space: SearchSpace,
        misfit: Misfit | None,
        constraints: Constraints | None,
        *,
        is_own: bool,
    ) -> None:
        self.source, self.is_own = source, is_own
        self._options, self._misfit, self._constraints = options, misfit, constraints
        self._advice = "Give journal another path" if is_own else "Leave it out of reuse"
        if misfit is not None and source.outputs is not None and source.outputs.layout is not None:
            with self._as_refusal():
                misfit.settle(source.outputs.layout, "it has")
                assert misfit.layout is not None
                if misfit.layout.size != source.outputs.size:
                    raise ValueError(f"it has {source.outputs.size} residuals")
        # Only if every run lies outside today's bounds is such a point evaluated.
        inside = [each for each in source.records if space.contains(each.x)]
        ended = source.warm_start.end.get("x")
        solutions = [each for each in inside if each.x.tolist() == ended]
        self.record = min(solutions or inside or source.records, key=self._cost)
        self._repeats: list[Vector] = []

    def _cost(self, record: Record) -> float:
        """Return the value, or the sum of squares of the residuals that are known."""
        if self._misfit is None:
            return record.entry.fun
        return _size(np.nan_to_num(self._weighted(self._recorded(record))))

    def judge(self, new: Outcome) -> bool:
        """Say whether `new` agrees with the record; if not, raise unless a repeat may tell."""
        source, misfit, old = self.source, self._misfit, self._recorded(self.record)
        if new.kind != "ok" or (misfit is not None and has_failed(new.value)):
            written = f", which was written {source.change}," * bool(source.change)
            raise JournalError(
                f"The journal {source.path}{written} could not be verified: at its best point, fun "
                f"now fails ({new.reason or 'it returned NaN'}). Mend that, or "
                f"{self._advice[0].lower()}{self._advice[1:]}."
            ) from new.error
        with self._balanced(old):
            before, now = self._weighted(old), self._weighted(self._flat(new))
            noise = source.warm_start.noise(misfit)
            roughness = self._roughness()
            first = self._weighted(self._recorded(source.records[0]))
        known = np.isfinite(before) if misfit is None else np.isfinite(old) & ~misfit.left_out
        added = known & (False if source.added is None else source.added)
        rows = known & ~added if (known & ~added).any() else known
        if not rows.any():  # there is nothing to compare, and so nothing to use
            source.is_whole = False
            return True
        self._repeats.append(now[rows])
        scatter = _size(np.std(self._repeats, axis=0, ddof=1)) if self._repeats[1:] else None
        level = max(noise or 0.0, self._options.noise or 0.0, scatter or 0.0)
        allowed = (_SCALAR_DEVIATIONS if misfit is None else _FIT_DEVIATIONS) * level
        allowed += _OF_VALUE * _size(before[rows]) + _OF_FIRST * _size(np.nan_to_num(first[rows]))
        if not (change := _size((now - before)[rows])) <= allowed:
            is_open = noise is None or not source.warm_start.has_converged
            is_open &= (
                self._options.noise is None and scatter != 0 and change < _BEYOND_NOISE * roughness
            )
            if is_open and len(self._repeats) < _REPEATS:
                return False
            gave = f"gave {self.record.entry.fun!r} and now gives {new.value!r}"
            if misfit is not None:
                gave = f"gave residuals that differ from today's by {change:.3g} (rms)"
            raise source.refusal(
                f"at its best point, fun {gave}, where rounding and noise explain {allowed:.3g}",
                f"{self._advice}, or if fun is noisier than that, pass its standard deviation as "
                "noise.",
            )
        # A program that reads the data may have written nothing of use for the rows that are new.
        source.is_whole &= not added.any() or _size((now - before)[added]) <= allowed
        if self._constraints is not None and self._constraints.is_measured:
            is_random = change > _OF_VALUE * _size(before[rows]) and level > 0
            self._judge_outputs(self._constraints, new.outputs or {}, is_random)
        return True

    def warm_start(self) -> WarmStart:
        """Return how the journal's run ended, at its best point if it did not converge."""
        warm_start = self.source.warm_start
        if not self.source.is_whole:  # its answer cannot stand without the runs that showed it
            warm_start = warm_start._replace(problem="")
        if warm_start.has_converged:
            return warm_start
        return warm_start._replace(
            end={"x": self.record.x.tolist(), "noise": warm_start.end.get("noise")}
        )

    def _judge_outputs(self, constraints: Constraints, reading: Reading, is_random: bool) -> None:
        """Raise unless the limited outputs and the forecasts repeat."""
        source, (_, _, x, old, _) = self.source, self.record
        with self._as_refusal():
            constraints.check(reading, "fun now returns")
        recorded, p = old.outputs or {}, constraints.p
        needed = (
            reading if self._options.outputs else [*constraints.limited, *constraints.functions]
        )
        if constraints.form == "array":
            needed = reading
        if any(np.shape(recorded.get(k, ())) != np.shape(reading[k]) for k in needed):
            if self.is_own:
                raise source.refusal(
                    "it has other outputs than fun now returns", f"{self._advice}."
                )
            source.is_whole = False
            return
        tolerance = np.array(source.warm_start.end.get("tolerance", []))
        limited = (constraints.values(x, each)[:p] for each in (recorded, reading))
        slack = _SCALAR_DEVIATIONS * (tolerance[:p] if len(tolerance) >= p else np.zeros(p))
        rows = list(zip(constraints.names, *limited, slack, strict=False))
        if self._options.outputs:
            rows += [
                (k, recorded[k], reading[k], 0.0) for k in reading if k not in constraints.limited
            ]
        for name, before, now, slack in rows:
            allowed = slack + (_IF_RANDOM if is_random else _OF_VALUE) * np.abs(before).max()
            if not np.allclose(now, before, 0, np.nan_to_num(allowed), equal_nan=True):
                was, found = (np.ravel(v)[np.argmax(np.abs(now - before))] for v in (before, now))
                raise source.refusal(
                    f"at its best point, {name} was {was:.10g} and is now {found:.10g}",
                    f"{self._advice}.",
                )

    def _roughness(self) -> float:
        """Return the usual change from one run of a difference to the next: noise, or more."""
        pairs = [
            (a, b) for a, b in pairwise(self.source.records) if b.entry.purpose == "difference"
        ]
        rises = (self._weighted(self._recorded(a) - self._recorded(b)) for a, b in pairs[-_PAIRS:])
        sizes = [_size(np.nan_to_num(rise)) for rise in rises]
        return float(np.median(sizes)) if len(sizes) > 2 else math.inf

    def _recorded(self, record: Record) -> Vector:
        outputs = self.source.outputs
        return np.array([record.entry.fun]) if outputs is None else outputs[record.entry.row]

    def _flat(self, outcome: Outcome) -> Vector:
        if self.source.outputs is None or (layout := self.source.outputs.layout) is None:
            return np.array([outcome.value])
        try:
            layout.require(Layout.of(outcome.value), "fun now returns")
        except (TypeError, ValueError) as error:
            raise self.source.refusal(
                f"it has {layout.size} residuals, in another form or number than fun now returns",
                f"{self._advice}. To drop a datum, give it an infinite sigma.",
            ) from error
        return layout.flatten(outcome.value)

    def _weighted(self, values: Vector) -> Vector:
        return values if self._misfit is None else self._misfit.weigh(values)

    @contextlib.contextmanager
    def _balanced(self, residuals: Vector) -> Iterator[None]:
        """Weigh for a while as if these residuals were the errors of the data."""
        if (misfit := self._misfit) is not None and misfit.adapts:
            misfit.rescale(misfit.scatter(np.nan_to_num(residuals)))
        yield
        if misfit is not None and misfit.adapts:
            misfit.rescale({})

    @contextlib.contextmanager
    def _as_refusal(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise self.source.refusal(str(error).rstrip("."), f"{self._advice}.") from None


def _size(values: Vector) -> float:
    return float(np.hypot.reduce(np.abs(values)) / math.sqrt(len(values)))
