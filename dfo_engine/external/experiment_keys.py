"""The keys of an ``[[experiment]]`` table, and how they combine with those of the study."""

import datetime
import os
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from dfo_engine.external.experiment import Experiment
from dfo_engine.external.inputs import template_paths
from dfo_engine.external.keys import (
    INTEGER,
    NUMBER,
    PATH,
    TEXT,
    Kind,
    check_table,
    is_number,
    listed,
    shown,
)
from dfo_engine.external.placeholders import check_formats, placeholders
from dfo_engine.space.names import suggest


def _are_paths(value: Any) -> bool:
    return all(isinstance(each, str | os.PathLike) for each in listed(value))


def _is_environment(value: Any) -> bool:
    return isinstance(value, Mapping) and all(
        isinstance(each, str) or is_number(each) for each in value.values()
    )


def _is_fixed(value: Any) -> bool:
    return NUMBER.accepts(value) or isinstance(value, str | datetime.date | datetime.time)


#: The keys that a study and each of its experiments may have.
SHARED_KEYS = {
    "command": Kind(
        'a list of words in quotes, such as ["./sim", "{k}"], or a list of such lists',
        lambda value: all(map(_are_paths, listed(value))),
    ),
    "templates": Kind(
        'a list of paths, or a table such as { "case.in" = "case.template" }',
        lambda value: _are_paths(list(value.values()) if isinstance(value, Mapping) else value),
    ),
    "files": Kind('a list of paths, such as ["mesh.dat"]', _are_paths),
    "stdin": PATH,
    "compare": Kind(
        "one table for each measured series, each below a line [[compare]] or, in an experiment, "
        "[[experiment.compare]]",
        lambda value: bool(value) and all(isinstance(each, Mapping) for each in listed(value)),
    ),
    "outputs": Kind(
        "a table, [outputs], with lines such as stress = { pattern = 'stress =', bounds = [0, 9] }",
        lambda value: isinstance(value, Mapping),
    ),
    "exit_codes": Kind("a list such as [0, 1]", lambda v: all(map(INTEGER.accepts, listed(v)))),
    "env": Kind('a table of text or numbers, such as { LC_ALL = "C" }', _is_environment),
}
KEYS = {
    "name": TEXT,
    "values": Kind(
        'a table of numbers, text or dates for placeholders, such as { heat = 2, case = "warm" }',
        lambda value: isinstance(value, Mapping) and all(map(_is_fixed, value.values())),
    ),
    **SHARED_KEYS,
}


def read_experiments(
    tables: Any, shared: Mapping[str, Any], names: Collection[str], base: Path
) -> list[Experiment]:
    """Return an experiment for each table, or one without a name if there are no tables."""
    if not all(isinstance(each, Mapping) for each in listed(tables)):
        raise TypeError(f"experiments is {shown(tables)}; it must be a list with a dict for each.")
    if (tables or shared["compare"]) and (shared["result_file"] or shared["pattern"]):
        raise ValueError(
            "compare says what to read, so result_file and pattern would go unused. Give "
            "them as file and pattern in its output."
        )
    if not tables:
        return [Experiment(shared, base)]
    if shared["compare"]:
        raise ValueError(
            "compare stands beside the experiments, so it is unclear whose data it has. Give each "
            "experiment its own, below [[experiment.compare]]."
        )
    tables, experiments = listed(tables), list[Experiment]()
    for number, table in enumerate(tables, start=1):
        label = repr(table["name"]) if TEXT.accepts(table.get("name")) else number
        try:
            check_table(table, KEYS, required=["name"])
            if table["name"] in [each.name for each in experiments]:
                raise ValueError("an earlier one has that name too; give each its own.")
            experiments.append(Experiment(_merged(shared, table), base))
            _check_values(experiments[-1], table, tables, names)
        except (ValueError, FileNotFoundError) as error:
            raise ValueError(f"experiment {label}: {error}") from None
    if not any(each.comparisons for each in experiments):
        raise ValueError(
            "no experiment has data to fit. Give them each a table [[experiment.compare]]."
        )
    return experiments


def folder_names(experiments: Sequence[Experiment]) -> list[str]:
    """Return a name for each experiment's directory that any file system takes."""
    names = [re.sub(r"[^\w-]+", "_", each.name or "")[:40] for each in experiments]
    if len({name.casefold() for name in names}) < len(names):
        return [f"{number}-{name}" for number, name in enumerate(names, start=1)]
    return names


def _merged(shared: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """Add an experiment's files, outputs and variables to the study's; its other keys replace."""
    settings = {**shared, **own}
    for key in ("env", "outputs"):
        settings[key] = {**(shared[key] or {}), **own.get(key, {})}
    settings["files"] = [*listed(shared["files"]), *listed(own.get("files", ()))]
    templates = template_paths(shared["templates"]) | template_paths(own.get("templates", ()))
    settings["templates"] = templates
    if not settings["command"]:
        raise ValueError("command is missing, both here and at the top of the study.")
    return settings


def _check_values(
    experiment: Experiment,
    table: Mapping[str, Any],
    tables: Sequence[Mapping[str, Any]],
    names: Collection[str],
) -> None:
    """Raise for a value that goes nowhere, and for a placeholder that only others fill."""
    values, unbound = table.get("values", {}), placeholders(experiment.inputs.unbound_texts())
    for key, value in values.items():
        if key not in unbound:
            table_name = "parameters" if value == f"{{{experiment.name}.{key}}}" else "values"
            raise ValueError(
                f"{table_name}.{key} never reaches the program: write {{{key}}} in the command or "
                f"in a template. {suggest(key, list(unbound))}"
            )
        if is_number(value) and key in (left := placeholders(experiment.inputs.texts())):
            check_formats(key, left[key] + [None] * (len(left[key]) < len(unbound[key])))
        whole = re.fullmatch(r"\{([^{}]+)\}", value) if isinstance(value, str) else None
        if whole and whole[1] not in names:
            raise ValueError(
                f"values.{key} is {value!r}, which names no parameter. "
                f"{suggest(whole[1], list(names))}"
            )
    others = (each["values"] for each in tables if isinstance(each.get("values"), Mapping))
    if empty := {key for each in others for key in each} & unbound.keys() - {*values, *names}:
        raise ValueError(
            f"{{{min(empty)}}} has no value here, though it has one in another experiment. Add "
            f"values = {{ {min(empty)} = ... }}."
        )
