"""The study file: a program, its parameters and the settings of a run."""

import difflib
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from dfo_engine.cli.toml_file import read_toml, refuse_accidental_escapes
from dfo_engine.external import CommandObjective


class _Kind(NamedTuple):
    """What a key's value must be."""

    description: str
    accepts: Callable[[Any], bool]


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and not math.isnan(value)


def _is_text_or_list(value: object) -> bool:
    return all(isinstance(each, str) for each in (value if isinstance(value, list) else [value]))


_TEXT = _Kind("text in quotes", lambda value: isinstance(value, str) and value != "")
_NUMBER = _Kind("a finite number", lambda value: _is_number(value) and math.isfinite(value))
_POSITIVE = _Kind("a positive number", lambda value: _NUMBER.accepts(value) and value > 0)
_SECONDS = _Kind("a positive number of seconds", _POSITIVE.accepts)
_INTEGER = _Kind("a whole number", lambda value: _is_number(value) and isinstance(value, int))
_PATHS = _Kind('a list of paths, such as ["mesh.dat"]', _is_text_or_list)

#: Keys that are arguments of CommandObjective.
_PROGRAM_KEYS = {
    "command": _Kind('a list of words in quotes, such as ["./sim", "{k}"]', _is_text_or_list),
    "templates": _Kind(
        'a list of paths, or a table such as { "case.in" = "case.template" }',
        lambda value: _is_text_or_list(list(value.values()) if isinstance(value, dict) else value),
    ),
    "files": _PATHS,
    "stdin": _TEXT,
    "result_file": _TEXT,
    "pattern": _TEXT,
    "env": _Kind(
        'a table of text or numbers, such as { LC_ALL = "C" }',
        lambda value: (
            isinstance(value, dict)
            and all(isinstance(each, str) or _is_number(each) for each in value.values())
        ),
    ),
    "workdir": _TEXT,
    "keep": _Kind("true or false", lambda value: isinstance(value, bool)),
}
#: Keys that are arguments of minimize.
_RUN_KEYS = {
    "method": _TEXT,
    "surrogate": _TEXT,
    "workers": _INTEGER,
    "max_evals": _INTEGER,
    "max_time": _SECONDS,
    "timeout": _SECONDS,
    "f_target": _NUMBER,
    "tol": _POSITIVE,
    "noise": _NUMBER,
    "on_error": _TEXT,
    "random_state": _INTEGER,
}
_KEYS = {
    **_PROGRAM_KEYS,
    **_RUN_KEYS,
    "scheduler": _TEXT,
    "journal": _TEXT,
    "parameters": _Kind(
        "a table, [parameters], with lines such as k = { start = 1.0, bounds = [0, 10] }",
        lambda value: isinstance(value, dict) and bool(value),
    ),
}
_PARAMETER_KEYS = {
    "start": _NUMBER,
    "bounds": _Kind(
        "[lower, upper], with -inf or inf for an open side",
        lambda value: isinstance(value, list) and len(value) == 2 and all(map(_is_number, value)),
    ),
    "scale": _POSITIVE,
}
#: Words that people reach for, and that no spelling distance would lead to the right key.
_SYNONYMS = {
    **dict.fromkeys(["budget", "maxfev", "maxiter", "evaluations"], "max_evals"),
    **dict.fromkeys(["lower", "upper", "min", "max", "range"], "bounds"),
    **dict.fromkeys(["x0", "initial", "value", "guess"], "start"),
    **dict.fromkeys(["address", "dask"], "scheduler"),
    **dict.fromkeys(["n_jobs", "jobs"], "workers"),
    "seed": "random_state",
    "regex": "pattern",
    "output": "result_file",
    "variables": "parameters",
}


class _Parameter(NamedTuple):
    start: float
    lower: float
    upper: float
    scale: float | None


@dataclass(frozen=True)
class Study:
    """A study file's content, with its paths made independent of the current directory."""

    objective: CommandObjective
    x0: list[float]
    #: Keyword arguments of minimize.
    options: dict[str, Any]
    scheduler: str | None
    journal: Path
    workdir: Path


def load_study(path: Path) -> Study:
    """Read and check a study file. Raises ValueError or OSError."""
    table = read_toml(path)
    _check_table(table, _KEYS, required=("command", "parameters"))
    _check_backslashes(table)
    parameters = [_parameter(name, entry) for name, entry in table["parameters"].items()]

    options = {key: table[key] for key in _RUN_KEYS if key in table}
    if options.get("surrogate") == "none":  # TOML has no null
        options["surrogate"] = None
    options["bounds"] = [(each.lower, each.upper) for each in parameters]
    if any(each.scale for each in parameters):
        options["x_scale"] = [each.scale or abs(each.start) or 1.0 for each in parameters]

    base = path.parent
    program = {key: table[key] for key in _PROGRAM_KEYS if key in table}
    program.setdefault("workdir", f"{path.stem}-runs")
    return Study(
        CommandObjective(names=list(table["parameters"]), base_dir=base, **program),
        x0=[each.start for each in parameters],
        options=options,
        scheduler=table.get("scheduler"),
        journal=base / Path(table.get("journal", f"{path.stem}.jsonl")).expanduser(),
        workdir=base / Path(program["workdir"]).expanduser(),
    )


def _parameter(name: str, entry: Any) -> _Parameter:
    if not isinstance(entry, dict):
        if name in _KEYS:
            raise ValueError(_misplaced(name, "[parameters]"))
        raise ValueError(
            f"parameters.{name} is {entry!r}; write it as "
            f"{name} = {{ start = 1.0, bounds = [0, 10] }}, where bounds may be left out."
        )
    _check_table(entry, _PARAMETER_KEYS, required=("start",), prefix=f"parameters.{name}.")
    start = entry["start"]
    lower, upper = entry.get("bounds", (-math.inf, math.inf))
    if lower > upper:
        raise ValueError(f"parameters.{name}.bounds is [{lower}, {upper}]; put the lower first.")
    if not lower <= start <= upper:
        raise ValueError(
            f"parameters.{name}.start is {start}; it must lie within the bounds [{lower}, {upper}]."
        )
    return _Parameter(float(start), float(lower), float(upper), entry.get("scale"))


def _check_table(
    table: dict[str, Any], kinds: dict[str, _Kind], required: Collection[str], prefix: str = ""
) -> None:
    for key, value in table.items():
        if key not in kinds:
            if prefix and key in _KEYS:
                raise ValueError(_misplaced(key, f"[{prefix.rstrip('.')}]"))
            raise ValueError(f"unknown key {prefix + key!r}. {_suggestion(key, kinds)}")
        if not kinds[key].accepts(value):
            raise ValueError(f"{prefix}{key} is {value!r}; it must be {kinds[key].description}.")
    for key in required:
        if key not in table:
            if isinstance(table.get("parameters"), dict) and key in table["parameters"]:
                raise ValueError(_misplaced(key, "[parameters]"))
            raise ValueError(f"{prefix}{key} is missing; it must be {kinds[key].description}.")


def _suggestion(key: str, known: Collection[str]) -> str:
    meanings = {word: word for word in known}
    meanings |= {word: meaning for word, meaning in _SYNONYMS.items() if meaning in known}
    if near := difflib.get_close_matches(key.lower(), meanings, n=1):
        return f"Did you mean {meanings[near[0]]!r}?"
    return f"The keys are: {', '.join(known)}."


def _misplaced(key: str, header: str) -> str:
    return f"{key} stands below {header}, so TOML puts it in that table. Move it to the top."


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
