"""``dfo-engine check``: run a study's start once, and show what was written and read."""

import argparse
import shlex
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from dfo_engine import Status
from dfo_engine._seeds import seeds_at
from dfo_engine._types import Vector
from dfo_engine.cli import sensitivity
from dfo_engine.cli.cluster import client_of
from dfo_engine.cli.exit_codes import ExitCode, Failure
from dfo_engine.cli.study import Study, open_study
from dfo_engine.cli.summary import limit_table, series_fields, series_table
from dfo_engine.cli.wording import reworded
from dfo_engine.evaluators.base import Evaluator
from dfo_engine.external.compare import Comparison, position_text
from dfo_engine.external.failures import STDOUT
from dfo_engine.results.series import Series, by_series
from dfo_engine.results.tables import aligned
from dfo_engine.space.constraint_arguments import read_constraints
from dfo_engine.space.search_space import SearchSpace

_T = TypeVar("_T")

#: A longer list is shown by its two ends, unless --all is given.
_SHOWN_ROWS = 12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.epilog = "Exit codes: 0 the start gave its values, 1 a run failed, 2 bad input."
    parser.add_argument("study", type=Path, help="the study, a .toml file")
    parser.add_argument("--all", action="store_true", help="show every row, not just the ends")
    parser.add_argument(
        "--sensitivity",
        action="store_true",
        help="also run one step in each parameter, on the study's workers, and show which move "
        "which series and which cannot be told apart; a later run reuses these",
    )


def run(arguments: argparse.Namespace) -> int:
    """Evaluate the start, and perhaps a step in each parameter, without the study's journal."""
    study, limit = open_study(arguments.study), None if arguments.all else _SHOWN_ROWS
    space = _search_space(study)
    print("\n\n".join(_inputs(study, space, limit)), flush=True)
    kept = arguments.study.with_name(f"{arguments.study.stem}-check")
    result = _steps(study, space, kept) if arguments.sensitivity else _start(study, kept)
    history = result.history
    if not len(history) or history.outcome[0] != "ok":
        cause = history.reason[0] if arguments.sensitivity and len(history) else result.message
        raise Failure(f"{cause} Its files are in {study.workdir}.", ExitCode.FAILED)
    blocks = [f"Value: {float(history.fun[0])!r}"]
    if study.objective.comparisons:
        residuals = history.residuals[0]
        blocks = list(_readings(study, residuals, kept, limit))
        blocks.append(series_table(series_fields(result, residuals)))
    if arguments.sensitivity:
        series = [each.series for each in study.objective.comparisons]
        blocks += sensitivity.describe(result, space, series)
        blocks.append(_runs_kept(study, result))
    else:
        blocks.append(limit_table(result, whole=arguments.all))
        blocks.append(f"The run took {history.duration[0]:.3g} s. Its files are in {kept}")
    print("", "\n\n".join(filter(None, blocks)), sep="\n")
    if result.status == Status.INTERRUPTED:
        return ExitCode.INTERRUPTED
    return ExitCode.FAILED if result.n_failed else ExitCode.SUCCESS


def _start(study: Study, kept: Path) -> Any:
    once = {"max_evals": 1, "workers": 1, "evaluator": "serial", "progress": False}
    if isinstance(study.options.get("timeout"), str):  # one evaluation has no median
        once["timeout"] = None
    return study.solve(kept, **once)


class _NoRuns(Evaluator):
    """Ends a run that has accepted its settings, before the first evaluation."""

    workers = 1

    class Accepted(Exception):
        pass

    def _open(self, *_: Any) -> NoReturn:
        raise self.Accepted


def _steps(study: Study, space: SearchSpace, kept: Path) -> Any:
    with suppress(_NoRuns.Accepted), warnings.catch_warnings(action="ignore"):
        study.solve(kept, evaluator=_NoRuns(), workers=1)  # to refuse all that `run` would
    journal, method = sensitivity.journal_of(study), sensitivity.OneAtATime(space)
    try:
        journal.parent.mkdir(exist_ok=True)
    except OSError as error:
        raise Failure(f"cannot make {journal.parent}: {error.strerror}.") from None
    options: dict[str, Any] = {"method": method, "max_evals": len(study.x0) + 2}
    if series := [each.series for each in study.objective.comparisons]:
        # Only a whole fit can estimate a sigma, or weigh a prior against it.
        options |= {"sigma": {s.name: 1.0 for s in series if s.is_estimated}, "priors": None}
    with client_of(study.cluster) as client:
        return study.evaluate(kept, journal=journal, evaluator=client, **options)


def _runs_kept(study: Study, result: Any) -> str:
    old = f", and {result.n_from_journal} came from there" * bool(result.n_from_journal)
    text = f"The {result.nfev} evaluations are recorded in {sensitivity.journal_of(study)}{old}."
    if study.journal.exists():
        return text
    return f"{text}\nUnless the simulator changes, dfo-engine run begins with them."


def _search_space(study: Study) -> SearchSpace:
    objective, options = study.objective, study.options
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the run repeats them
            return SearchSpace(
                study.x0,
                options["bounds"],
                options.get("x_scale"),
                options.get("log"),
                objective.names,
                objective.grid,
                read_constraints(None, options.get("constraints")),
            )
    except ValueError as error:
        raise Failure(reworded(str(error))) from None


def _inputs(study: Study, space: SearchSpace, limit: int | None) -> Iterator[str]:
    (seed,) = seeds_at(study.options.get("random_state", 0), [0])
    for k, experiment in enumerate(study.objective.experiments):
        values, inputs = study.objective._filled(k, space.x0, seed), experiment.inputs
        commands = list(map(shlex.join, inputs.command_lines(values)))
        titles = [f"Step {step + 1}" for step in range(len(commands))]
        lines = list(map("{}: {}".format, titles if commands[1:] else ["Command"], commands))
        yield "\n".join([f"Experiment {experiment.name}"] * (experiment.name is not None) + lines)
        for name, template in inputs.templates.items():
            lines = [f"{number:>6}  {line}" for number, line in template.filled_lines(values)]
            yield "\n".join(
                [f"Filled lines of {name}:", *_ends(lines, limit and 4 * limit, "   ...")]
            )


def _readings(study: Study, residuals: Vector, kept: Path, limit: int | None) -> Iterator[str]:
    objective = study.objective
    parts = by_series([each.series for each in objective.comparisons], residuals)
    for experiment, folder in zip(objective.experiments, objective._folders, strict=True):
        for comparison in experiment.comparisons:
            table = _beside_data(comparison.series, next(parts)[1], limit)
            yield f"{_source(comparison, kept / folder)}\n{textwrap.indent(table, '  ')}"


def _source(comparison: Comparison, directory: Path) -> str:
    """Say which part of which file a series was read from."""
    output, name = comparison.output, comparison.series.name
    source, path = output.file or "standard output", directory / (output.file or STDOUT)
    if output.reader is None or not path.is_file():
        return f"{name}: {'one number ' * (output.reader is None)}from {source}"
    table = output.read(path)
    span = f", lines {table.lines[0]} to {table.lines[-1]}" * (table.word == "line")
    return f"{name}: {len(table.lines)} rows from {source}{span}"


def _beside_data(series: Series, residuals: Vector, limit: int | None) -> str:
    numbers = {"data": series.data, "output": series.simulated(residuals)}
    if series.sigma is not None:
        numbers["relative sigma" if series.log else "sigma"] = series.sigma
    numbers["residual"] = residuals / (1.0 if series.sigma is None else series.sigma)
    rows = [[series.along or "row", *numbers]]
    for k in _ends(range(len(residuals)), limit, -1):
        cells = [position_text(series, k), *(f"{each[k]:.7g}" for each in numbers.values())]
        rows.append(cells if k >= 0 else ["..."] * len(cells))
    is_one_number = series.along is None and len(residuals) == 1
    return aligned([row[is_one_number:] for row in rows], left=())


def _ends(rows: Sequence[_T], limit: int | None, gap: _T) -> Sequence[_T]:
    if limit is None or len(rows) <= limit:
        return rows
    return [*rows[: limit // 2], gap, *rows[-limit // 2 :]]
