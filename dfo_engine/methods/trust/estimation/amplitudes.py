"""Variables whose start is wrong by orders of magnitude, as that of an amplitude left at 1."""

import numpy as np
from numpy.linalg import norm

from dfo_engine._types import Mask, Vector
from dfo_engine.methods.base import Steps
from dfo_engine.methods.trust.estimation.stencil import beside
from dfo_engine.methods.trust.points import Point
from dfo_engine.methods.trust.state import LARGE, ROUNDING, State

# An effect that rounding hides is looked for this many units away.
_FAR = (1e8, 1e16, 1e24)


def gain_ratios(state: State) -> Vector:
    """Return how many times more each variable alone could gain than any can within its unit."""
    context, frame, count = state.context, state.frame, state.count
    sizes = state.effects()[:, 0]
    gradient = state.here.outputs[:count] * state.weights**2 @ state.stencil.jacobian[:count]
    low, high = ((bound - frame.x) / frame.units for bound in (context.lower, context.upper))
    steps = np.abs(np.clip(np.nan_to_num(-gradient * frame.units / sizes**2), low, high))
    gains, share = (steps * sizes) ** 2, np.minimum(1 / steps, 1.0)
    # A gain that chance would explain is no reason to look far.
    is_real = gains > state.misfit() ** 2 * min(3 / count, 0.1)
    return np.nan_to_num(3 * gains * is_real / (gains * share * (2 - share)).max())


def vanishing(state: State) -> Mask:
    """Return the variables to which the residuals are all but proportional, if there are such."""
    x, residuals = state.here.x, state.here.outputs[: state.count] * state.weights
    if state.count <= len(x) or len(state.stencils) > 1:
        return np.zeros(len(x), bool)
    terms = state.stencil.jacobian[: state.count] * x * state.weights[:, None]
    sizes = norm(terms, axis=0)
    parts = np.linalg.lstsq(np.nan_to_num(terms / sizes), residuals, rcond=None)[0] / sizes
    chosen = np.abs(parts - 1) < 1 / LARGE
    return chosen & (LARGE * norm(residuals - terms @ chosen) < norm(residuals))


def probe_far(state: State, nodes: list[Point]) -> Steps[Mask]:
    """Look far along the variables whose effect rounding hides, and return those that show one.

    Only a straight effect counts, as of an amplitude that starts at 1 and belongs near 1e18. While
    one is 0 or about to grow, those that it multiplies are hidden for that reason alone.
    """
    here, units, levels = state.here, state.frame.units, state.levels()
    detected, waits = np.zeros(len(units), bool), (here.x == 0).any()
    if state.noisy or not nodes or not state.is_fit or (waits and state.stencil.jacobian.any()):
        return detected
    spans = np.array([node.x - here.x for node in nodes])
    axes, lengths = np.abs(spans / units).argmax(axis=1), np.abs(spans / units).max(axis=1)
    going = (state.effects()[axes] <= ROUNDING * levels)[:, state.relevant()].all(axis=1)
    going &= ~state.sought[axes]
    for factor in _FAR:
        rows = np.flatnonzero(going)
        points = beside(state, factor * spans[rows] / lengths[rows, None])
        for k, far in zip(rows, (yield from state.sample(points, "difference")), strict=True):
            j, rise, span = axes[k], far.outputs - here.outputs, far.x - here.x
            enough = state.misfit() / state.norms(rise)[0]
            going[k] = not far.failed and abs(span[j]) > factor * units[j] / 2
            if state.norms(rise)[0] > ROUNDING**2 * levels[0]:
                going[k], x = False, beside(state, min(enough, 1 / LARGE) * span[None])
                (near,) = yield from state.sample(x, "difference")
                expected = rise * (near.x - here.x)[j] / span[j]
                miss = state.norms(near.outputs - here.outputs - expected)[0]
                if LARGE * miss < state.norms(expected)[0]:
                    nodes[k], detected[j] = near, True
                    state.rescale(np.arange(len(span)) == j, 3 * enough * np.abs(span))
        if detected.any():
            break
        state.sought[axes[rows]] |= ~going[rows] | (factor == _FAR[-1])
    return detected
