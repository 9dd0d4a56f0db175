"""Markov chains on an energy that is cheap for many points at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from dfo_engine._types import Matrix, Vector

#: The walkers at each of the two temperatures.
WALKERS = 256
# The hot walkers have this temperature, and go this far above nearly all of the cold ones.
_HEAT, _HEADROOM = 2.0, 3.0
# Each walker gives this many samples.
_DRAWS = 40
#: Chains have mixed if R-hat is below this. They run on, by so many sweeps, for half that excess.
MIXED = 1.1
_SWEEPS = (400, 1500, 5000)


class Chains(NamedTuple):
    """Samples of the posterior with their energies, and samples of the region around it."""

    samples: Matrix
    energies: Vector
    hot: Matrix
    #: No walker went above this energy.
    ceiling: float
    #: Gelman and Rubin's ratio for the ranks of the worst coordinate. A walker is followed through
    #: its changes of temperature, which would otherwise pass for movement.
    r_hat: float


def sample_until_mixed(
    energy: Callable[[Matrix], Vector], walkers: Matrix, rng: np.random.Generator
) -> Chains:
    """Run ever longer chains."""
    for sweeps in _SWEEPS:
        if (chains := sample(energy, walkers, sweeps, rng)).r_hat < (1 + MIXED) / 2:
            break
    return chains


def sample(
    energy: Callable[[Matrix], Vector], walkers: Matrix, sweeps: int, rng: np.random.Generator
) -> Chains:
    """Move the ``(2, WALKERS, n)`` cold and hot walkers in place, and return where they went."""
    n, half = walkers.shape[-1], WALKERS // 2
    levels = energy(walkers.reshape(-1, n)).reshape(2, WALKERS)
    heats, burn_in = np.array([[1.0], [_HEAT]]), sweeps // 3
    kept = set(np.linspace(burn_in, sweeps - 1, _DRAWS).astype(int).tolist())
    draws, energies, paths, ceiling = [], [], [], np.inf
    labels = np.arange(2 * WALKERS).reshape(2, WALKERS)
    both = np.arange(2)[:, None]
    for sweep in range(sweeps):
        if sweep <= burn_in and sweep % 5 == 0:
            ceiling = _replace_strays(walkers, levels, rng)
        for moving, others in (np.s_[:half], np.s_[half:]), (np.s_[half:], np.s_[:half]):
            here, level = walkers[:, moving], levels[:, moving]
            a, b = walkers[:, others][both, rng.integers(half, size=(2, 2, half))]
            jump = (a - b) * 10 ** rng.uniform(-1.2, 0.4, (2, half, 1)) * 1.7 / np.sqrt(n)
            kind = rng.random((2, half, 1))
            one = np.arange(n) == rng.integers(n, size=(2, half, 1))
            trial = here + np.where(kind < 0.15, (a - b) * one, np.where(kind < 0.2, a - b, jump))
            proposed = energy(trial.reshape(-1, n)).reshape(2, half)
            take = proposed - level < heats * rng.exponential(size=(2, half))
            take &= proposed < ceiling
            here[take], level[take] = trial[take], proposed[take]
        order = rng.permutation(WALKERS)
        swap = (levels[1, order] - levels[0]) * (1 - 1 / _HEAT) < rng.exponential(size=WALKERS)
        for each in walkers, levels, labels:
            each[0, swap], each[1, order[swap]] = each[1, order[swap]], each[0, swap]
        if sweep in kept:
            draws.append(walkers.copy())
            energies.append(levels[0].copy())
            paths.append(walkers.reshape(-1, n)[np.argsort(labels, axis=None)])
    cold, hot = np.swapaxes(draws, 0, 1).reshape(2, -1, n)
    ranks = rankdata(np.reshape(paths, (-1, n)), axis=0).reshape(np.shape(paths))
    ratios = ranks.var(axis=(0, 1)) / ranks.var(axis=0, ddof=1).mean(axis=0)
    return Chains(cold, np.ravel(energies), hot, ceiling, float(np.sqrt(ratios.max())))


def _replace_strays(walkers: Matrix, levels: Matrix, rng: np.random.Generator) -> float:
    """Move the walkers that a changed energy has left far too high; return the highest allowed."""
    finite = levels[0][np.isfinite(levels[0])]
    if not len(finite):
        return np.inf
    low, middle, high = np.quantile(finite, [0.1, 0.5, 0.9])
    ceiling = high + 1.2 * min(high - middle, 3 * (middle - low) + 1) + _HEADROOM
    strays = ~(levels < ceiling)
    sources = rng.choice(np.flatnonzero(~strays[0]), strays.sum())
    walkers[strays], levels[strays] = walkers[0, sources], levels[0, sources]
    return float(ceiling)
