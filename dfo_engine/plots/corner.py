"""The plot of a posterior's samples."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from dfo_engine._types import Vector
from dfo_engine.plots.drawing import WIDE_RANGE, columns_of, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure
    from scipy.optimize import OptimizeResult

#: The side of a panel in inches, and the most parameters that stay readable.
_PANEL, _MOST = 1.6, 12
#: The samples drawn in a panel of two parameters, and the bins of a histogram.
_DOTS, _BINS = 2500, 35
#: The view leaves out this share of the samples on each side.
_OUTSIDE = 0.001
_ANSWER = "#d55e00"


def plot_corner(
    fit: OptimizeResult,
    figure: Figure | None = None,
    *,
    parameters: Sequence[str | int] | None = None,
) -> Figure:
    """Plot the posterior of each parameter, and of each pair.

    The darker part of a histogram is the 95% interval, and the fit's answer is marked in orange.
    The title says so if the posterior is not reliable.

    Parameters
    ----------
    fit : OptimizeResult
        From `least_squares` with ``uncertainty="posterior"``, or from its journal.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw in; by default, a new one.
    parameters : list of str or int, optional
        Names or indices of the parameters to draw; by default, the first 12 that are not fixed.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if (posterior := getattr(fit, "posterior", None)) is None:
        raise ValueError(
            'fit has no posterior; pass a fit that converged with uncertainty="posterior". For '
            "linear error bars, use plot_correlation."
        )
    free = np.flatnonzero(fit.bounds[:, 0] < fit.bounds[:, 1]).tolist()
    columns = free[:_MOST] if parameters is None else columns_of(fit.history, parameters)
    if not columns or not set(columns) <= set(free):
        raise ValueError(f"parameters is {parameters!r}; choose some that the bounds do not fix.")
    if figure is None:
        import matplotlib.pyplot as plt

        side = max(1 + _PANEL * len(columns), 4)
        figure = plt.figure(figsize=(side, side), layout="constrained")
    samples, answer = posterior.samples[:, columns].T, fit.x[columns]
    ends, names = posterior.interval()[columns], [plain(fit.history.names[j]) for j in columns]
    views = np.quantile(samples, [_OUTSIDE, 1 - _OUTSIDE], axis=1).T
    is_log = fit.log[columns] & (views[:, 1] > WIDE_RANGE * views[:, 0])
    grid, last = figure.add_gridspec(len(columns), len(columns)), len(columns) - 1

    def panel(row: int, column: int) -> Axes:
        ax = figure.add_subplot(grid[row, column])
        ax.set(xscale="log" if is_log[column] else "linear", xlim=views[column])
        ax.tick_params(labelsize="x-small")
        ax.tick_params("x", labelrotation=45)
        _label(ax.xaxis, names[column] if row == last else None)
        return ax

    for k, values in enumerate(samples):
        ax = panel(k, k)
        spaced = np.geomspace if is_log[k] else np.linspace
        _histogram(ax, values, spaced(views[k, 0], views[k, 1], _BINS + 1))
        for span in (views[k, 0], ends[k, 0]), (ends[k, 1], views[k, 1]):
            ax.axvspan(*np.clip(span, *views[k]), color="w", alpha=0.6, lw=0)
        ax.axvline(answer[k], color=_ANSWER, lw=1.2)
        ax.set_title(names[k], fontsize="medium")
    dots = samples[:, :: max(samples.shape[1] // _DOTS, 1)]
    for column, row in combinations(range(len(columns)), 2):
        ax = panel(row, column)
        ax.plot(dots[column], dots[row], ".", ms=2, mew=0, alpha=0.35, color="C0", rasterized=True)
        ax.plot(answer[column], answer[row], "+", color=_ANSWER, ms=8, mew=1.5)
        ax.set(yscale="log" if is_log[row] else "linear", ylim=views[row])
        _label(ax.yaxis, None if column else names[row])
    notes = [] if posterior.reliable else ["not reliable; the report says why"]
    if parameters is None and len(free) > _MOST:
        notes.append(f"the first {_MOST} of {len(free)} parameters")
    if notes:
        figure.suptitle("; ".join(notes), color=_ANSWER)
    return figure


def _histogram(ax: Axes, values: Vector, edges: Vector) -> None:
    ax.stairs(np.histogram(values, edges)[0], edges, fill=True, color="C0")
    ax.set_yticks([])
    ax.spines[["left", "top", "right"]].set_visible(False)


def _label(axis: Axis, name: str | None) -> None:
    """Name an axis at the edge of the figure, and take the numbers from one inside it."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

    axis.set_major_locator(LogLocator(numticks=4) if axis.get_scale() == "log" else MaxNLocator(4))
    axis.set_minor_locator(NullLocator())
    axis.get_offset_text().set(visible=name is not None, fontsize="x-small")
    if name is None:
        axis.set_tick_params(label1On=False)
    else:
        axis.set_label_text(name)
