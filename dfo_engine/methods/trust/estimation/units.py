"""Measuring a unit where the evidence is against its guess."""

import numpy as np
from numpy.linalg import norm

from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.methods.base import Steps
from dfo_engine.methods.trust.estimation.amplitudes import gain_ratios, vanishing
from dfo_engine.methods.trust.estimation.scalar_units import review_scalar_units
from dfo_engine.methods.trust.estimation.stencil import beside
from dfo_engine.methods.trust.points import Point
from dfo_engine.methods.trust.state import COARSE, LARGE, OUTLIER, SEEN, State

# Under noise, a variable that shows no clear effect is moved by these multiples of its unit.
_LADDER = 0.25 * 4.0 ** np.arange(7)


def review_units(state: State, nodes: list[Point], detected: Mask) -> Steps[bool]:
    """Measure the units that a new Jacobian puts in doubt, and say whether any changed.

    While straight variables go a long way the others are held, or steps would spend their spare
    radius on them, as on a peak's place while its height is 1.
    """
    x, before = state.here.x, state.frame.units
    spans = np.array([node.x - x for node in nodes]).reshape(-1, len(x))
    shown = (spans @ state.stencil.jacobian.T).any(axis=1) & ~np.isnan([t.value for t in nodes])
    by_axis, intervals = {}, np.zeros(len(x))
    for k in np.flatnonzero(shown):
        j = int(np.abs(spans[k] / before).argmax())
        by_axis[j], intervals[j] = nodes[k], abs(spans[k, j])
    # No unit is shorter than the interval that it took to show an effect.
    state.rescale(2 * intervals > 1.1 * before, 2 * intervals)
    if not state.is_fit:
        yield from review_scalar_units(state, by_axis)
        return bool((state.frame.units != before).any())
    units, usual = state.frame.units, state.usual_sizes()[0]

    def evidence() -> Matrix:
        return np.array([state.effects()[:, 0] / usual, gain_ratios(state)])

    doubted = (evidence() > LARGE * np.maximum(state.discrepancies, 1)) | state.rechecks_units
    if len(state.stencils) == 1:  # a faint effect may be a lazy start, more so beside another
        faint = state.misfit() / (LARGE if state.straight.any() else OUTLIER)
        doubted[1] |= state.effects()[:, 0] < faint
    long, short = doubted = doubted & (intervals > 0) & (state.effects()[:, 0] > 0)
    state.rechecks_units = False
    # A unit need not reach much further than it takes to change the residuals by their size.
    enough = units * usual / state.effects()[:, 0]
    distances = np.maximum(np.minimum(enough, units / 2), LARGE * intervals)
    lengths = yield from _straight_lengths(state, by_axis, distances, enough, long | short)
    shrunk = np.minimum(lengths, np.maximum(np.abs(x), 3 * enough))
    state.rescale(long & (shrunk < units / 3), shrunk)
    grown = np.minimum(lengths, 3 * enough)
    state.rescale(short := short & (grown > 3 * units), grown)
    state.discrepancies = np.where(doubted, evidence(), state.discrepancies)
    state.rescale(falling := vanishing(state), 3 * len(x) * np.abs(x))
    if (leaping := detected | falling | (short & (lengths > enough))).any():
        state.straight |= leaping
        state.held = ~state.straight
    return bool((state.frame.units != before).any())


def outgrow_noise(state: State) -> Steps[bool]:
    """Lengthen the units over which noise hides a variable's effect, and say whether any were."""
    here, units, clear = state.here, state.frame.units, LARGE * state.levels()
    noisy = state.relevant() & (state.norms(state.noise) > 0)
    effects = state.effects()
    if noisy[0] and not state.is_fit:  # a slight effect on a limit says nothing of the slope of f
        clear[1:] = np.maximum(clear, state.sizes() / LARGE)[1:]
        effects[:, 0] -= SEEN * norm(state.stencil.error, axis=0) * units
    going, lengths = (effects < 3 * clear)[:, noisy].all(axis=1), np.zeros(len(units))
    for multiple in _LADDER:
        points = beside(state, np.diag(multiple * units))
        distances = np.abs(points.diagonal() - here.x)
        going &= 3 * distances > multiple * units
        probes = yield from state.sample(points[going], "difference")
        for j, probe in zip(np.flatnonzero(going), probes, strict=True):
            change = (state.norms(probe.outputs - here.outputs) / clear)[noisy].max()
            going[j] = change < 1
            if change >= 1 or distances[j] < 0.9 * multiple * units[j]:
                lengths[j] = 3 * distances[j] / np.clip(change, 1, 4)
            if change < LARGE:
                state.points.append(probe)
    state.rescale(lengths > 2 * units, lengths)
    state.least_unit = np.where(lengths > 2 * units, lengths, state.least_unit)
    return bool((state.frame.units > 2 * units).any())


def straight_length(state: State, near: Point, far: Point) -> tuple[float, float]:
    """Return how far the outputs stay straight along a line, and their nonlinearity up to `far`.

    The first is in multiples of the way to `far`, and the second a share of the change there.
    """
    here, units = state.here, state.frame.units
    short, long = (near.x - here.x) / units, (far.x - here.x) / units
    change = far.outputs - here.outputs
    linear = (near.outputs - here.outputs) * (long @ long) / (short @ long)
    miss, rise, straight = state.norms(np.array([change - linear, change, linear]))
    shares = rise / np.maximum(state.norms(here.outputs), straight)
    group = np.nan_to_num(shares * state.relevant()).argmax()
    nonlinearity = miss[group] / max(rise[group], straight[group])
    # An effect that saturates has done so well before `far`.
    return min(rise[group] / straight[group], 1.0) / nonlinearity, nonlinearity


def _straight_lengths(
    state: State, nodes: dict[int, Point], distances: Vector, enough: Vector, going: Mask
) -> Steps[Vector]:
    """Return how far the outputs stay straight along each of the `going` variables, or NaN.

    The nonlinearity over one distance shows how much further it is safe to look.
    """
    x, lengths = state.here.x, np.full(len(going), np.nan)
    while axes := np.flatnonzero(going).tolist():
        spans = np.array(
            [(nodes[j].x - x) * distances[j] / abs(nodes[j].x[j] - x[j]) for j in axes]
        )
        probes = yield from state.sample(beside(state, spans), "difference")
        for j, probe in zip(axes, probes, strict=True):
            multiple, nonlinearity = straight_length(state, nodes[j], probe)
            distance = abs(probe.x[j] - x[j])
            lengths[j] = lengths[j] if probe.failed else multiple * distance
            going[j] = (
                nonlinearity < COARSE and lengths[j] < enough[j] and distance > distances[j] / 2
            )
            distances[j] = lengths[j]
    return lengths
