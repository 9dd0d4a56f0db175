"""The true intervals, from Markov chains on the models themselves.

They share no code with the sampler under test, and know nothing of the fit. Half start all over
the bounds and are cooled to the posterior, so they would find a second mode or a distant plateau.
The others start at the true parameters, lest all miss a narrow mode.
"""

import numpy as np
from scipy.optimize import brentq
from sklearn.mixture import GaussianMixture

from dfo_engine._types import Matrix, Vector
from dfo_engine.benchmark.posterior.models import Model

_CHAINS = 1000
# The chains take this many sweeps at each temperature, and between two fits of their proposal.
_COOLING, _BLOCK = 6, 40
# They run on, for at most so many blocks, until two independent sets agree to this share.
_BLOCKS, _AGREEMENT = 20, 0.015


def true_intervals(model: Model) -> tuple[Matrix, float]:
    """Return the 95% intervals, and by how much two independent sets of chains differ on them."""
    sets = [_Chains(model, seed) for seed in (0, 1)]
    blocks: list[list[Matrix]] = []
    while len(blocks) < _BLOCKS:
        blocks.append([chains.block() for chains in sets])
        kept = np.swapaxes(blocks[(len(blocks) + 1) // 4 :], 0, 1)
        first, second, both = (
            model.natural(np.quantile(each.reshape(-1, model.n), [0.025, 0.975], axis=0)).T
            for each in (*kept, kept)
        )
        if (difference := end_error(first, second)) < _AGREEMENT and len(blocks) >= 3:
            break
    return both, difference


def end_error(found: Matrix, true: Matrix) -> float:
    """Return the worst error of an interval's end, as a share of that interval's true width."""
    return float(np.max(np.nan_to_num(np.abs(found - true), nan=np.inf) / np.diff(true)))


class _Chains:
    """Metropolis chains with ter Braak's differential evolution, and independent proposals."""

    def __init__(self, model: Model, seed: int) -> None:
        self._model, self._rng = model, np.random.default_rng(seed)
        truth, self._lower, self._upper = model.searched(model.columns)
        self._z = self._rng.uniform(self._lower, self._upper, (_CHAINS, len(self._lower)))
        self._energies, coldness = self._energy(self._z), 0.0
        while coldness < 1:
            step = self._cooling(1 - coldness)
            weights, coldness = self._weights(step), coldness + step + 1e-15
            chosen = self._rng.choice(_CHAINS, _CHAINS, p=weights)
            self._z, self._energies = self._z[chosen], self._energies[chosen]
            for _ in range(_COOLING):
                self._evolve(coldness)
        cooled = self._z[::2]
        self._z = truth + 1e-6 * (
            self._rng.uniform(self._lower, self._upper, self._z.shape) - truth
        )
        self._energies = self._energy(self._z)
        for _ in range(3 * _BLOCK):
            self._evolve(1.0)
        self._z[::2], self._energies[::2] = cooled, self._energy(cooled)
        self._latest = np.array([self._evolve(1.0) for _ in range(_BLOCK)])

    def block(self) -> Matrix:
        """Return further samples, with half of the proposals from a mixture fitted to the last."""
        rng, n = self._rng, len(self._lower)
        seen = rng.choice(self._latest.reshape(-1, n), 3 * _CHAINS)
        centre, root = seen.mean(axis=0), np.linalg.cholesky(np.cov(seen.T))
        whiten, seed = np.linalg.inv(root).T, int(rng.integers(2**31))
        mixture = GaussianMixture(
            10, tol=0.01, reg_covar=1e-12, init_params="k-means++", random_state=seed
        )
        mixture.fit((seen - centre) @ whiten)
        draws = rng.permutation(mixture.sample(_BLOCK * _CHAINS)[0])
        densities = mixture.score_samples(draws).reshape(_BLOCK, -1)
        for k, trial in enumerate((centre + draws @ root.T).reshape(_BLOCK, -1, n)):
            odds = mixture.score_samples((self._z - centre) @ whiten) - densities[k]
            self._step(slice(None), trial, 1.0, odds)
            self._latest[k] = self._evolve(1.0)
        return self._latest.copy()

    def _weights(self, step: float) -> Vector:
        weights = np.exp(-step * (self._energies - self._energies.min()))
        return weights / weights.sum()

    def _cooling(self, most: float) -> float:
        """Return the step in inverse temperature that halves the effective number of chains."""
        half = np.isfinite(self._energies).sum() / 2

        def spare(log_step: float) -> float:
            return 1 / np.sum(self._weights(np.exp(log_step)) ** 2) - half

        return most if spare(np.log(most)) > 0 else float(np.exp(brentq(spare, -60, np.log(most))))

    def _evolve(self, coldness: float) -> Matrix:
        half, rng = _CHAINS // 2, self._rng
        for start in 0, half:
            a, b = self._z[(half - start) + rng.integers(half, size=(2, half))]
            rows = slice(start, start + half)
            lengths = 10 ** rng.uniform(-1, 0.3, (half, 1)) * 1.7 / np.sqrt(len(self._lower))
            self._step(rows, self._z[rows] + (a - b) * lengths, coldness, 0.0)
        return self._z.copy()

    def _step(self, rows: slice, trial: Matrix, coldness: float, odds: Vector | float) -> None:
        proposed = self._energy(trial)
        rise = coldness * (proposed - self._energies[rows]) - odds
        take = rise < self._rng.exponential(size=len(trial))
        self._z[rows][take], self._energies[rows][take] = trial[take], proposed[take]

    def _energy(self, z: Matrix) -> Vector:
        energies = np.full(len(z), np.inf)
        inside = ((self._lower <= z) & (z <= self._upper)).all(axis=1)
        energies[inside] = self._model.energy(z[inside])
        return np.where(np.isfinite(energies), energies, np.inf)
