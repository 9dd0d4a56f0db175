"""The plot of a run from several starts."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dfo_engine.plots.drawing import MARGIN, WIDE_RANGE, axes, mark
from dfo_engine.results.listing import remark

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from scipy.optimize import OptimizeResult

_MARKERS = {
    "converged": {"marker": "o"},
    "not converged": {"marker": "o", "mfc": "white"},
    "infeasible": {"marker": "s", "mfc": "white"},
}
_FAILED = {"ls": "", "marker": "x", "mew": 1.5, "color": "#d55e00"}


def plot_waterfall(result: OptimizeResult, ax: Axes | None = None) -> Axes:
    """Plot where each search ended, best first; those that share a minimum form one step.

    A wide lowest step suggests that no better minimum has been missed. Searches that did not
    converge are hollow, and starts that failed are marked along the top edge.

    Parameters
    ----------
    result : OptimizeResult
        From a run with ``starts``, or from `load_journal` once that run has ended.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if getattr(result, "searches", None) is None:
        raise ValueError(
            "result has no searches to plot; pass the result of a run with starts, such as "
            "starts=16, or the journal of one that has ended."
        )
    steps = [(each, each.count) for each in result.minima if each.count]
    loose = [each for each in result.searches if each.minimum is None]
    steps += [(each, 1) for each in loose if np.isfinite(each.fun)]
    steps.sort(key=lambda step: (not step[0].feasible, step[0].fun))

    ax, done = axes(ax), 0
    for number, (end, count) in enumerate(steps):
        places, values = done + np.arange(1.0, count + 1), np.full(count, end.fun)
        kind = "infeasible" if not end.feasible else "not converged" if remark(end) else "converged"
        color = "C1" if number == 0 else "C0"
        ax.plot(places, values, color=color, lw=1.2)
        label = "best" if number == 0 and kind == "converged" else kind
        mark(ax, places, values, label, {"ls": "", "ms": 5, "color": color} | _MARKERS[kind])
        done += count
    failed = done + np.arange(1.0, len(result.searches) - done + 1)
    top = np.full(len(failed), 1 - MARGIN / 3)
    mark(ax, failed, top, "no value", _FAILED, transform=ax.get_xaxis_transform())

    heights = np.array([end.fun for end, _ in steps])
    if len(heights) and 0 < WIDE_RANGE * heights.min() < heights.max():
        ax.set_yscale("log")
    ax.margins(y=MARGIN)
    ax.set(xlim=(0.5, len(result.searches) + 0.5), xlabel="searches, best first")
    ax.set_ylabel("cost" if "cost" in result else "objective")
    ax.locator_params(axis="x", integer=True)
    ax.legend(loc="best", fontsize="small")
    return ax
