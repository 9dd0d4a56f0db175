"""Plots of a run. Each takes a result, or a loaded journal, and returns the Axes it drew on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dfo_engine._extras import require
from dfo_engine._types import Vector

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from scipy.optimize import OptimizeResult

__all__ = ["plot_convergence", "plot_parameters", "plot_path"]

_Cost: TypeAlias = Literal["evaluations", "rounds", "time"]

#: Values that span a larger factor than this are unreadable on one linear axis.
_WIDE_RANGE = 30.0
#: Ten colours in two dash patterns; a longer legend would hide the plot and tell nothing apart.
_MAX_LEGEND_ENTRIES = 20
#: Room around the data, as a share of the axis.
_MARGIN = 0.08

_EVALUATED: dict[str, Any] = {"ls": "", "marker": ".", "ms": 6, "alpha": 0.4, "mew": 0}
_SURROGATE: dict[str, Any] = {
    "ls": "",
    "marker": "D",
    "ms": 5,
    "mew": 0.7,
    "mfc": "none",
    "color": "#009e73",
}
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
    trial points far above it are out of view. Failures stand along the top edge.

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
    ok = np.isfinite(values)
    best = np.fmin.accumulate(np.where(ok, values, np.nan))

    ax = _axes(ax)
    (line,) = ax.step(cost, best, where="post", label=label or "best so far", zorder=3, gid="best")
    _mark(
        ax, cost[ok], values[ok], None if label else "evaluated", _EVALUATED, color=line.get_color()
    )
    steps = ok & (history.purpose[order] == "surrogate")
    _mark(ax, cost[steps], values[steps], "surrogate step", _SURROGATE)
    top = np.full(np.count_nonzero(~ok), 1 - _MARGIN / 3)
    _mark(ax, cost[~ok], top, "failed", _FAILED, transform=ax.get_xaxis_transform())

    curves = [np.asarray(each.get_ydata()) for each in ax.lines if each.get_gid() == "best"]
    _fit_value_axis(ax, np.concatenate(curves))
    _label_cost_axis(ax, cost_label)
    ax.set_ylabel("objective" if f_min is None else "objective above its minimum")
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

    Parameters of very different sizes are divided by powers of ten, which the legend gives.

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
    columns = _columns(history, range(len(history.names)) if parameters is None else parameters)
    cost, order, cost_label = _cost(history, by)
    leaders = np.maximum.accumulate(
        np.where(_improves(history.fun[order]), np.arange(len(order)), 0)
    )
    traces = history.x[order[leaders]][:, columns].T
    units = _units(np.abs(traces).max(axis=1, initial=0.0))

    ax = _axes(ax)
    for index, (column, trace, unit) in enumerate(zip(columns, traces, units, strict=True)):
        name = _plain(history.names[column]) + ("" if unit == 1 else f" / {unit:g}")
        ax.step(cost, trace / unit, where="post", label=name, ls="--" if index // 10 % 2 else "-")
    _label_cost_axis(ax, cost_label)
    ax.set_ylabel("value at the best point so far")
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
    columns = _columns(history, parameters)
    if len(columns) != 2:
        raise ValueError(f"parameters is {parameters!r}; it must be a pair, one for each axis.")
    points = history.x[:, columns]
    ok = np.isfinite(history.fun)
    path = points[_improves(history.fun)]
    steps = points[ok & (history.purpose == "surrogate")]

    ax = _axes(ax)
    (line,) = ax.plot(*path.T, marker=".", lw=1.2, label="path of the best point", zorder=3)
    _mark(ax, path[:1, 0], path[:1, 1], "start", {"ls": "", "marker": "o"}, color="k", zorder=5)
    _mark(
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
        ax.margins(2 * _MARGIN)
        ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    _mark(ax, points[ok, 0], points[ok, 1], "evaluated", _EVALUATED, color=line.get_color())
    _mark(ax, steps[:, 0], steps[:, 1], "surrogate step", _SURROGATE)
    _mark(ax, points[~ok, 0], points[~ok, 1], "failed", _FAILED, zorder=4)
    ax.set_xlabel(_plain(history.names[columns[0]]))
    ax.set_ylabel(_plain(history.names[columns[1]]))
    ax.legend(loc="best", fontsize="small")
    return ax


def _history(result: OptimizeResult) -> Any:
    if not hasattr(result, "history"):
        raise TypeError(
            f"result is a {type(result).__name__} without a history; pass what "
            "dfo_engine.minimize or dfo_engine.load_journal returns."
        )
    return result.history


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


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


def _improves(values: Vector) -> NDArray[np.bool_]:
    """Tell which values are finite and below all before them."""
    finite = np.where(np.isfinite(values), values, np.inf)
    return finite < np.minimum.accumulate(np.r_[np.inf, finite])[:-1]


def _columns(history: Any, parameters: Sequence[str | int]) -> list[int]:
    names = list(history.names)
    columns = []
    for parameter in [parameters] if isinstance(parameters, str) else parameters:
        if isinstance(parameter, str) and parameter in names:
            columns.append(names.index(parameter))
        elif isinstance(parameter, int | np.integer) and -len(names) <= parameter < len(names):
            columns.append(int(parameter))
        else:
            raise ValueError(
                f"parameters holds {parameter!r}; use one of {names} or an index below "
                f"{len(names)}."
            )
    return columns


def _units(sizes: Vector) -> Vector:
    """Return a power of ten for each size, or ones if they can share an axis as they are."""
    nonzero = sizes[sizes > 0]
    if nonzero.size == 0 or nonzero.max() <= _WIDE_RANGE * nonzero.min():
        return np.ones_like(sizes)
    return 10.0 ** np.floor(np.log10(np.where(sizes > 0, sizes, 1.0)))


def _mark(
    ax: Axes, x: Vector, y: Vector, label: str | None, style: dict[str, Any], **more: Any
) -> None:
    """Draw markers, if there are any, and enter them in the legend once."""
    if len(x):
        is_new = label not in ax.get_legend_handles_labels()[1]
        ax.plot(x, y, label=label if is_new else None, **(style | more))


def _fit_value_axis(ax: Axes, values: Vector) -> None:
    """Choose a scale and limits that show how the best `values` fall, whatever their sign."""
    values = values[np.isfinite(values)]
    if values.size == 0 or values.min() == values.max():
        return
    low, high = values.min(), values.max()
    smallest = abs(low) or values[values > 0].min()
    if high <= _WIDE_RANGE * smallest:
        ax.set_yscale("linear")
    elif low > 0:
        ax.set_yscale("log")
    else:  # logarithmic, but for a linear stretch across zero that is wide enough to see
        decades = np.log10(high) - np.log10(smallest)
        threshold = 10.0 ** np.ceil(np.log10(smallest))
        ax.set_yscale("symlog", linthresh=threshold, linscale=max(1.0, decades / 10))
    scale = ax.yaxis.get_transform()
    bottom, top = scale.transform(np.array([low, high]))
    room = _MARGIN * (top - bottom)
    ax.set_ylim(*scale.inverted().transform(np.array([bottom - room / 2, top + room])))


def _plain(name: str) -> str:
    """Keep Matplotlib from reading a name as mathematics, or as hidden from the legend."""
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")
