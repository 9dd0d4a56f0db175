"""The progress bar."""

import math
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

# Seconds before an unrequested bar appears, so that quick runs stay silent.
_DELAY = 2.0


@contextmanager
def progress_bar(
    wanted: bool | None, total: int | None, done: int
) -> Iterator[Callable[[float], None] | None]:
    """Give a function to call after each evaluation with its value, or None if there is no bar.

    Without a `total`, which only the user's own budget is, it counts and promises no time.
    """
    if not (_is_watched() if wanted is None else wanted):
        yield None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar
        from tqdm.auto import tqdm

    best = math.inf
    delay = 0.0 if wanted else _DELAY
    with tqdm(total=total, initial=done, unit=" eval", delay=delay, miniters=1, **_size()) as bar:

        def show(value: float) -> None:
            nonlocal best
            if -math.inf < value < best:
                best = value
                bar.set_postfix_str(f"best={best:.7g}", refresh=False)
            bar.update()

        yield show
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
