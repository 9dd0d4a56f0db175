"""The scale of each variable, guessed from the start and corrected by the first differences."""

import numpy as np

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import Steps, batch
from dfo_engine.methods.context import Context
from dfo_engine.methods.differences import coordinate_stencil
from dfo_engine.methods.quasi_newton.noise import NEWS
from dfo_engine.methods.quasi_newton.state import State

# A start this far below 1, in a variable this much less influential than others, is no scale.
_TINY = 1e-3
# The variance of log |x0| among variables of one unit.
_CHANCE = 2.0
# The same for the log of a variable's influence, |g| times its scale.
_CHANCE_INFLUENCE = 5.0
# A small influence may only mean a good start, so it raises a scale by at most this factor.
_MOST_GROWTH = 10.0
# Pooling different units costs more than separating equal ones, so evidence of them counts more.
_CAUTION = 1.3


def guess_scales(context: Context) -> Vector:
    """Return the magnitude of each start, or 1 for a zero, within the width of the bounds."""
    magnitudes = np.where(context.magnitudes > 0, context.magnitudes, 1.0)
    return np.minimum(magnitudes, context.upper - context.lower)


def rescue_tiny_starts(
    state: State, points: Matrix, values: Vector, interval: float
) -> Steps[None]:
    """Give a larger scale to variables that start near zero, and mend their differences."""
    x, fx, context = state.x, state.fx, state.context
    ceiling = np.minimum(1.0, context.upper - context.lower)
    tiny = state.scale < _TINY * ceiling
    if not tiny.any():
        return
    floor = NEWS * state.noise(fx)
    influence = np.abs(values - fx) / interval
    usual = max(np.nan_to_num(influence).max(), abs(fx) * tiny.all())
    weak = tiny & (influence <= max(_TINY * usual, floor / interval))
    unseen = weak & (influence <= floor / interval)
    state.scale[weak] = np.fmin(state.scale * usual / influence, ceiling)[weak]
    if unseen.any():
        state.scale[unseen] = ceiling[unseen]
        h = interval * state.sizes
        points[unseen] = coordinate_stencil(x, h, context.lower, context.upper)[unseen]
        values[unseen] = yield batch(points[unseen], "difference")
        shrink = np.fmin(usual * interval / np.abs(values - fx), 1.0) if usual else np.ones(len(x))
        state.scale[unseen] *= shrink[unseen]


def pool_scales(state: State) -> None:
    """Pull the scales together as far as the gradient says that they share one unit.

    Between units, a slope falls as the magnitude grows; within one unit, the magnitudes of a
    start differ by chance. The regression of log |g| on log |x| tells which it is.
    """
    known = state.context.magnitudes > 0
    influence = np.abs(state.g * state.scale)[known]
    telling = influence > _TINY**2 * influence.max(initial=0.0)
    if telling.sum() < 2:
        return
    logs = np.log(state.scale[known])
    centre = logs.mean()
    sizes = logs[telling] - logs[telling].mean()
    slopes = np.log(np.abs(state.g[known][telling]))
    prior = 1 - _CHANCE / max(logs.var(ddof=1), _CHANCE)  # James and Stein's shrinkage
    share = (_CHANCE * prior - _CAUTION * (sizes @ slopes)) / (_CHANCE + sizes @ sizes)
    state.scale[known] = np.exp(centre + np.clip(share, 0, 1) * (logs - centre))


def scale_zeros(state: State) -> None:
    """Scale variables that start at zero towards the influence of the others.

    Only a gap in influence that is too large for chance counts as a difference in units.
    """
    influence = np.abs(state.g * state.scale)
    telling = influence > _TINY**2 * max(influence.max(), abs(state.fx))
    zeros = telling & (state.context.magnitudes == 0)
    if not zeros.any():
        return
    logs, others = np.log(influence), telling & ~zeros
    gaps = (np.median(logs[others]) if others.any() else logs[zeros].mean()) - logs[zeros]
    share = 1 - _CHANCE_INFLUENCE / max(np.mean(gaps**2), _CHANCE_INFLUENCE)
    state.scale[zeros] *= np.minimum(np.exp(share * gaps), _MOST_GROWTH)
