"""Where the simulator cannot run, told apart from where it happened to fail."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls
from scipy.spatial.distance import cdist

from dfo_engine._types import Matrix, Vector

# Failures at one place mark a region once chance would explain them this rarely.
_CHANCE = 0.003
# After so many regions' failures, and none that a retry mended, one failure is proof enough.
_CONVINCING = 3
# The boundary is a plane, unless the runs insist on this smaller, curved part.
_CURVED = 0.05
# So many failures for each success end the posterior.
_HOPELESS = 10
_FEW = 0.1


class Failures:
    """A hidden constraint, as the widest margin between the failed steps and the others."""

    def __init__(self, n: int) -> None:
        #: Steps to run again, each with how often it has failed.
        self.retries: list[tuple[Vector, int]] = []
        self.confirmed = np.empty((0, n))
        self._successes = self._failures = self._transient = 0
        self._support, self._weights, self._units = np.empty((0, n)), np.empty(0), np.ones(n)

    @property
    def is_hopeless(self) -> bool:
        """Whether so few runs succeed that no more should be tried."""
        return self._failures > _HOPELESS * (self._successes + 3)

    def record(self, step: Vector, before: int, is_ok: bool) -> None:
        """Take note of a run at a place that had failed `before` times."""
        self._successes += is_ok
        self._failures += not is_ok
        self._transient += before * is_ok
        if is_ok:
            return
        rate = (self._transient + 0.5) / (self._transient + self._successes + 5)
        is_evident = len(self.confirmed) >= _CONVINCING and not self._transient
        if is_evident or rate ** (before + 1) < _CHANCE:
            self.confirmed = np.vstack([self.confirmed, step])
        else:
            self.retries.append((step, before + 1))

    def separate(self, successes: Matrix, units: Vector) -> None:
        """Fit the boundary, as a support vector machine with a hard margin."""
        if not len(self.confirmed):
            return
        self._units, steps = units, np.vstack([successes, self.confirmed])
        signs = np.where(np.arange(len(steps)) < len(successes), 1.0, -1.0)
        matrix = self._kernel(steps, steps) * np.outer(signs, signs)
        root = np.linalg.cholesky(matrix + np.diag(1e-8 * matrix.diagonal()))
        target = solve_triangular(root, np.ones(len(steps)), lower=True)
        weights = nnls(root.T, target, maxiter=100 * len(steps))[0]
        self._support, self._weights = steps[weights > 0], (weights * signs)[weights > 0]

    def margin(self, steps: Matrix) -> Vector:
        """Return above 1 among the successes, and below -1 among the failures."""
        if not len(self._support):
            return np.full(len(steps), np.inf)
        return self._kernel(steps, self._support) @ self._weights

    def safe(self, steps: Matrix) -> Matrix:
        """Return the steps on the side of the successes, unless that would leave hardly any."""
        is_safe = self.margin(steps) > 0
        return steps[is_safe] if is_safe.mean() > _FEW else steps

    def _kernel(self, a: Matrix, b: Matrix) -> Matrix:
        a, b = a / self._units, b / self._units
        return 10 + a @ b.T + _CURVED / np.sqrt(1 + cdist(a, b, "sqeuclidean") / a.shape[1])
