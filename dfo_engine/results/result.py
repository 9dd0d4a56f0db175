"""The result of a run, and how it prints."""

import html
import textwrap
from itertools import islice
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

# More variables than this are abbreviated, so that a result fits on a screen.
_SHOWN_VARIABLES = 20
# What describes the problem, and not its answer, or is too long to print.
_NOT_SHOWN = ("bounds", "log", "series", "searches")


class Result(OptimizeResult):
    """An `OptimizeResult` that prints compactly, as text and in a notebook."""

    def _rows(self) -> list[tuple[str, str]]:
        hidden: tuple[str, ...] = (*_NOT_SHOWN, "x") if "params" in self else _NOT_SHOWN
        if "constraints" in self:  # whose table says these
            names = {each.name.partition("[")[0] for each in self.constraints}
            has_more = not names or (isinstance(self.outputs, dict) and self.outputs.keys() - names)
            hidden += ("active", "feasible") + ("outputs",) * (not has_more)
            hidden += () if self.constraints else ("constraints", "maxcv")
        hidden += ("n_reused",) * (not self.get("n_reused"))
        shown = {k: value for k, value in self.items() if value is not None and k not in hidden}
        return [(key, _show(value)) for key, value in shown.items()]

    def __repr__(self) -> str:
        rows = self._rows()
        width = max((len(key) for key, _ in rows), default=0)
        indent = "\n" + " " * (width + 2)
        return "\n".join(f"{key:>{width}}: " + text.replace("\n", indent) for key, text in rows)

    def _repr_html_(self) -> str:
        rows = self._rows()
        names = getattr(self.get("history"), "names", ())
        if len(names) == np.size(self.get("x")) <= _SHOWN_VARIABLES:
            rows = [row for row in rows if row[0] not in ("x", "params")]
            rows += [(name, _show(value)) for name, value in zip(names, self.x, strict=True)]
        cells = "".join(
            f'<tr><th style="text-align:right">{html.escape(key)}</th>'
            f'<td style="text-align:left">{_cell(text)}</td></tr>'
            for key, text in rows
        )
        return f"<table>{cells}</table>"


def _cell(text: str) -> str:
    return f"<pre>{html.escape(text)}</pre>" if "\n" in text else html.escape(text)


def _show(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return np.array2string(value, precision=6, threshold=_SHOWN_VARIABLES, max_line_width=72)
    if isinstance(value, dict):
        pairs = list(islice(value.items(), _SHOWN_VARIABLES))
        width = max((len(str(name)) for name, _ in pairs), default=0)
        lines = [f"{name!s:<{width}} = {_show(each)}" for name, each in pairs]
        return "\n".join(
            lines + [f"... {len(value) - len(pairs)} more"] * (len(value) > len(pairs))
        )
    if type(value) is list and all(isinstance(each, str) for each in value):
        return "\n".join(textwrap.fill(each, 72) for each in value)
    if isinstance(value, float):
        return f"{value:.8g}"
    return str(getattr(value, "name", value))
