"""The units of one number, which may change far more, or far less, than a start suggests.

It does so with the place of a narrow peak far from the origin, and with an amount that starts at 0.
"""

import numpy as np

from dfo_engine.methods.base import Steps
from dfo_engine.methods.trust.estimation.stencil import ODD, beside
from dfo_engine.methods.trust.points import Point
from dfo_engine.methods.trust.state import (
    COARSE,
    LARGE,
    OUTLIER,
    ROUNDING,
    WIDE,
    State,
    lower_tercile,
)


def review_scalar_units(state: State, nodes: dict[int, Point]) -> Steps[None]:
    """Measure the units that a new gradient puts in doubt. `nodes` are those that show a slope."""
    yield from _shrink_steep(state, nodes)
    if len(state.stencils) == 1:
        yield from _follow_faint(state)
    if state.context.limits is not None:  # BFGS learns as much from its first steps
        _grow_faint(state)


def _shrink_steep(state: State, nodes: dict[int, Point]) -> Steps[None]:
    """Measure the units over which f changes far more than it usually does.

    That is done at the start, and once more if no first step was short enough. A unit is as long as
    f stays straight. It never is at a minimum, so a unit also reaches to where the curvature has
    changed f by the usual.
    """
    here, units, effects = state.here, state.frame.units, state.effects()[:, :1]
    usual, at_start = max(abs(here.value), lower_tercile(effects)[0]), len(state.stencils) == 1
    # Later on f may vanish at its minimum, but at the start its size says more than huge effects.
    if at_start and 0 < OUTLIER * abs(here.value) < usual:
        usual = abs(here.value)
    is_due, state.rechecks_units = at_start or state.rechecks_units, False
    if state.noisy or not (is_due and usual):
        return
    lengths, is_steep = units.copy(), np.zeros(len(units), bool)
    going = [
        (node, max(usual / abs(node.value - here.value), 3.0))
        for j, node in nodes.items()
        if effects[j, 0] > usual * (LARGE if at_start else 1) and node.value != here.value
    ]
    while going:
        spans = np.array([(node.x - here.x) * times for node, times in going])
        found = yield from state.sample(beside(state, spans), "difference")
        probes, going = zip(going, found, strict=True), []
        for (near, _), far in probes:
            j = np.abs((near.x - here.x) / units).argmax()
            times, rise = (far.x - here.x)[j] / (near.x - here.x)[j], far.value - here.value
            curved = (rise - times * (near.value - here.value)) * times / (times - 1)
            multiple = max(abs(rise / curved - 1), np.sqrt(usual / abs(curved)))
            distance = abs(far.x - here.x)[j]
            lengths[j] = np.fmin(lengths[j], multiple * distance)
            is_steep[j] |= COARSE * abs(rise) * units[j] > usual * distance  # or it was noise
            if abs(curved) > usual / 2 and times > LARGE:  # f may have levelled off long before
                going.append((near, times * COARSE))
    state.rescale(is_steep & (lengths < COARSE * units), lengths)


def _follow_faint(state: State) -> Steps[None]:
    """Move the faint variables that start near 0 ever further, until f changes clearly."""
    here, context, size = state.here, state.context, abs(state.here.value)
    effects, units, level = state.effects(), state.frame.units, state.levels()[0]
    going = OUTLIER * context.magnitudes < np.minimum(context.upper - context.lower, 1.0)
    going &= (OUTLIER * effects < state.usual_sizes())[:, state.relevant()].all(axis=1)
    distances = np.where(context.magnitudes > 0, OUTLIER, COARSE) * units / ODD
    while going.any() and size:
        probes = yield from state.sample(beside(state, np.diag(distances)[going]), "difference")
        gone, rises = np.zeros((2, len(units)))
        gone[going] = [np.abs(probe.x - here.x).max() for probe in probes]
        rises[going] = [abs(probe.value - here.value) for probe in probes]
        lengths, is_clear = gone * np.sqrt(size / rises), rises > max(WIDE * size, LARGE * level)
        state.rescale(is_clear & (lengths > units), lengths)
        # Beyond a unit of 1, only an effect that has shown is followed.
        going &= ~is_clear & (2 * gone > distances) & (rises >= ROUNDING * level * (gone > 1))
        distances = OUTLIER * distances
        going &= distances < OUTLIER**6


def _grow_faint(state: State) -> None:
    """Lengthen, up to 1, the units over which every output changes far less than over others.

    Later on a slope may vanish at the minimum, so only a unit that was shortened grows back.
    """
    effects, units = state.effects(), state.frame.units
    shares = np.nan_to_num(effects / effects.max(axis=0)).max(axis=1)
    largest = np.maximum(state.scaling.first, 1.0 * (len(state.stencils) == 1))
    grown = np.minimum(units / (10 * shares), largest)
    state.rescale((shares < LARGE**-2) & (grown > units), grown)
