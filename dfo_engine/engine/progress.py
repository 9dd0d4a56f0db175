"""The progress bar."""

import math
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from dfo_engine.results.ledger import POSTERIOR, Ledger

# Seconds before an unrequested bar appears, so that quick runs stay silent.
_DELAY = 2.0


class Bar:
    """Counts evaluations, beside the best value."""

    def __init__(self, bar: Any) -> None:
        self._bar, self._best = bar, math.inf

    def count(self, value: float) -> None:
        """Add an evaluation, whose value is NaN unless it may be the best."""
        if -math.inf < value < self._best:
            self._show(value)
        self._bar.update()

    def show_best(self, ledger: Ledger) -> None:
        """Show the best point so far, between two batches."""
        if ledger.entries and ledger.entries[-1].purpose == POSTERIOR:
            self._bar.set_description(POSTERIOR, refresh=False)
        if not ledger.feasible and ledger.best is not None:
            violation = ledger.progress(0).maxcv
            self._bar.set_postfix_str(f"infeasible by {violation:.3g}", refresh=False)
        elif ledger.best is not None:
            self._show(ledger.best_fun)

    def _show(self, best: float) -> None:
        self._best = best
        self._bar.set_postfix_str(f"best={best:.7g}", refresh=False)


@contextmanager
def progress_bar(wanted: bool | None, total: int | None, done: int) -> Iterator[Bar | None]:
    """Give a bar, or None if there is to be none.

    Without a `total`, which only the user's own budget is, it counts and estimates no time.
    """
    if not (_is_watched() if wanted is None else wanted):
        yield None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar
        from tqdm.auto import tqdm

    delay = 0.0 if wanted else _DELAY
    with tqdm(total=total, initial=done, unit=" eval", delay=delay, miniters=1, **_size()) as bar:
        yield Bar(bar)
        bar.total = bar.n  # the budget is a cap, so a run that ends sooner is complete
        if hasattr(bar, "container"):  # a notebook's widget has a total of its own
            bar.container.children[1].max = bar.container.children[1].value = bar.n


def _size() -> dict[str, int]:
    """Give a size to a terminal that reports none, as in a container; tqdm would show nothing."""
    with suppress(AttributeError, OSError, ValueError):
        if 0 in os.get_terminal_size(sys.stderr.fileno()):
            return {"ncols": 80, "nrows": 24}
    return {}


def _is_watched() -> bool:
    """Say whether the run is in a terminal or a notebook."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(getattr(sys.stderr, "isatty", bool)())
