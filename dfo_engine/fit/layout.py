"""How what an objective returns becomes one real vector of residuals."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dfo_engine._outcome import Residuals, flatten
from dfo_engine._types import Mask, Vector

#: What results call the residuals of a fit whose series have no names.
UNNAMED = "residuals"
#: A gap, in typical spacings, across which no error persists.
APART = 1e9


class TurnedComplex(TypeError):
    """Residuals that were real are complex at one point, as the root of a negative number is."""


class Part(NamedTuple):
    """One series among the residuals."""

    name: str
    shape: tuple[int, ...]
    is_complex: bool = False
    #: Where its data were measured, if that is known.
    positions: Vector | None = None

    @property
    def data(self) -> int:
        """How many data it has."""
        return math.prod(self.shape)

    @property
    def size(self) -> int:
        """How many real residuals it has."""
        return self.data * (1 + self.is_complex)

    def in_order(self, counted: Mask) -> tuple[NDArray[np.intp], Vector]:
        """Return the `counted` rows with neighbours side by side, and the gaps between them.

        Neighbours lie along the positions, or else along the longest axis.
        """
        shape = self.shape or (1,)
        rows = np.arange(self.size).reshape(-1, *shape)
        rows = np.moveaxis(rows, 1 + int(np.argmax(shape)), -1).reshape(-1, max(shape))
        places = np.arange(rows.shape[1], dtype=float)
        if self.positions is not None:
            order = np.argsort(self.positions, kind="stable")
            rows, steps = rows[:, order], np.diff(self.positions[order])
            if steps.any():  # replicates count as the nearest of neighbours
                apart = steps[steps > 0]
                places[1:] = np.cumsum(np.maximum(steps, apart.min())) / np.median(apart)
        chain, place = np.nonzero(counted[rows])
        return rows[chain, place], np.where(np.diff(chain), APART, np.diff(places[place]))


class Layout(NamedTuple):
    """The series of a fit, in the order in which they stand among its flat residuals."""

    parts: tuple[Part, ...]
    is_named: bool

    @classmethod
    def of(cls, value: Residuals) -> Self:
        """Return the layout of what an objective returned."""
        series = _by_name(value).items()
        parts = (Part(name, np.shape(each), np.iscomplexobj(each)) for name, each in series)
        return cls(tuple(parts), isinstance(value, Mapping))

    @property
    def size(self) -> int:
        """How many real residuals there are."""
        return sum(part.size for part in self.parts)

    def stretches(self) -> Iterator[tuple[Part, slice]]:
        """Yield each series with its rows."""
        end = 0
        for part in self.parts:
            yield part, slice(end, end := end + part.size)

    def flatten(self, value: Residuals) -> Vector:
        """Return a value that `require` has passed as one real vector."""
        series = _by_name(value)
        return np.concatenate([flatten(series[part.name], part.is_complex) for part in self.parts])

    def require(self, other: "Layout", source: str) -> None:
        """Raise unless a value with the `other` layout may follow one with this."""
        found = {part.name: part for part in other.parts}
        if other.is_named != self.is_named or found.keys() != {part.name for part in self.parts}:
            raise ValueError(
                f"{source} {other._names()}, after {self._names()} at another point; return the "
                "same series at every point, with NaN where the model fails."
            )
        for part in self.parts:
            now, of = found[part.name], f" for {part.name!r}" * self.is_named
            if now.is_complex and not part.is_complex:
                raise TurnedComplex(
                    f"{source} complex residuals{of}, after real ones at another point. Return "
                    "NaN where the model is not defined, or complex numbers at every point."
                )
            if now.data != part.data:
                raise ValueError(
                    f"{source} {now.data} residuals{of}, after {part.data} at another point; their "
                    "number must not change length during a run. Interpolate the model to the "
                    "data, and return NaN where it fails or stops early."
                )

    def to_json(self) -> dict[str, Any]:
        """Return the fields of an evaluation's line, less those that say nothing."""
        if self.is_named:
            return {"series": [list(part[:3]) for part in self.parts]}
        (part,) = self.parts
        fields = {"complex": part.is_complex, "shape": len(part.shape) > 1 and part.shape}
        return {name: value for name, value in fields.items() if value}

    @classmethod
    def from_json(cls, fields: dict[str, Any], size: int) -> Self:
        """Undo `to_json`, for a line with `size` residuals."""
        is_complex = fields.get("complex", False)
        plain = [(UNNAMED, fields.get("shape", [size // (1 + is_complex)]), is_complex)]
        series = fields.get("series", plain)
        return cls(tuple(Part(a, tuple(b), c) for a, b, c in series), "series" in fields)

    def _names(self) -> str:
        return f"the series {[part.name for part in self.parts]}" if self.is_named else "one array"


def _by_name(value: Residuals) -> Mapping[str, Any]:
    return value if isinstance(value, Mapping) else {UNNAMED: value}
