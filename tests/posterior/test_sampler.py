"""The chains, on densities whose quantiles are known."""

import numpy as np
import pytest
from scipy import stats

from dfo_engine.posterior.sampler import WALKERS, sample, sample_until_mixed


def test_a_skewed_density_in_odd_units_is_sampled_to_its_tails():
    rng, units = np.random.default_rng(0), np.array([1e-9, 1.0, 1e7])

    def energy(steps):  # gamma distributions of shape 2
        x = steps / units
        return np.where((x > 0).all(axis=1), np.sum(x - np.log(np.abs(x)), axis=1), np.inf)

    walkers = units * rng.uniform(1, 1.1, (2, WALKERS, 3))
    chains = sample_until_mixed(energy, walkers, sample(energy, walkers, 60, rng), rng, bool)
    assert chains.has_mixed()
    for share in 0.025, 0.5, 0.975:
        below = np.mean(chains.samples / units < stats.gamma(2).ppf(share), axis=0)
        assert below == pytest.approx(share, abs=0.05 * np.sqrt(share * (1 - share)))


@pytest.mark.filterwarnings("ignore:divide")
def test_chains_that_cannot_move_have_not_mixed():
    rng = np.random.default_rng(0)
    walkers = rng.normal(size=(2, WALKERS, 3))
    walkers /= np.linalg.norm(walkers, axis=-1, keepdims=True)
    chains = sample(lambda x: 1e9 * (np.sum(x**2, axis=1) - 1) ** 2, walkers, 60, rng)
    assert not chains.has_mixed()
