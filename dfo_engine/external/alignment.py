"""The values of an output at the places where the data were measured."""

import numpy as np
from numpy.typing import NDArray

from dfo_engine._types import Vector

#: A position this near an end of the output, relative to its size, is at that end. It allows for
#: single precision, and for a time that is a sum of steps.
_ROUNDING = 2e-7


def values_at(
    wanted: Vector, positions: Vector, values: Vector, lines: NDArray[np.int_], *, log: bool
) -> Vector:
    """Interpolate linearly, or with `log` geometrically; raise a ValueError, never extrapolate."""
    if not (finite := np.isfinite(positions)).all():
        raise ValueError(f"line {lines[np.argmin(finite)]}: its position is missing or not finite")
    if positions.shape == wanted.shape and np.allclose(positions, wanted, rtol=1e-12, atol=0):
        return values  # row for row, which also serves a loop that goes there and back
    steps = np.sign(np.diff(positions))
    if (steps > 0).any() and (steps < 0).any():
        return _looked_up(wanted, positions, values, lines, steps)
    if (steps < 0).any():
        positions, values = positions[::-1], values[::-1]
    wanted = _within(wanted, positions)
    after = np.searchsorted(positions, wanted, side="right")
    left, right = after - 1, np.minimum(after, len(positions) - 1)
    is_hit = positions[left] == wanted
    low, high = values[left], values[right]
    with np.errstate(all="ignore"):
        share = (wanted - positions[left]) / (positions[right] - positions[left])
        between = low + share * (high - low)
        if log:
            between = np.where(
                np.sign(low) * np.sign(high) > 0, low * (high / low) ** share, between
            )
    if is_hit.any() and positions[0] == positions[-1] and len(positions) > 1:
        raise ValueError(f"all of its {len(positions)} rows are at the position {positions[0]:g}")
    return np.where(is_hit, low, between)


def _within(wanted: Vector, positions: Vector) -> Vector:
    low, high = positions[0], positions[-1]
    first_step = positions[min(1, len(positions) - 1)] - low
    last_step = high - positions[max(-2, -len(positions))]
    outside = (wanted < low - _ROUNDING * max(abs(low), first_step)) | (
        wanted > high + _ROUNDING * max(abs(high), last_step)
    )
    # Far from zero, as in seconds since 1970, that allowance could be many steps.
    if len(positions) > 1:
        outside |= (wanted < low - first_step / 100) | (wanted > high + last_step / 100)
    if outside.any():
        raise ValueError(
            f"it goes from {low:.10g} to {high:.10g}, but there are data at "
            f"{wanted[outside][0]:.10g}, and nothing is extrapolated. Let the program cover the "
            "data, in the same units, or remove those rows"
        )
    return np.clip(wanted, low, high)


def _looked_up(
    wanted: Vector, positions: Vector, values: Vector, lines: NDArray[np.int_], steps: Vector
) -> Vector:
    """Serve an output in no order, such as a list of nodes, if it has each position once."""
    order = np.argsort(positions, kind="stable")
    first, last = (np.searchsorted(positions[order], wanted, side=s) for s in ("left", "right"))
    if (last - first == 1).all():
        return values[order[first]]
    turn = int(np.argmax(steps == -steps[steps != 0][0])) + 1
    raise ValueError(
        f"line {lines[turn]}: the positions turn back, from {positions[turn - 1]:g} to "
        f"{positions[turn]:g}, so they cannot be interpolated. If it holds several tables, choose "
        "one with after, a pattern for the line above it"
    )
