"""The plots of a result, for ``--plot`` and ``--html``."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dfo_engine import plots
from dfo_engine._warn import warn
from dfo_engine.cli.exit_codes import Failure
from dfo_engine.cli.summary import is_fit

#: A panel's width and height in inches, the panels in a row, and the pixels in an inch.
_PANEL, _COLUMNS, DPI = (4.4, 3.2), 3, 130
#: The inches of each parameter in a corner plot.
_CORNER = 1.4
#: More series, or more parameters, would make a picture too long to read or to draw.
_MAX_PANELS = 24


class Panel(NamedTuple):
    """One plot: what it shows, and what draws it on an Axes."""

    title: str
    draw: Callable[[Any], Any]


def check_path(path: Path) -> None:
    """Refuse before a run what could not be saved after it."""
    from matplotlib.backend_bases import FigureCanvasBase

    if (path.suffix[1:].lower() or "png") not in FigureCanvasBase.get_supported_filetypes():
        raise Failure(f"cannot save the plots as {path}; end its name in .png, .pdf or .svg.")
    if not path.parent.is_dir():
        raise Failure(f"cannot save the plots as {path}: there is no directory {path.parent}.")


def save_figure(result: Any, path: Path, by: str) -> None:
    """Save one panel for each series and each parameter, and those of the run as a whole."""
    panels = (
        [*first(series_panels(result), "series"), *fit_panels(result)] if is_fit(result) else []
    )
    drawn([*panels, *run_panels(result, by)]).savefig(path, dpi=DPI)


def drawn(panels: Sequence[Panel]) -> Any:
    """Return a figure with these panels."""
    from matplotlib.figure import Figure  # a bare Figure needs no display

    columns = 2 if len(panels) in (2, 4) else min(_COLUMNS, len(panels))
    rows = math.ceil(len(panels) / columns)
    figure = Figure((_PANEL[0] * columns, _PANEL[1] * rows), layout="constrained")
    for number, panel in enumerate(panels, start=1):
        panel.draw(figure.add_subplot(rows, columns, number))
    return figure


def series_panels(fit: Any) -> list[Panel]:
    """Return a panel for each series of a fit."""
    return [
        Panel(f"{each.name}: data and fit", partial(plots.plot_fit, fit, series=k))
        for k, each in enumerate(fit.get("series", ()))
    ]


def fit_panels(fit: Any) -> list[Panel]:
    """Return the panels that show how far to trust a fit."""
    panels = [Panel("Residuals", partial(plots.plot_residuals, fit))]
    if len(fit.x) > 1 and np.isfinite(fit.correlation).any():
        panels.append(Panel("Correlations", partial(plots.plot_correlation, fit)))
    return panels


def corner(fit: Any) -> Any:
    """Return a figure of the posterior, if there is one."""
    from matplotlib.figure import Figure

    if fit.get("posterior") is None:
        return None
    side = np.clip(1 + _CORNER * np.count_nonzero(fit.bounds[:, 0] < fit.bounds[:, 1]), 4, 16)
    return plots.plot_corner(fit, Figure((side, side), layout="constrained"))


def run_panels(result: Any, by: Any) -> list[Panel]:
    """Return the panels that show the course of a run."""
    panels = [Panel("Searches", partial(plots.plot_waterfall, result))] if result.searches else []
    panels.append(Panel("Convergence", partial(plots.plot_convergence, result, by=by)))
    free = np.flatnonzero(result.bounds[:, 0] < result.bounds[:, 1]).tolist()
    course = partial(plots.plot_parameters, result, by=by)
    names = result.history.names
    each = [Panel(f"{names[j]} over the run", partial(course, parameters=[j])) for j in free]
    return [*panels, *first(each, "parameters")]


def first(panels: Sequence[Panel], what: str) -> Sequence[Panel]:
    """Return as many panels as a reader can take in, and warn of the rest."""
    if len(panels) > _MAX_PANELS:
        warn(f"The plots show the first {_MAX_PANELS} of {len(panels)} {what}.")
    return panels[:_MAX_PANELS]
