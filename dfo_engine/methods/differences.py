"""Finite differences that respect bounds and survive failed points."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import EPS, Steps, batch
from dfo_engine.methods.context import Context

#: The smallest interval, relative to the coordinate: a third of the digits still differ.
MIN_INTERVAL = EPS ** (2 / 3)
# A failed point is retried at these multiples of its step: the other side, then further out.
_RETRIES = (-1.0, 3.0, -3.0)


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
    interval = np.broadcast_to(np.asarray(h, dtype=np.float64), x.shape)
    if not (np.isfinite(interval) & (interval > 0)).all():
        raise ValueError(f"h is {h!r}; a difference interval must be positive and finite.")
    lower, upper = (-np.inf, np.inf) if context is None else (context.lower, context.upper)
    data = None if context is None else context._data
    if data is not None:
        data.include(x, fx)
    ends = stencil_ends(x, np.maximum(interval, MIN_INTERVAL * np.abs(x)), lower, upper)
    values = yield batch(stencil(x, ends), "difference")
    ends, values = yield from retry_failures(x, ends, values, lower, upper)
    gradient = (values - fx) / (ends - x)  # the step really taken, after rounding
    if data is not None:
        data.add(stencil(x, ends), values)
        data.include(x, fx, gradient)
    return gradient


def stencil_ends(x: Vector, h: Vector, lower: Vector | float, upper: Vector | float) -> Vector:
    """Return where each coordinate moves to: by h, or the other way if that has more room."""
    ahead = np.minimum(np.maximum(x + h, lower), upper)
    cut = ahead != x + h
    if not cut.any():
        return ahead
    behind = np.minimum(np.maximum(x - h, lower), upper)
    return np.where(cut & (np.abs(behind - x) > np.abs(ahead - x)), behind, ahead)


def stencil(x: Vector, ends: Vector, which: NDArray[np.intp] | None = None) -> Matrix:
    """Return a copy of `x` for each coordinate in `which`, with that one moved to its end."""
    if which is None:
        which = np.arange(len(x))
    points = np.empty((len(which), len(x)))
    points[:] = x
    points[np.arange(len(which)), which] = ends[which]
    return points


def retry_failures(
    x: Vector, ends: Vector, values: Vector, lower: Vector | float, upper: Vector | float
) -> Steps[tuple[Vector, Vector]]:
    """Replace the failed points of a stencil, and return its ends and values."""
    first = ends
    for multiple in _RETRIES:
        failed = np.isnan(values)
        if not failed.any():
            break
        moved = np.clip(x + multiple * (first - x), lower, upper)
        which = np.flatnonzero(failed & (moved != x) & (moved != ends) & (moved != first))
        ends, values = ends.copy(), values.copy()
        ends[which] = moved[which]
        values[which] = yield batch(stencil(x, ends, which), "difference")
    return ends, values
