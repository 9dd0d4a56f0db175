"""Figures of a benchmark."""

from collections.abc import Callable, Iterable
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dfo_engine._extras import require
from dfo_engine.benchmark.arguments import known
from dfo_engine.benchmark.results import TOLERANCE, Profile, Study, Unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AXIS_LABELS = {
    "gradients": "evaluations spent, divided by (number of variables + 1)",
    "rounds": "rounds of parallel evaluations spent",
    "cost": "rounds spent, divided by the rounds that one gradient takes",
}
_CURVE_NAMES = {"quasi-newton": "dfo_engine", "no-surrogate": "dfo_engine, no surrogate"}
_LEGEND_GAP = 4.5  # font sizes below the axes, which clears the ticks and the label
_LINE_STYLES = ("-", "--", "-.", ":")  # so that the curves differ in print too


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def _curves(profile: dict[str, Any], solvers: Iterable[str] | None) -> dict[str, Any]:
    """Return the entries of the chosen solvers, under the names that a reader knows."""
    chosen = known("solvers", solvers, profile)
    names = {solver: name for solver, name in _CURVE_NAMES.items() if name not in chosen}
    return {names.get(solver, solver): profile[solver] for solver in chosen}


def _draw(ax: "Axes", profile: Profile, start: float, end: float, tol: float, count: int) -> None:
    for (solver, (steps, shares)), style in zip(profile.items(), cycle(_LINE_STYLES)):
        heights = np.r_[0, shares]
        x, y = np.r_[start, steps, end], np.r_[heights, heights[-1]]
        ax.step(x, y, where="post", linestyle=style, label=solver)
    ax.set(xlim=(start, end), ylim=(0, 1.01), ylabel="share of problems solved")
    ax.set_title(f"{count} problems, tolerance {tol:g}", fontsize="medium")
    ax.grid(alpha=0.3)
    below: dict[str, Any] = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "borderaxespad": _LEGEND_GAP,
    }
    ax.legend(**below, ncols=2, fontsize="small", frameon=False)


def _last_step(profile: Profile, least: float) -> float:
    return max([least, *(steps[-1] for steps, _ in profile.values() if len(steps))])


def plot_data_profile(
    study: Study,
    tol: float = TOLERANCE,
    by: Unit = "gradients",
    ax: "Axes | None" = None,
    *,
    solvers: Iterable[str] | None = None,
) -> "Axes":
    """Draw the share of problems that each solver solves within a budget.

    Parameters
    ----------
    study : Study
    tol, by
        As in `Study.costs`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.
    solvers : iterable of str, optional
        Draw only these. Unlike with `Study.select`, the others still set the best values.

    Returns
    -------
    matplotlib.axes.Axes
    """
    profile, ax = _curves(study.data_profile(tol, by), solvers), _axes(ax)
    budget = max((run.budget for run in study.runs.values()), default=1)
    _draw(ax, profile, 0, _last_step(profile, budget), tol, len(study.problems))
    ax.set_xlabel(_AXIS_LABELS[by])
    return ax


def plot_performance_profile(
    study: Study,
    tol: float = TOLERANCE,
    by: Unit = "cost",
    ax: "Axes | None" = None,
    *,
    solvers: Iterable[str] | None = None,
) -> "Axes":
    """Draw the share of problems that each solver solves within a factor of the cheapest.

    The parameters and the result are those of `plot_data_profile`.
    """
    profile, ax = _curves(study.performance_profile(tol, by), solvers), _axes(ax)
    ax.set_xscale("log", base=2)
    _draw(ax, profile, 1, 1.1 * _last_step(profile, 2), tol, len(study.problems))
    ax.set_xlabel("cost, in multiples of the cheapest solver's on the same problem")
    return ax


def plot_surrogate_gains(study: Study, ax: "Axes | None" = None) -> "Axes":
    """Draw a box of the surrogate gains for each solver that reports them; lower is better.

    `study`, `ax` and the result are as in `plot_data_profile`.
    """
    gains = _curves(study.surrogate_gains(), None)
    if not gains:
        raise ValueError(f"None of {study.solvers} reports a surrogate_gain; add one that does.")
    ax = _axes(ax)
    ax.boxplot(list(gains.values()))
    ax.set_xticks(range(1, len(gains) + 1), list(gains), rotation=15, fontsize="small")
    ax.set(ylim=(0, 1.05), ylabel="surrogate gain")
    ax.set_title(f"{len(study.problems)} problems", fontsize="medium")
    ax.grid(axis="y", alpha=0.3)
    return ax


def write_figure(path: Path, plot: Callable[..., object], *args: object) -> None:
    """Draw ``plot(*args)`` into a file, with no display and no trace in pyplot's state."""
    figure = require("matplotlib.figure", "plot").Figure(figsize=(6.0, 4.6), layout="constrained")
    plot(*args, ax=figure.subplots())
    figure.savefig(path, dpi=100)
