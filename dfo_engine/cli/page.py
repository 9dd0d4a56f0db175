"""The page that ``--html`` writes: the report and its plots, in one file that loads nothing."""

import base64
import io
from collections.abc import Iterator
from html import escape
from itertools import groupby
from pathlib import Path
from typing import Any

from dfo_engine.cli import figure
from dfo_engine.cli.exit_codes import Failure
from dfo_engine.cli.summary import closing_lines, failure_rows, is_fit, series_fields, series_rows
from dfo_engine.results.limit_table import HEADER
from dfo_engine.results.tables import html_table

#: Should any text escape its escaping, the browser still runs no script and fetches nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 68rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc }
table { display: block; overflow-x: auto; border-collapse: collapse; margin: 1rem 0;
        font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .2rem 1.2rem .2rem 0; text-align: left; vertical-align: top }
th { border-bottom: 1px solid #888 }
img { width: 32rem; max-width: 100% }
img.large { width: 52rem }
pre { white-space: pre-wrap; background: #f5f5f5; padding: .8rem }
"""


def check_path(path: Path) -> None:
    """Refuse before a run what could not be saved after it."""
    if path.suffix.lower() not in (".html", ".htm") or path.is_dir():
        raise Failure(f"cannot save the page as {path}; name a file that ends in .html.")
    if not path.parent.is_dir():
        raise Failure(f"cannot save the page as {path}: there is no directory {path.parent}.")


def write_page(result: Any, path: Path, title: str, journal: Path | None, by: str) -> None:
    """Write the page of a result."""
    head = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        f"<h1>{escape(title)}</h1>",
    ]
    page = [*head, *_sections(result, journal, by), "</body>\n</html>\n"]
    path.write_text("\n".join(page), "utf-8", "backslashreplace")


def _sections(result: Any, journal: Path | None, by: str) -> Iterator[str]:
    if is_fit(result):
        yield result.report().html
        pairs = zip(series_fields(result), figure.series_panels(result), strict=True)
        for experiment, group in groupby(pairs, key=lambda pair: pair[0]["experiment"]):
            fields, panels = zip(*group, strict=True)
            yield _heading(f"Experiment {experiment}" if experiment else "Data and fit")
            yield html_table(series_rows(fields))
            yield from map(_image, figure.first(panels, "series"))
        yield _heading("Residuals and uncertainty")
        yield from map(_image, figure.fit_panels(result))
        if (corner := figure.corner(result)) is not None:
            yield _embedded(corner, "The posterior of each parameter and of each pair", "large")
    else:
        if limits := result.get("constraints"):
            yield html_table([HEADER, *limits.cells()])
        if result.minima:
            yield html_table(result.minima.cells("value"))
    yield _heading("The run")
    if result.n_failed:
        yield html_table(failure_rows(result))
    yield f"<pre>{escape(closing_lines(result, journal, None))}</pre>"
    yield from map(_image, figure.run_panels(result, by))


def _heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def _image(panel: figure.Panel) -> str:
    return _embedded(figure.drawn([panel]), panel.title, "panel")


def _embedded(drawing: Any, title: str, kind: str) -> str:
    drawing.savefig(png := io.BytesIO(), format="png", dpi=figure.DPI, bbox_inches="tight")
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    return f'<img class="{kind}" alt="{escape(title)}" src="{source}">'
