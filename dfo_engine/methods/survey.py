"""A look along each variable that assumes nothing about its scale."""

import math
from typing import NamedTuple

import numpy as np

from dfo_engine._types import Vector
from dfo_engine.methods.base import Steps, batch
from dfo_engine.methods.differences import MIN_INTERVAL, coordinate_stencil
from dfo_engine.methods.stencil import mirror
from dfo_engine.methods.state import State

# The second difference aimed for, and the range accepted, in multiples of the level of interest.
_AIM, _LEAST, _MOST = 100.0, 10.0, 1e5
# An interval changes by at most this factor a pass, and the passes span 24 orders of magnitude.
_JUMP, _PASSES = 100.0, 12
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
    flat: Vector
    #: The variables along which f falls towards a point that failed.
    blocked: Vector


def survey(state: State, negligible: float) -> Steps[Survey]:
    """Adapt each interval until its second difference is neither noise nor `negligible`."""
    x, fx, context, n = state.x, state.fx, state.context, len(state.x)
    noise = state.noise(fx)
    level = max(noise, negligible, _TINY)
    h = math.sqrt(_AIM * level) * state.curvature.coordinate_widths()
    if not state.curvature.informed:
        h = state.sizes / _JUMP
    shortest = MIN_INTERVAL * np.maximum(np.abs(x), MIN_INTERVAL * state.scale)
    widest = np.maximum(context.upper - x, x - context.lower)
    # A variable that shows no effect this far out has none, unless no variable shows any.
    far = np.maximum(state.sizes, 1.0)
    h = np.clip(h, shortest, np.maximum(np.minimum(far, widest), shortest))
    slope, bend, used = np.zeros(n), np.zeros(n), h.copy()
    flat, blocked = np.ones(n, dtype=bool), np.zeros(n, dtype=bool)
    grown, shrunk, seen = np.zeros((3, n), dtype=bool)
    todo = np.arange(n)
    for _ in range(_PASSES):
        ahead = coordinate_stencil(x, h, context.lower, context.upper)[todo]
        behind = mirror(x, ahead, context.lower, context.upper)
        values = yield batch(np.vstack([ahead, behind]), "difference")
        state.noise.read_digits(values)
        rows = np.arange(len(todo))
        a, b = ahead[rows, todo] - x[todo], behind[rows, todo] - x[todo]
        rise_a, rise_b = (values - fx).reshape(2, -1)
        second = 2 * (rise_a - rise_b * (a / b)) * (a / (a - b))  # in units of the interval a
        first = rise_a - second / 2
        whole = np.isfinite(second)
        first = np.where(whole, first, np.where(np.isnan(rise_a), rise_b * (a / b), rise_a))
        keep = whole | (np.isfinite(first) & ~seen[todo])
        for array, new in ((slope, first / a), (bend, np.nan_to_num(second)), (used, np.abs(a))):
            array[todo[keep]] = new[keep]
        changed = np.fmax(np.abs(rise_a), np.abs(rise_b)) > _LEAST * noise
        flat[todo] &= ~changed
        blocked[todo] = ~whole & ~seen[todo] & ~(np.fmin(rise_a, rise_b) <= _LEAST * level)
        seen[todo] |= whole

        too_short = (np.abs(second) <= _LEAST * level) & (np.abs(first) <= _MOST**2 * level)
        too_short |= ~whole & (np.abs(first) <= _LEAST * level)
        too_short &= (h[todo] < widest[todo]) & ~shrunk[todo]
        too_short &= (h[todo] < far[todo]) | changed | flat.all()
        too_long = (np.abs(second) > _MOST * level) | (~whole & ~too_short)
        too_long &= (h[todo] > shortest[todo]) & (whole | ~seen[todo]) & (whole | ~shrunk[todo])
        factor = np.sqrt(_AIM * level / np.maximum(np.abs(second), noise))
        factor = np.where(whole & (second != 0), factor, np.where(too_short, _JUMP, 0.5))
        aimed = h[todo] * np.clip(factor, _JUMP**-2, _JUMP)
        h[todo] = np.where(h[todo] < far[todo], np.minimum(aimed, far[todo]), aimed)
        h = np.maximum(h, shortest)
        shrunk[todo] |= too_long
        todo = todo[too_short | too_long]
        if not len(todo):
            break
    slope[flat] = 0.0
    widths = used / np.sqrt(np.maximum(np.abs(bend), max(noise, _TINY)))
    widths[flat] = np.minimum(widths[flat], np.min(widths / state.sizes) * state.sizes[flat])
    step = np.clip(-slope * widths * widths, context.lower - x, context.upper - x)
    step[blocked] = 0.0
    gain = float(-(slope @ step) - np.sum((step / widths) ** 2) / 2)
    return Survey(slope, widths, used, gain, flat, blocked)
