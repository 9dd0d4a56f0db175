"""The density that the chains sample: the prior, and the likelihood of the emulated residuals."""

import numpy as np

from dfo_engine._types import Matrix, Vector
from dfo_engine.posterior.calibration import Calibration
from dfo_engine.posterior.domain import Domain
from dfo_engine.posterior.emulator import Emulator, Geometry
from dfo_engine.posterior.failures import Failures
from dfo_engine.posterior.likelihood import Likelihood
from dfo_engine.posterior.runs import Runs, answer_of, runs_of_fit
from dfo_engine.posterior.sampler import WALKERS, Chains

# A power law has its origin this many standard deviations below all steps.
_CLEARANCE = 0.3
# A run whose energy is n + 10 above the samples' has this relative variance, which grows with the
# square of that excess, so that an extreme run does not distort the emulator where it matters.
_NUGGET = 1e-5


class Target:
    """An energy is minus the logarithm of the posterior density, up to a constant."""

    def __init__(self, calibration: Calibration) -> None:
        self.domain = domain = Domain(calibration)
        self._residuals, outputs = answer_of(calibration)
        self._slopes = np.nan_to_num(domain.slopes(calibration.jacobian), posinf=0.0, neginf=0.0)
        n = len(self._slopes)
        #: The outputs at the answer, and their slopes.
        self.outputs = outputs, np.zeros((n, len(outputs)))
        if calibration.output_jacobian is not None:
            self.outputs = outputs, domain.slopes(calibration.output_jacobian)
        self.likelihood = Likelihood(calibration.blocks, self._residuals, self._slopes)
        white = self.likelihood.whiten(self._slopes)
        self._information, self._axes = white @ white.T, domain.open_box(white)
        #: About a standard deviation of each coordinate.
        self.units = np.linalg.norm(self._axes, axis=0)
        self.failures = Failures(n)
        self.runs, others = runs_of_fit(calibration, domain, self._axes)
        self._others = others.steps, self.energy_of(others)
        self._energies = self.energy_of(self.runs)
        answer = Runs(np.zeros((1, n)), self._residuals[None], outputs[None])
        self._top = float(np.nan_to_num(self.energy_of(answer)[0], posinf=0.0)) + n
        self._emulate(None)

    def energy(self, steps: Matrix) -> Vector:
        """Return the emulated energies; infinite outside the box, and among failed runs."""
        energies = self.smooth_energy(steps)
        is_open = self.domain.holds(steps) & (self.failures.margin(steps) > -1)
        return np.where(is_open & np.isfinite(energies), energies, np.inf)

    def smooth_energy(self, steps: Matrix) -> Vector:
        """Return the emulated energies, wherever the steps are."""
        return self._of_weights(self.emulator.weights(steps)) + self.domain.energy(steps)

    def energy_of(self, runs: Runs) -> Vector:
        """Return the true energies of runs."""
        return self.likelihood.energy(runs.residuals) + self.domain.energy(runs.steps)

    def learn(self, runs: Runs) -> None:
        """Add successful runs."""
        self.runs, self._energies = (
            self.runs.joined(runs),
            np.r_[self._energies, self.energy_of(runs)],
        )
        self.failures.separate(np.vstack([0 * self.units, self.runs.steps]), self.units)
        self._emulate(self.emulator)

    def adapt(self, chains: Chains) -> None:
        """Take the scales from the latest samples, and give them room."""
        self.units = np.maximum(chains.samples.std(axis=0), self.units / 10)
        self._top = float(np.quantile(chains.energies, 0.95))
        self.domain.grow(chains.tempered)

    def tested(self, ceiling: float) -> Matrix:
        """Return the steps of the runs that failed, or are not far above the tempered samples."""
        is_near = self._energies < ceiling + 2 * (ceiling - self._top)
        return np.vstack([self.runs.steps[is_near], self.failures.confirmed])

    def evidence(self) -> tuple[Matrix, Vector]:
        """Return the steps and the energies of all runs, and of the fit's best ones elsewhere."""
        steps, energies = self._others
        return np.vstack([steps, self.runs.steps]), np.r_[energies, self._energies]

    def scatter(self, rng: np.random.Generator) -> Matrix:
        """Return the walkers of both temperatures, around the answer."""
        walkers = self._draw(0 * self.units, self._axes, 2 * WALKERS, rng)
        return walkers.reshape(2, WALKERS, -1)

    def around(self, step: Vector, size: float, count: int, rng: np.random.Generator) -> Matrix:
        """Return steps near one, which change the residuals by about `size` standard errors."""
        units = 1 / np.sqrt(self._information.diagonal() + self.units**-2)
        return self._draw(step, np.diag(size * units / np.sqrt(len(units))), count, rng)

    def visit_runs(self, walkers: Matrix, rng: np.random.Generator) -> None:
        """Put some tempered walkers on the probable runs, lest the chains miss an isolated one."""
        steps = self.runs.steps[self._energies < self._top]
        if len(steps):
            walkers[1, : WALKERS // 4] = rng.choice(steps, WALKERS // 4)

    def _draw(self, centre: Vector, axes: Matrix, count: int, rng: np.random.Generator) -> Matrix:
        """Draw from a normal distribution, narrowed where it leaves the box or the constraints."""
        steps, (low, high) = np.tile(centre, (count, 1)), self.domain.box
        is_missing = np.ones(count, bool)
        for shrunk in np.geomspace(1, 1e-3, 100):
            if not is_missing.any():
                break
            moves = shrunk * rng.normal(size=steps.shape) @ axes
            trial = centre + np.where(
                (centre + moves < low) | (centre + moves > high), -moves, moves
            )
            is_new = is_missing & self.domain.holds(trial) & np.isfinite(self.domain.energy(trial))
            steps[is_new], is_missing = trial[is_new], is_missing & ~is_new
        return steps

    def emulate(
        self, more: Runs | None, lowest: Vector, earlier: Emulator | None, is_warped: bool = True
    ) -> tuple[Geometry, Emulator]:
        """Return an emulator of the runs and of `more`, for steps down to the `lowest`."""
        runs, energies, units = self.runs, self._energies, self.units
        if more is not None:
            runs, energies = runs.joined(more), np.r_[energies, self.energy_of(more)]
        lowest = np.minimum(lowest, runs.steps.min(axis=0, initial=0.0))
        origins = np.where(self.domain.log, np.inf, _CLEARANCE * units - lowest)
        values, vectors = np.linalg.eigh(self._information * np.outer(units, units))
        stiff = vectors * np.maximum(values, 0) ** 0.25 / units[:, None]
        excess = np.maximum(energies - self._top, 0) / (10 + len(units))
        geometry = Geometry(runs.steps, np.fmin(_NUGGET * excess**2, 1.0), units, origins, stiff)
        known = self._residuals, self._slopes, runs.residuals
        return geometry, Emulator(*known, self.likelihood.whiten, geometry, earlier, is_warped)

    def _emulate(self, earlier: Emulator | None) -> None:
        self.geometry, self.emulator = self.emulate(None, self.domain.box[0], earlier)
        self._of_weights = self.likelihood.within(self.emulator.basis)
