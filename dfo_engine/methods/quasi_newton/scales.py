"""The scale of each variable, guessed from the start and corrected by the first differences."""

import numpy as np

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import EPS, Steps, batch
from dfo_engine.methods.context import Context
from dfo_engine.methods.differences import coordinate_stencil
from dfo_engine.methods.quasi_newton.noise import SIGNIFICANT
from dfo_engine.methods.quasi_newton.state import State
from dfo_engine.methods.steepness import shorter_units, usual_change
from dfo_engine.methods.trust.points import Point, place, sample
from dfo_engine.methods.trust.state import LARGE

# A start this far below 1, in a variable this much less influential than others, is no scale.
# An interval that is far off changes by this factor.
_LEAP = 1e-3
# A change of this share of f is clear of any doubt, and its square still is.
_CLEAR = 0.01
# The variance of log |x0| among variables of one unit.
_CHANCE = 2.0
# The same for the log of a variable's influence, |g| times its scale.
_CHANCE_INFLUENCE = 5.0
# A small influence may only mean a good start, so it raises a scale by at most this factor.
_MOST_GROWTH = 10.0


def guess_scales(context: Context) -> Vector:
    """Return the magnitude of each start, or 1 for a zero, within the width of the bounds."""
    magnitudes = np.where(context.magnitudes > 0, context.magnitudes, 1.0)
    return np.minimum(magnitudes, context.upper - context.lower)


def find_scales(state: State, points: Matrix, values: Vector) -> Steps[None]:
    """Mend the first differences that are implausibly loud, or faint at a start near 0.

    Each such interval moves by leaps until f changes by a moderate share, which gives the scale.
    """
    x, fx, context = state.x, state.fx, state.context
    width, floor = (
        context.upper - context.lower,
        SIGNIFICANT * (state.noise(fx) if context.noise else EPS * abs(fx)),
    )
    h, rises = np.abs(points.diagonal() - x), np.abs(values - fx)
    size = abs(fx) or float(np.nan_to_num(rises / h * state.scale).max())
    unknown = context.magnitudes < _LEAP * np.minimum(width, 1.0)
    faint = unknown & (rises <= _LEAP * size * h / state.scale + floor * (not context.noise))
    loud = (
        (rises > max(_CLEAR * size, SIGNIFICANT * floor))
        & (h < _LEAP * state.scale)
        & (context.resolution(x) == 0)
    )
    shown = floor if state.noise.is_real or state.noise.given else SIGNIFICANT * EPS * abs(fx)
    usual = np.minimum(np.where(context.magnitudes > 0, _LEAP**2, _CLEAR**0.5), width / 2)
    while (moving := faint | loud).any():
        wanted = np.where(
            loud, h * _LEAP, np.maximum(h / _LEAP, usual * ((rises <= floor) | (x == 0)))
        )
        probes = coordinate_stencil(x, np.minimum(wanted, width / 2), context.lower, context.upper)
        found = np.full(len(x), np.nan)
        found[moving] = yield batch(probes[moving], "difference")
        new_h, new_rises = np.abs(probes.diagonal() - x), np.abs(found - fx)
        shrunk = loud & (new_rises < rises * _CLEAR)  # or else it was noise
        mended = shrunk | (
            faint & (rises <= floor / _LEAP) & (floor < new_rises) & (new_rises < _CLEAR * size)
        )
        points[mended], values[mended] = probes[mended], found[mended]
        linear = new_h * size / new_rises  # the distance over which f would change by its size
        scale = np.where(
            shrunk, np.fmin(linear, np.minimum(state.scale, new_h / _CLEAR**2)), state.scale
        )
        clear = faint & (new_rises >= _CLEAR**2 * size) & (new_rises > 0)
        state.rescale(np.where(clear, np.clip(np.sqrt(linear * new_h), scale, width), scale))
        # Beyond a hundred units, only an effect that has shown is followed.
        faint &= (
            ~clear
            & (new_h > h)
            & ((new_rises > shown) | (new_rises >= 0) & (new_h < 1))
            & (new_h < _LEAP**-5)
        )
        loud = shrunk & (new_rises > _CLEAR * size)
        h, rises = np.where(moving, new_h, h), np.where(moving, new_rises, rises)


def shorten_steep(state: State, points: Matrix, values: Vector) -> Steps[None]:
    """Measure the scales over which f changes far more than over the others."""
    here, context = Point(state.x, state.fx, np.empty(0)), state.context
    effects = np.abs(state.g * state.scale)
    usual = usual_change(state.fx, effects, at_start=True)
    if context.noise or not usual:
        return

    def ahead(spans: Matrix) -> Steps[list[Point]]:
        return sample(place(here.x + spans, context), "difference", context)

    steep = np.flatnonzero(effects > LARGE * usual)
    nodes = [Point(points[j], values[j], here.outputs) for j in steep]
    shorter, lengths = yield from shorter_units(here, nodes, state.scale, usual, ahead)
    state.rescale(np.where(shorter, lengths, state.scale))


def pool_scales(state: State) -> None:
    """Pull the scales together as far as the gradient says that they share one unit.

    Between units, a slope falls as the magnitude grows; within one unit, the magnitudes of a
    start differ by chance. The regression of log |g| on log |x| tells which it is.
    """
    known = state.context.magnitudes > 0
    influence = np.abs(state.g * state.scale)[known]
    telling = influence > _LEAP**2 * influence.max(initial=0.0)
    if telling.sum() < 2:
        return
    logs = np.log(state.scale[known])
    centre = logs.mean()
    sizes = logs[telling] - logs[telling].mean()
    slopes = np.log(np.abs(state.g[known][telling]))
    prior = 1 - _CHANCE / max(logs.var(ddof=1), _CHANCE)  # James and Stein's shrinkage
    share = (_CHANCE * prior - sizes @ slopes) / (_CHANCE + sizes @ sizes)
    # Chance explains no large gap, and one slope that is all but 0 can sway the regression.
    shifts = (1 - np.clip(share, 0, 1)) * (centre - logs)
    state.scale[known] *= np.exp(np.clip(shifts, -np.log(LARGE), np.log(LARGE)))


def scale_zeros(state: State) -> None:
    """Scale variables that start at zero towards the influence of the others.

    Only a gap in influence that is too large for chance counts as a difference in units.
    """
    influence = np.abs(state.g * state.scale)
    telling = influence > _LEAP**2 * max(influence.max(), abs(state.fx))
    zeros = telling & (state.context.magnitudes == 0)
    if not zeros.any():
        return
    logs, others = np.log(influence), telling & ~zeros
    gaps = (np.median(logs[others]) if others.any() else logs[zeros].mean()) - logs[zeros]
    share = 1 - _CHANCE_INFLUENCE / max(np.mean(gaps**2), _CHANCE_INFLUENCE)
    state.scale[zeros] *= np.minimum(np.exp(share * gaps), _MOST_GROWTH)
