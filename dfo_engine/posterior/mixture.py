"""A proposal that jumps anywhere in a posterior, fitted to earlier samples of it."""

import numpy as np

from dfo_engine._types import Matrix, Vector

# Enough components to follow a curved valley, each with this many samples for each coordinate.
_COMPONENTS, _SAMPLES, _EACH = 12, 3000, 20
_ITERATIONS = 8
# The degrees of freedom, few enough to reach beyond the samples.
_DOF = 6.0


class Mixture:
    """Student's t distributions, placed by a few steps of expectation maximisation.

    It need not converge, as the Metropolis rule corrects it. scikit-learn's mixture has normal
    tails only, and checks its input for longer than a step of the chains takes.
    """

    def __init__(self, samples: Matrix, rng: np.random.Generator) -> None:
        points, n = rng.choice(samples, _SAMPLES), samples.shape[1]
        self._centre, sizes = points.mean(axis=0), points.std(axis=0) + 1e-300
        points = (points - self._centre) / sizes
        root = np.linalg.cholesky(points.T @ points / _SAMPLES + 1e-13 * np.eye(n))
        self._colour, self._whiten = root.T * sizes, np.linalg.inv(root).T / sizes[:, None]
        points = points * sizes @ self._whiten
        seeds = points[: int(np.clip(_SAMPLES // (_EACH * n), 1, _COMPONENTS))]
        nearest = np.argmin(np.sum(seeds**2, axis=1) - 2 * points @ seeds.T, axis=1)
        shares = np.eye(len(seeds))[:, nearest]
        for _ in range(_ITERATIONS):
            counts = shares.sum(axis=1) + 1
            self._means = shares @ points / counts[:, None]
            offsets = points - self._means[:, None]
            scatter = (offsets * shares[..., None]).transpose(0, 2, 1) @ offsets + 0.01 * np.eye(n)
            self._roots = np.linalg.cholesky(scatter / counts[:, None, None])
            self._inverses = np.linalg.inv(self._roots).transpose(0, 2, 1)
            self._weights = counts / counts.sum()
            self._heights = np.log(self._weights) - np.log(self._roots.diagonal(0, 1, 2)).sum(1)
            logs = self._heights[:, None] - self._distances(points) / 2
            shares = np.exp(logs - logs.max(axis=0))
            shares /= shares.sum(axis=0)

    def draw(self, count: int, rng: np.random.Generator) -> Matrix:
        """Return independent points."""
        which = rng.choice(len(self._weights), count, p=self._weights)
        normal = rng.normal(size=(count, len(self._centre)))
        normal /= np.sqrt(rng.chisquare(_DOF, (count, 1)) / _DOF)
        white = self._means[which] + np.einsum("kij,kj->ki", self._roots[which], normal)
        return self._centre + white @ self._colour

    def log_density(self, points: Matrix) -> Vector:
        """Return the logarithm of the density at each point, up to a constant."""
        distances = self._distances((points - self._centre) @ self._whiten)
        logs = self._heights[:, None] - (_DOF + len(self._centre)) / 2 * np.log1p(distances / _DOF)
        most = logs.max(axis=0)
        return most + np.log(np.exp(logs - most).sum(axis=0))

    def _distances(self, white: Matrix) -> Matrix:
        scores = white @ self._inverses - self._means[:, None] @ self._inverses
        return np.einsum("cki,cki->ck", scores, scores)
