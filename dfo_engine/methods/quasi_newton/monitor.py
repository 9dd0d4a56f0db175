"""What is kept of a run's evaluations, whichever step asked for them."""

from collections import deque

import numpy as np

from dfo_engine._status import Ending, Status
from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.context import Context
from dfo_engine.methods.penalties import Screen
from dfo_engine.methods.trust.estimation.scaling import Scaling
from dfo_engine.methods.trust.state import LARGE, OUTLIER, WIDE

# So many of the latest batches are kept for the model.
_BATCHES = 30
# A variable that grows to this many times its start, or 1, is running off to infinity.
_RUNAWAY = 1e30
# So is one that has grown by this factor, as f has, if f has then lost its digits.
_FAR = 1e9
# The last probes of a search lie within this many units of its answer.
_AROUND = 0.6


class Monitor(Screen):
    """A screen that also keeps the latest batches, and stops a run that goes off to infinity."""

    def __init__(self, x: Vector, fx: float | None, context: Context) -> None:
        super().__init__(x, fx, context)
        self._sizes = np.maximum(np.abs(x), np.maximum(context.magnitudes, 1.0))
        self._batches: deque[tuple[Matrix, Vector]] = deque(maxlen=_BATCHES)
        #: The search's units, and the least decrease that counted for its verdict.
        self.scaling, self.level = Scaling(x, context), 0.0

    def recent(self) -> tuple[Matrix, Vector]:
        """Return the latest points and their values."""
        points, values = zip(*self._batches, strict=True)
        return np.concatenate(points), np.concatenate(values)

    def needs_restart(self) -> bool:
        """Say whether the decrease so far dwarfs both f and its rise over a unit.

        That is harmless if the verdict was fine beside f, or a very short step would change f by
        its size, which is then as good as 0.
        """
        (points, values), (x, fx, _) = self.recent(), self.lowest
        distances = np.linalg.norm((points - x) / self.scaling.sizes(x), axis=1)
        around = (distances > _AROUND / LARGE) & (distances < _AROUND) & (values > fx)
        rise = np.median((values - fx)[around] / distances[around] ** 2) if around.any() else 0.0
        matters = WIDE**2 * rise < abs(fx) < self.level / WIDE
        return bool(matters and self.first - fx > OUTLIER * max(rise, abs(fx)))

    def see(self, points: Matrix, values: Vector) -> Ending | None:
        before = self.lowest
        super().see(points, values)
        self._batches.append((points, values.copy()))
        return None if self.lowest is before else self._runaway(_RUNAWAY)

    def lost(self) -> Ending | None:
        """Return the ending of a search that has stopped only because f lost its digits."""
        return self._runaway(_FAR) if self.lowest.value < -_FAR * abs(self.first or 1.0) else None

    def _runaway(self, factor: float) -> Ending | None:
        x = np.abs(self.lowest.x)
        if not (x > factor * self._sizes).any():
            return None
        return Ending(
            Status.UNBOUNDED,
            f"Stopped: fun seems unbounded below; it fell to {self.lowest.value:.3g} as a variable "
            f"grew to {x.max():.3g}.",
        )
