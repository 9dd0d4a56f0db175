"""The own time and memory of a posterior, and its sampler's speed beside emcee's.

    python timings/posterior_cost.py            # time and memory
    python timings/posterior_cost.py samplers   # needs emcee

Each run has a fresh process and one BLAS thread. Time is CPU time, less the objective's.
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

from dfo_engine import least_squares
from dfo_engine.benchmark.posterior.models import MODELS
from dfo_engine.posterior.mixture import Mixture
from dfo_engine.posterior.sampler import WALKERS, sample

PEAKS = next(model for model in MODELS if model.n == 10)
# A longer pause between two runs, in seconds, begins a round. The last round has no runs.
BETWEEN_BATCHES = 0.05


def measure(m: int, uncertainty: str) -> str:
    """Fit three peaks to m points, whose scatter grows with m so that the posterior stays alike."""
    places, (truth, lower, upper) = np.linspace(-6, 6, m), PEAKS.columns
    sigma = PEAKS.sigma * np.sqrt(m / len(PEAKS.places))
    data = PEAKS.curve(places, *truth) + sigma * np.random.default_rng(0).normal(size=m)
    calls = []

    def residuals(x: np.ndarray) -> np.ndarray:
        start = time.process_time()
        found = PEAKS.curve(places, *x) - data
        calls.append((start, time.process_time()))
        return found

    with threadpool_limits(1):
        bounds = list(zip(lower, upper, strict=True))
        fit = least_squares(
            residuals, truth, bounds=bounds, uncertainty=uncertainty, progress=False
        )
        calls.append((time.process_time(), 0.0))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # kilobytes on Linux
    line = f"{m:7}  {uncertainty:11}  {fit.nfev:4}  {fit.nfev * m * 8 / 2**20:12.0f}  {peak:7.0f}"
    if fit.posterior is None:
        return line
    starts, ends = np.transpose(calls)
    pauses = (starts[1:] - ends[:-1])[-fit.posterior.nfev - 1 :]
    own = np.add.reduceat(pauses, np.flatnonzero(pauses > BETWEEN_BATCHES))
    return f"{line}  {len(own):6}  {np.median(own):8.2f}  {own.mean():6.2f}  {own.max():6.2f}"


def compare_samplers() -> None:
    """Print the effective samples a second, from the scatter of the ends of repeated intervals."""
    import emcee

    def ours(energy, walkers, rng):
        chains = sample(energy, walkers, 60, rng)
        guide = Mixture(np.vstack([chains.samples, chains.tempered]), rng)
        return sample(energy, walkers, 120, rng, guide).samples

    def theirs(energy, walkers, rng):
        moves = [(emcee.moves.DEMove(), 0.9), (emcee.moves.DEMove(gamma0=1.0), 0.1)]
        start = walkers.reshape(2 * WALKERS, -1)
        sampler = emcee.EnsembleSampler(
            *start.shape, lambda z: -energy(z), moves=moves, vectorize=True
        )
        sampler.random_state = np.random.RandomState(rng.integers(2**31)).get_state()
        sampler.run_mcmc(start, 300)
        return sampler.get_chain(discard=100, flat=True)

    print("model            sampler     seconds  effective samples a second")
    for model in (each for each in MODELS if each.name in ("logistic growth", "two decays")):
        truth, lower, upper = model.searched(model.columns)

        def energy(z, model=model, lower=lower, upper=upper):
            return np.where(((lower < z) & (z < upper)).all(axis=1), model.energy(z), np.inf)

        rng = np.random.default_rng(0)
        walkers = truth * (1 + 1e-3 * rng.normal(size=(2, WALKERS, model.n)))
        settled = [ours(energy, walkers, rng) for _ in range(3)][-1]
        ends = np.quantile(settled, [0.025, 0.975], axis=0)[:, None]
        for name, sampler in ("dfo_engine", ours), ("emcee", theirs):
            start, shares = time.process_time(), []
            for _ in range(10):
                walkers = rng.choice(settled, (2, WALKERS), replace=False)
                walkers += 1e-9 * rng.normal(size=walkers.shape)
                shares.append(np.mean(sampler(energy, walkers, rng) < ends, axis=1))
            seconds = (time.process_time() - start) / len(shares)
            effective = 0.025 * 0.975 / np.var(shares, axis=0, ddof=1).mean()
            print(f"{model.name:15}  {name:10}  {seconds:7.2f}  {effective / seconds:26.0f}")


def main() -> None:
    print("      m  uncertainty  runs  residuals MB  peak MB  rounds  median s  mean s  most s")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for m in 1000, 25_000, 100_000:
            for uncertainty in "linear", "posterior":
                print(pool.submit(measure, m, uncertainty).result(), flush=True)


if __name__ == "__main__":
    with threadpool_limits(1), np.errstate(all="ignore"):
        compare_samplers() if sys.argv[1:] == ["samplers"] else main()
