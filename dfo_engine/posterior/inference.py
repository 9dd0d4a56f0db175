"""Sample the emulator, run the simulator where it is least sure, and stop when the two agree."""

from collections.abc import Callable, Generator, Iterable
from functools import wraps
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np

from dfo_engine._types import Mask, Matrix
from dfo_engine.posterior.calibration import Calibration
from dfo_engine.posterior.check import Check, least_known
from dfo_engine.posterior.forecasts import Forecasts
from dfo_engine.posterior.modes import ModeSearch
from dfo_engine.posterior.result import Posterior, quantiles_of
from dfo_engine.posterior.runs import Runs
from dfo_engine.posterior.sampler import Chains, sample, sample_until_mixed
from dfo_engine.posterior.target import Target

P = ParamSpec("P")
T = TypeVar("T")
#: Yields points, and is sent their rows of residuals and of outputs, NaN for a failure.
Rounds: TypeAlias = Generator[Matrix, tuple[Matrix, Matrix], None]

# The sweeps of the chains in a round, and the samples among which its runs are chosen: so
# many at random, and so many from each tail that needs a run.
_SWEEPS, _CANDIDATES, _EXTREMES = 60, 500, 20
# A round adds at least this share to the runs, so that a long posterior takes few rounds.
_GROWTH = 0.1
# The emulator's cost grows with the cube of its runs.
_MOST_RUNS = 1500
# A tail is tested by a run this share of the way to this quantile of the tempered samples.
_TESTED, _TAIL = 0.85, 0.005
# This share of the samples may lie between the runs that failed and those that did not.
_UNDECIDED = 0.05
# A retry and a replicate are about this many standard errors from their originals.
_RETRY, _NEAR = 0.01, 0.3
# Noise is measured, by so many runs, if the emulator finds this much of it.
_REPLICATES, _NOTABLE_NOISE = 8, 0.2


def _quietly(method: Callable[P, T]) -> Callable[P, T]:
    """Silence NumPy within a step, but not across a yield, where the user's code runs."""

    @wraps(method)
    def quiet(*args: P.args, **keywords: P.kwargs) -> T:
        with np.errstate(all="ignore"):
            return method(*args, **keywords)

    return quiet


class Inference:
    """The posterior of a finished fit: drive `steps`, and read `result` at any time."""

    def __init__(self, calibration: Calibration, workers: int = 1, seed: int = 0) -> None:
        self._calibration, self._workers, self._seed = calibration, workers, seed
        self._rng = np.random.default_rng([seed, 0])
        with np.errstate(all="ignore"):
            self._target = target = Target(calibration)
            self._walkers = target.scatter(self._rng)
        self._modes = ModeSearch(target)
        self._check = Check(len(target.units))
        self._forecasts = Forecasts(target)
        self._nfev, self._typical = 0, 0.0
        #: The runs after which poorly emulated outputs no longer keep the posterior going.
        self._patience = np.inf
        self._result: Posterior | None = None

    def steps(self) -> Rounds:
        """Ask for runs until more would not help."""
        while True:
            chains, is_final = self._explore()
            if is_final:
                break
            is_noise = self._should_measure_noise()
            steps, failed = self._replicates() if is_noise else self._choose(chains)
            self._learn((yield from self._run(steps)), failed, is_noise)
        reason = self._obstacle(chains)
        while reason is None and len(steps := self._mode_candidates(chains)):
            runs = yield from self._run(steps)
            with np.errstate(all="ignore"):
                self._modes.record(runs)
        self._result = self._conclude(chains, reason)

    @_quietly
    def result(self) -> Posterior:
        """Return the posterior as the runs so far give it."""
        if self._result is None:
            rng, walkers = np.random.default_rng([self._seed, 1]), self._walkers.copy()
            chains = sample(self._target.energy, walkers, _SWEEPS, rng)
            chains = sample_until_mixed(self._target.energy, walkers, chains, rng, lambda _: False)
            shortfall = self._shortfall(chains) or "it ended before its last test"
            advice = "A larger max_evals continues it, from a journal at no cost for these runs."
            self._result = self._conclude(chains, f"{shortfall}. {advice}")
        return self._result

    def _run(self, steps: Matrix) -> Generator[Matrix, tuple[Matrix, Matrix], Runs]:
        domain = self._target.domain
        points = self._calibration.space.allowed(domain.points(steps))
        residuals, outputs = yield points
        self._nfev, self._result = self._nfev + len(points), None
        return Runs(domain.steps(points), residuals, outputs)

    @_quietly
    def _explore(self) -> tuple[Chains, bool]:
        """Return samples, and whether they are final; the next runs are chosen among others."""
        target, walkers, rng = self._target, self._walkers, self._rng
        target.visit_runs(walkers, rng)
        chains = sample(target.energy, walkers, _SWEEPS, rng)
        if self._obstacle(chains) is not None:
            return chains, True
        if self._is_finished(chains):
            chains = sample_until_mixed(target.energy, walkers, chains, rng, self._is_finished)
            if self._is_finished(chains):
                return chains, True
        self._typical = float(np.median(chains.energies))
        target.adapt(chains)
        return chains, False

    @_quietly
    def _obstacle(self, chains: Chains) -> str | None:
        """Return why no number of runs would make the posterior reliable."""
        if self._target.likelihood.is_degenerate:
            return (
                "the model can meet the data exactly, so their scatter is unknown. Give sigma with "
                "absolute_sigma=True."
            )
        if self._nfev >= _MOST_RUNS or self._target.failures.is_hopeless:
            return (
                f"{self._shortfall(chains) or 'the samples still spread'}, and more runs would not "
                "help. Fix some parameters, narrow their bounds, or give them priors."
            )
        return None

    @_quietly
    def _mode_candidates(self, chains: Chains) -> Matrix:
        if self._target.domain.open_ends(chains.samples).any():  # which is flaw enough
            return chains.samples[:0]
        return self._modes.candidates(chains)

    def _is_finished(self, chains: Chains) -> bool:
        if self._shortfall(chains) is not None:
            return False
        self._patience = min(self._patience, 2 * self._nfev + self._check.needed)
        return self._nfev >= self._patience or not self._forecasts.poor(chains.samples).any()

    def _shortfall(self, chains: Chains) -> str | None:
        """Return what further runs have yet to settle."""
        target = self._target
        some = chains.samples[:: len(chains.samples) // _CANDIDATES]
        variances = target.emulator.covariance(some).diagonal()
        if target.failures.is_hopeless:
            return "nearly all runs near the fit fail"
        if (shortfall := self._check.shortfall(variances, target.emulator.noise**2)) is not None:
            return shortfall
        if (sides := target.domain.growing(chains.tempered) | self._untested(chains)).any():
            names = self._names(target.domain.indices[sides.any(axis=0)])
            return f"no run has tested the far ends of {names}"
        undecided = np.mean(target.failures.margin(chains.samples) < 1)
        if undecided > _UNDECIDED or target.failures.retries:
            return "runs fail among the samples, and it is not yet known just where"
        return None

    def _untested(self, chains: Chains) -> Mask:
        """Return the low and the high tails of the coordinates that have had no run."""
        tempered, steps = (
            self._target.failures.safe(chains.tempered),
            self._target.tested(chains.ceiling),
        )
        low, middle, high = np.quantile(tempered, [_TAIL, 0.5, 1 - _TAIL], axis=0)
        first, last = middle + _TESTED * (np.array([low, high]) - middle)
        return ~np.array([(steps <= first).any(axis=0), (steps >= last).any(axis=0)])

    @_quietly
    def _choose(self, chains: Chains) -> tuple[Matrix, list[int]]:
        """Return the next runs, and how often each has failed before."""
        target, failures, rng = self._target, self._target.failures, self._rng
        retries, failures.retries = failures.retries, []
        least = max(len(target.units) // 2 + 1, int(_GROWTH * self._nfev), len(retries))
        count = fresh = self._fill(least) - len(retries)
        chosen = [target.around(step, _RETRY, 1, rng) for step, _ in retries]

        margins = failures.margin(chains.samples)
        if (undecided := np.mean(margins < 1)) > _UNDECIDED / 2:
            nearest = np.argsort(np.abs(margins))[: int(undecided / 4 * len(margins))]
            edge, half = rng.choice(chains.samples[nearest], _CANDIDATES + count), -(-count // 2)
            chosen.append(edge[least_known(target.emulator.covariance(edge), [], half)])
            count -= half

        tempered, is_untested = failures.safe(chains.tempered), self._untested(chains)
        order = np.argsort(tempered, axis=0)
        extremes = np.array([order[:_EXTREMES].T, order[-_EXTREMES:].T])[is_untested]
        places = np.r_[rng.integers(len(tempered), size=_CANDIDATES + count), extremes.ravel()]
        low, high = np.quantile(tempered, [_TAIL, 1 - _TAIL], axis=0)[..., None]
        tails = np.array([low >= tempered[places].T, high <= tempered[places].T])[is_untested]
        best = least_known(target.emulator.covariance(tempered[places]), list(tails), count)
        return np.vstack([*chosen, tempered[places[best]]]), [k for _, k in retries] + [0] * fresh

    def _should_measure_noise(self) -> bool:
        is_due = self._check.noise is None and self._nfev >= 2 * self._check.needed
        return is_due and self._target.emulator.noise > _NOTABLE_NOISE

    @_quietly
    def _replicates(self) -> tuple[Matrix, list[int]]:
        """Return runs so near the answer that the emulator can miss nothing in them but noise."""
        count, answer = self._fill(_REPLICATES), np.zeros_like(self._target.units)
        return self._target.around(answer, _NEAR, count, self._rng), [0] * count

    def _fill(self, count: int) -> int:
        return -(-count // self._workers) * self._workers

    @_quietly
    def _learn(self, runs: Runs, failed: list[int], is_noise: bool) -> None:
        target = self._target
        is_ok: Any = np.isfinite(runs.residuals).all(axis=1)
        for each in zip(runs.steps, failed, is_ok.tolist(), strict=True):
            target.failures.record(*each)
        runs = Runs(*(part[is_ok] for part in runs))
        true, predicted = target.energy_of(runs), target.smooth_energy(runs.steps)
        if is_noise:
            self._check.noise = float(np.std(true - predicted, ddof=1)) if len(true) > 3 else 0.0
        else:
            variances = target.emulator.covariance(runs.steps).diagonal()
            self._check.record(true, predicted, variances, self._typical)
            self._forecasts.record(runs, self._check.tolerance_factors)
        target.learn(runs)
        self._forecasts.learn()

    @_quietly
    def _conclude(self, chains: Chains, reason: str | None) -> Posterior:
        target, space, rng = self._target, self._calibration.space, np.random.default_rng(0)
        steps = target.failures.safe(chains.samples)
        is_open = target.domain.open_ends(steps)
        flaws = [] if reason is None else [reason]
        if is_open.any() and not target.likelihood.is_degenerate:
            names = self._names(np.flatnonzero(is_open.any(axis=1)))
            flaws.append(
                f"the data leave {names} open on one side at least. Give a bound or a prior."
            )
        if self._modes.found is not None:
            step, apart = self._modes.found
            point, indices = target.domain.points(step[None])[0], target.domain.indices[apart]
            place = ", ".join(f"{self._names([j])} = {point[j]:.6g}" for j in indices)
            flaws.append(
                f"a run at {place} shows another minimum or a wide plateau, which the samples do "
                "not cover. Give a bound or a prior that rules it out, or fit it within bounds "
                "of its own."
            )
        if reason is None and not chains.has_mixed():
            flaws.append(
                f"the chains did not mix (R-hat is {chains.r_hat:.2f}), as between separate "
                "modes or along a thin ridge. Use log, narrow the bounds, or fix a parameter."
            )
        if flaws:
            message = "Not reliable: " + " Also, ".join(flaws)
        else:
            message = (
                "Reliable: fresh runs in its tails agree with the emulator to "
                f"{self._check.error:.2g} in log density."
            )
            if poor := int(self._forecasts.poor(steps).sum()):
                message += f" It follows {poor} of the outputs poorly; their bands are widened."
        low, high = np.quantile(steps, [0.025, 0.975], axis=0)
        is_off = (low > 0) & (target.domain.bounds[0] < 0) | (high < 0) & (
            target.domain.bounds[1] > 0
        )
        if is_off.any() and not flaws:
            message += (
                f" Most of the probability lies to one side of the best fit of "
                f"{self._names(target.domain.indices[is_off])}; quote the samples' median."
            )
        if len(target.failures.confirmed):
            message += " The region where the simulator fails is taken as impossible."
        basis = (self._calibration.unweigh or np.asarray)(target.emulator.basis)
        limits = np.c_[np.where(space.log, 0.0, -np.inf), np.full(len(space.log), np.inf)]
        return Posterior(
            np.clip(target.domain.points(steps), space.lower, space.upper),
            tuple(map(space.names.of, range(len(space.log)))),
            not flaws,
            message,
            self._nfev,
            np.where(is_open, limits, np.nan),
            quantiles_of(target.emulator.weights(steps), basis),
            self._forecasts.quantiles(steps, rng),
        )

    def _names(self, indices: Iterable[int]) -> str:
        return ", ".join(map(self._calibration.space.names.of, indices))
