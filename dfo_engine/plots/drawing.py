"""What all plots share. Matplotlib is slow to import, so that waits until one is drawn."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dfo_engine._types import Vector

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Values that span a larger factor than this are unreadable on one linear axis.
WIDE_RANGE = 30.0
#: Room around the data, as a share of the axis.
MARGIN = 0.08

_OFF_SCALE = "off the scale"


def axes(ax: Axes | None) -> Axes:
    """Return `ax`, or the Axes of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def columns_of(history: Any, parameters: Sequence[str | int]) -> list[int]:
    """Return the indices of parameters that are given by name or by index."""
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


def mark(
    ax: Axes, x: Vector, y: Vector, label: str | None, style: dict[str, Any], **more: Any
) -> None:
    """Draw markers, if there are any, and enter them in the legend once."""
    if len(x):
        is_new = label not in ax.get_legend_handles_labels()[1]
        ax.plot(x, y, label=label if is_new else None, **(style | more))


def mark_off_scale(ax: Axes) -> None:
    """Point from the edges to the markers of gid "evaluated" that lie above or below the view."""
    for old in [line for line in ax.lines if line.get_gid() == _OFF_SCALE]:
        old.remove()  # an earlier run on these Axes had another view
    points = [np.asarray(line.get_xydata()) for line in ax.lines if line.get_gid() == "evaluated"]
    x, y = np.concatenate([np.empty((0, 2)), *points]).T
    bottom, top = ax.get_ylim()
    style = {"ls": "", "ms": 5, "mew": 0, "color": "0.35", "gid": _OFF_SCALE}
    for outside, height, marker in ((y > top, 1 - MARGIN / 4, "^"), (y < bottom, MARGIN / 4, "v")):
        heights, edge = np.full(outside.sum(), height), ax.get_xaxis_transform()
        mark(ax, x[outside], heights, _OFF_SCALE, style, marker=marker, transform=edge)


def set_view(ax: Axes, low: float, high: float, *, below: float = MARGIN) -> None:
    """Show the values from `low` to `high`, with room around them on the axis's own scale."""
    scale = ax.yaxis.get_transform()
    bottom, top = scale.transform(np.array([low, high]))
    span = top - bottom
    ax.set_ylim(*scale.inverted().transform(np.array([bottom - below * span, top + MARGIN * span])))


def plain(name: str) -> str:
    """Keep Matplotlib from reading a name as mathematics, or as hidden from the legend."""
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")
