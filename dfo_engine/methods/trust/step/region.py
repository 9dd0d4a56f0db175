"""The steps that a model is trusted for, and the least of a quadratic among them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dfo_engine._types import Mask, Matrix, Vector

#: A step is poor, or good, by the share of its predicted reduction that it achieves.
POOR, GOOD = 0.25, 0.7
# Newton's method for the damping converges quadratically, to this share of the radius.
_PASSES, _CLOSE = 30, 1e-3
# Beyond this many operations, an SVD is cheaper after a QR factorisation.
_TALL = 1e5
#: A step that would cross a plane is held on it by a penalty this many times the model's size.
STIFF = 1e8


class Plane(NamedTuple):
    """The limit ``normal @ step <= offset``; the normal has length 1."""

    normal: Vector
    offset: float


class Region(NamedTuple):
    """The steps, in units, that are no longer than `radius` and lie between `low` and `high`."""

    radius: float
    low: Vector
    high: Vector
    plane: Plane | None = None


def damped(slopes: Vector, curvatures: Vector, radius: float) -> Vector:
    """Minimise slopes.s + curvatures.s^2 / 2 in a ball (More and Sorensen 1983)."""
    if not (radius > 0 and len(slopes)):
        return np.zeros_like(slopes)
    least = float(curvatures.min())
    shifted = curvatures - min(least, 0.0)
    # From below the root, Newton's method on 1 / length rises to it without overshooting.
    shifted = shifted + max(float((np.abs(slopes) / radius - shifted).max()), 0.0)
    for _ in range(_PASSES):
        inverse = np.divide(1, shifted, out=np.zeros_like(shifted), where=shifted > 0)
        step = -slopes * inverse
        length = float(np.sqrt(step @ step))
        if not length > (1 + _CLOSE) * radius:
            break
        shifted = shifted + (length / radius - 1) / ((step / length) ** 2 @ inverse)
    if least < 0 and length < radius:  # the hard case: no slope along the way down
        j = int(curvatures.argmin())
        step[j] = np.copysign(np.sqrt(radius**2 - length**2 + step[j] ** 2), step[j])
    return step


def least_squares_step(matrix: Matrix, offset: Vector, region: Region, error: Matrix) -> Vector:
    """Minimise |offset + matrix s| in the region.

    Directions whose effect is no longer than their product with `error` are not taken.
    """
    n = matrix.shape[1]
    if len(matrix) * n * n > _TALL:
        reduced: Any = np.linalg.qr(np.column_stack([matrix, offset]), mode="r")
        matrix, offset = reduced[:n, :n], reduced[:n, n]

    def in_ball(free: Mask, rest: Vector, radius: float) -> Vector:
        left, values, axes = np.linalg.svd(matrix[:, free], full_matrices=False)
        seen, size = values > np.linalg.norm(axes @ error[:, free].T, axis=1), values[0]
        values = values[seen] / size
        slopes = ((offset + matrix @ rest) @ left)[seen] / size * values
        return damped(slopes, values * values, radius) @ axes[seen]

    usable = (matrix * matrix).sum(axis=0) > (error * error).sum(axis=0)
    step = _active_set(in_ball, lambda step: (offset + matrix @ step) @ matrix, usable, region)
    if (plane := region.plane) is None or plane.normal @ step <= plane.offset:
        return step
    weight = STIFF**0.5 * (np.linalg.norm(matrix) + np.linalg.norm(offset) / region.radius)
    matrix = np.vstack([matrix, weight * plane.normal * usable])
    return least_squares_step(
        matrix, np.append(offset, -weight * plane.offset), region._replace(plane=None), error
    )


def quadratic_step(gradient: Vector, hessian: Matrix, region: Region) -> Vector:
    """Minimise a quadratic in the region. If it is not convex, bounds make the minimum local."""

    def in_ball(free: Mask, rest: Vector, radius: float) -> Vector:
        curvatures, axes = np.linalg.eigh(hessian[free][:, free])
        return axes @ damped((gradient + hessian @ rest)[free] @ axes, curvatures, radius)

    usable = (gradient != 0) | hessian.any(axis=0)
    step = _active_set(in_ball, lambda step: gradient + hessian @ step, usable, region)
    if (plane := region.plane) is None or plane.normal @ step <= plane.offset:
        return step
    weight = STIFF * (np.linalg.norm(hessian) + np.linalg.norm(gradient) / region.radius)
    hessian = hessian + weight * np.outer(plane.normal, plane.normal)
    return quadratic_step(
        gradient - weight * plane.offset * plane.normal, hessian, region._replace(plane=None)
    )


def _active_set(
    in_ball: Callable[[Mask, Vector, float], Vector],
    slopes_at: Callable[[Vector], Vector],
    usable: Mask,
    region: Region,
) -> Vector:
    """Hold variables at their bounds and release them, until the others' best step is inside."""
    radius, low, high, _ = region
    step, released = np.zeros(len(low)), np.zeros(len(low), bool)
    held = np.where(slopes_at(step) > 0, low >= 0, high <= 0)
    while True:  # each pass holds a variable, or releases one for the first time
        free, target = usable & ~held, step.copy()
        if free.any():
            rest = step * ~free
            target[free] = in_ball(free, rest, max(radius**2 - float(rest @ rest), 0.0) ** 0.5)
        if (blocked := (target < low) | (target > high)).any():
            inside = np.clip(target, low, high)
            shares = np.where(blocked, np.nan_to_num((inside - step) / (target - step)), np.inf)
            first = shares <= shares.min()
            step = np.clip(
                np.where(first, inside, step + shares.min() * (target - step)), low, high
            )
            held |= first
            continue
        step = target
        if not held.any():
            return step
        slopes = slopes_at(step)
        if (norm := step[free] @ step[free]) > 0:  # add the damping's own slope
            slopes = slopes + max(-float(slopes[free] @ step[free] / norm), 0.0) * step
        inwards = held & usable & ~released & np.where(slopes > 0, step > low, step < high)
        if not inwards.any():
            return step
        held, released = held & ~inwards, released | inwards
