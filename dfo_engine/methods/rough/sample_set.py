"""The points around a centre, their noise, and what a model of them sees."""

import itertools
import math
from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import Steps
from dfo_engine.methods.context import Context
from dfo_engine.methods.rough.ellipsoid import Ellipsoid
from dfo_engine.methods.rough.model import Choice, Surface, fit_surface
from dfo_engine.methods.trust.estimation.probes import PLACES, scatter
from dfo_engine.methods.trust.points import Point, lowest, place, sample
from dfo_engine.methods.trust.safeguards.hidden_constraint import HiddenConstraint
from dfo_engine.methods.trust.step.region import Plane

# The model fits this many times n + 1 of the nearest points, or fewer where that would be slow.
_NEAREST, _MOST = 8, 300
# In radii: a point adds nothing but noise, is close, is near, and is too far to be of use.
_SAME, _CLOSE, _NEAR, _FAR = 0.015, 0.1, 2.0, 30.0
# Rises beyond this many times the median are compressed, since they would bend the whole model.
_OUTLIER = 10.0
# The noise is measured again after the region or the value has changed by this factor.
_STALE = 3.0


class LocalModel(NamedTuple):
    """What the model says of the region, in terms of its unit ball."""

    surface: Surface
    #: The true value at the centre, and the noise.
    value: float
    noise: float
    hessian: Matrix
    #: By about how much the values in the region differ.
    signal: float
    #: The best step, its predicted reduction, and the hidden constraint that it respects.
    step: Vector
    gain: float
    plane: Plane | None
    #: How many points are near, and whether they are enough to show that nothing changes.
    near: int
    flat: bool
    #: Maps rows of steps to the ball.
    to_ball: Matrix


class SampleSet:
    """The evaluations so far, and the one, `here`, that is best as far as the noise allows."""

    def __init__(
        self, here: Point, region: Ellipsoid, noise: float, given: bool, context: Context
    ) -> None:
        self.here, self.region, self._context = here, region, context
        #: The noise as it was given or last measured.
        self.noise, self.given = noise, given
        self._measured = math.inf, here.value
        n = len(here.x)
        self.hidden, self._points = HiddenConstraint(n), [here]
        #: How many times the usual number of points the model averages over.
        self.effort = 1
        self._choice, self._turn = Choice(0.05, 1.0), 0
        self._path: deque[Vector] = deque(maxlen=self._count)

    @property
    def _count(self) -> int:
        n = len(self.here.x)
        return min(self.effort * _NEAREST * (n + 1), max(_MOST, 2 * n + 20))

    def add(self, points: list[Point]) -> None:
        """Take up evaluations."""
        self._points += [point for point in points if not math.isnan(point.value)]
        del self._points[: -4 * self._count]

    def forget_middle(self) -> None:
        """Drop the points in the middle of the region, and move to the lowest of the rest."""
        steps = self.region.to_ball(np.array([point.x for point in self._points]) - self.here.x)
        if far := list(itertools.compress(self._points, norm(steps, axis=1) > 1 / _NEAR)):
            self._points, self.here = far, lowest(far)
        self._path.clear()
        self._measured = self.region.size, self.here.value

    def recall(self, points: Matrix, values: Vector) -> None:
        """Take up those of a method's earlier evaluations that lie apart."""
        kept, steps = [np.zeros(len(self.here.x))], self.region.to_ball(points - self.here.x)
        for row in np.argsort(norm(steps, axis=1)):
            if len(kept) <= self._count and norm(steps[row] - kept, axis=1).min() > _SAME:
                kept.append(steps[row])
                self.add(found := [Point(points[row], float(values[row]), np.empty(0))])
                self.hidden.add(found, trials=False)

    def evaluate(self, steps: Matrix, purpose: str | list[str]) -> Steps[list[Point]]:
        """Evaluate steps that are given in terms of the ball."""
        if not len(steps):
            return []
        found = yield from sample(
            place(self.here.x + steps @ self.region.axes.T, self._context), purpose, self._context
        )
        self.hidden.add(found, trials="trial" in purpose)
        self.add(found)
        return found

    def surround(self, ways: Matrix) -> Steps[list[Point]]:
        """Evaluate both ends of each direction; where a bound blocks one, halfway to the other."""
        x, region = self.here.x, self.region
        ahead, behind = (
            region.to_ball(place(x + side * ways @ region.axes.T, self._context) - x)
            for side in (1, -1)
        )
        for blocked, other in ((ahead, behind), (behind, ahead)):
            short = norm(blocked, axis=1) < norm(other, axis=1) / 4
            blocked[short] = other[short] / 2
        return (yield from self.evaluate(np.vstack([ahead, behind]), "difference"))

    def pattern_move(self, goal: float) -> Steps[bool]:
        """Repeat the way from earlier centres, and say whether that leads below `goal`.

        They lie on the floor of the valley, which no model finds if it is a crease.
        """
        steps: list[Vector] = []
        reach = 1.0
        for x in reversed(self._path):
            if (length := float(norm(step := self.region.to_ball(self.here.x - x)))) > reach:
                steps += [step] if steps else [step, 2 * step]
                reach = _STALE * length
        found = yield from self.evaluate(np.array(steps), "trial")
        if not (best := lowest([self.here, *found])).value < min(goal, self.here.value):
            return False
        self.region.resize(float(norm(self.region.to_ball(best.x - self.here.x))))
        self.move(best)
        return True

    def check_noise(self, model: LocalModel, limited: bool) -> Steps[bool]:
        """Measure the noise if the figure is stale and matters, and say whether that was so.

        A wide fit cannot tell noise from a shape that it fails to follow; close points can.
        """
        size, value = self._measured
        moved = (
            abs(model.value - value) > _STALE**2 * self.noise
            and not 1 / _STALE < abs(model.value / (value or math.inf)) < _STALE
        )
        if (self.given and self.noise) or not (
            moved or not 1 / _STALE < self.region.size / size < _STALE
        ):
            return False
        if not limited:
            steps, rises, _ = self._nearest()
            free = fit_surface(
                steps, rises, self.region.hessian, Choice(model.surface.choice.cubic, 0.1), None, 1
            )
            if free.noise < max(model.signal / _STALE**3, _STALE * self.noise):
                return False
        way = self.region.scatter(self.here.x, model.plane, 1, self._context)[0]
        found = yield from self.evaluate(np.outer(PLACES[1:5] * _SAME * 1.1, way), "noise")
        values = np.array([self.here.value, *(point.value for point in found)])
        if (good := ~np.isnan(values)).sum() > 2:
            line, parabola = (
                float(scatter(PLACES[:5][good], values[good] - values[0], k)) for k in (1, 2)
            )
            self.noise = 0.0 if parabola < line / _STALE**3 else line
        self._measured = self.region.size, model.value
        return True

    def model(self) -> LocalModel | None:
        """Move to the lowest point of a fit, and model the region; None without enough points."""
        region, context = self.region, self._context
        least = min(self._points, key=lambda point: point.value)
        if least.value < self.here.value - 6 * self.noise:
            self.move(least)
        for again in (False, True):
            steps, rises, rows = self._nearest()
            if len(rows) < 2:
                return None
            self._turn += 1
            try:
                surface = fit_surface(
                    steps,
                    rises,
                    region.hessian,
                    self._choice,
                    self.noise,
                    None if again else self._turn % 2,
                )
            except np.linalg.LinAlgError:
                return None
            self._choice, near = surface.choice, norm(steps, axis=1) < _NEAR
            # A low value may be luck, but only by a few times the noise.
            heights = np.clip(
                surface.values(steps), rises - surface.offset - 3 * surface.noise, np.inf
            )
            if again or not (surface.noise and near.any() and heights[near].min() < 0):
                break
            self.move(self._points[rows[near][heights[near].argmin()]])
        x, zero = self.here.x, np.zeros(len(self.here.x))
        hessian, plane = surface.hessian(zero), self.hidden.plane(x, region.units)
        step, gain = region.descend(surface, 1.0, x, plane, context)
        signal = gain + float(norm(hessian)) / math.sqrt(len(x)) / 2
        flat = near.sum() > len(x) and not rises[near].any()
        value = self.here.value + surface.offset
        return LocalModel(
            surface,
            value,
            surface.noise,
            hessian,
            signal,
            step,
            gain,
            plane,
            int(near.sum()),
            bool(flat),
            region.to_ball(np.eye(len(x))),
        )

    def move(self, point: Point) -> None:
        """Make `point` the centre."""
        self._path.append(self.here.x)
        self.here = point
        self._context.iterations += 1

    def _nearest(self) -> tuple[Matrix, Vector, np.ndarray]:
        """Return the steps to the nearest points, their rises, and their rows among all points."""
        steps = self.region.to_ball(np.array([point.x for point in self._points]) - self.here.x)
        distances = norm(steps, axis=1)
        rows = np.argsort(distances)
        rows = rows[distances[rows] > _SAME / 100]
        # What is left of a finer search must not crowd out the points that span the region.
        crowd = np.count_nonzero(distances[rows] < _CLOSE)
        rows = rows[max(crowd - self._count // 2, 0) :][: self._count]
        rows = rows[(distances[rows] < _FAR) | (np.arange(len(rows)) <= len(self.here.x))]
        rises = np.array([self._points[row].value for row in rows]) - self.here.value
        if len(rows):
            squares = np.maximum(distances[rows], 1) ** 2
            most = _OUTLIER * np.median(np.abs(rises) / squares) * squares
            rises = np.where((rises > most) & (most > 0), most * (1 + np.log(rises / most)), rises)
        return steps[rows], rises, rows
