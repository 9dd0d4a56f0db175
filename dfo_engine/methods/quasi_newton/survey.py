"""A look along each variable that assumes nothing about its scale."""

import math
from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np

from dfo_engine._types import Mask, Vector
from dfo_engine.methods.base import Steps, batch
from dfo_engine.methods.differences import MIN_INTERVAL
from dfo_engine.methods.quasi_newton.state import Move, State

# The second difference aimed for, and the range accepted, in multiples of the level of interest.
_AIM, _LEAST, _MOST = 100.0, 10.0, 1e5
# An interval grows by at most this factor a pass, and the passes span 24 orders of magnitude.
_JUMP, _PASSES = 100.0, 12
# After a failure the interval is cut by this share, to tell chance from a failing region.
_RETRY = 0.7
# Stands in for a level of 0, as at f = 0.
_TINY = 1e-300


class Survey(NamedTuple):
    """The slope and curvature along each variable."""

    g: Vector
    #: One over the square root of the curvature, or a lower bound of that.
    widths: Vector
    #: The interval that was used.
    h: Vector
    #: The decrease to expect from moving the variables one at a time.
    gain: float
    #: The variables along which f did not change.
    flat: Mask
    #: The variables along which f falls towards points that fail, or that fail on both sides.
    blocked: Mask
    #: The best point that was evaluated.
    best: Move


class _Finding(NamedTuple):
    """The parabola along one variable, in units of its interval `h`."""

    h: float
    first: float = 0.0
    second: float = 0.0
    flat: bool = True
    blocked: bool = False


def survey(state: State, negligible: float) -> Steps[Survey]:
    """Adapt each interval until its second difference is neither noise nor `negligible`.

    The variables advance together, so that each pass is one batch.
    """
    x, context = state.x, state.context
    noise = max(state.noise(state.fx), _TINY)
    level = max(noise, negligible)
    starts = state.sizes / _JUMP
    if state.curvature.informed:
        starts = np.fmin(math.sqrt(_AIM * level) * state.curvature.coordinate_widths(), state.sizes)
    best = Move(0.0, x, state.fx)
    findings: dict[int, _Finding] = {}
    # A variable that shows no effect this far out has none, unless no variable shows any.
    for reach in (np.maximum(state.sizes, 1.0), np.full(len(x), np.inf)):
        probes = {j: _probe(state, j, starts[j], reach[j], noise, level) for j in range(len(x))}
        answers: dict[int, Any] = dict.fromkeys(probes)
        while True:
            offsets = {}
            for j, answer in answers.items():
                try:
                    offsets[j] = probes[j].send(answer)
                except StopIteration as stop:
                    findings[j] = stop.value
            if not offsets:
                break
            which = np.repeat(list(offsets), 2)
            points, rows = np.tile(x, (len(which), 1)), np.arange(len(which))
            points[rows, which] += np.ravel(list(offsets.values()))
            points = np.clip(points, context.lower, context.upper)
            values = yield batch(points, "difference")
            state.noise.read_digits(values)
            if (values < best.fx).any():
                row = int(np.nanargmin(values))
                best = Move(0.0, points[row], float(values[row]))
            taken = np.column_stack([points[rows, which] - x[which], values - state.fx])
            answers = dict(zip(offsets, taken.reshape(-1, 4), strict=True))
        h, first, second, flat, blocked = map(
            np.array, zip(*(findings[j] for j in probes), strict=True)
        )
        if not flat.all() or blocked.any() or state.decrease:
            break
        starts = h * _JUMP

    g = np.where(flat, 0.0, first / h)
    widths = h / np.sqrt(np.maximum(np.abs(second), noise))
    widths[flat] = np.min(widths / state.sizes) * state.sizes[flat]
    step = np.clip(-g * widths * widths, context.lower - x, context.upper - x)
    step[blocked | (np.abs(step) < MIN_INTERVAL * np.abs(x))] = 0.0
    gain = float(-(g @ step) - np.sum((step / widths) ** 2) / 2)
    return Survey(g, widths, h, gain, flat, blocked, best)


def _probe(
    state: State, j: int, h: float, reach: float, noise: float, level: float
) -> Generator[tuple[float, float], Vector, _Finding]:
    """Yield pairs of offsets along variable `j`; each is answered by (offset, rise) twice."""
    x = state.x[j]
    room = {1: state.context.upper[j] - x, -1: x - state.context.lower[j]}
    failures = {1: 0, -1: 0}
    shortest = MIN_INTERVAL * max(abs(x), MIN_INTERVAL * state.scale[j])
    found, grown, shrunk = None, False, False
    for _ in range(_PASSES):
        free = {side: room[side] if failures[side] < 2 else 0.0 for side in room}
        side = max(free, key=free.__getitem__)
        if not free[side]:
            break
        h = min(max(h, shortest), free[side])
        a, rise_a, b, rise_b = yield side * h, -side * h if free[-side] >= h else side * h / 2
        if math.isnan(rise_a + rise_b):
            if found is not None and grown and not found.flat:
                break  # the shorter interval will have to do
            failed = {
                1 if at > 0 else -1 for at, rise in ((a, rise_a), (b, rise_b)) if np.isnan(rise)
            }
            if len(failed) == 2 and h > shortest and found is None:
                h, shrunk = h / _JUMP, True
                continue
            for way in failed:
                failures[way] += 1
            h *= _RETRY
            continue
        second = 2 * (rise_a - rise_b * (a / b)) * (a / (a - b)) if 0 != b != a else 0.0
        first = (rise_a - second / 2) * side
        changed = max(abs(rise_a), abs(rise_b)) > _LEAST * noise
        gainful = abs(first) > math.sqrt(2 * level) * math.sqrt(max(abs(second), level))
        walled = gainful and failures[-np.sign(first)] >= 2
        found = _Finding(abs(a), first, second, not changed, walled)
        factor = math.sqrt(_AIM * level / abs(second)) if abs(second) > noise else _JUMP
        if abs(second) > _MOST * level and h > shortest and (gainful or grown or state.fx):
            h, shrunk = h * max(factor, _JUMP**-2), True
            continue
        resolved = abs(second) > _LEAST * level or abs(first) > _MOST**2 * level
        exhausted = shrunk if changed else h >= reach or (shrunk and grown)
        if resolved or exhausted or h == free[side]:
            break
        h, grown = min(h * min(factor, _JUMP), reach if h < reach else math.inf), True
    return found or _Finding(h, blocked=True)
