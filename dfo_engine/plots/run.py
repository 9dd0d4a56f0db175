"""Plots of the course of a run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dfo_engine._types import Vector
from dfo_engine.plots.drawing import (
    MARGIN,
    WIDE_RANGE,
    axes,
    columns_of,
    mark,
    mark_off_scale,
    plain,
    set_view,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from scipy.optimize import OptimizeResult

_Cost: TypeAlias = Literal["evaluations", "rounds", "time"]

#: Ten colours in two dash patterns; a longer legend would hide the plot and tell nothing apart.
_MAX_LEGEND_ENTRIES = 20
#: A bound is in view if it is within this many times the range that its parameter has covered.
_BOUND_REACH = 5.0
#: A logarithmic axis over a smaller factor than this has next to no ticks.
_NARROW_RANGE = 3.0

_EVALUATED: dict[str, Any] = {"ls": "", "marker": ".", "ms": 6, "alpha": 0.4, "mew": 0}
_SURROGATE: dict[str, Any] = {
    "ls": "",
    "marker": "D",
    "ms": 5,
    "mew": 0.7,
    "mfc": "none",
    "color": "#009e73",
}
_INFEASIBLE: dict[str, Any] = {"ls": "", "marker": "+", "ms": 5, "mew": 0.8, "color": "0.5"}
_FAILED: dict[str, Any] = {"ls": "", "marker": "x", "ms": 6, "mew": 1.5, "color": "#d55e00"}


def plot_convergence(
    result: OptimizeResult,
    ax: Axes | None = None,
    *,
    by: _Cost = "evaluations",
    f_min: float | None = None,
    label: str | None = None,
) -> Axes:
    """Plot the best value so far, with surrogate steps and failed evaluations marked.

    The value axis is logarithmic where that helps. It ends a little above the first value, so
    trial points far above it are marked along the top edge, as failures are. Under constraints
    only feasible points count as best.

    Parameters
    ----------
    result : OptimizeResult
        From `minimize`, `Optimizer.result` or `load_journal`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure. Several runs can share one.
    by : {"evaluations", "rounds", "time"}
        What the horizontal axis counts.
    f_min : float, optional
        A known minimum to subtract, which brings out the last digits of convergence.
    label : str, optional
        The run's name in the legend.

    Returns
    -------
    matplotlib.axes.Axes
    """
    history = _history(result)
    cost, order, cost_label = _cost(history, by)
    values = history.fun[order] - (f_min or 0.0)
    ok, feasible = np.isfinite(values), history.feasible[order]
    best = np.fmin.accumulate(np.where(feasible, values, np.nan))

    ax = axes(ax)
    (line,) = ax.step(cost, best, where="post", label=label or "best so far", zorder=3, gid="best")
    mark(
        ax,
        cost[feasible],
        values[feasible],
        None if label else "evaluated",
        _EVALUATED,
        color=line.get_color(),
        gid="evaluated",
    )
    outside = ok & ~feasible
    mark(ax, cost[outside], values[outside], "infeasible", _INFEASIBLE, gid="evaluated")
    steps = ok & (history.purpose[order] == "surrogate")
    mark(ax, cost[steps], values[steps], "surrogate step", _SURROGATE)
    top = np.full(np.count_nonzero(~ok), 1 - MARGIN / 3)
    mark(ax, cost[~ok], top, "failed", _FAILED, transform=ax.get_xaxis_transform())

    curves = [np.asarray(each.get_ydata()) for each in ax.lines if each.get_gid() == "best"]
    _fit_value_axis(ax, np.concatenate([*curves, values[_leads(history, order)]]))
    mark_off_scale(ax)
    _label_cost_axis(ax, cost_label)
    name = "cost" if "cost" in result else "objective"
    ax.set_ylabel(name if f_min is None else f"{name} above its minimum")
    ax.legend(loc="best", fontsize="small")
    return ax


def plot_parameters(
    result: OptimizeResult,
    ax: Axes | None = None,
    *,
    by: _Cost = "evaluations",
    parameters: Sequence[str | int] | None = None,
) -> Axes:
    """Plot each parameter of the best point so far.

    Parameters of very different sizes are divided by powers of ten, which the legend gives. A
    single parameter is drawn with its bounds and all its evaluated values.

    Parameters
    ----------
    result : OptimizeResult
        From `minimize`, `Optimizer.result` or `load_journal`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.
    by : {"evaluations", "rounds", "time"}
        What the horizontal axis counts.
    parameters : list of str or int, optional
        Names or indices of the parameters to draw; by default, all.

    Returns
    -------
    matplotlib.axes.Axes
    """
    history = _history(result)
    columns = columns_of(history, range(len(history.names)) if parameters is None else parameters)
    cost, order, cost_label = _cost(history, by)
    leaders = np.maximum.accumulate(np.where(_leads(history, order), np.arange(len(order)), 0))
    traces = history.x[order[leaders]][:, columns].T
    units = _units(np.abs(traces).max(axis=1, initial=0.0))

    ax = axes(ax)
    for index, (column, trace, unit) in enumerate(zip(columns, traces, units, strict=True)):
        name = plain(history.names[column]) + ("" if unit == 1 else f" / {unit:g}")
        ax.step(cost, trace / unit, where="post", label=name, ls="--" if index // 10 % 2 else "-")
    _label_cost_axis(ax, cost_label)
    ax.set_ylabel("value at the best point so far")
    if len(columns) == 1:
        _draw_alone(ax, result, columns[0], cost, history.x[order, columns[0]])
        ax.set_ylabel(plain(history.names[columns[0]]))
    if len(columns) <= _MAX_LEGEND_ENTRIES:
        ax.legend(loc="best", fontsize="small", ncols=1 + (len(columns) - 1) // 5)
    return ax


def plot_path(
    result: OptimizeResult, ax: Axes | None = None, *, parameters: Sequence[str | int] = (0, 1)
) -> Axes:
    """Plot the path of the best point, among all evaluated points, in two dimensions.

    The view fits the path, so trial points far from it are left out. On Axes that already hold
    something, such as contours of the objective, the view covers that too.

    Parameters
    ----------
    result : OptimizeResult
        From `minimize`, `Optimizer.result` or `load_journal`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.
    parameters : pair of str or int, default (0, 1)
        Names or indices of the parameters on the two axes.

    Returns
    -------
    matplotlib.axes.Axes
    """
    history = _history(result)
    if len(history.names) < 2:
        raise ValueError("The run has one parameter, and a path needs two. Use plot_parameters.")
    columns = columns_of(history, parameters)
    if len(columns) != 2:
        raise ValueError(f"parameters is {parameters!r}; it must be a pair, one for each axis.")
    points = history.x[:, columns]
    ok = np.isfinite(history.fun)
    path = points[_leads(history, np.arange(len(history)))]
    steps = points[ok & (history.purpose == "surrogate")]

    ax = axes(ax)
    (line,) = ax.plot(*path.T, marker=".", lw=1.2, label="path of the best point", zorder=3)
    mark(ax, path[:1, 0], path[:1, 1], "start", {"ls": "", "marker": "o"}, color="k", zorder=5)
    mark(
        ax,
        path[-1:, 0],
        path[-1:, 1],
        "best",
        {"ls": "", "marker": "*"},
        color="k",
        ms=12,
        zorder=5,
    )
    if len(path) > 1:
        ax.margins(2 * MARGIN)
        ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    inside, outside = points[history.feasible], points[ok & ~history.feasible]
    mark(ax, inside[:, 0], inside[:, 1], "evaluated", _EVALUATED, color=line.get_color())
    mark(ax, outside[:, 0], outside[:, 1], "infeasible", _INFEASIBLE)
    mark(ax, steps[:, 0], steps[:, 1], "surrogate step", _SURROGATE)
    mark(ax, points[~ok, 0], points[~ok, 1], "failed", _FAILED, zorder=4)
    ax.set_xlabel(plain(history.names[columns[0]]))
    ax.set_ylabel(plain(history.names[columns[1]]))
    ax.legend(loc="best", fontsize="small")
    return ax


def _history(result: OptimizeResult) -> Any:
    if not hasattr(result, "history"):
        raise TypeError(
            f"result is a {type(result).__name__} without a history; pass what "
            "dfo_engine.minimize or dfo_engine.load_journal returns."
        )
    return result.history


def _cost(history: Any, by: str) -> tuple[Vector, NDArray[np.intp], str]:
    """Return the rising cost of the evaluations, the rows in that order, and an axis label."""
    if by == "evaluations":
        cost, label = np.arange(1.0, len(history) + 1), by
    elif by == "rounds":
        cost, label = history.round, by
    elif by == "time":
        longest = np.nanmax(history.time, initial=0.0)
        units = [(3600, "h"), (60, "min")]
        seconds, unit = next((each for each in units if longest > 3 * each[0]), (1, "s"))
        cost, label = history.time / seconds, f"time ({unit})"
    else:
        raise ValueError(f"by is {by!r}; it must be 'evaluations', 'rounds' or 'time'.")
    order = np.argsort(cost, kind="stable")  # a batch does not finish in the order of its rows
    return cost[order], order, label


def _label_cost_axis(ax: Axes, label: str) -> None:
    ax.set_xlabel(label)
    if not label.startswith("time") and ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)


def _leads(history: Any, order: NDArray[np.intp]) -> NDArray[np.bool_]:
    """Tell which points were the best feasible one so far, or before any the least violating."""
    feasible = history.feasible[order]
    nearer = _improves(history.maxcv[order]) & ~np.logical_or.accumulate(feasible)
    return nearer | _improves(np.where(feasible, history.fun[order], np.nan))


def _improves(values: Vector) -> NDArray[np.bool_]:
    """Tell which values are finite and below all before them."""
    finite = np.where(np.isfinite(values), values, np.inf)
    return finite < np.minimum.accumulate(np.r_[np.inf, finite])[:-1]


def _units(sizes: Vector) -> Vector:
    """Return a power of ten for each size, or ones if they can share an axis as they are."""
    nonzero = sizes[sizes > 0]
    if nonzero.size == 0 or nonzero.max() <= WIDE_RANGE * nonzero.min():
        return np.ones_like(sizes)
    return 10.0 ** np.floor(np.log10(np.where(sizes > 0, sizes, 1.0)))


def _fit_value_axis(ax: Axes, values: Vector) -> None:
    """Choose a scale and limits that show how the best `values` fall, whatever their sign."""
    values = values[np.isfinite(values)]
    if values.size == 0 or values.min() == values.max():
        return
    low, high = values.min(), values.max()
    smallest = abs(low) or values[values > 0].min()
    if high <= WIDE_RANGE * smallest:
        ax.set_yscale("linear")
    elif low > 0:
        ax.set_yscale("log")
    else:  # logarithmic, but for a linear stretch across zero that is wide enough to see
        decades = np.log10(high) - np.log10(smallest)
        threshold = 10.0 ** np.ceil(np.log10(smallest))
        ax.set_yscale("symlog", linthresh=threshold, linscale=max(1.0, decades / 10))
    set_view(ax, low, high, below=MARGIN / 2)


def _draw_alone(ax: Axes, result: Any, column: int, cost: Vector, tried: Vector) -> None:
    """Add to the trace of one parameter its evaluated values, its bounds and a scale of its own."""
    line = ax.lines[-1]
    trace = np.asarray(line.get_ydata())
    mark(ax, cost, tried, "evaluated", _EVALUATED, color=line.get_color(), gid="evaluated")
    if not trace.size:
        return
    is_log = "log" in result and result.log[column]
    ax.set_yscale("log" if is_log else "linear")
    scaled = np.log if is_log else np.asarray
    low, high = trace.min(), trace.max()
    if low == high:  # it never moved
        room = abs(low) * MARGIN or 1.0
        low, high = low - room, high + room
    reach, notes = _BOUND_REACH * (scaled(high) - scaled(low)), []
    for side, bound in zip(("lower", "upper"), _bounds(result, column), strict=True):
        if not np.isfinite(bound) or (is_log and bound <= 0):
            continue
        if abs(scaled(bound) - scaled(trace[-1])) <= reach:
            low, high = min(low, bound), max(high, bound)
            is_new = "bound" not in ax.get_legend_handles_labels()[1]
            ax.axhline(bound, label="bound" if is_new else None, color="k", ls=":", lw=1.2)
        else:
            notes.append(f"{side} bound {bound:g}")
    if is_log and high < _NARROW_RANGE * low:
        ax.set_yscale("linear")
    set_view(ax, low, high)
    mark_off_scale(ax)
    if notes:
        ax.set_title(f"{' and '.join(notes)} out of view", fontsize="small", loc="right")


def _bounds(result: Any, column: int) -> Sequence[float]:
    return result.bounds[column] if "bounds" in result else (-np.inf, np.inf)
