"""The constraints at a run's best point, and how they print."""

import math
from typing import NamedTuple

# Of more constraints than this only the violated and the active ones are shown, up to as many.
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

    def shown(self) -> list[Limit]:
        """Return the rows that are worth a line."""
        if len(self) <= _SHOWN:
            return list(self)
        tight = (each for each in self if each.violated or each.active)
        return sorted(tight, key=lambda each: not each.violated)[:_SHOWN]

    def __repr__(self) -> str:
        rows = [each.cells() for each in self.shown()]
        a, b, c, _ = [max(map(len, column)) for column in zip(*rows, strict=True)] or [0] * 4
        lines = [f"{n:<{a}}  {v:>{b}}  {lim:<{c}}  {state}".rstrip() for n, v, lim, state in rows]
        return "\n".join(lines + [f"... {len(self) - len(rows)} more"] * (len(self) > len(rows)))
