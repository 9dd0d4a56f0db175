"""Finite differences that respect bounds and survive failed points."""

from math import inf
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import EPS, Steps, batch
from dfo_engine.methods.context import Context

Limit: TypeAlias = Vector | float

#: The smallest interval, relative to the coordinate: a third of the digits still differ.
MIN_INTERVAL = EPS ** (2 / 3)
# A failed point is retried at these multiples of its step: the other side, then further out.
RETRIES = (-1.0, 3.0, -3.0)


def forward_difference(
    x: Vector, fx: float, h: ArrayLike, context: Context | None = None
) -> Steps[Vector]:
    """Estimate the gradient from one batch of n points.

    Use it as ``g = yield from forward_difference(x, fx, h, context)``.

    Parameters
    ----------
    x, fx : ndarray and float
        The point and its value.
    h : float or array_like
        The interval, or one for each variable. It is raised if it would vanish in rounding.
    context : Context, optional
        With it, the stencil turns back at a bound, and the points and the gradient are kept
        for `surrogate_steps`.

    Returns
    -------
    ndarray
        The gradient. A point that fails is retried on the other side and then further out; the
        entry is NaN if all of those fail too.
    """
    x = np.asarray(x, dtype=np.float64)
    interval = np.asarray(h, dtype=np.float64)
    if interval.shape not in ((), (1,), x.shape) or not 0 < interval.min() <= interval.max() < inf:
        raise ValueError(f"h is {h!r}; give one positive, finite interval, or one a variable.")
    lower, upper = (-inf, inf) if context is None else (context.lower, context.upper)
    data = None if context is None else context.training_set
    if data is not None:
        data.include(x, fx)
    points = coordinate_stencil(x, interval, lower, upper)
    values = yield batch(points, "difference")
    points, values = yield from retry_failures(x, points, values, lower, upper)
    gradient = (values - fx) / (points.diagonal() - x)  # the step really taken, after rounding
    if data is not None:
        data.add(points, values)
        data.include(x, fx, gradient)
    return gradient


def coordinate_stencil(x: Vector, h: Vector, lower: Limit, upper: Limit) -> Matrix:
    """Return n copies of `x`, each with one variable moved by h, or back if that has more room."""
    h = np.maximum(h, MIN_INTERVAL * np.abs(x))
    moved = x + h
    if (beyond := moved > upper).any():
        ahead, behind = np.minimum(moved, upper), np.maximum(x - h, lower)
        moved = np.where(beyond & (x - behind > ahead - x), behind, ahead)
    points = x[None].repeat(len(x), axis=0)
    points.flat[:: len(x) + 1] = moved
    return points


def retry_failures(
    x: Vector, points: Matrix, values: Vector, lower: Limit, upper: Limit
) -> Steps[tuple[Matrix, Vector]]:
    """Replace the failed points of a stencil around `x`, and return its points and values."""
    first = points
    for multiple in RETRIES:
        failed = np.isnan(values)
        if not failed.any():
            break
        moved = np.clip(x + multiple * (first - x), lower, upper)
        for tried in (x, first, points):  # a bound can bring a retry back to one of these
            failed &= (moved != tried).any(axis=1)
        points, values = np.where(failed[:, None], moved, points), values.copy()
        values[failed] = yield batch(points[failed], "difference")
    return points, values
