"""Options that are given by a parameter's name."""

import difflib
import reprlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfo_engine import _checks
from dfo_engine._types import Vector


class Names:
    """The parameters' names, from the objective or else from a dict or Series as `x0`."""

    def __init__(self, x0: Any, of_objective: Sequence[str] | None) -> None:
        #: Whether points are handed out as dicts.
        self.keyed = isinstance(x0, Mapping)
        self.listed = None if of_objective is None else list(of_objective)
        if self.keyed:
            if odd := [key for key in x0 if not isinstance(key, str)]:
                raise TypeError(f"x0 has the key {odd[0]!r}; a parameter's name must be a string.")
            self.listed = self.listed or list(x0)
        elif (labels := _labels(x0)) and len(set(labels)) == len(labels):
            self.listed = self.listed or labels
        self._index = {name: j for j, name in enumerate(self.listed or ())}

    def start(self, x0: Any) -> Vector:
        """Return `x0` as an array, in the order of the names."""
        if isinstance(x0 := self.by_name("x0", x0), Mapping):
            for name in x0:
                self.index("x0", name)
            if absent := [name for name in self._index if name not in x0]:
                raise ValueError(f"x0 has no {absent[0]!r}; give a start for each parameter.")
            x0 = [_checks.real(f"x0[{name!r}]", x0[name]) for name in self._index]
        given = _checks.vector("x0", x0)
        if len(given) == 0:
            raise ValueError("x0 is empty; give a starting value for each variable.")
        if self.listed is not None and len(self.listed) != len(given):
            raise ValueError(
                f"x0 has length {len(given)} but fun has the parameters {self.listed}; "
                "give one starting value for each."
            )
        if not (finite := np.isfinite(given)).all():
            j = int(np.argmin(finite))
            raise ValueError(
                f"{self.entry('x0', j)} is {given[j]}; every entry of x0 must be finite."
            )
        return given

    def labelled(self, x: Vector) -> Any:
        """Return a point in the form in which `x0` was given."""
        return dict(zip(self._index, x.tolist(), strict=True)) if self.keyed else x

    def of(self, j: int) -> str:
        """Return what results call one parameter."""
        return self.listed[j] if self.listed else f"x{j}"

    def entry(self, argument: str, j: int) -> str:
        """Return how a message calls one entry of an argument."""
        return f"{argument}[{j if self.listed is None else self.listed[j]!r}]"

    def index(self, argument: str, name: Any) -> int:
        """Return a parameter's place, or raise with the name that may have been meant."""
        if self.listed is None:
            raise ValueError(
                f"{argument} names {name!r}, but the parameters have no names. Give x0 as a dict, "
                "such as {'k': 1.0}."
            )
        if name not in self._index:
            raise ValueError(
                f"{argument} names {name!r}, which is no parameter. {suggest(name, self.listed)}"
            )
        return self._index[name]

    def are_index_of(self, value: Any) -> bool:
        """Say whether `value` is a pandas Series with the parameters' names, in any order."""
        return self.listed is not None and set(_labels(value) or ()) == set(self.listed)

    def by_name(self, argument: str, value: Any) -> Any:
        """Return a pandas Series as a dict if its index must be heeded; all else as it is.

        One with an entry for each parameter is read by position if no name says otherwise.
        """
        labels = _labels(value)
        if not labels or self.listed is None:
            return value
        in_place = all(self._index.get(label, j) == j for j, label in enumerate(labels))
        if in_place and len(labels) == len(self.listed):
            return value
        if twice := [label for label, count in Counter(labels).items() if count > 1]:
            raise ValueError(f"{argument} names {twice[0]!r} twice; give each parameter once.")
        return dict(value.items())

    def in_order(self, argument: str, value: Any, defaults: Iterable[Any]) -> Any:
        """Return a dict or Series as a list, with `defaults` for the rest; all else as it is."""
        if not isinstance(value := self.by_name(argument, value), Mapping):
            return value
        listed = list(defaults)
        for name, entry in value.items():
            listed[self.index(argument, name)] = entry
        return listed

    def mask(self, argument: str, chosen: Any, n: int) -> NDArray[np.bool_]:
        """Return which parameters are chosen: by names, by indices, by booleans, or all by True."""
        if chosen is None or isinstance(chosen, bool | np.bool_):
            return np.full(n, bool(chosen))
        chosen = self.in_order(argument, chosen, [False] * n)
        entries = list(chosen) if np.iterable(chosen) and not isinstance(chosen, str) else [chosen]
        if len(entries) == n and all(isinstance(each, bool | np.bool_) for each in entries):
            return np.array(entries)
        mask = np.zeros(n, dtype=bool)
        for each in entries:
            is_index = isinstance(each, int | np.integer) and not isinstance(each, bool)
            if not (isinstance(each, str) or (is_index and -n <= each < n)):
                raise ValueError(
                    f"{argument} is {reprlib.repr(chosen)}; give names, indices below {n}, one "
                    "boolean a variable, or True for all."
                )
            mask[each if is_index else self.index(argument, each)] = True
        return mask


def _labels(value: Any) -> list[str] | None:
    """Return the index of a pandas Series, if it consists of strings."""
    if not (hasattr(value, "iloc") and getattr(value, "ndim", None) == 1):
        return None
    is_named = all(isinstance(label, str) for label in value.index)
    return list(map(str, value.index)) if is_named else None


def suggest(name: Any, known: Sequence[str]) -> str:
    """Return a sentence with the nearest of the `known` names, or else with all of them."""
    folded = {each.casefold(): each for each in known}
    if near := difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5):
        return f"Did you mean {folded[near[0]]!r}?"
    return f"The names are {', '.join(known[:20])}{', ...' * (len(known) > 20)}."
