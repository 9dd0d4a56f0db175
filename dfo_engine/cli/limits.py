"""A study file's constraints: its limited outputs, and its linear constraints."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dfo_engine._outcome import Reading
from dfo_engine.cli.linear import read_linear
from dfo_engine.external import limited
from dfo_engine.external.keys import BOUNDS, TEXT, Kind, check_table, shown

LIMIT_KEYS = {
    "outputs": Kind(
        "a table, [outputs], with lines such as stress = { pattern = 'stress =', bounds = [0, 9] }",
        lambda value: isinstance(value, dict),
    ),
    "constraints": Kind(
        'a list of linear constraints in quotes, such as ["2 * a + b <= 1"], above any table',
        lambda value: all(map(TEXT.accepts, value if isinstance(value, list) else [value])),
    ),
}
OUTPUT_KEYS = {**limited.KEYS, "bounds": BOUNDS}


def read_limits(table: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return `CommandObjective`'s ``outputs``, and the options that limit a run."""
    outputs, bounds, options = {}, {}, dict[str, Any]()
    for name, entry in table.get("outputs", {}).items():
        if not isinstance(entry, dict):
            raise ValueError(
                f"outputs.{name} is {shown(entry)}; write it as "
                f"{name} = {{ pattern = '{name} =', bounds = [-inf, 250] }}."
            )
        check_table(entry, OUTPUT_KEYS, required=(), prefix=f"outputs.{name}.")
        outputs[name] = dict(entry)
        bounds[name] = low, high = outputs[name].pop("bounds", (-math.inf, math.inf))
        if low > high or low == math.inf or high == -math.inf:
            raise ValueError(
                f"outputs.{name}.bounds is [{low}, {high}], which holds no number; put the lower "
                "first, with -inf or inf for an open side."
            )
    if bounds:
        options["output_bounds"] = bounds
    if texts := table.get("constraints"):
        names, texts = list(table["parameters"]), [texts] if isinstance(texts, str) else texts
        options["constraints"] = [row for t in texts for row in read_linear(t, names, outputs)]
    return outputs, options


def violation(bounds: Mapping[str, tuple[float, float]], outputs: Reading) -> float:
    """Return the largest violation, as a share of its limit unless that is 0."""
    shares = (
        float(np.max(side * (outputs[name] - limit))) / (abs(limit) or 1.0)
        for name, limits in bounds.items()
        for side, limit in zip((-1, 1), limits, strict=True)
        if math.isfinite(limit)
    )
    return max([0.0, *shares])
