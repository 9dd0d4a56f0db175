"""Telling, for the price of one evaluation, whether a journal belongs to this problem."""

from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np

from dfo_engine._outcome import Outcome
from dfo_engine._types import Vector
from dfo_engine.engine.run import Run
from dfo_engine.evaluators.base import Pool
from dfo_engine.fit.layout import Layout
from dfo_engine.journal.lines import JournalError
from dfo_engine.results.feasibility import ConstrainedLedger
from dfo_engine.results.history import Entry
from dfo_engine.results.ledger import Ledger

# Standard deviations by which a repeat may differ. The lowest of many noisy values is itself some
# three too low, and the level of noise is only estimated. A mean over residuals varies less.
_SCALAR_DEVIATIONS, _FIT_DEVIATIONS = 10.0, 5.0
# What another machine's rounding may change: a share of the value, and of the run's first value.
_OF_VALUE, _OF_FIRST = 1e-10, 1e-13


def verify(run: Run, path: object, open_pool: Callable[[], AbstractContextManager[Pool]]) -> None:
    """Evaluate the best recorded point again, with its seed, and raise if its value has changed."""
    successes = list(run.successes())
    if not successes:
        return
    # The run's best point if it has one, since a lower one may lie outside today's bounds.
    best = [row for row in successes if row[2].fun == run.ledger.best_fun]
    place, x, old = min(best or successes, key=lambda row: row[2].fun)
    try:
        with open_pool() as pool:
            ((_, new),) = pool.evaluate(np.array([x]), lambda: True, run.seeds([place]))
        _require_same(path, run.ledger, successes[0][2], old, new, run.result().noise or 0.0)
        if isinstance(run.ledger, ConstrainedLedger) and run.ledger.constraints.is_measured:
            _require_same_outputs(path, run.ledger, x, old, new)
    except BaseException:
        run.release()
        raise


def _require_same(
    path: object, ledger: Ledger, first: Entry, old: Entry, new: Outcome, noise: float
) -> None:
    """Raise unless the `new` outcome repeats the recorded evaluation `old`, up to the noise."""
    if new.kind != "ok":
        raise JournalError(
            f"The journal {path} could not be verified: at its best point, fun now fails "
            f"({new.reason}). Mend that, or give journal another path."
        ) from new.error
    if ledger.misfit is None:
        before, start, now = np.array([old.fun]), np.array([first.fun]), np.array([new.value])
        deviations, change = _SCALAR_DEVIATIONS, f"gave {old.fun!r} and now gives {new.value!r}"
    else:
        before, start = ledger.residuals(old.row), ledger.residuals(first.row)
        layout = ledger.misfit.layout
        assert layout is not None
        try:
            layout.require(Layout.of(new.value), "fun now returns")
        except (TypeError, ValueError) as error:
            raise JournalError(
                f"The journal {path} is another problem's: it has {len(before)} residuals, in "
                "another form or number than fun now returns. Give journal another path."
            ) from error
        now = layout.flatten(new.value)
        counted, deviations = ~ledger.misfit.left_out, _FIT_DEVIATIONS
        before, start, now = before[counted], start[counted], ledger.misfit.weigh(now)[counted]
        change = f"gave residuals that differ from today's by {_size(now - before):.3g} (rms)"
    allowed = deviations * noise + _OF_VALUE * _size(before) + _OF_FIRST * _size(start)
    if not _size(now - before) <= allowed:
        raise JournalError(
            f"The journal {path} is another problem's: at its best point, fun {change}, where "
            f"rounding and noise explain {allowed:.3g}. Give journal another path, or if fun is "
            "noisier than that, pass its standard deviation as noise."
        )


def _require_same_outputs(
    path: object, ledger: ConstrainedLedger, x: Vector, old: Entry, new: Outcome
) -> None:
    """Raise unless each limited output repeats, up to its tolerance, which allows for noise."""
    constraints, p = ledger.constraints, ledger.constraints.p
    try:
        constraints.check(new.outputs or {}, "fun now returns")
    except ValueError as error:
        raise JournalError(f"The journal {path} is another problem's: {error}") from None
    before, now = (constraints.values(x, each.outputs)[:p] for each in (old, new))
    allowed = _OF_VALUE * np.abs(before)
    if len(ledger.tolerance):
        allowed += _SCALAR_DEVIATIONS * ledger.tolerance[:p]
    if not (same := np.abs(now - before) <= allowed).all():
        j = int(np.argmin(same))
        raise JournalError(
            f"The journal {path} is another problem's: at its best point, {constraints.names[j]} "
            f"was {before[j]:.10g} and is now {now[j]:.10g}. Give journal another path."
        )


def _size(values: np.ndarray) -> float:
    return float(np.hypot.reduce(np.abs(values)) / np.sqrt(len(values)))
