"""``dfo-engine show``: summarise and plot a journal."""

import argparse
from pathlib import Path

import numpy as np

from dfo_engine import JournalError, load_journal
from dfo_engine._types import Vector
from dfo_engine.cli.exit_codes import ExitCode, Failure
from dfo_engine.cli.exports import add_export_arguments, check_exports, export
from dfo_engine.cli.summary import as_json, as_text, best_path
from dfo_engine.cli.wording import reword

#: The text chart, with its labels, fits a terminal of 80 columns beside a short summary.
_CHART_COLUMNS, _CHART_ROWS = 60, 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("journal", type=Path, help="the journal, a .jsonl file")
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")
    add_export_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    """Print the summary, and save the files that are asked for."""
    journal = arguments.journal
    try:
        result = load_journal(journal)
    except JournalError as error:
        if journal.suffix == ".toml":
            usual = journal.with_suffix(".jsonl")
            raise Failure(f"{journal} is a study; give its journal, by default {usual}.") from None
        raise Failure(str(error)) from None
    except OSError as error:
        raise Failure(f"cannot read {journal}: {error.strerror or error}.") from None
    if _is_of_a_program(journal):
        reword(result)
    if arguments.json:
        print(as_json(result, journal, best_path(journal)))
    else:
        values = np.where(result.history.feasible, result.history.fun, np.nan)
        print(as_text(result, journal, best_path(journal)) + _text_chart(values))
    check_exports(arguments)
    export(arguments, result, journal.stem, journal)
    return ExitCode.SUCCESS


def _is_of_a_program(journal: Path) -> bool:
    with journal.expanduser().open("rb") as file:
        return b'"objective": "CommandObjective(' in file.readline()


def _text_chart(values: Vector) -> str:
    """Draw the best value so far in characters, for a terminal on a cluster."""
    best = np.fmin.accumulate(np.where(np.isfinite(values), values, np.nan))
    first, total = int(np.isnan(best).sum()) + 1, best.size
    best = best[first - 1 :]  # from the first feasible point on
    if best.size == 0 or not best[-1] < best[0]:
        return ""
    shown = best[np.linspace(0, best.size - 1, _CHART_COLUMNS).round().astype(int)]
    logarithmic = shown[-1] >= 0 and shown[0] > 10 * shown[shown > 0].min()
    heights = np.log(np.maximum(shown, shown[shown > 0].min())) if logarithmic else shown
    rows = np.round((_CHART_ROWS - 1) * (heights[0] - heights) / (heights[0] - heights[-1]))
    labels = [f"{shown[0]:.5g}", *[""] * (_CHART_ROWS - 2), f"{shown[-1]:.5g}"]
    lines = ["", "", "Best value so far" + (" (logarithmic scale):" if logarithmic else ":")]
    for row, label in enumerate(labels):
        lines.append(f"{label:>12} |{''.join(np.where(rows == row, '*', ' '))}".rstrip())
    lines.append(f"{'':>12} +{'-' * _CHART_COLUMNS}")
    lines.append(f"{'':>12}  {first:<10}{f'{total} evaluations':>{_CHART_COLUMNS - 10}}")
    return "\n".join(lines)
