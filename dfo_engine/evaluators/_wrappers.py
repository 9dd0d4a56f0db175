"""Functions that stand for the user's own. Workers import this, so it imports next to nothing."""

import copy
import math
import reprlib
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from dfo_engine._outcome import (
    OUTPUTS,
    Reading,
    Residuals,
    as_number,
    as_outputs,
    as_residuals,
    flatten,
    has_failed,
)
from dfo_engine._types import Mask, Vector


class Wrapper:
    """A function that in all but its call stands for `fun`."""

    def __init__(self, fun: Callable[..., Any]) -> None:
        self.fun = fun

    def __call__(self, x: Any, *args: Any) -> Any:
        return self.fun(x, *args)

    def __getattr__(self, name: str) -> Any:
        if name == "fun" or name.startswith("__"):  # asked for while it is being unpickled
            raise AttributeError(name)
        found = getattr(self.fun, name)
        if name != "with_timeout":
            return found

        def with_timeout(seconds: float) -> Wrapper:
            timed = copy.copy(self)
            timed.fun = found(seconds)
            return timed

        return with_timeout


class VectorValued(Wrapper):
    """Marks a function whose value is an array of residuals."""


class Keyed(Wrapper):
    """A function of a dict, as a function of an array."""

    def __init__(self, fun: Callable[..., Any], names: Sequence[str]) -> None:
        self.fun, self._names = fun, names

    def __call__(self, x: Vector, *args: Any) -> Any:
        return self.fun(dict(zip(self._names, x.tolist(), strict=True)), *args)


class Measured(Wrapper):
    """An objective and its nonlinear constraints, as one function that gives (value, reading).

    `functions` has each constraint's function and arguments by label. With `paired`, `fun`
    returns outputs beside its value: a dict if `wanted` names some, numbers if it is None, and
    either if it is empty.
    `left_out` marks the data of a fit whose residuals need not be finite.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        functions: Mapping[str, tuple[Callable[..., Any], tuple[Any, ...]]],
        *,
        is_fit: bool,
        paired: bool,
        wanted: Collection[str] | None,
        left_out: Mask | None = None,
    ) -> None:
        self.fun, self._functions = fun, functions
        self._is_fit, self._paired, self._wanted = is_fit, paired, wanted
        self._left_out = left_out

    def __call__(self, x: Vector, *args: Any) -> tuple[Residuals, Reading | None]:
        value, reading = self.split(self.fun(x.copy(), *args), "fun returned")
        return value, None if reading is None else reading | self.constraints_at(x)

    def constraints_at(self, x: Vector) -> Reading:
        """Call each nonlinear constraint."""
        return {
            label: as_outputs(function(x.copy(), *args), f"{label} returned")
            for label, (function, args) in self._functions.items()
        }

    def split(self, returned: Any, source: str) -> tuple[Residuals, Reading | None]:
        """Return the value and the outputs in what `fun` returned; None if the value failed."""
        read = as_residuals if self._is_fit else as_number
        is_pair = self._paired and isinstance(returned, tuple | list) and len(returned) == 2
        if self._paired and not is_pair and not _is_failure(returned):
            raise TypeError(
                f"{source} {reprlib.repr(returned)}; with outputs or output_bounds it must be the "
                f"pair ({'residuals' if self._is_fit else 'value'}, outputs), or NaN where the "
                "evaluation fails. Put several outputs in one list, array or dict."
            )
        if self._paired and not is_pair:
            return math.nan, None
        value = read(returned[0] if is_pair else returned, source)
        usable = np.isfinite(flatten(value))
        if self._left_out is not None and not has_failed(value):
            usable |= np.resize(self._left_out, len(usable))  # for both parts of a complex datum
        if not usable.all():
            return value, None
        return value, self._read(returned[1], f"{source} the outputs") if is_pair else {}

    def _read(self, outputs: Any, source: str) -> Reading:
        if self._wanted is None or not (self._wanted or hasattr(outputs, "items")):
            if isinstance(outputs, Mapping):
                raise TypeError(
                    f"{source} as a dict, so output_bounds must be one too, such as "
                    f"{{{next(iter(outputs), 'stress')!r}: (None, 1.0)}}."
                )
            with suppress(TypeError):
                return {OUTPUTS: np.atleast_1d(as_outputs(outputs, source))}
            pieces = outputs if isinstance(outputs, list | tuple) else [outputs]  # of unlike sizes
            return {OUTPUTS: np.hstack([as_outputs(each, source) for each in pieces])}
        if _is_failure(outputs):
            return dict.fromkeys(self._wanted, math.nan)
        if not hasattr(outputs, "items"):
            raise TypeError(
                f"{source} {reprlib.repr(outputs)}, but output_bounds has names; return a dict, "
                "or give output_bounds as a list of (low, high) pairs."
            )
        reading = {}
        for name, each in outputs.items():
            with suppress(*[TypeError] * (name not in self._wanted)):  # such as a file's name
                reading[str(name)] = as_outputs(each, f"{source} with {name!r} as")
        return reading


def _is_failure(returned: Any) -> bool:
    with suppress(TypeError):
        return has_failed(as_residuals(returned))
    return False
