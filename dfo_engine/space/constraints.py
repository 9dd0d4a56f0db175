"""A run's constraints: which numbers are limited, and the order in which they stand."""

import math
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from dfo_engine._outcome import CONSTRAINT, OUTPUTS, Reading
from dfo_engine._types import Matrix, Vector
from dfo_engine.space.names import suggest
from dfo_engine.space.polytope import Rows


class WrongLimits(ValueError):
    """The limits do not fit the outputs of a run's first success, which is good nonetheless."""


class Part(NamedTuple):
    """The limits on fun's outputs or on one name among them, on a function, or on a matrix."""

    label: str
    kind: Literal["output", "function", "linear"]
    low: Vector
    high: Vector
    #: How many values it must have; None if one pair of limits serves any number.
    size: int | None
    matrix: Matrix | None = None


class Constraints:
    """Every limited number of a run in one vector: the measured ones, then the linear rows.

    `form` is how fun returns outputs, if it does. The vector's length is known once `check` has
    seen a reading.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        form: str | None,
        functions: Mapping[str, tuple[Callable[..., Any], tuple[Any, ...]]],
    ) -> None:
        self.form, self.functions = form, functions
        self._measured = [part for part in parts if part.kind != "linear"]
        self._linear = [part for part in parts if part.kind == "linear"]
        #: The names of the outputs that have limits.
        self.limited = [part.label for part in parts if part.kind == "output"]
        #: Whether evaluations give more than their value.
        self.is_measured = form is not None or bool(self._measured)
        #: Whether any limit is finite. If not, the outputs are only recorded.
        self.binds = any(np.isfinite([part.low, part.high]).any() for part in parts)
        self.rows: Rows | None = None
        #: Whether `check` has seen a reading, or need not.
        self.is_settled = not self._measured
        self._lay_out([part.size or 1 for part in self._measured])

    def take_variables(self, n: int) -> None:
        """Make `rows`, or raise unless they are for `n` variables."""
        matrices = [part.matrix for part in self._linear if part.matrix is not None]
        for part, matrix in zip(self._linear, matrices, strict=True):
            if matrix.shape[1] != n:
                raise ValueError(
                    f"{part.label} has {matrix.shape[1]} columns but x0 has length {n}; give A one "
                    "column a variable, in the order of x0."
                )
        if matrices:
            self.rows = Rows(np.vstack(matrices), self.low[self.p :], self.high[self.p :])

    def failure(self, reading: Reading) -> str | None:
        """Return why a point has failed, if one of its limited outputs is not finite."""
        for part in self._measured:
            values = np.atleast_1d(reading.get(part.label, 0.0))
            if not (finite := np.isfinite(values)).all():
                j = int(np.argmin(finite))
                return f"{self._names(part, len(values))[j]} is {values[j]}"
        return None

    def check(self, reading: Reading, source: str) -> None:
        """Raise unless a reading has a value for each limit, and as many as earlier ones."""
        if self.failure(reading) is not None:
            return
        if not self.is_settled:
            self._require_fit(reading, source)
            self._lay_out([np.size(reading[part.label]) for part in self._measured])
            self.is_settled = True
        for part, earlier in zip(self._measured, self._sizes, strict=True):
            if (size := np.size(reading.get(part.label, ()))) != earlier:
                raise ValueError(
                    f"{source} {size} values for {part.label}, after {earlier} at another point; "
                    "their number must not change during a run. Return NaN where the model fails."
                )

    def values(self, x: Vector, reading: Reading | None) -> Vector:
        """Return the vector at a point, given its checked reading; NaN if the point failed."""
        if self._measured and (reading is None or self.failure(reading) is not None):
            return np.full(len(self.low), np.nan)
        pieces = [np.atleast_1d((reading or {})[part.label]) for part in self._measured]
        return np.concatenate([*pieces, [] if self.rows is None else self.rows.matrix @ x])

    def outputs(self, reading: Reading | None) -> Any:
        """Return a copy of fun's outputs in a reading, in the form in which it gave them."""
        if self.form is None or reading is None:
            return None
        named = {k: copy(each) for k, each in reading.items() if not k.startswith(CONSTRAINT)}
        is_array = self.form == "array" or (not self.limited and list(named) == [OUTPUTS])
        return np.array(named[OUTPUTS]) if is_array else named

    def to_json(self) -> dict[str, Any]:
        """Return all but the functions, as a journal holds it."""
        parts = [
            part._asdict()
            | {side: [_finite(v) for v in getattr(part, side).tolist()] for side in ("low", "high")}
            | {"matrix": None if part.matrix is None else part.matrix.tolist()}
            for part in self._measured + self._linear
        ]
        return {"form": self.form, "parts": parts}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        """Undo `to_json`."""
        parts = [
            Part(
                each["label"],
                each["kind"],
                np.array([-np.inf if v is None else v for v in each["low"]]),
                np.array([np.inf if v is None else v for v in each["high"]]),
                each["size"],
                None if each["matrix"] is None else np.array(each["matrix"]),
            )
            for each in fields["parts"]
        ]
        return cls(parts, fields["form"], {})

    def _require_fit(self, reading: Reading, source: str) -> None:
        for part in self._measured:
            if part.label not in reading:
                known = [label for label in reading if not label.startswith(CONSTRAINT)]
                is_named = known and part.kind == "output"
                raise WrongLimits(
                    f"{source} no value for {part.label!r}, which has limits. "
                    + (suggest(part.label, known) if is_named else "Drop those limits.")
                )
            if part.size not in (None, size := np.size(reading[part.label])):
                holder = "output_bounds" if part.kind == "output" else "its lb and ub"
                raise WrongLimits(
                    f"{source} {size} value{'s' * (size != 1)} for {part.label}, but there "
                    f"{'is 1 pair' if part.size == 1 else f'are {part.size} pairs'} of limits in "
                    f"{holder}; give one (low, high) pair for each, with None for no limit."
                )

    def _lay_out(self, sizes: list[int]) -> None:
        self._sizes = sizes
        #: How many of the values are measured.
        self.p = sum(sizes)
        sized = [*zip(self._measured, sizes, strict=True), *((p, len(p.low)) for p in self._linear)]
        self.names = [name for part, size in sized for name in self._names(part, size)]
        self.low = np.concatenate([[], *(np.resize(part.low, size) for part, size in sized)])
        self.high = np.concatenate([[], *(np.resize(part.high, size) for part, size in sized)])

    def _names(self, part: Part, size: int) -> list[str]:
        if size == 1 and not (part.kind == "output" and self.form == "array"):
            return [part.label]
        return [f"{part.label}[{j}]" for j in range(size)]


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
