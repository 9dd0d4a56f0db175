"""``dfo-engine check``: run a study's start once, and show what was written and read."""

import argparse
import math
import shlex
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from dfo_engine._seeds import seeds_at
from dfo_engine._types import Vector
from dfo_engine.cli.exit_codes import ExitCode, Failure
from dfo_engine.cli.study import Study, open_study
from dfo_engine.cli.summary import aligned, limit_table, series_fields, series_table
from dfo_engine.external.compare import Comparison
from dfo_engine.external.objective import STDOUT
from dfo_engine.external.placeholders import SEED
from dfo_engine.results.series import by_series, residuals_of
from dfo_engine.space.constraint_arguments import read_constraints
from dfo_engine.space.search_space import SearchSpace

_T = TypeVar("_T")

#: A longer list is shown by its two ends, unless --all is given.
_SHOWN_ROWS = 12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.epilog = "Exit codes: 0 the start gave its values, 1 it failed, 2 bad input."
    parser.add_argument("study", type=Path, help="the study, a .toml file")
    parser.add_argument("--all", action="store_true", help="show every row, not just the ends")


def run(arguments: argparse.Namespace) -> int:
    """Evaluate the start here, without the journal."""
    study, limit = open_study(arguments.study), None if arguments.all else _SHOWN_ROWS
    print("\n\n".join(_inputs(study, limit)), flush=True)
    kept = arguments.study.with_name(f"{arguments.study.stem}-check")
    once = {"max_evals": 1, "workers": 1, "evaluator": "serial", "progress": False}
    if isinstance(study.options.get("timeout"), str):  # one evaluation has no median
        once["timeout"] = None
    result = study.solve(kept, **once)
    if not math.isfinite(result.get("cost", result.fun)):
        raise Failure(f"{result.message} Its files are in {study.workdir}.", ExitCode.FAILED)
    blocks = [f"Value: {result.fun!r}"]
    if comparisons := study.objective.comparisons:
        parts = (part for _, part in by_series(result.series, residuals_of(result)))
        blocks = [_beside_data(*pair, kept, limit) for pair in zip(comparisons, parts, strict=True)]
        blocks.append(series_table(series_fields(result)))
    if "constraints" in result:
        blocks.append(limit_table(result, whole=arguments.all))
    blocks.append(f"The run took {result.history.duration[0]:.3g} s. Its files are in {kept}")
    print("", "\n\n".join(blocks), sep="\n")
    return ExitCode.SUCCESS


def _inputs(study: Study, limit: int | None) -> Iterator[str]:
    objective, options = study.objective, study.options
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the run repeats them
            space = SearchSpace(
                study.x0,
                options["bounds"],
                options.get("x_scale"),
                options.get("log"),
                objective.names,
                objective.grid,
                read_constraints(None, options.get("constraints")),
            )
    except ValueError as error:
        raise Failure(str(error)) from None
    values = dict(zip(objective.names, space.x0.tolist(), strict=True))
    values.setdefault(SEED, seeds_at(options.get("random_state", 0), [0])[0])
    yield f"Command: {shlex.join(objective.inputs.command_line(values))}"
    for name, template in objective.inputs.templates.items():
        lines = [f"{number:>6}  {line}" for number, line in template.filled_lines(values)]
        yield "\n".join([f"Filled lines of {name}:", *_ends(lines, limit and 4 * limit, "   ...")])


def _beside_data(comparison: Comparison, residuals: Vector, kept: Path, limit: int | None) -> str:
    series, source = comparison.series, comparison.file or "standard output"
    columns: dict[str, Any] = {"data": series.data, "output": series.simulated(residuals)}
    if series.along is not None or len(series.data) > 1:
        columns = {f"{series.along or 'row'} ": series.positions} | columns
    if series.sigma is not None:
        columns["relative sigma" if series.log else "sigma"] = series.sigma
    columns["residual"] = residuals / (1.0 if series.sigma is None else series.sigma)
    rows = [[f"{value:.7g}" for value in row] for row in np.column_stack(list(columns.values()))]
    table = aligned(
        [list(map(str.strip, columns)), *_ends(rows, limit, ["..."] * len(columns))], left=0
    )
    read = f"{series.name}: one number from {source}"
    if kept.is_dir() and (lines := comparison.read(kept / (comparison.file or STDOUT)).lines)[0]:
        read = f"{series.name}: {len(lines)} rows from {source}, lines {lines[0]} to {lines[-1]}"
    return f"{read}\n{textwrap.indent(table, '  ')}"


def _ends(rows: Sequence[_T], limit: int | None, gap: _T) -> Sequence[_T]:
    if limit is None or len(rows) <= limit:
        return rows
    return [*rows[: limit // 2], gap, *rows[-limit // 2 :]]
