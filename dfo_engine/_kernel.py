"""Regression of many outputs on a cubic polynomial kernel, from chords.

A chord is the slope between two points. A value is a chord from the origin, a finite difference
is a short chord, and a derivative is a chord of length 0, so one formula serves all three.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from dfo_engine._types import Matrix, Vector

# Added to the unit diagonal, and raised if need be, so that repeated data do no harm.
_JITTERS = (1e-13, 1e-10, 1e-7, 1e-4)


class Prior(NamedTuple):
    """The kernel is t + quadratic t^2 + cubic t^3, with t = x.y.

    What a cubic cannot follow counts as an error of variance nugget |x|^8.
    """

    quadratic: float
    cubic: float
    nugget: float


#: What suits residuals in units of their variables.
PRIOR = Prior(0.1, 0.03, 0.001)


class Chords(NamedTuple):
    """Chord i runs from ``bases[i]`` for ``lengths[i]`` along the unit vector ``directions[i]``."""

    bases: Matrix
    directions: Matrix
    lengths: Vector


class Kernel:
    """The posterior mean given the `slopes` of the chords, one column an output. It is 0 at 0.

    `noise` is the covariance of the slopes' errors, in units of the prior's variance.
    """

    def __init__(
        self, chords: Chords, slopes: Matrix, prior: Prior, noise: Matrix | float = 0.0
    ) -> None:
        self._chords, self._slopes, self._prior = chords, slopes, prior
        matrix = _gram(chords, prior) + noise
        self._scale = scale = matrix.diagonal() ** -0.5
        matrix *= scale * scale[:, None]
        for jitter in _JITTERS:
            matrix.flat[:: len(matrix) + 1] = 1 + jitter
            self._factor, failed = lapack.dpotrf(matrix, lower=True)
            if not failed and np.isfinite(self._factor.trace()):
                return
        raise np.linalg.LinAlgError("the kernel overflows; rescale the variables")

    def weigh(self, covariances: Matrix) -> Matrix:
        """Return the estimate of what has these covariances with the chords, a row a column."""
        return self._solve(covariances).T @ self._slopes

    def value(self, x: Vector) -> Vector:
        """Return the outputs at `x`."""
        return self.values(x[None])[0]

    def values(self, points: Matrix) -> Matrix:
        """Return the outputs at each point."""
        return self.weigh(self._covariances(points).T)

    def covariance(self, points: Matrix) -> Matrix:
        """Return the covariance left in the values at `points`, over the prior's variance."""
        t, known = points @ points.T, self._covariances(points)
        return t * (1 + t * (self._prior.quadratic + self._prior.cubic * t)) - known @ self._solve(
            known.T
        )

    def remove(self, slopes: Vector, variance: float) -> float:
        """Take from one output the likeliest multiple of a term with these slopes; return it."""
        weights = self._solve(slopes[:, None])[:, 0]
        multiple = float(weights @ self._slopes[:, 0] / (weights @ slopes + 1 / variance))
        self._slopes = self._slopes - multiple * slopes[:, None]
        return multiple

    def evidence(self) -> tuple[float, float]:
        """Return the prior's likeliest variance, and the log determinant of the kernel's matrix."""
        variance = float((self._slopes * self._solve(self._slopes)).mean())
        return max(variance, 0.0), 2 * float(np.log(self._factor.diagonal() / self._scale).sum())

    def jacobian(self, x: Vector) -> Matrix:
        """Return the (m, n) derivatives of the outputs at `x`."""
        t, along, rise = self._products(x)
        quadratic, cubic, _ = self._prior
        t_end = t + rise
        by_direction = 1 + t_end * (2 * quadratic + 3 * cubic * t_end)
        by_base = along * (2 * quadratic + 3 * cubic * (t + t_end))
        bases, directions, _ = self._chords
        return self.weigh(by_direction[:, None] * directions + by_base[:, None] * bases).T

    def hessian(self, x: Vector, mixture: Vector) -> Matrix:
        """Return the second derivatives at `x` of ``mixture @ outputs``."""
        t, along, rise = self._products(x)
        quadratic, cubic, _ = self._prior
        bases, directions, lengths = self._chords
        weights = self._solve((self._slopes @ mixture)[:, None])[:, 0]
        both = weights * (2 * quadratic + 6 * cubic * (t + rise))
        half = (both[:, None] * (bases + directions * (lengths[:, None] / 2))).T @ directions
        return half + half.T + (6 * cubic * (weights * along)[:, None] * bases).T @ bases

    def _solve(self, columns: Matrix) -> Matrix:
        scale = self._scale[:, None]
        return lapack.dpotrs(self._factor, columns * scale, lower=True)[0] * scale

    def _covariances(self, points: Matrix) -> Matrix:
        t, along, rise = self._products(points)
        quadratic, cubic, _ = self._prior
        return along * (1 + quadratic * (2 * t + rise) + cubic * (3 * t * (t + rise) + rise * rise))

    def _products(self, x: Vector) -> tuple[Vector, Vector, Vector]:
        bases, directions, lengths = self._chords
        along = x @ directions.T
        return x @ bases.T, along, along * lengths


def _gram(chords: Chords, prior: Prior) -> Matrix:
    """Return the kernel's second divided differences, expanded so that nothing cancels."""
    bases, directions, lengths = chords
    t, cross, parallel = bases @ bases.T, directions @ bases.T, directions @ directions.T
    rise = cross * lengths[:, None]
    near = t + rise + rise.T
    far = near + parallel * lengths * lengths[:, None]
    both = cross * cross.T
    matrix = parallel + prior.quadratic * (parallel * (near + far) + 2 * both)
    matrix += prior.cubic * (parallel * (near * (near + far) + far * far) + 3 * both * (t + near))
    start = np.sqrt(t.diagonal())
    end = np.linalg.norm(bases + directions * lengths[:, None], axis=1)
    quartic = (start + end) * (start * start + end * end)  # the slope of |x|^4 between the ends
    matrix.flat[:: len(matrix) + 1] += prior.nugget * quartic**2
    return matrix
