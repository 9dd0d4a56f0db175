"""A kernel model of noisy values, which chooses its own smoothness and noise."""

import math
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from dfo_engine._kernel import Chords, Kernel, Prior
from dfo_engine._types import Matrix, Vector

# The variance of the quadratic terms beside the linear ones, which are thus all but free.
_QUADRATIC = 1e-4
# The range of the cubic terms, and of the noise, each beside the quadratic terms.
_CUBICS, _RATIOS = (1e-3, 1.0), (1e-7, 3.0)
# The search for the likeliest of these moves by this factor.
_STRIDE = 2.5
# A fit may differ from the measured noise by this factor, as the measurement may.
_LIKE = 2.0


class Choice(NamedTuple):
    """The size of the cubic terms and of the noise, each beside the quadratic terms."""

    cubic: float
    ratio: float


class Surface:
    """The fit of `rises` at `steps` from a centre: a quadratic, plus a kernel for the rest.

    The quadratic's Hessian is `prior` plus a free multiple of the identity. The fit's noise is
    like `noise`, unless that is None.
    """

    def __init__(
        self, steps: Matrix, rises: Vector, prior: Matrix, choice: Choice, noise: float | None
    ) -> None:
        self.choice, cubic, share = choice, choice.cubic**2, _QUADRATIC * choice.ratio**2
        lengths = norm(steps, axis=1)
        rest = (rises - ((steps @ prior) * steps).sum(axis=1) / 2) / lengths
        chords = Chords(0 * steps, steps / lengths[:, None], lengths)
        errors = (
            share * (1 + np.eye(len(steps))) / lengths / lengths[:, None]
        )  # the centre's is shared
        weights = Prior(_QUADRATIC, _QUADRATIC * cubic, _QUADRATIC * cubic**2)
        self._kernel = Kernel(chords, rest[:, None], weights, errors)
        self._prior = prior + self._kernel.remove(lengths / 2, _QUADRATIC * 100) * np.eye(
            len(prior)
        )
        variance, volume = self._kernel.evidence()
        #: The ratio that would make the noise as it was measured.
        self.matching = (noise or 0.0) / math.sqrt(_QUADRATIC * variance or math.inf)
        assumed = variance
        if noise and choice.ratio > _RATIOS[0]:
            assumed = min(max(variance, (noise / _LIKE) ** 2 / share), (noise * _LIKE) ** 2 / share)
        #: Minus twice the log likelihood.
        self.surprise = (
            len(steps) * (math.log(assumed) + variance / assumed) + volume if assumed else 0.0
        )
        #: The standard deviation of the noise; 0 if the values are taken as exact.
        self.noise = math.sqrt(assumed * share) * (choice.ratio > _RATIOS[0])
        #: How far the true value at the centre lies above the one seen.
        self.offset = float(self._kernel.weigh(share / lengths[:, None])[0, 0])

    def values(self, steps: Matrix) -> Vector:
        """Return the rise from the centre's true value after each step."""
        return self._kernel.values(steps)[:, 0] + ((steps @ self._prior) * steps).sum(axis=1) / 2

    def gradient(self, step: Vector) -> Vector:
        """Return the gradient after a step."""
        return self._kernel.jacobian(step)[0] + self._prior @ step

    def hessian(self, step: Vector) -> Matrix:
        """Return the Hessian after a step."""
        return self._kernel.hessian(step, np.ones(1)) + self._prior

    def least_certain(self, steps: Matrix, count: int) -> Matrix:
        """Return those of the steps whose values would teach the model most."""
        covariance, chosen = self._kernel.covariance(steps), []
        for _ in range(min(count, len(steps))):  # a pivoted Cholesky factorisation
            chosen.append(best := int(covariance.diagonal().argmax()))
            if (pivot := covariance[best, best]) > 0:
                covariance = covariance - np.outer(covariance[best], covariance[best] / pivot)
            covariance[best, best] = -np.inf
            covariance[best, :best] = covariance[best, best + 1 :] = 0
        return steps[chosen]


def fit_surface(
    steps: Matrix,
    rises: Vector,
    prior: Matrix,
    choice: Choice,
    noise: float | None,
    axis: int | None,
) -> Surface:
    """Return the likeliest surface along one `axis` of `choice`; callers alternate, for speed."""
    if noise == 0:
        choice, axis = Choice(choice.cubic, _RATIOS[0]), None if axis is None else 0
    best = Surface(steps, rises, prior, choice, noise)
    if (noise and not 1 / _STRIDE**3 < best.matching / choice.ratio < _STRIDE**3) or (
        noise and not best.noise
    ):
        choice = Choice(choice.cubic, float(np.clip(best.matching, *_RATIOS)))
        best = Surface(steps, rises, prior, choice, noise)
    if axis is None:
        return best
    low, high = (_CUBICS, _RATIOS)[axis]
    for factor in (_STRIDE, 1 / _STRIDE):
        while (moved := min(max(best.choice[axis] * factor, low), high)) != best.choice[axis]:
            other = Surface(
                steps,
                rises,
                prior,
                Choice(choice.cubic, moved) if axis else Choice(moved, choice.ratio),
                noise,
            )
            if not other.surprise < best.surprise:
                break
            best = other
        if best.choice != choice:
            break
    return best
