"""An objective of named parameters. Workers import this, so it imports next to nothing."""

from collections.abc import Callable, Sequence
from typing import Any

from dfo_engine._types import Vector


class Keyed:
    """A function of a dict, as a function of an array. In all else it stands for that function."""

    def __init__(self, fun: Callable[..., Any], names: Sequence[str]) -> None:
        self.fun, self._names = fun, names

    def __call__(self, x: Vector, *args: Any) -> Any:
        return self.fun(dict(zip(self._names, x.tolist(), strict=True)), *args)

    def __getattr__(self, name: str) -> Any:
        if name == "fun" or name.startswith("__"):  # asked for while it is being unpickled
            raise AttributeError(name)
        found = getattr(self.fun, name)
        if name == "with_timeout":
            return lambda seconds: Keyed(found(seconds), self._names)
        return found
