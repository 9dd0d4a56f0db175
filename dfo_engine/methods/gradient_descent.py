"""The paper's Algorithms 2 and 3: finite-difference descent, with or without a surrogate."""

import math
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from dfo_engine import _checks
from dfo_engine._status import Ending, Status
from dfo_engine._types import Vector
from dfo_engine.methods.base import EPS, Method, Steps, at_bound, evaluate
from dfo_engine.methods.context import Context
from dfo_engine.methods.differences import MIN_INTERVAL, forward_difference
from dfo_engine.methods.surrogate_steps import surrogate_steps


class _Descent(NamedTuple):
    x: Vector
    fx: float
    sigma: float


@dataclass(frozen=True, kw_only=True)
class GradientDescent(Method):
    """The method of Taminiau, Massart and Grapiglia (2025), with their constants as defaults.

    With ``surrogate=None`` it is their Algorithm 2, and with a surrogate their Algorithm 3.

    Parameters
    ----------
    sigma0 : float
        The first step is the gradient divided by this.
    sigma_min : float
        The smallest such divisor.
    epsilon : float
        The gradient norm to reach. `minimize`'s ``tol`` overrides it.
    rho, gamma : float
        As for `surrogate_steps`.
    """

    sigma0: float = 1.0
    sigma_min: float = 1e-2
    epsilon: float = 1e-5
    rho: float = 1e-4
    gamma: float = 12.5

    def __post_init__(self) -> None:
        for setting in fields(self):
            _checks.positive(setting.name, getattr(self, setting.name))
        if self.sigma0 < self.sigma_min:
            raise ValueError(
                f"sigma0 is {self.sigma0}; it must be at least sigma_min, {self.sigma_min}."
            )

    def __call__(self, x: Vector, fx: float, context: Context) -> Steps[Ending]:
        """Minimise from `x`, whose value is `fx`."""
        epsilon = self.epsilon if context.tol is None else context.tol
        sigma = self.sigma0
        while True:
            descent = yield from _descent_step(x, fx, sigma, epsilon, context)  # Step 1
            if isinstance(descent, Ending):
                return descent
            x, fx = yield from surrogate_steps(  # Step 2
                *descent, context, epsilon=epsilon, rho=self.rho, gamma=self.gamma
            )
            sigma = max(descent.sigma / 2, self.sigma_min)  # Step 3
            context.iterations += 1


def _descent_step(
    x: Vector, fx: float, sigma: float, epsilon: float, context: Context
) -> Steps[_Descent | Ending]:
    """Double sigma until the gradient step decreases f enough (Algorithm 2, Step 1)."""
    h = np.zeros(len(x))
    floor = MIN_INTERVAL * np.maximum(np.abs(x), 1.0)
    small = None  # the gradient at twice the interval, if Step 1.2 found it small
    while math.isfinite(sigma):
        previous, h = h, np.maximum(2 * epsilon / (5 * math.sqrt(len(x)) * sigma), floor)
        if (h != previous).any():  # at its floor the stencil would only be repeated
            gradient = yield from forward_difference(x, fx, h, context)  # Step 1.1
            measured = np.isfinite(gradient)
            blocked = at_bound(x, gradient, context.lower, context.upper)
            gradient = np.where(measured & ~blocked, gradient, 0.0)
        if math.sqrt(gradient @ gradient) < 4 * epsilon / 5:  # Step 1.2
            # The paper would loop for ever. But a long interval can hide a gradient, so stop only
            # when the one extrapolated from two intervals is small too.
            if not measured.all() or (
                small is not None and np.linalg.norm(2 * gradient - small) <= epsilon
            ):
                return _small_gradient(fx, np.maximum(h, previous), epsilon, bool(measured.all()))
            small, sigma = gradient, 2 * sigma
            continue
        small = None
        trial = np.minimum(np.maximum(x - gradient / sigma, context.lower), context.upper)
        if (trial == x).all():
            break
        if np.isfinite(trial).all():
            f_trial = yield from evaluate(trial)
            # Step 1.3; the right side is |g|^2 / (8 sigma) unless a bound shortened the step.
            if fx - f_trial >= gradient @ (x - trial) / 8:  # False for NaN
                return _Descent(trial, f_trial, sigma)
        sigma *= 2
    return Ending(
        Status.STALLED,
        "Stalled: no step along the gradient decreases fun, which may be noisy or not smooth.",
    )


def _small_gradient(fx: float, h: Vector, epsilon: float, complete: bool) -> Ending:
    """Call a small gradient convergence only if a larger one would have shown."""
    if not complete:
        return Ending(Status.FAILURES, "Stopped: evaluations fail on both sides of the best point.")
    if EPS * abs(fx) / h.max() > 4 * epsilon:
        return Ending(Status.STALLED, "Stalled: the differences are lost in the rounding of fun.")
    return Ending(Status.CONVERGED, f"Converged: the gradient's norm is below {epsilon:g}.")
