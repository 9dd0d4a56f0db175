"""The picture that ``--plot`` saves."""

import argparse
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dfo_engine import plots
from dfo_engine._warn import warn
from dfo_engine.cli.exit_codes import Failure

#: A panel's width and height in inches, and the panels in a row.
_PANEL, _COLUMNS = (4.4, 3.2), 3
#: More series, or more parameters, would make a picture too long to read or to draw.
_MAX_PANELS = 24


def add_plot_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare ``--plot`` and ``--by``."""
    parser.add_argument(
        "--plot",
        metavar="FILE",
        type=Path,
        help="save plots of the fit, the convergence and the parameters, as .png, .pdf or .svg",
    )
    parser.add_argument(
        "--by",
        choices=["evaluations", "rounds", "time"],
        default="evaluations",
        help="the horizontal axis of the saved plots (default: %(default)s)",
    )


def check_plot_path(path: Path | None) -> None:
    """Refuse before a run what could not be saved after it."""
    if path is None:
        return
    from matplotlib.backend_bases import FigureCanvasBase

    if (path.suffix[1:].lower() or "png") not in FigureCanvasBase.get_supported_filetypes():
        raise Failure(f"cannot save the plots as {path}; end its name in .png, .pdf or .svg.")
    if not path.parent.is_dir():
        raise Failure(f"cannot save the plots as {path}: there is no directory {path.parent}.")


def save_figure(result: Any, path: Path, by: Any) -> None:
    """Save one panel for each series and each parameter, and those of the run as a whole."""
    from matplotlib.figure import Figure  # a bare Figure needs no display

    panels = _panels(result, by)
    columns = 2 if len(panels) in (2, 4) else min(_COLUMNS, len(panels))
    rows = math.ceil(len(panels) / columns)
    figure = Figure((_PANEL[0] * columns, _PANEL[1] * rows), layout="constrained")
    for number, panel in enumerate(panels, start=1):
        panel(result, figure.add_subplot(rows, columns, number))
    try:
        figure.savefig(path, dpi=130)
    except (OSError, ValueError) as error:
        raise Failure(f"cannot save the plots as {path}: {error}") from None


def _panels(result: Any, by: Any) -> list[Callable[..., Any]]:
    panels: list[Callable[..., Any]] = []
    if math.isfinite(result.get("cost", math.nan)):
        count = len(result.get("series", ()))
        panels += [partial(plots.plot_fit, series=k) for k in _first(list(range(count)), "series")]
        panels.append(plots.plot_residuals)
        if len(result.x) > 1 and np.isfinite(result.correlation).any():
            panels.append(plots.plot_correlation)
    if result.searches:
        panels.append(plots.plot_waterfall)
    panels.append(partial(plots.plot_convergence, by=by))
    free = np.flatnonzero(result.bounds[:, 0] < result.bounds[:, 1]).tolist()
    return panels + [
        partial(plots.plot_parameters, by=by, parameters=[j]) for j in _first(free, "parameters")
    ]


def _first(indices: list[int], what: str) -> list[int]:
    if len(indices) > _MAX_PANELS:
        warn(f"The plots show the first {_MAX_PANELS} of {len(indices)} {what}.")
    return indices[:_MAX_PANELS]
