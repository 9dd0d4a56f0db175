"""Newton's method on wide differences in a few variables, whose units may be far off.

A sum of squares is a parabola in its amplitudes, so one step crosses any number of decades.
"""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.methods.base import EPS, Steps
from dfo_engine.methods.context import Context
from dfo_engine.methods.trust.estimation.scaling import start_sizes
from dfo_engine.methods.trust.merit import Merit
from dfo_engine.methods.trust.points import Point, place
from dfo_engine.methods.trust.sampler import Sampler
from dfo_engine.methods.trust.state import FINE, LARGE, OUTLIER

# A distance grows at most so many times, and a step is repeated as often.
_PASSES = 8
# Up to this many variables are moved together, which takes a point for each pair of them.
_PAIRS = 6


class _Parabolas(NamedTuple):
    """For each variable a span, and the rise, the slope and the curvature over that span."""

    spans: Vector
    rises: Vector
    slopes: Vector
    curvatures: Vector


class WideNewton:
    """Takes the steps, and keeps the `units` that they show."""

    def __init__(self, context: Context) -> None:
        self._context = context = replace(context, loss=None)  # of a fit too, it sees one number
        self.sampler = Sampler(context)
        self.units, self._merit = start_sizes(context), Merit.of(context, 1)

    def descend(self, here: Point, chosen: Mask, level: float) -> Steps[Point]:
        """Step in the chosen variables for as long as that halves f and gains above `level`."""
        for _ in range(_PASSES):
            before, here = here, (yield from self._step(here, chosen, level))
            if not before.value - here.value > abs(here.value):
                break
        return here

    def sample(self, points: Matrix) -> Steps[list[Point]]:
        """Evaluate the points, within the bounds."""
        points = place(points, self._context) if len(points) else points
        return self.sampler.sample(points, "difference", False)

    def _allowed(self, x: Vector, steps: Matrix) -> Matrix:
        """Return what bounds leave of each step; nothing if a constraint would turn it aside."""
        taken = place(x + steps, self._context) - x if len(steps) else steps
        return taken * ((taken == 0) | (steps != 0)).all(axis=1, keepdims=True)

    def _try(self, here: Point, steps: Matrix) -> Steps[list[Point]]:
        """Evaluate steps. One that is not allowed counts as failed."""
        allowed = np.count_nonzero(self._allowed(here.x, steps), axis=1) > 0
        found = iter((yield from self.sample(here.x + steps[allowed])))
        return [next(found) if each else here._replace(value=np.nan) for each in allowed]

    def _step(self, here: Point, chosen: Mask, level: float) -> Steps[Point]:
        """Return the Newton point if it gains as predicted, or else `here`."""
        size = max(abs(here.value), OUTLIER * level)
        spans, rises, slopes, curvatures = yield from self._parabolas(here, chosen, size)
        axes = np.flatnonzero(curvatures > OUTLIER * EPS * size)
        moves, hessian = np.diag(spans)[axes], np.diag(curvatures[axes])
        if not np.sum(slopes[axes] ** 2 / curvatures[axes]) > level:
            return here
        pairs = list(combinations(range(len(axes)), 2)) if len(axes) <= _PAIRS else []
        diagonals = np.array([moves[i] + moves[k] for i, k in pairs]).reshape(-1, len(spans))
        corners = yield from self._try(here, diagonals)
        for (i, k), corner in zip(pairs, corners, strict=True):
            mixed = corner.value - here.value - rises[axes[i]] - rises[axes[k]]
            hessian[i, k] = hessian[k, i] = mixed if np.isfinite(mixed) else 0.0
        step = -np.linalg.lstsq(hessian, slopes[axes], rcond=OUTLIER * EPS)[0]
        if not (predicted := -slopes[axes] @ step / 2) > level:
            return here
        (trial,) = yield from self._try(here, (step @ moves)[None])
        is_as_predicted = abs(here.value - trial.value - predicted) < predicted / 2
        excess = [np.abs(self._merit.excess(point.outputs)) for point in (here, trial)]
        if not is_as_predicted or (excess[1] > excess[0]).any():
            return here
        least = np.abs(spans[axes]) * np.sqrt(abs(trial.value) / curvatures[axes]) / LARGE
        units = np.maximum(np.abs(trial.x[axes]), least)
        self.units[axes] = np.where(units > 0, units, self.units[axes])
        return trial

    def _parabolas(self, here: Point, chosen: Mask, size: float) -> Steps[_Parabolas]:
        """Move each chosen variable both ways, far enough to change f by about `size`."""
        x, found = here.x, _Parabolas(*np.zeros((4, len(here.x))))
        distances, going = self.units / 2, chosen.copy()
        for _ in range(_PASSES):
            if not len(axes := np.flatnonzero(going)):
                break
            ways = np.eye(len(x))[axes]
            a, b = (self._allowed(x, side * ways * distances)[ways > 0] for side in (1, -1))
            # Beside a bound, both points lie on the open side.
            a, b = np.where(a < -b / 10, b / 2, a), np.where(-b < a / 10, a / 2, b)
            points = yield from self._try(here, np.vstack([ways * a[:, None], ways * b[:, None]]))
            ahead, behind = np.split(np.array([point.value for point in points]) - here.value, 2)
            curvatures = 2 * a * (ahead - behind * a / b) / (a - b)
            slopes, good = ahead - curvatures / 2, np.isfinite(curvatures)
            for column, new in zip(found, (a, ahead, slopes, curvatures), strict=True):
                column[axes[good]] = new[good]
            factors = np.fmin(np.sqrt(size / np.abs(curvatures)), size / np.abs(slopes))
            has_room = np.maximum(np.abs(a), np.abs(b)) > distances[axes] / 2
            has_room &= (ahead != 0) | (distances < self.units / FINE)[axes]  # or it has no effect
            going[axes] = good & has_room & (factors > LARGE)
            distances[axes] *= np.clip(np.nan_to_num(factors, nan=1.0), 1.0, 1 / FINE)
        return found
