"""What the first gradient says of the units that variables share."""

import numpy as np

from dfo_engine.methods.quasi_newton.state import State
from dfo_engine.methods.trust.state import LARGE

# An influence below this share of the greatest says nothing of a unit.
_FAINT = 1e-6
# The variance of log |x0| among variables of one unit.
_CHANCE = 2.0
# The same for the log of a variable's influence, |g| times its scale.
_CHANCE_INFLUENCE = 5.0
# A small influence may only mean a good start, so it raises a scale by at most this factor.
_MOST_GROWTH = 10.0


def pool_scales(state: State) -> None:
    """Pull the scales together as far as the gradient says that they share one unit.

    Between units, a slope falls as the magnitude grows; within one unit, the magnitudes of a
    start differ by chance. The regression of log |g| on log |x| tells which it is.
    """
    known = state.context.magnitudes > 0
    influence = np.abs(state.g * state.scaling.scale)[known]
    telling = influence > _FAINT * influence.max(initial=0.0)
    if telling.sum() < 2:
        return
    logs = np.log(state.scaling.scale[known])
    centre = logs.mean()
    sizes = logs[telling] - logs[telling].mean()
    slopes = np.log(np.abs(state.g[known][telling]))
    prior = 1 - _CHANCE / max(logs.var(ddof=1), _CHANCE)  # James and Stein's shrinkage
    share = (_CHANCE * prior - sizes @ slopes) / (_CHANCE + sizes @ sizes)
    # Chance explains no large gap, and one slope that is all but 0 can sway the regression.
    shifts = (1 - np.clip(share, 0, 1)) * (centre - logs)
    state.scaling.scale[known] *= np.exp(np.clip(shifts, -np.log(LARGE), np.log(LARGE)))


def scale_zeros(state: State) -> None:
    """Scale variables that start at zero towards the influence of the others.

    Only a gap in influence that is too large for chance counts as a difference in units.
    """
    influence = np.abs(state.g * state.scaling.scale)
    telling = influence > _FAINT * max(influence.max(), abs(state.fx))
    zeros = telling & (state.context.magnitudes == 0)
    if not zeros.any():
        return
    logs, others = np.log(influence), telling & ~zeros
    gaps = (np.median(logs[others]) if others.any() else logs[zeros].mean()) - logs[zeros]
    share = 1 - _CHANCE_INFLUENCE / max(np.mean(gaps**2), _CHANCE_INFLUENCE)
    state.scaling.scale[zeros] *= np.minimum(np.exp(share * gaps), _MOST_GROWTH)
