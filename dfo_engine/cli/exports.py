"""The files that ``run`` and ``show`` save on request: a picture, tables and a page."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

from dfo_engine.cli import csv_files, figure, page
from dfo_engine.cli.exit_codes import Failure


def add_export_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare ``--plot``, ``--csv``, ``--html`` and ``--by``."""
    group = parser.add_argument_group("results to hand on")
    group.add_argument(
        "--plot",
        metavar="FILE",
        type=Path,
        help="save plots of the fit, the convergence and the parameters, as .png, .pdf or .svg",
    )
    group.add_argument(
        "--csv",
        metavar="DIR",
        type=Path,
        help="write parameters, fitted series, outputs, samples, diagnostics and history as CSV",
    )
    group.add_argument(
        "--html", metavar="FILE", type=Path, help="write one page with the report and its plots"
    )
    group.add_argument(
        "--by",
        choices=["evaluations", "rounds", "time"],
        default="evaluations",
        help="the horizontal axis of the saved plots (default: %(default)s)",
    )


def check_exports(arguments: argparse.Namespace) -> None:
    """Refuse before a run what could not be saved after it."""
    for path, check in (
        (arguments.csv, csv_files.check_directory),  # first, as the others may go into it
        (arguments.plot, figure.check_path),
        (arguments.html, page.check_path),
    ):
        if path is not None:
            check(path)


def export(arguments: argparse.Namespace, result: Any, title: str, journal: Path | None) -> None:
    """Save all that was asked for. A file that cannot be saved does not hold up the others."""
    errors = []
    for path, save in (
        (arguments.csv, csv_files.write_tables),
        (arguments.plot, partial(figure.save_figure, by=arguments.by)),
        (arguments.html, partial(page.write_page, title=title, journal=journal, by=arguments.by)),
    ):
        try:
            if path is not None:
                save(result, path)
        except (OSError, ValueError) as error:
            errors.append(f"cannot save {path}: {error}")
    if errors:
        raise Failure("; ".join(errors))
