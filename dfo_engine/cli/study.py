"""The study file: a program, its parameters and the settings of a run."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from scipy.optimize import OptimizeResult

from dfo_engine import least_squares, minimize
from dfo_engine.cli.cluster import CLUSTER_KEYS, Cluster, read_cluster
from dfo_engine.cli.exit_codes import ExitCode, Failure
from dfo_engine.cli.limits import CONSTRAINTS, read_limits, violation
from dfo_engine.cli.parameters import PARAMETERS, read_parameters, solver_options, with_dotted_names
from dfo_engine.cli.toml_file import read_toml
from dfo_engine.cli.toml_mistakes import refuse_accidental_escapes, refuse_misplaced_keys
from dfo_engine.cli.wording import reword, reworded
from dfo_engine.external import CommandError, CommandObjective
from dfo_engine.external.best import BestRun
from dfo_engine.external.experiment_keys import SHARED_KEYS
from dfo_engine.external.keys import (
    BOOLEAN,
    INTEGER,
    NUMBER,
    POSITIVE,
    TEXT,
    Kind,
    check_table,
    listed,
)
from dfo_engine.fit.misfit import Misfit
from dfo_engine.results.series import sigma_of

_SECONDS = Kind("a positive number of seconds", POSITIVE.accepts)
#: Keys that are arguments of CommandObjective.
_PROGRAM_KEYS = {
    **SHARED_KEYS,
    "result_file": TEXT,
    "pattern": TEXT,
    "workdir": TEXT,
    "keep": BOOLEAN,
}
#: Keys that are arguments of minimize.
_RUN_KEYS = {
    "method": TEXT,
    "surrogate": TEXT,
    "starts": Kind(
        "a number of searches, or a list of starts such as [{ k = 1.0 }, { k = 5.0 }]",
        lambda value: INTEGER.accepts(value) or isinstance(value, list),
    ),
    "workers": INTEGER,
    "max_evals": INTEGER,
    "max_time": _SECONDS,
    "timeout": Kind(
        f'{_SECONDS.description}, or a multiple of the median run time such as "10x"',
        lambda value: _SECONDS.accepts(value) or (TEXT.accepts(value) and value.endswith("x")),
    ),
    "stragglers": Kind('"wait" or "race"', lambda value: value in ("wait", "race")),
    "f_target": NUMBER,
    "tol": POSITIVE,
    "noise": NUMBER,
    "on_error": TEXT,
    "random_state": INTEGER,
}
#: Keys that are arguments of least_squares alone.
_FIT_KEYS = {
    "loss": TEXT,
    "f_scale": POSITIVE,
    "absolute_sigma": BOOLEAN,
    "uncertainty": Kind('"linear" or "posterior"', lambda value: value in ("linear", "posterior")),
    "errors": Kind(
        '"independent" or "autocorrelated"',
        lambda value: value in ("independent", "autocorrelated"),
    ),
}
_KEYS = {
    **_PROGRAM_KEYS,
    **_RUN_KEYS,
    **_FIT_KEYS,
    **CLUSTER_KEYS,
    "constraints": CONSTRAINTS,
    "journal": TEXT,
    "reuse": Kind(
        "the path of an earlier journal, or a list of them",
        lambda value: all(map(TEXT.accepts, listed(value))),
    ),
    "parameters": PARAMETERS,
    "experiment": Kind(
        "one table for each experiment, each below a line [[experiment]]",
        lambda value: bool(value) and all(isinstance(each, dict) for each in listed(value)),
    ),
}


@dataclass(frozen=True)
class Study:
    """A study file's content, with its paths made independent of the current directory."""

    path: Path
    objective: CommandObjective
    x0: list[float]
    #: Keyword arguments of minimize or least_squares.
    options: dict[str, Any]
    cluster: Cluster
    journal: Path
    workdir: Path

    def solve(self, best: Path, **overrides: Any) -> OptimizeResult:
        """Fit or minimise, and leave the best run's directory at `best`, or raise a `Failure`."""
        return self._solve(best, self.options | {"reuse": None} | overrides)

    def evaluate(self, best: Path, **overrides: Any) -> OptimizeResult:
        """Run only the points of a given ``method``, without the settings that steer a search."""
        steering = ("starts", "surrogate", "f_target", "max_time", "uncertainty", "on_error")
        options = {key: value for key, value in self.options.items() if key not in steering}
        return self._solve(best, options | {"progress": False, "reuse": None} | overrides)

    def _best_run(self, path: Path) -> BestRun:
        """Return what keeps the directory of the best evaluation at `path`."""
        bounds = self.options.get("output_bounds")
        outside = None if bounds is None else partial(violation, bounds)
        if not self.objective.comparisons:
            return BestRun(path, self.workdir, float, outside)
        sigma = sigma_of([each.series for each in self.objective.comparisons])
        loss, f_scale = self.options.get("loss", "linear"), self.options.get("f_scale", 1.0)
        misfit = Misfit(sigma, loss, f_scale, False)
        return BestRun(path, self.workdir, lambda r: misfit.loss(misfit.weigh(r)), outside)

    def _solve(self, best: Path, options: dict[str, Any]) -> OptimizeResult:
        solver = least_squares if self.objective.comparisons else minimize
        try:
            keeper = self._best_run(best)
            result = solver(self.objective._offering_to(keeper), self.x0, **options)
            keeper.settle(result.params)
            reword(result)
            return result
        except (CommandError, TimeoutError) as error:
            raise Failure(f"an evaluation failed: {error}", ExitCode.FAILED) from None
        except (ValueError, TypeError) as error:  # a setting, or a journal, that is refused
            raise Failure(reworded(str(error))) from None
        except (OSError, RuntimeError, MemoryError) as error:  # a full disk, a lost cluster
            raise Failure(str(error) or "out of memory.", ExitCode.FAILED) from None
        finally:
            with suppress(OSError):
                self.workdir.rmdir()  # if no evaluation left its files there


def open_study(path: Path) -> Study:
    """Read and check a study file, or raise a `Failure`."""
    try:
        return load_study(path)
    except (ValueError, OSError, ImportError) as error:
        if isinstance(error, OSError) and error.strerror:
            raise Failure(f"cannot read {error.filename}: {error.strerror}.") from None
        raise Failure(f"{path}: {error}") from None


def load_study(path: Path) -> Study:
    """Read and check a study file. Raises ValueError or OSError."""
    table = read_toml(path)
    refuse_misplaced_keys(table, _KEYS)
    check_table(table, _KEYS, required=[] if "experiment" in table else ["command"])
    refuse_accidental_escapes(table)
    parameters = read_parameters(table)
    options = {key: table[key] for key in _RUN_KEYS | _FIT_KEYS if key in table}
    if options.get("surrogate") == "none":  # TOML has no null
        options["surrogate"] = None
    if isinstance(options.get("starts"), list):
        options["starts"] = list(map(with_dotted_names, options["starts"]))
    options |= solver_options(parameters) | read_limits(table, list(parameters))

    base = path.parent
    if "reuse" in table:
        options["reuse"] = [base / Path(each).expanduser() for each in listed(table["reuse"])]
    program: dict[str, Any] = {"command": (), "workdir": f"{path.stem}-runs"}
    program |= {key: table[key] for key in _PROGRAM_KEYS if key in table}
    objective = CommandObjective(
        names=list(parameters), experiments=table.get("experiment", ()), base_dir=base, **program
    )
    starts = {name: each.start for name, each in parameters.items()}
    for experiment in objective.experiments:
        experiment.inputs.check_fields(starts)
    _check_fit(objective, options)
    return Study(
        path,
        objective,
        x0=list(starts.values()),
        options=options,
        cluster=read_cluster(table, path),
        journal=base / Path(table.get("journal", f"{path.stem}.jsonl")).expanduser(),
        workdir=base / Path(program["workdir"]).expanduser(),
    )


def _check_fit(objective: CommandObjective, options: dict[str, Any]) -> None:
    series = [each.series for each in objective.comparisons]
    if not series and (keys := options.keys() & {*_FIT_KEYS, "priors"}):
        key = min(keys).replace("priors", "prior")
        raise ValueError(f"{key} is for a fit, and this study has no [[compare]] table.")
    unweighted = [each.name for each in series if each.sigma is None and not each.is_estimated]
    if unweighted and any(each.is_estimated for each in series):
        raise ValueError(
            f"the series {unweighted[0]!r} has no sigma, so it cannot be weighed against one whose "
            'sigma is estimated. Give it a sigma, or sigma = "estimate".'
        )
