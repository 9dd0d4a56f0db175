"""A Gaussian process of many outputs, given their values and slopes at the fit's answer."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, lapack, solve_triangular
from scipy.optimize import minimize

from dfo_engine._types import Matrix, Vector

# Principal components below this share of a unit error, or beyond this number, are dropped.
_NEGLIGIBLE, _COMPONENTS = 5e-4, 60
# The outputs curve alike, so together they tell as much of the kernel as so many independent ones.
_INDEPENDENT = 3.0
_JITTER = 1e-8
# The mean and the spread of the normal prior on each setting: the curvature of a warp, and the
# logarithms of an inverse length, of that in the stiff directions, and of the errors in the slopes
# and in the values. Lengths are in standard deviations.
_WARP, _LENGTH, _STIFF, _SLOPE, _NOISE = (0, 0.3), (-2, 1), (-3, 1), (-4, 2.5), (-6, 2.5)
# The search also tries these errors, since from small ones it would take noise for fine structure.
_NOISY = (-4.0, -2.0)


class Geometry(NamedTuple):
    """Where the runs are, and the scales of the posterior, to which the kernel's are relative."""

    steps: Matrix
    #: A relative variance of each run's error.
    nuggets: Vector
    #: About a standard deviation of each coordinate.
    units: Vector
    #: How far below 0 each coordinate's power law has its origin; infinite for a logarithm.
    origins: Vector
    #: Maps steps to the directions in which the residuals change most.
    stiff: Matrix


class Emulator:
    """y(step) = value + w @ slopes + a Gaussian process in w, with one kernel for all outputs.

    Each w is a power law or an exponential of its coordinate, so that a parameter may act through
    its logarithm or reciprocal, or cease to act. The kernel is conditioned on the value and the
    slopes at 0, but leaves room for error in them. The marginal likelihood chooses all of this.
    """

    def __init__(
        self,
        value: Vector,
        slopes: Matrix,
        rows: Matrix,
        whiten: Callable[[Matrix], Matrix],
        geometry: Geometry,
        earlier: "Emulator | None",
        is_warped: bool = True,
    ) -> None:
        self._steps, self._geometry, self._nuggets = geometry.steps, geometry, geometry.nuggets
        units, n = geometry.units, len(slopes)
        changes = np.vstack([slopes * units[:, None], rows - value])
        white = whiten(changes)
        lengths = np.maximum(np.linalg.norm(white, axis=1), 1.0)[:, None]
        white /= lengths
        sizes, vectors = np.linalg.eigh(white @ white.T)
        kept = np.flatnonzero(sizes > _NEGLIGIBLE**2)[::-1][:_COMPONENTS]
        sizes, vectors = np.sqrt(sizes[kept]), vectors[:, kept]
        #: The outputs are ``weights(steps) @ basis``.
        self.basis = np.vstack([value, (vectors / sizes / lengths).T @ changes])
        scores = vectors * sizes * lengths
        self._slopes, self._scores = scores[:n] / units[:, None], scores[n:]

        priors = [_WARP] * n + [_LENGTH] * n + [_STIFF, _SLOPE, _NOISE]
        self._mean, self._spread = np.transpose(priors)
        self._limits = self._mean[:, None] + np.outer(self._spread, [-4, 4])
        self._limits[:n] *= np.maximum(1, units * np.isinf(geometry.origins))[:, None] * is_warped
        self._settings = self._mean
        if earlier is not None:
            change = units / earlier._geometry.units
            settings = earlier._settings.copy()
            settings[:n] *= change
            settings[n : 2 * n] += np.log(change)
            self._settings = np.clip(settings, *self._limits.T)
        if len(rows) > 1 and self._scores.any():
            starts = [self._settings, self._mean, *(np.r_[self._mean[:-2], s, s] for s in _NOISY)]
            start = min(starts, key=lambda each: self._misfit(each)[0])
            options = {"maxiter": 40, "ftol": 1e-5}
            found = minimize(self._misfit, start, jac=True, bounds=self._limits, options=options)
            self._settings = found.x
        self._solve(self._settings)

    def weights(self, steps: Matrix) -> Matrix:
        """Return the weights of the rows of `basis` at each step."""
        warped = self._warp(steps, self._settings)
        weights = np.ones((len(steps), len(self.basis)))
        near = self._kernel(warped, self._warped, self._settings)
        weights[:, 1:] = warped @ self._slopes + near @ self._alpha
        return weights

    def covariance(self, steps: Matrix) -> Matrix:
        """Return the covariance of the errors at the steps, summed over the whitened outputs."""
        warped = self._warp(steps, self._settings)
        known = self._kernel(self._warped, warped, self._settings)
        known = solve_triangular(self._factor, known, lower=True, check_finite=False)
        return self._variance * (self._kernel(warped, warped, self._settings) - known.T @ known)

    @property
    def noise(self) -> float:
        """The length of the part of a run's whitened outputs that no smooth function explains."""
        return float(np.sqrt(self._variance) * np.exp(self._settings[-1]))

    def _warp(self, steps: Matrix, settings: Vector) -> Matrix:
        *_, units, origins, _ = self._geometry
        inverse = 1 / origins + 1e-12 / units
        base = np.log1p(np.maximum(steps * inverse, -0.999)) / inverse
        power = inverse + settings[: len(units)] / units
        power = np.where(power == 0, 1e-12 / units, power)
        return np.expm1(np.minimum(power * base, 15.0)) / power

    def _metric(self, settings: Vector) -> Matrix:
        *_, units, _, stiff = self._geometry
        n = len(units)
        return np.c_[np.diag(np.exp(settings[n : 2 * n]) / units), np.exp(settings[2 * n]) * stiff]

    def _kernel(self, a: Matrix, b: Matrix, settings: Vector) -> Matrix:
        metric = self._metric(settings)
        gram = metric @ metric.T
        ga = a @ gram
        aa, bb = np.einsum("ij,ij->i", ga, a), np.einsum("ij,ij->i", b @ gram, b)
        (fa, slope_a, _), (fb, slope_b, _) = _radial(aa), _radial(bb)
        ones_a, ones_b = np.ones(len(a)), np.ones(len(b))
        matrix = np.column_stack([-2 * ga, 1 + aa, ones_a]) @ np.column_stack([b, ones_b, bb]).T
        np.reciprocal(np.sqrt(matrix, out=matrix), out=matrix)
        slope = np.exp(settings[-2]) / self._geometry.units
        left = [-fa, -ga * slope_a[:, None], a * slope, np.exp(2 * settings[-1]) * ones_a]
        right = [fb, b * slope_b[:, None], b * slope, ones_b]
        matrix += np.column_stack(left) @ np.column_stack(right).T
        return matrix

    def _solve(self, settings: Vector) -> None:
        self._warped = warped = self._warp(self._steps, settings)
        matrix = self._kernel(warped, warped, settings)
        diagonal = matrix.diagonal() * (1 + _JITTER + self._nuggets) + np.exp(2 * settings[-1])
        for floor in 1e-13, 1e-9, 1e-5, 1e-1, 1e3:
            np.fill_diagonal(matrix, diagonal * (1 + floor) + floor)
            self._factor, failed = lapack.dpotrf(matrix, lower=True, clean=True)
            if not failed:
                break
        self._nonlinear = self._scores - warped @ self._slopes
        self._alpha = cho_solve((self._factor, True), self._nonlinear, check_finite=False)
        self._variance = float(np.sum(self._nonlinear * self._alpha)) / max(len(warped), 1) or 1.0

    def _misfit(self, settings: Vector) -> tuple[float, Vector]:
        """Return minus the log posterior of the settings, and its gradient."""
        self._solve(settings)
        units, warped, alpha = self._geometry.units, self._warped, self._alpha
        count, n = warped.shape
        misfit = count / 2 * np.log(self._variance) + np.log(self._factor.diagonal()).sum()
        inverse = lapack.dpotri(self._factor, lower=True)[0]
        by_matrix = (inverse + np.tril(inverse, -1).T - alpha @ alpha.T / self._variance) / 2
        by_noise = 2 * np.exp(2 * settings[-1]) * np.trace(by_matrix)
        by_matrix[np.diag_indices(count)] *= 1 + _JITTER + self._nuggets
        by_noise += 2 * np.exp(2 * settings[-1]) * by_matrix.sum()

        metric = self._metric(settings)
        u = warped @ metric
        inner = u @ u.T
        uu = inner.diagonal()
        f, g, h = _radial(uu)
        by_distance = by_matrix * _radial(uu + uu[:, None] - 2 * inner)[1]
        by_u = by_distance @ u - g[:, None] * (by_matrix @ (g[:, None] * u))
        by_u += (
            u * (g * (by_matrix @ f) + h * ((by_matrix * inner) @ g) - by_distance.sum(1))[:, None]
        )
        by_u *= 2
        slope = np.exp(2 * settings[-2]) / units**2
        by_slope = 2 * (by_matrix @ warped) * slope
        by_warped = by_u @ metric.T + by_slope - alpha @ self._slopes.T / self._variance
        rates = (
            self._warp(self._steps, settings + 1e-5) - self._warp(self._steps, settings - 1e-5)
        ) / 2e-5
        by_lengths = np.sum(by_u * u, axis=0)
        gradient = np.r_[
            np.sum(by_warped * rates, axis=0),
            by_lengths[:n],
            by_lengths[n:].sum(),
            np.sum(by_slope * warped),
            by_noise,
        ]
        off = (settings - self._mean) / self._spread
        return _INDEPENDENT * misfit + off @ off / 2, _INDEPENDENT * gradient + off / self._spread


def _radial(squares: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """Return the inverse multiquadric of squared distances, and its derivatives times -2 and 4."""
    inverse = 1 / (1 + squares)
    value = np.sqrt(inverse)
    return value, value * inverse, 3 * value * inverse**2
