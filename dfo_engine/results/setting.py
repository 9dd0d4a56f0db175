"""What a run's result and journal tell of its problem, beside the evaluations."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dfo_engine._types import Vector
from dfo_engine.results.series import Series
from dfo_engine.space.constraints import Constraints


class Setting(NamedTuple):
    """The bounds, the variables in logarithms, what a fit compares, and the constraints."""

    lower: Vector
    upper: Vector
    log: NDArray[np.bool_]
    series: Sequence[Series]
    constraints: Constraints | None = None

    def of_result(self) -> dict[str, Any]:
        """Return the fields of a result."""
        bounds = np.column_stack([self.lower, self.upper])
        fields = {"bounds": bounds, "log": self.log.copy()}
        return fields | ({"series": list(self.series)} if self.series else {})

    def to_json(self) -> dict[str, Any]:
        """Return the fields of a journal's line, less those that say nothing."""
        sides = {"lower": self.lower, "upper": self.upper}
        fields: dict[str, Any] = {
            name: [each if math.isfinite(each) else None for each in side.tolist()]
            for name, side in sides.items()
            if np.isfinite(side).any()
        }
        fields["log"] = np.flatnonzero(self.log).tolist()
        fields["series"] = [each.to_json() for each in self.series]
        fields["constraints"] = self.constraints and self.constraints.to_json()
        return {name: value for name, value in fields.items() if value}

    @classmethod
    def from_json(cls, fields: dict[str, Any], n: int) -> Self:
        """Undo `to_json`, for `n` variables."""
        lower, upper = (
            np.array([open_side if each is None else each for each in fields.get(name, [None] * n)])
            for name, open_side in (("lower", -np.inf), ("upper", np.inf))
        )
        series = [Series.from_json(each) for each in fields.get("series", ())]
        constraints = None
        if "constraints" in fields:
            constraints = Constraints.from_json(fields["constraints"])
            constraints.take_variables(n)
        return cls(lower, upper, np.isin(np.arange(n), fields.get("log", ())), series, constraints)
