"""The descent under constraints: a Jacobian, then steps on the model for as long as they pay."""

import math
from collections import deque

import numpy as np
from numpy.linalg import norm

from dfo_engine._kernel import Prior
from dfo_engine._resources import require_memory
from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import Steps
from dfo_engine.methods.constrained.descent import MARKUP
from dfo_engine.methods.constrained.evaluation import has_failed, last_batch, sample
from dfo_engine.methods.constrained.gauge import Gauge
from dfo_engine.methods.constrained.landing import MARGINS, aim_inside, lower_neighbour
from dfo_engine.methods.constrained.model import OutputModel, Samples
from dfo_engine.methods.constrained.noise import measure_noise
from dfo_engine.methods.constrained.rest import REACH, Rest
from dfo_engine.methods.constrained.review import SHORT, Review
from dfo_engine.methods.constrained.standing import Proposal, Standing
from dfo_engine.methods.constrained.stencil import differences, freedom, measure, plan
from dfo_engine.methods.context import Context
from dfo_engine.methods.gauss_newton.gauge import FINE
from dfo_engine.methods.trust.candidates import spread
from dfo_engine.methods.trust.points import Point
from dfo_engine.methods.trust.region import GOOD, POOR
from dfo_engine.methods.trust.wall import Wall

# The first radius and the largest, in units. A unit grows with its variable.
_FIRST, _LARGEST = 0.5, 1.0
# A new Jacobian is due after so many poor steps in a row, and a rest after as many futile ones.
_PATIENCE = 3
# After a poor step on an old Jacobian the radius keeps this share, since the model is to blame.
_STALE = 0.7
# A step that lessens the violation by less than this share is not worth taking for that.
_RELIEF = 1e-4
# Violation costs at least this share of the cost's slope, and this many times what a step pays.
_CHEAPEST, _DEARER = 0.01, 3.0
# A step that loses this many times its promise is too long for any model.
_WILD = 30.0
# A variable has run off to infinity at this many times its first size.
_FAR = 1e12
# A search holds about this many arrays the size of a Jacobian, and of the kernel's n x n blocks.
_JACOBIANS, _BLOCKS = 30, 600


class Search:
    """The state of one search. Unless it `learns`, each iterate gets a Jacobian."""

    def __init__(self, context: Context, tol: float, prior: Prior, learns: bool) -> None:
        n = len(context.lower)
        self._context, self._tol, self._prior, self._learns = context, tol, prior, learns
        self._gauge, self._samples = Gauge(context), Samples(n, context.workers)
        self._wall, self._review = Wall(n), Review(self._gauge, self._samples)
        #: The latest iterates.
        self.path: deque[Vector] = deque(maxlen=4 * n)
        #: The lowest trial that was feasible when it was evaluated.
        self.best: Point | None = None
        # The poor steps in a row, and those of them that went beyond a wall.
        self._radius, self._poor, self._failures = _FIRST, 0, 0
        # The merit is the cost plus the price times the norm of the weighted violations.
        self._price, self._least_price, self._weights = 0.0, 0.0, np.zeros(1)
        # The iterate's stencil, and those of its points that went out together with it.
        self._planned: Matrix | None = None
        self._tips: list[Point] = []

    def open(self, x: Vector, fx: float | None) -> Steps[Point]:
        """Evaluate the start, and on several workers as much of its stencil as fits beside it."""
        context, gauge, n = self._context, self._gauge, len(x)
        gauge.begin(x)
        if fx is None:
            points = x[None]
            if context.workers > 1 and not context.noise:
                self._planned = plan(gauge, Point(x, math.nan, np.empty(0)))
                points = np.vstack([x, self._planned])[: context.workers]
            purposes = ["start"] + ["difference"] * (len(points) - 1)
            self._here, *self._tips = yield from sample(points, purposes, gauge)
        else:
            (self._here,) = last_batch(x[None], np.array([fx]), gauge)
        self._start, m = self._here, len(self._here.outputs)
        floats = (_JACOBIANS * n + 3 * context.workers) * m + _BLOCKS * n * n
        require_memory(
            floats, f"A search in {n} variables with {m} outputs", "Use fewer of either."
        )
        gauge.open(self._here)
        self._weights = np.zeros(len(gauge.limits.low))
        self.path.append(x)
        if context.noise:
            yield from measure_noise(gauge, self._here)
        context.noise = context.noise or 0.0
        return self._here

    def converge(self) -> Steps[Rest | None]:
        """Descend until no step gains; return None if the iterate runs off to infinity."""
        marks: deque[Point] = deque(maxlen=_PATIENCE**3)
        futile = 0
        while not self._runs_off():
            yield from self._measure()
            if shrunk := self._rescale():
                marks.clear()
            futile = (futile + 1) * self._is_outdone(marks)
            marks.append(self._here)
            if futile < _PATIENCE and (
                (yield from self._descend()) or self._gauge.noisy or shrunk or self._rescale()
            ):
                continue
            rest = self._rest()
            sure = rest.feasible and rest.stationary and not rest.noisy
            if sure or not (radius := (yield from self._review.at(rest))):
                return (yield from self._land(rest))
            self._radius = max(self._radius, radius)
            marks.clear()
        return None

    def resume(self, point: Point, *, cautious: bool = False) -> None:
        """Go on from a point that was evaluated; if `cautious`, stay closer to the limits."""
        distance = np.abs((point.x - self._here.x) / self._gauge.units(self._here.x)).max()
        self._radius = float(np.clip(distance / 2, SHORT, _LARGEST))
        if cautious:
            self._radius, self._least_price = REACH, _WILD * max(self._price, self._least_price)
        self._move(point)

    def _rest(self) -> Rest:
        return Rest(self._standing(walled=False), self._samples.stencils[-1], self._failures > 0)

    def _runs_off(self) -> bool:
        return bool((np.abs(self._here.x) > _FAR * np.maximum(self._gauge.scale, 1)).any())

    def _is_outdone(self, marks: deque[Point]) -> bool:
        """Say whether an earlier iterate was as good as this one, in cost and in violation."""
        now = self._standing()
        value = now.here.value + 2 * now.jitter(0 * self._weights) + self._tol * now.scale
        violation = now.merit.violation(now.here.outputs) * (1 + 10 * _RELIEF)
        violation += 2 * float(norm(now.blur * self._weights))
        return any(p.value <= value and now.merit.violation(p.outputs) <= violation for p in marks)

    def _standing(self, *, walled: bool = True) -> Standing:
        gauge, here = self._gauge, self._here
        model = OutputModel(self._samples, gauge, here, self._prior)
        gauge.bends = model.bends
        gauge.usual = gauge.pooled(np.abs(here.outputs)) + gauge.slopes(here.x)
        wall = self._wall.plane(here.x, gauge.units(here.x)) if walled else None
        change = abs(self._start.value - here.value)
        now = Standing(gauge, model, here, self._weights, wall, self._tol, change)
        self._weights, gauge.limits.tolerance = now.merit.weights, now.tolerance
        self._note(now, [here])
        return now

    def _note(self, now: Standing, points: list[Point]) -> None:
        held = [] if self.best is None else [self.best]
        self.best = min(filter(now.is_feasible, held + points), key=lambda p: p.value, default=None)

    def _measure(self) -> Steps[None]:
        gauge = self._gauge
        stencil = yield from measure(gauge, self._here, self._planned, self._tips)
        gauge.learn(self._here.x, stencil.jacobian)
        self._samples.stencils.append(stencil)
        self._planned, self._tips, self._poor = None, [], 0
        if gauge.noisy:  # the differences hold for as far as they reach
            intervals = np.abs(gauge.intervals(self._here)) / gauge.units(self._here.x)
            self._radius = max(self._radius, float(intervals.min()))
        if self._context.loss is not None:
            self._context.jacobian = stencil.jacobian[: gauge.count]

    def _rescale(self) -> bool:
        """Shorten the units if they are far too long, and say whether they were."""
        gauge, x = self._gauge, self._here.x
        model, before = OutputModel(self._samples, gauge, self._here, self._prior), gauge.units(x)
        gauge.bends = model.bends
        if shrunk := gauge.shrink(self._here, model.diagonal):
            self._radius = min(self._radius * float((before / gauge.units(x)).max()), _LARGEST)
        return shrunk

    def _descend(self) -> Steps[bool]:
        """Take steps until a Jacobian is due. Return False if none from this one can gain."""
        measured_at, noisy, review = self._here, self._gauge.noisy, self._review
        walled = True
        while not self._runs_off():
            now = self._standing(walled=walled)
            fresh = bool(np.abs((now.here.x - measured_at.x) / now.units).max() <= 10 * FINE)
            best = now.propose(now.region(self._radius))
            violation = now.merit.violation(now.outputs)
            restores = now.is_outside() and best.relief > _RELIEF * violation
            if not (best.gain > best.negligible or restores):
                # Failures may have been chance, so a wall is tested before it ends the search.
                if now.wall is None or not fresh or self._failures >= _PATIENCE:
                    return not fresh
                walled = False
                continue
            needed = _DEARER * (best.negligible - best.gain) / best.relief if restores else 0.0
            pull = float(norm(best.multipliers / self._weights))
            if best.relief < GOOD * violation:  # limits that are out of reach have no multipliers
                pull = now.slope
            wanted = MARKUP * max(needed, pull, _CHEAPEST * now.slope) or 1.0
            self._price = max(wanted, math.sqrt(wanted * self._price), self._least_price)
            yield from self._try(now, best, fresh)
            if not walled:
                self._failures = 0 if self._here is not now.here else self._failures + 1
                walled = True
            moved = self._here is not measured_at
            review.stumbles += bool(fresh and self._poor and np.abs(best.step).max() < SHORT)
            if review.stumbles > _PATIENCE and not noisy and (yield from review.noise(self._here)):
                self._radius, self._planned, self._tips = max(self._radius, SHORT), None, []
                break
            if self._tips or (moved and (self._poor >= _PATIENCE or not self._learns)):
                break
            if self._poor > _PATIENCE and noisy:
                break
        return True

    def _try(self, now: Standing, proposal: Proposal, fresh: bool) -> Steps[None]:
        """Evaluate a round of trials, move to the best if it is better, and adapt the radius."""
        context, region, here = self._context, now.region(self._radius), now.here

        def worth(outputs: Vector) -> float:
            value = now.merit.cost(outputs) + self._price * now.merit.violation(outputs)
            return math.inf if math.isnan(value) else value

        ways = freedom(here.x, context)
        stencils = context.workers // (ways + 1)
        count = context.workers - stencils * ways
        steps = spread(
            lambda other: now.propose(other).step, proposal.step, region, count, context.rng
        )
        points = now.reach(steps)
        points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
        plans = [plan(self._gauge, here._replace(x=x)) for x in points[:stencils]]
        purposes = ["trial" if fresh else "surrogate"] * len(points) + ["difference"] * sum(
            map(len, plans)
        )
        found = yield from sample(np.vstack([points, *plans]), purposes, self._gauge)
        trials, beside = found[: len(points)], found[len(points) :]
        self._wall.add(trials)
        self._samples.points.extend(trial for trial in trials if not has_failed(trial))
        self._note(now, trials)

        best = min(trials, key=lambda trial: worth(trial.outputs))
        step, before = (best.x - here.x) / now.units, worth(now.outputs)
        length, shortest = float(np.abs(step).max()), float(np.abs(steps).max(axis=1).min())
        promise, decrease = before - worth(now.model.value(step)), before - worth(best.outputs)
        # Noise can hide what a step gains, but not from the model, which averages it.
        jitter = now.jitter(self._price * self._weights * (proposal.multipliers != 0))
        blind = promise < 2 * jitter and abs(decrease) < 2 * jitter + promise
        if blind:
            self._poor += 1
        elif decrease > max(POOR * promise, 0.0):
            grown = length * (1 + (decrease > GOOD * promise))
            self._radius, self._poor = min(max(self._radius, grown), _LARGEST), 0
        else:
            self._poor += 1
            if has_failed(best) and region.wall is not None:  # the wall will move instead
                self._radius *= _STALE**0.5
            elif fresh or not decrease > -_WILD * promise:
                self._radius = (length if decrease > 0 else shortest) / 2
            else:
                self._radius = min(self._radius, max(length, _STALE * self._radius))
        if moves := decrease > 0 or blind:
            context.surrogate_successes += not fresh
            self._move(best)
        for trial, planned in zip(trials, plans, strict=False):
            tips, beside = beside[: len(planned)], beside[len(planned) :]
            if trial is best and moves:
                self._planned, self._tips = planned, tips
            elif not has_failed(trial):  # the iterate's stencil stays last
                kept = self._samples.stencils
                kept.extend([differences(self._gauge, trial, tips), kept.pop()])

    def _land(self, rest: Rest) -> Steps[Rest]:
        """Move just inside the limits, and then to the best point of any grid."""
        now = rest.now
        for margin in MARGINS:
            if (point := (yield from aim_inside(now, margin))) is None:
                continue
            if now.is_feasible(point):
                self._move(point)
            elif not has_failed(point):
                self._samples.points.append(point)
            now = self._standing()
        while not self._gauge.noisy and now.is_feasible(now.here):
            if (lower := (yield from lower_neighbour(now))) is None:
                break
            self._move(lower)
            now = self._standing()
        return rest if now is rest.now else self._rest()

    def _move(self, point: Point) -> None:
        if not any(kept is self._here for kept in self._samples.points):
            self._samples.points.append(self._here)
        self._here = point
        self.path.append(point.x)
        self._context.iterations += 1
