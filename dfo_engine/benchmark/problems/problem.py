"""The record of one test problem."""

from collections.abc import Callable
from dataclasses import dataclass

from dfo_engine._types import Vector


@dataclass(frozen=True, eq=False)
class Problem:
    """An objective `fun` of `n` free variables, and its standard start `x0`."""

    name: str
    fun: Callable[[Vector], float]
    x0: Vector

    @property
    def n(self) -> int:
        """The number of free variables."""
        return len(self.x0)
