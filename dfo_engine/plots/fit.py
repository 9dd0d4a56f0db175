"""Plots of how well a fit meets its data, and how well the data determine it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dfo_engine._types import Vector
from dfo_engine.plots.drawing import WIDE_RANGE, axes, plain
from dfo_engine.results.listing import start_row
from dfo_engine.results.series import by_series, residuals_of
from dfo_engine.space.names import suggest

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from scipy.optimize import OptimizeResult

#: More points than this would hide one another at full size, and swell a vector file.
_MANY_POINTS = 500
#: Up to so many parameters a cell has room for its number, and an axis for the names.
_NUMBERED, _NAMED = 12, 40
#: A longer legend would hide the plot.
_MAX_LEGEND_ENTRIES = 10


def plot_fit(
    fit: OptimizeResult,
    ax: Axes | None = None,
    *,
    series: str | int = 0,
    level: float | None = 0.95,
) -> Axes:
    """Plot one series of measurements, with the program's output at the start and at the end.

    The band is that of `residual_interval`: it shows how well the curve is known, and leaves out
    the scatter of the measurements.

    Parameters
    ----------
    fit : OptimizeResult
        From `least_squares` on a `CommandObjective` with ``compare``, or from its journal.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.
    series : str or int, default 0
        The series, by name or by index.
    level : float or None, default 0.95
        The probability in the band; None for no band.

    Returns
    -------
    matplotlib.axes.Axes
    """
    index = _series_index(_checked(fit), series)
    measured, ax = fit.series[index], axes(ax)
    x, data, is_curve = measured.positions, measured.data, measured.along is not None
    # A loop that goes there and back keeps its order, and rows in no order get one.
    turns = np.count_nonzero(np.diff(np.sign(np.diff(x))))
    order = np.argsort(x, kind="stable") if turns > len(x) / 4 else np.arange(len(x))
    sigma = measured.sigma
    if sigma is not None and measured.log:
        sigma = np.abs(data * np.expm1(np.outer([-1, 1], sigma) * np.sign(data)))
    bars = sigma if len(data) <= _MANY_POINTS else None
    ax.errorbar(x, data, bars, label="data", color="k", mfc="w", elinewidth=0.8, **_dots(len(data)))

    def simulated(residuals: Vector) -> Vector:
        return measured.simulated(list(by_series(fit.series, residuals))[index][1])[order]

    def draw(residuals: Vector, **line: Any) -> None:
        if not is_curve or len(x) == 1:
            line.update(ls="", marker="_", ms=14, mew=2)
        ax.plot(x[order], simulated(residuals), **line)

    draw(residuals_of(fit), label="fit", color="C0", lw=1.8, zorder=3)
    if level is not None and hasattr(fit, "residual_interval"):  # which a released fit lacks
        low, high = map(simulated, fit.residual_interval(level).T)
        posterior = fit.get("posterior")
        doubt = "" if posterior is None or posterior.reliable else " (not reliable)"
        style: dict[str, Any] = {
            "color": "C0",
            "alpha": 0.25,
            "label": f"{100 * level:g}% band{doubt}",
        }
        if np.isfinite(high - low).any():
            if is_curve and len(x) > 1:
                ax.fill_between(x[order], low, high, lw=0, **style)
            else:
                ax.vlines(x[order], low, high, lw=10, **style)
    if measured.log:
        smallest = np.abs(data).min()
        ax.set_yscale(**({"value": "log"} if (data > 0).all() else _symlog(smallest)))
    if measured.is_dated:
        _label_dates(ax)
    elif (x > 0).all() and _is_geometric(x):
        ax.set_xscale("log")
    if len(data) > 1:
        ax.set_ylim(ax.get_ylim())  # a far start must not squeeze the data
    if (row := start_row(fit)) is not None:
        draw(fit.history.residuals[row], label="start", color="0.55", ls="--", lw=1)
    if not is_curve:
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set(xlabel=plain(measured.along or "row"), ylabel=plain(measured.name))
    ax.legend(loc="best", fontsize="small")
    return ax


def plot_residuals(fit: OptimizeResult, ax: Axes | None = None) -> Axes:
    """Plot the residuals over sigma at the best point. A pattern in them is a fault of the model.

    They stand in their order, or at their positions if all series share an axis. The band is their
    root mean square. Data that sigma leaves out are not shown.

    Parameters
    ----------
    fit : OptimizeResult
        From `least_squares`, or from its journal.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    residuals, ax = _checked(fit).fun, axes(ax)
    left_out = fit.get("left_out", np.zeros(len(residuals), bool))
    counted, residuals = residuals[~left_out], np.where(left_out, np.nan, residuals)
    series, style = fit.get("series", ()), _dots(len(residuals))
    # Dated experiments may lie years apart, so they share no axis.
    kinds = {(s.along, s.is_dated, s.is_dated and s.experiment) for s in series}
    along = series[0].along if len(kinds) == 1 else None
    if not series:
        ax.plot(residuals, **style)
    first = 0
    for each, part in by_series(series, residuals) if series else ():
        x = each.positions if along else first + np.arange(len(part))
        ax.plot(x, part, label=plain(each.name) if len(series) > 1 else None, **style)
        first += len(part)
    ax.axhline(0.0, color="k", lw=0.8, zorder=1)
    if counted.size and np.isfinite(rms := np.sqrt(np.mean(counted**2))):
        ax.axhspan(-rms, rms, color="0.92", lw=0, zorder=0, label=f"rms {rms:.3g}")
    if not along:
        ax.locator_params(axis="x", integer=True)
    elif series[0].is_dated:
        _label_dates(ax)
    elif all((each.positions > 0).all() and _is_geometric(each.positions) for each in series):
        ax.set_xscale("log")
    reach = max(map(abs, ax.get_ylim()))
    ax.set(xlabel=plain(along or "index of the residual"), ylim=(-reach, reach))
    ax.set_ylabel("residual / sigma" if any(s.sigma is not None for s in series) else "residual")
    if 0 < len(ax.get_legend_handles_labels()[1]) <= _MAX_LEGEND_ENTRIES:
        ax.legend(loc="best", fontsize="small")
    return ax


def plot_correlation(fit: OptimizeResult, ax: Axes | None = None) -> Axes:
    """Plot the correlations of the parameters. Near 1 or -1, two of them trade off.

    A parameter without an error bar has grey cells.

    Parameters
    ----------
    fit : OptimizeResult
        From `least_squares`, or from its journal.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    correlation, ax = _checked(fit).correlation, axes(ax)
    names = list(map(plain, fit.history.names))
    ax.set_facecolor("0.8")
    image = ax.imshow(correlation, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest")
    ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0.0, 0.05, 1.0)), label="correlation")
    if len(names) <= _NAMED:
        tilt: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        is_crowded = sum(map(len, names)) > 24
        ax.set_xticks(range(len(names)), names, **(tilt if is_crowded else {}))
        ax.set_yticks(range(len(names)), names)
    if not np.isfinite(correlation).any():
        ax.text(
            0.5, 0.5, "no error bars;\nthe report says why", ha="center", transform=ax.transAxes
        )
    for j, k in np.argwhere(np.isfinite(correlation)) if len(names) <= _NUMBERED else ():
        value = correlation[j, k]
        text = "1" if j == k else f"{value:.{3 if abs(value) > 0.99 else 2}f}"
        color, size = "w" if abs(value) > 0.6 else "k", min(10.0, 48 / len(names) + 2)
        ax.text(k, j, text, ha="center", va="center", color=color, fontsize=size)
    return ax


def _checked(fit: Any) -> Any:
    if not (hasattr(fit, "correlation") and hasattr(fit, "history")):
        raise TypeError(
            f"fit is a {type(fit).__name__} that is no fit; pass what dfo_engine.least_squares "
            "returns, or load_journal of its journal."
        )
    return fit


def _series_index(fit: Any, series: str | int) -> int:
    names = [each.name for each in fit.get("series", ())]
    if not names:
        raise ValueError(
            "fit has residuals but no data; only a CommandObjective with compare has both. "
            "Use plot_residuals."
        )
    if series in names:
        return names.index(series)
    if isinstance(series, int | np.integer) and -len(names) <= series < len(names):
        return int(series)
    raise ValueError(f"series is {series!r}, and there are {len(names)}. {suggest(series, names)}")


def _dots(count: int) -> dict[str, Any]:
    if count <= _MANY_POINTS:
        return {"ls": "", "marker": "o", "ms": 4}
    return {"ls": "", "marker": ".", "ms": 2, "rasterized": True}


def _label_dates(ax: Axes) -> None:
    from matplotlib import dates

    ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _symlog(smallest: float) -> dict[str, Any]:
    return {"value": "symlog", "linthresh": smallest / 10}


def _is_geometric(x: Vector) -> bool:
    """Whether positive positions crowd at the low end of a linear axis, as frequencies do."""
    return bool(x.max() > WIDE_RANGE * x.min() and np.median(x) < x.max() / 10)
