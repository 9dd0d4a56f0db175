"""A seed for each evaluation, which depends on its place in the run and not on its worker."""

import random
import zlib
from collections.abc import Iterable
from contextvars import ContextVar

# Seeds run from 1 to this, so that a program can read one into a signed 32-bit integer.
_LARGEST = 2**31 - 1
# As `_LARGEST` is prime, no stride repeats a seed. This one, its golden section, spreads them.
_STRIDE = 1_327_217_885

#: The seed of the evaluation that is under way in this thread.
current_seed: ContextVar[int | None] = ContextVar("seed", default=None)


def evaluation_seed() -> int:
    """Return the seed of the evaluation that calls it, from 1 to ``2**31 - 1``.

    No two evaluations of a run share a seed. Each follows from ``random_state`` and from the
    evaluation's place in the run, so it is the same on every evaluator and after resuming.
    Outside a run, every call returns a fresh random seed.

    Examples
    --------
    >>> import numpy as np
    >>> def simulate(x):
    ...     rng = np.random.default_rng(evaluation_seed())
    ...     return np.mean((rng.normal(size=1000) - x[0]) ** 2)
    """
    return current_seed.get() or random.SystemRandom().randint(1, _LARGEST)


def seeds_at(run_seed: int, places: Iterable[int]) -> list[int]:
    """Return the seeds of the evaluations at these places in a run's history."""
    first = zlib.crc32(b"%d" % run_seed)  # so that runs with nearby seeds share none
    return [1 + (first + place * _STRIDE) % _LARGEST for place in places]
