"""The constraints at a run's best point, and how they print."""

import math
from typing import NamedTuple

from dfo_engine.results.tables import aligned

HEADER = ("constraint", "value", "limits", "")
# Of more constraints than this, those with the least room are shown.
_SHOWN = 20


class Limit(NamedTuple):
    """One constraint at the best point."""

    name: str
    value: float
    #: Its limits; infinite where there is none.
    low: float
    high: float
    #: Whether the point rests on a limit, as it does on every equality that it meets.
    active: bool
    #: Whether the value lies outside by more than the tolerance.
    violated: bool

    def room(self) -> tuple[bool, bool, float]:
        """Return what sorts the violated first, then the active, then by their relative slack."""
        slack = min(self.value - self.low, self.high - self.value)
        return not self.violated, not self.active, slack / (abs(self.value) or 1.0)

    def breach(self) -> str:
        """Say how a violated limit is missed."""
        limit = self.low if self.value < self.low else self.high
        side = "below" if self.value < self.low else "above"
        distance = abs(self.value - limit)
        return f"{self.name} is {self.value:.7g}, {distance:.3g} {side} its limit of {limit:.7g}"

    def cells(self) -> tuple[str, str, str, str]:
        """Return the name, the value, the limits and the state, as text."""
        if self.low == self.high:
            limits = f"= {self.low:.7g}"
        elif math.isfinite(self.low) and math.isfinite(self.high):
            limits = f"{self.low:.7g} to {self.high:.7g}"
        elif math.isfinite(self.low):
            limits = f">= {self.low:.7g}"
        else:
            limits = f"<= {self.high:.7g}" if math.isfinite(self.high) else ""
        state = "violated" if self.violated else "active" if self.active else ""
        return self.name, f"{self.value:.7g}", limits, state


class LimitTable(list[Limit]):
    """Each constraint at the best point. It prints as a table."""

    def cells(self, *, whole: bool = False) -> list[tuple[str, str, str, str]]:
        """Return as text the rows that are worth a line, or the `whole` table."""
        if whole or len(self) <= _SHOWN:
            return [each.cells() for each in self]
        tightest = sorted(range(len(self)), key=lambda k: self[k].room())[:_SHOWN]
        rows = [self[k].cells() for k in sorted(tightest)]
        return [*rows, (f"... {len(self) - len(rows)} more", "", "", "")]

    def __repr__(self) -> str:
        return aligned(self.cells(), left=(0, 2, 3))
