"""What is kept of a run's evaluations, whichever step asked for them."""

import math
from collections import deque

import numpy as np

from dfo_engine._status import Ending, Status
from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import Steps
from dfo_engine.methods.context import Context
from dfo_engine.methods.trust.points import Point

# So many of the latest batches are kept for the model.
_BATCHES = 30
# A variable that grows to this many times its start, or 1, is running off to infinity.
_RUNAWAY = 1e30
# So is one that has grown by this factor, as f has, if f has then lost its digits.
_FAR = 1e9


class Watch:
    """The latest batches and the lowest point of a method."""

    def __init__(self, x: Vector, fx: float | None, context: Context) -> None:
        self._sizes = np.maximum(np.abs(x), np.maximum(context.magnitudes, 1.0))
        self._batches: deque[tuple[Matrix, Vector]] = deque(maxlen=_BATCHES)
        self._first = fx
        self.lowest = Point(x, math.inf if fx is None else fx, np.empty(0))

    def recent(self) -> tuple[Matrix, Vector]:
        """Return the latest points and their values."""
        points, values = zip(*self._batches, strict=True)
        return np.concatenate(points), np.concatenate(values)

    def over(self, steps: Steps[Ending]) -> Steps[Ending]:
        """Pass a method's batches on, and stop it if its lowest point runs off to infinity."""
        values = None
        while True:
            try:
                points = steps.send(values)  # type: ignore[arg-type]
            except StopIteration as stop:
                lost = self.lowest.value < -_FAR * abs(self._first or 1.0)
                return (lost and self._runaway(_FAR)) or stop.value
            values = yield points
            self._batches.append((np.asarray(points), values.copy()))
            self._first = values[0] if self._first is None else self._first
            if np.fmin.reduce(values, initial=math.inf) < self.lowest.value:
                row = np.nanargmin(values)
                self.lowest = Point(np.array(points[row]), float(values[row]), np.empty(0))
                if (ending := self._runaway(_RUNAWAY)) is not None:
                    return ending

    def _runaway(self, factor: float) -> Ending | None:
        x = np.abs(self.lowest.x)
        if not (x > factor * self._sizes).any():
            return None
        return Ending(
            Status.UNBOUNDED,
            f"Stopped: fun seems unbounded below; it fell to {self.lowest.value:.3g} as a variable "
            f"grew to {x.max():.3g}.",
        )
