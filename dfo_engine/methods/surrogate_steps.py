"""The paper's Algorithm 1: descend on a surrogate while the objective agrees."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from dfo_engine import _checks
from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import Steps, batch
from dfo_engine.methods.context import Context

# The paper's Armijo search has no bound; this many doublings span 30 orders of magnitude.
_MAX_DOUBLINGS = 100


def surrogate_steps(
    x: Vector,
    fx: float,
    sigma: float,
    context: Context,
    *,
    epsilon: float = 1e-5,
    rho: float = 1e-4,
    gamma: float = 12.5,
) -> Steps[tuple[Vector, float]]:
    """Fit the surrogate, and follow its descent path while the objective decreases enough.

    Use it after each iteration of any finite-difference method, as
    ``x, fx = yield from surrogate_steps(x, fx, sigma, context)``. The surrogate learns from the
    calls of `forward_difference` that were given the same context, and from its own steps.

    Parameters
    ----------
    x, fx : ndarray and float
        The point to start from, and its value.
    sigma : float
        The reciprocal of the step length that the method last took along the gradient.
    context : Context
        Supplies the surrogate, the bounds and the number of workers.
    epsilon, gamma : float
        A step must decrease the objective by ``epsilon**2 / (gamma * sigma)``.
    rho : float
        The constant of the Armijo search on the surrogate.

    Returns
    -------
    x, fx
        The last point that passed, and its value; the start if there is no surrogate.
    """
    data = context.training_set
    if data is None:
        return x, fx
    sigma = _checks.positive("sigma", sigma, or_inf=True)
    context.surrogate_calls += 1
    data.include(x, fx)
    if not fit_model(context, *data.arrays()):  # Step 1
        return x, fx
    path = descent_path(x, sigma, rho, context)
    return (yield from follow_path(x, fx, path, epsilon**2 / (gamma * sigma), context))


def follow_path(
    x: Vector, fx: float, path: Iterator[Vector], least: float, context: Context
) -> Steps[tuple[Vector, float]]:
    """Evaluate the points of `path` while each decreases the objective by `least`."""
    data = context.training_set
    assert data is not None
    # The path depends on the model alone, so several workers can take its next points at once.
    while points := list(islice(path, context.workers)):
        values = yield batch(np.array(points), "surrogate")  # Step 3
        for point, value in zip(points, values.tolist(), strict=True):
            data.add(point[None], np.array([value]))
            if not fx - value >= least:  # Step 4; NaN fails
                return x, fx
            x, fx = point, value
            context.surrogate_successes += 1
    return x, fx


def fit_model(context: Context, X: Matrix, y: Vector, G: Matrix) -> bool:
    """Fit the run's surrogate, and say whether that worked."""
    assert context.surrogate is not None
    try:
        context.surrogate.fit(X, y, G)
    except Exception as error:
        skip_surrogate(context, f"failed to fit ({type(error).__name__}: {error})")
        return False
    return True


def skip_surrogate(context: Context, what: str) -> None:
    """Tell the user, once a run, that an iteration goes without surrogate steps."""
    context.warn(
        "surrogate",
        f"The surrogate {what}. The run goes on, without surrogate steps in each iteration "
        "where this happens.",
    )


def descent_path(
    v: Vector,
    lipschitz: float,
    rho: float,
    context: Context,
    metric: Callable[[Vector], Vector] = np.positive,
) -> Iterator[Vector]:
    """Yield the points of projected gradient descent on the model (Algorithm 1, Step 2)."""
    model, start = context.surrogate, v
    assert model is not None
    try:
        value = model.predict(v)
        while True:
            gradient = model.gradient(v)
            if not (np.isfinite(value) and np.isfinite(gradient).all() and gradient.any()):
                if v is start:
                    skip_surrogate(context, "is flat or not finite at the current point")
                return
            uphill = metric(gradient)
            for _ in range(_MAX_DOUBLINGS):
                trial = np.clip(v - uphill / lipschitz, context.lower, context.upper)
                if (trial == v).all():
                    return
                if np.isfinite(trial).all():
                    trial_value = model.predict(trial)
                    if value - trial_value >= rho * abs(gradient @ (v - trial)):
                        break
                lipschitz *= 2
            else:
                return
            v, value, lipschitz = trial, trial_value, lipschitz / 2
            yield v
    except Exception as error:
        skip_surrogate(context, f"failed to predict ({type(error).__name__}: {error})")
