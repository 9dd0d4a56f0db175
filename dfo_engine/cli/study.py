"""The study file: a program, its parameters and the settings of a run."""

import math
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from scipy.optimize import OptimizeResult

from dfo_engine import least_squares, minimize
from dfo_engine.cli.cluster import CLUSTER_KEYS, OWN_KEYS, Cluster, read_cluster
from dfo_engine.cli.exit_codes import ExitCode, Failure
from dfo_engine.cli.limits import LIMIT_KEYS, OUTPUT_KEYS, read_limits, violation
from dfo_engine.cli.toml_file import read_toml, refuse_accidental_escapes
from dfo_engine.external import CommandError, CommandObjective, compare_keys
from dfo_engine.external.best import BestRun
from dfo_engine.external.keys import (
    BOOLEAN,
    BOUNDS,
    INTEGER,
    NUMBER,
    POSITIVE,
    TEXT,
    Kind,
    check_table,
    is_number,
    shown,
)
from dfo_engine.fit.misfit import Misfit
from dfo_engine.results.series import sigma_of


def _is_text_or_list(value: object) -> bool:
    return all(isinstance(each, str) for each in _listed(value))


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


_SECONDS = Kind("a positive number of seconds", POSITIVE.accepts)
_PATHS = Kind('a list of paths, such as ["mesh.dat"]', _is_text_or_list)

#: Keys that are arguments of CommandObjective.
_PROGRAM_KEYS = {
    "command": Kind('a list of words in quotes, such as ["./sim", "{k}"]', _is_text_or_list),
    "templates": Kind(
        'a list of paths, or a table such as { "case.in" = "case.template" }',
        lambda value: _is_text_or_list(list(value.values()) if isinstance(value, dict) else value),
    ),
    "files": _PATHS,
    "stdin": TEXT,
    "result_file": TEXT,
    "pattern": TEXT,
    "compare": Kind(
        "one table for each measured series, each below a line [[compare]]",
        lambda value: bool(value) and all(isinstance(each, dict) for each in _listed(value)),
    ),
    "exit_codes": Kind("a list such as [0, 1]", lambda v: all(map(INTEGER.accepts, _listed(v)))),
    "env": Kind(
        'a table of text or numbers, such as { LC_ALL = "C" }',
        lambda value: (
            isinstance(value, dict)
            and all(isinstance(each, str) or is_number(each) for each in value.values())
        ),
    ),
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
_FIT_KEYS = {"loss": TEXT, "f_scale": POSITIVE, "absolute_sigma": BOOLEAN}
_KEYS = {
    **_PROGRAM_KEYS,
    **_RUN_KEYS,
    **_FIT_KEYS,
    **LIMIT_KEYS,
    **CLUSTER_KEYS,
    "journal": TEXT,
    "parameters": Kind(
        "a table, [parameters], with lines such as k = { start = 1.0, bounds = [0, 10] }",
        lambda value: isinstance(value, dict) and bool(value),
    ),
}
_PARAMETER_KEYS = {
    "start": NUMBER,
    "bounds": BOUNDS,
    "scale": POSITIVE,
    "log": BOOLEAN,
}


class _Parameter(NamedTuple):
    start: float
    lower: float
    upper: float
    scale: float | None
    log: bool


@dataclass(frozen=True)
class Study:
    """A study file's content, with its paths made independent of the current directory."""

    objective: CommandObjective
    x0: list[float]
    #: Keyword arguments of minimize or least_squares.
    options: dict[str, Any]
    cluster: Cluster
    journal: Path
    workdir: Path

    def best_run(self, path: Path) -> BestRun:
        """Return what keeps the directory of the best evaluation at `path`."""
        bounds = self.options.get("output_bounds")
        outside = None if bounds is None else partial(violation, bounds)
        if not self.objective.comparisons:
            return BestRun(path, self.workdir, float, outside)
        sigma = sigma_of([each.series for each in self.objective.comparisons])
        loss, f_scale = self.options.get("loss", "linear"), self.options.get("f_scale", 1.0)
        misfit = Misfit(sigma, loss, f_scale, False)
        return BestRun(path, self.workdir, lambda r: misfit.loss(misfit.weigh(r)), outside)

    def solve(self, best: Path, **overrides: Any) -> OptimizeResult:
        """Fit or minimise, and leave the best run's directory at `best`, or raise a `Failure`."""
        solver = least_squares if self.objective.comparisons else minimize
        try:
            keeper = self.best_run(best)
            result = solver(
                self.objective._offering_to(keeper), self.x0, **self.options | overrides
            )
            keeper.settle(result.params)
            return result
        except (CommandError, TimeoutError) as error:
            raise Failure(f"an evaluation failed: {error}", ExitCode.FAILED) from None
        except (ValueError, TypeError) as error:  # a setting, or a journal, that is refused
            raise Failure(str(error)) from None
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
    _refuse_misplaced_keys(table)
    check_table(table, _KEYS, required=("command", "parameters"))
    if "compare" not in table and (for_fits := _FIT_KEYS.keys() & table.keys()):
        raise ValueError(f"{min(for_fits)} is for a fit, and this study has no [[compare]] table.")
    _check_backslashes(table)
    parameters = [_parameter(name, entry) for name, entry in table["parameters"].items()]

    options = {key: table[key] for key in _RUN_KEYS | _FIT_KEYS if key in table}
    if options.get("surrogate") == "none":  # TOML has no null
        options["surrogate"] = None
    options["bounds"] = [(each.lower, each.upper) for each in parameters]
    if any(each.scale for each in parameters):
        options["x_scale"] = [each.scale or abs(each.start) or 1.0 for each in parameters]
    if any(each.log for each in parameters):
        options["log"] = [each.log for each in parameters]
    outputs, limits = read_limits(table)
    options |= limits

    base = path.parent
    program = {key: table[key] for key in _PROGRAM_KEYS if key in table}
    program.setdefault("workdir", f"{path.stem}-runs")
    objective = CommandObjective(
        names=list(table["parameters"]), outputs=outputs, base_dir=base, **program
    )
    x0 = [each.start for each in parameters]
    objective.inputs.check_fields(dict(zip(objective.names, x0, strict=True)))
    return Study(
        objective,
        x0=x0,
        options=options,
        cluster=read_cluster(table, path),
        journal=base / Path(table.get("journal", f"{path.stem}.jsonl")).expanduser(),
        workdir=base / Path(program["workdir"]).expanduser(),
    )


def _parameter(name: str, entry: Any) -> _Parameter:
    if not isinstance(entry, dict):
        raise ValueError(
            f"parameters.{name} is {shown(entry)}; write it as "
            f"{name} = {{ start = 1.0, bounds = [0, 10] }}, where bounds may be left out."
        )
    check_table(entry, _PARAMETER_KEYS, required=("start",), prefix=f"parameters.{name}.")
    start = entry["start"]
    lower, upper = entry.get("bounds", (-math.inf, math.inf))
    if lower > upper:
        raise ValueError(f"parameters.{name}.bounds is [{lower}, {upper}]; put the lower first.")
    if not lower <= start <= upper:
        raise ValueError(
            f"parameters.{name}.start is {start}; it must lie within the bounds [{lower}, {upper}]."
        )
    log = entry.get("log", False)
    if log and start <= 0:
        raise ValueError(
            f"parameters.{name}.start is {start}, which has no logarithm. Start it at a positive "
            "value of the right order of magnitude, or leave log out."
        )
    if log and "scale" in entry:
        raise ValueError(f"parameters.{name} has log and scale; with log, ratios are its scale.")
    return _Parameter(float(start), float(lower), float(upper), entry.get("scale"), log)


def _refuse_misplaced_keys(table: dict[str, Any]) -> None:
    """Raise for a key of the study that TOML has put into the table of a header above it."""
    parameters = table.get("parameters")
    parameters = parameters if isinstance(parameters, dict) else {}
    loose = {key: value for key, value in parameters.items() if not isinstance(value, dict)}
    inner: list[tuple[str, Any, Collection[str]]] = [("[parameters]", loose, ())]
    inner += [(f"[parameters.{name}]", each, _PARAMETER_KEYS) for name, each in parameters.items()]
    inner += [("[[compare]]", each, compare_keys.KEYS) for each in _listed(table.get("compare"))]
    if isinstance(outputs := table.get("outputs"), dict):
        loose = {key: value for key, value in outputs.items() if not isinstance(value, dict)}
        inner += [("[outputs]", loose, ())]
        inner += [(f"[outputs.{name}]", each, OUTPUT_KEYS) for name, each in outputs.items()]
    inner += [("[cluster]", table.get("cluster"), OWN_KEYS)]
    for header, keys, own in inner:
        for key in keys if isinstance(keys, dict) else ():
            if key in _KEYS and key not in own:
                remedy = "Move it to the top"
                if header == "[[compare]]" and key == "pattern":
                    remedy = "Write it as output = { pattern = '...' }"
                raise ValueError(
                    f"{key} stands below {header}, so TOML puts it in that table. {remedy}."
                )


def _check_backslashes(table: dict[str, Any]) -> None:
    for key in ("command", "templates", "files", "stdin", "result_file", "workdir", "journal"):
        value = table.get(key, [])
        texts = list(value.values()) if isinstance(value, dict) else value
        for index, text in enumerate([texts] if isinstance(texts, str) else texts):
            is_inline_script = key == "command" and (index > 0 or text is value) and " " in text
            if not is_inline_script:
                refuse_accidental_escapes(key, text)
    if "\b" in table.get("pattern", ""):
        refuse_accidental_escapes("pattern", table["pattern"])
    compared = _listed(table.get("compare", []))
    readers = [(side, each.get(side)) for each in compared for side in ("output", "data")]
    readers += [(f"outputs.{name}", each) for name, each in table.get("outputs", {}).items()]
    for name, keys in readers:
        for key in ("file", "pattern", "after") if isinstance(keys, dict) else ():
            text = keys.get(key)
            if isinstance(text, str) and (key == "file" or "\b" in text):
                refuse_accidental_escapes(f"{name}.{key}", text)
