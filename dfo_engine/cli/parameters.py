"""A study's parameters: the shared ones, those of its experiments, and their priors."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from dfo_engine.external.compare_keys import percentage
from dfo_engine.external.keys import (
    BOOLEAN,
    BOUNDS,
    NUMBER,
    POSITIVE,
    TEXT,
    Kind,
    check_table,
    listed,
    shown,
)

PARAMETERS = Kind(
    "a table, [parameters], with lines such as k = { start = 1.0, bounds = [0, 10] }",
    lambda value: isinstance(value, dict) and bool(value),
)
PARAMETER_KEYS = {
    "start": NUMBER,
    "bounds": BOUNDS,
    "scale": POSITIVE,
    "log": BOOLEAN,
    "prior": Kind('a table such as { mean = 0.3, sd = "20%" }', lambda v: isinstance(v, dict)),
}
_PRIOR_KEYS = {
    "mean": NUMBER,
    "sd": Kind(
        'a positive number, or a share of the mean such as "20%"',
        lambda value: POSITIVE.accepts(value) or POSITIVE.accepts(percentage(value)),
    ),
}


class Parameter(NamedTuple):
    """One line of ``[parameters]``."""

    start: float
    lower: float
    upper: float
    scale: float | None
    log: bool
    #: A frozen distribution of SciPy's, or None.
    prior: Any


def read_parameters(study: Mapping[str, Any]) -> dict[str, Parameter]:
    """Return all parameters by name, and make each experiment's own one of its ``values``."""
    entries = dict(study.get("parameters", {}))
    for experiment in listed(study.get("experiment", ())):
        if "parameters" not in experiment:
            continue
        own, title = experiment.pop("parameters"), experiment.get("name")
        if not TEXT.accepts(title) or re.search(r"[{}:\r\n]", title):
            raise ValueError(
                f"an experiment with parameters has the name {title!r}. As theirs begin with it, "
                "it must be text without braces or colons."
            )
        check_table({"parameters": own}, {"parameters": PARAMETERS}, (), f"experiment {title!r}: ")
        values = experiment.setdefault("values", {})
        for name, entry in own.items() if isinstance(values, dict) else ():
            if name in values or f"{title}.{name}" in entries:
                raise ValueError(f"experiment {title!r}: {name} is given twice; keep one.")
            entries[f"{title}.{name}"], values[name] = entry, f"{{{title}.{name}}}"
    if not entries:
        raise ValueError(f"parameters is missing; it must be {PARAMETERS.description}.")
    return {name: _parameter(name, entry) for name, entry in entries.items()}


def solver_options(parameters: Mapping[str, Parameter]) -> dict[str, Any]:
    """Return the arguments of `minimize` or `least_squares` that describe the parameters."""
    each = parameters.values()
    options: dict[str, Any] = {"bounds": [(p.lower, p.upper) for p in each]}
    if any(p.scale for p in each):
        options["x_scale"] = [p.scale or abs(p.start) or 1.0 for p in each]
    if any(p.log for p in each):
        options["log"] = [p.log for p in each]
    if priors := {name: p.prior for name, p in parameters.items() if p.prior is not None}:
        options["priors"] = priors
    return options


def with_dotted_names(start: Any) -> Any:
    """Undo how TOML nests the name of an experiment's parameter, in ``{ warm.rate = 2 }``."""
    if not isinstance(start, dict):
        return start
    flat = {name: each for name, each in start.items() if not isinstance(each, dict)}
    nested = ((name, each) for name, each in start.items() if name not in flat)
    return flat | {f"{name}.{key}": value for name, each in nested for key, value in each.items()}


def _parameter(name: str, entry: Any) -> Parameter:
    if not isinstance(entry, dict):
        raise ValueError(
            f"parameters.{name} is {shown(entry)}; write it as "
            f"{name} = {{ start = 1.0, bounds = [0, 10] }}, where bounds may be left out."
        )
    check_table(entry, PARAMETER_KEYS, required=("start",), prefix=f"parameters.{name}.")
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
    prior = _prior(f"parameters.{name}.prior", entry["prior"], log) if "prior" in entry else None
    return Parameter(float(start), float(lower), float(upper), entry.get("scale"), log, prior)


def _prior(key: str, table: Mapping[str, Any], log: bool) -> Any:
    """Return a normal distribution of the parameter, or with `log` of its logarithm."""
    from scipy import stats  # slow to import

    check_table(table, _PRIOR_KEYS, required=("mean", "sd"), prefix=f"{key}.")
    mean, sd = table["mean"], table["sd"]
    if log and mean <= 0:
        raise ValueError(f"{key}.mean is {mean}; with log it must be positive.")
    if isinstance(sd, str) and not (sd := (percentage(sd) or 0) * abs(mean)):
        raise ValueError(f"{key}.sd is a share of a mean of 0; give it as a number.")
    return stats.lognorm(sd / mean, scale=mean) if log else stats.norm(mean, sd)
