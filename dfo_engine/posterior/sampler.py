"""Markov chains on an energy that is cheap for many points at once.

The moves are ter Braak's differential evolution, independent draws from a mixture, and exchanges
between two temperatures. The tempered walkers, at the higher one, show where the emulator must be
right beyond the samples.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.stats import rankdata

from dfo_engine._types import Matrix, Vector
from dfo_engine.posterior.mixture import Mixture

Energy: TypeAlias = Callable[[Matrix], Vector]

#: The walkers at each of the two temperatures.
WALKERS = 256
# The tempered walkers have the second temperature, and go this far above nearly all the others.
_TEMPERATURES, _HEADROOM = np.array([[1.0], [2.0]]), 3.0
# Each walker gives this many samples.
_DRAWS = 40
# Chains have mixed if R-hat exceeds 1, and their intervals drift, by less than this.
_EXCESS, _DRIFT = 0.1, 0.15
# They run on, by so many sweeps, until they are within this share of both.
_SWEEPS, _AIM = (120, 300, 900, 2700), 0.4
# The shares of the differential moves that change one coordinate, and that go the whole way.
_SINGLE, _WHOLE = 0.15, 0.05


class Chains(NamedTuple):
    """Samples of the posterior with their energies, and samples of the region around it."""

    samples: Matrix
    energies: Vector
    tempered: Matrix
    #: No walker went above this energy.
    ceiling: float
    #: Gelman and Rubin's ratio for the ranks of the worst coordinate. A walker is followed through
    #: its changes of temperature, which would otherwise pass for movement.
    r_hat: float

    @property
    def drift(self) -> float:
        """How far an end of a 95% interval moved between the samples' halves, over its width."""
        early, late = (np.quantile(h, [0.025, 0.975], axis=0) for h in np.split(self.samples, 2))
        return float(np.max(np.abs(late - early) / np.ptp(np.vstack([early, late]), axis=0)))

    def has_mixed(self, share: float = 1.0) -> bool:
        """Say whether the chains agree with one another, and their ends with their beginnings."""
        return self.r_hat - 1 < share * _EXCESS and self.drift < share * _DRIFT


def sample_until_mixed(
    energy: Energy,
    walkers: Matrix,
    chains: Chains,
    rng: np.random.Generator,
    is_wanted: Callable[[Chains], bool],
) -> Chains:
    """Run ever longer chains, each guided by the last, for as long as they are wanted."""
    for sweeps in _SWEEPS:
        guide = Mixture(np.vstack([chains.samples, chains.tempered]), rng)
        chains = sample(energy, walkers, sweeps, rng, guide)
        if chains.has_mixed(_AIM) or not is_wanted(chains):
            break
    return chains


def sample(
    energy: Energy,
    walkers: Matrix,
    sweeps: int,
    rng: np.random.Generator,
    guide: Mixture | None = None,
) -> Chains:
    """Move the ``(2, WALKERS, n)`` walkers of both temperatures in place; return their paths."""
    n, half, burn_in = walkers.shape[-1], WALKERS // 2, sweeps // 3
    levels, ceiling = energy(walkers.reshape(-1, n)).reshape(2, WALKERS), np.inf
    kept = set(np.linspace(burn_in, sweeps - 1, _DRAWS).astype(int).tolist())
    draws, energies, paths = [], [], []
    labels = np.arange(2 * WALKERS).reshape(2, WALKERS)

    def metropolis(moving: slice, trial: Matrix, odds: Matrix | float = 0.0) -> None:
        here, level = walkers[:, moving], levels[:, moving]
        proposed = energy(trial.reshape(-1, n)).reshape(level.shape)
        take = (proposed - level) / _TEMPERATURES - odds < rng.exponential(size=level.shape)
        take &= proposed < ceiling
        here[take], level[take] = trial[take], proposed[take]

    for sweep in range(sweeps):
        if sweep <= burn_in and sweep % 5 == 0:
            ceiling = _replace_outliers(walkers, levels, rng)
        for moving, others in (np.s_[:half], np.s_[half:]), (np.s_[half:], np.s_[:half]):
            metropolis(moving, walkers[:, moving] + _differences(walkers[:, others], rng))
        if guide is not None:
            trial = guide.draw(2 * WALKERS, rng)
            odds = guide.log_density(walkers.reshape(-1, n)) - guide.log_density(trial)
            metropolis(np.s_[:], trial.reshape(walkers.shape), odds.reshape(2, WALKERS))
        order = rng.permutation(WALKERS)
        swap = (levels[1, order] - levels[0]) * (1 - 1 / _TEMPERATURES[1]) < rng.exponential(
            size=WALKERS
        )
        for each in walkers, levels, labels:
            each[0, swap], each[1, order[swap]] = each[1, order[swap]], each[0, swap]
        if sweep in kept:
            draws.append(walkers.copy())
            energies.append(levels[0].copy())
            paths.append(walkers.reshape(-1, n)[np.argsort(labels, axis=None)])
    untempered, tempered = np.swapaxes(draws, 0, 1).reshape(2, -1, n)
    ranks = rankdata(np.reshape(paths, (-1, n)), axis=0).reshape(np.shape(paths))
    ratios = ranks.var(axis=(0, 1)) / ranks.var(axis=0, ddof=1).mean(axis=0)
    return Chains(untempered, np.ravel(energies), tempered, ceiling, float(np.sqrt(ratios.max())))


def _differences(others: Matrix, rng: np.random.Generator) -> Matrix:
    """Return a move for each walker, along the difference of two others at its temperature."""
    _, count, n = others.shape
    a, b = others[np.arange(2)[:, None], rng.integers(count, size=(2, 2, count))]
    kind, length, axis = rng.random((3, 2, count, 1))
    length = np.where(kind < _SINGLE + _WHOLE, 1.0, 10 ** (1.6 * length - 1.2) * 1.7 / np.sqrt(n))
    return (a - b) * length * ((kind >= _SINGLE) | (np.arange(n) == (n * axis).astype(int)))


def _replace_outliers(walkers: Matrix, levels: Matrix, rng: np.random.Generator) -> float:
    """Move the walkers that a changed energy has left far too high; return the highest allowed."""
    finite = levels[0][np.isfinite(levels[0])]
    if not len(finite):
        return np.inf
    low, middle, high = np.quantile(finite, [0.1, 0.5, 0.9])
    ceiling = high + 1.2 * min(high - middle, 3 * (middle - low) + 1) + _HEADROOM
    outliers = ~(levels < ceiling)
    sources = rng.choice(np.flatnonzero(~outliers[0]), outliers.sum())
    walkers[outliers], levels[outliers] = walkers[0, sources], levels[0, sources]
    return float(ceiling)
