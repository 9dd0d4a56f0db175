"""A study file's constraints: its limited outputs, and its linear constraints."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dfo_engine._outcome import Reading
from dfo_engine.cli.linear import read_linear
from dfo_engine.external import quantity
from dfo_engine.external.keys import BOUNDS, TEXT, Kind, check_table, listed, shown

CONSTRAINTS = Kind(
    'a list of linear constraints in quotes, such as ["2 * a + b <= 1"], above any table',
    lambda value: all(map(TEXT.accepts, listed(value))),
)
OUTPUT_KEYS = {**quantity.OUTPUT_KEYS, "bounds": BOUNDS}


def read_limits(study: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """Return the options that limit a run, and take each ``bounds`` out of the study's outputs."""
    bounds, options = _taken_bounds(study), dict[str, Any]()
    if "experiment" in study:  # each has the study's outputs too, under names of its own
        bounds = {
            f"{experiment.get('name')}.{name}": limits
            for experiment in listed(study["experiment"])
            for name, limits in (bounds | _taken_bounds(experiment)).items()
        }
    if bounds:
        options["output_bounds"] = bounds
    if texts := study.get("constraints"):
        options["constraints"] = [r for t in listed(texts) for r in read_linear(t, names, bounds)]
    return options


def _taken_bounds(table: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    outputs, bounds = table.get("outputs"), {}
    for name, entry in outputs.items() if isinstance(outputs, dict) else ():
        if not isinstance(entry, dict):
            raise ValueError(
                f"outputs.{name} is {shown(entry)}; write it as "
                f"{name} = {{ pattern = '{name} =', bounds = [-inf, 250] }}."
            )
        check_table(entry, OUTPUT_KEYS, required=(), prefix=f"outputs.{name}.")
        bounds[name] = low, high = entry.pop("bounds", (-math.inf, math.inf))
        if low > high or low == math.inf or high == -math.inf:
            raise ValueError(
                f"outputs.{name}.bounds is [{low}, {high}], which holds no number; put the lower "
                "first, with -inf or inf for an open side."
            )
    return bounds


def violation(bounds: Mapping[str, tuple[float, float]], outputs: Reading) -> float:
    """Return the largest violation, as a share of its limit unless that is 0."""
    shares = (
        float(np.max(side * (outputs[name] - limit))) / (abs(limit) or 1.0)
        for name, limits in bounds.items()
        for side, limit in zip((-1, 1), limits, strict=True)
        if math.isfinite(limit)
    )
    return max([0.0, *shares])
