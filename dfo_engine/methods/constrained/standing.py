"""Where a search stands: what counts as feasible, the best step, and what that is worth."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import at_bound
from dfo_engine.methods.constrained.descent import descend
from dfo_engine.methods.constrained.gauge import Gauge
from dfo_engine.methods.constrained.known import WithKnown
from dfo_engine.methods.constrained.merit import Merit, Model
from dfo_engine.methods.gauss_newton.gauge import FINE
from dfo_engine.methods.trust.points import Point, place
from dfo_engine.methods.trust.region import Plane, Region

# An output is within its limits up to this share of its size, but never more than the second.
_SHARE, _MOST = 1e-8, 1e-6
# A weight is renewed when it is off by this factor, so that the merit stays one function.
_STALE = 4.0
# Limits that no evaluation may cross weigh this many times more than the others.
_HARD = 100.0
# Where the cost tends to 0, a gain is negligible below this many times tol of its curvature.
_FLOOR = 1e-4
# A model averages many values, so it sees gains down to this share of the noise in one.
_AVERAGED = 0.1
# A slope is known to within this many times the errors of one difference.
_ERRORS = 30.0


class Proposal(NamedTuple):
    """A step in units, and what the model expects of it."""

    step: Vector
    #: The multipliers of the measured outputs, and those of the known ones.
    multipliers: Vector
    known: Vector
    #: The decrease in the cost, and in the violation.
    gain: float
    relief: float
    #: The error in a difference of two costs, with that of the limits which hold them up.
    jitter: float
    #: The gain that is not worth an evaluation.
    negligible: float


class Standing:
    """The judgement of one iterate, `here`, by a model around it."""

    def __init__(
        self,
        gauge: Gauge,
        model: Model,
        here: Point,
        weights: Vector,
        wall: Plane | None,
        tol: float,
        change: float,
    ) -> None:
        context, limits, count, x = gauge.context, gauge.limits, gauge.count, here.x
        assert gauge.jacobian is not None
        self.gauge, self.model, self.here, self.wall = gauge, model, here, wall
        self.units, self._tol = gauge.units(x), tol
        merit = Merit(context.loss, count, limits.low, limits.high, weights)
        slopes, sizes = gauge.slopes(x), gauge.sizes(x)[count:]
        spans = np.max([slopes[count:], np.abs(merit.excess(here.outputs)), sizes / _HARD], axis=0)
        loose = gauge.play[count:]
        spans = np.maximum(spans, loose / _SHARE)
        wanted = 1 / np.where(spans > 0, spans, 1.0)
        off = (weights > _STALE * wanted) | (wanted > _STALE * weights)
        self.merit = merit._replace(weights=np.where(off, wanted, weights))
        #: The outputs here, less their noise.
        self.outputs = model.value(0 * x)

        grid = np.abs(gauge.jacobian) @ context.resolution(x) / 2
        self._errors = gauge.error(here) + grid
        #: How closely each limited output can be aimed.
        self.blur = self._errors[count:] + _SHARE / _HARD * sizes
        # Limits that are closer than that are met as nearly as can be.
        spread = 3 * gauge.noise[count:] + 2 * grid[count:] - (merit.high - merit.low) / 2
        exact = np.maximum(np.minimum(_SHARE * sizes, _MOST), 10 * gauge.rounding(here)[count:])
        self._aim = exact + grid[count:] + _AVERAGED**0.5 * gauge.noise[count:]
        #: How far each output may lie outside its limits.
        self.tolerance = exact + np.maximum(spread, loose)

        #: The derivative of the cost by each of its outputs.
        self.pull = merit.pull(here.outputs)
        #: How much the cost changes over a unit, by its slope and by its curvature.
        gradient = self.pull @ gauge.jacobian[:count] * self.units
        self.slope = float(norm(gradient))
        self.bend = float(norm(self.pull * gauge.bends[:count]))
        if merit.loss is not None:
            self.bend += float(norm(slopes[:count])) ** (1 if merit.loss.kinked else 2)
        #: The scale of the cost, which has changed by `change` since the start.
        free = float(norm(gradient * ~at_bound(x, gradient, context.lower, context.upper)))
        self.scale = max(free, min(change, free + self.bend))

    def is_feasible(self, point: Point) -> bool:
        """Say whether a point is within its limits; one that failed is not."""
        inside = (np.abs(self.merit.excess(point.outputs)) <= self.tolerance).all()
        return bool(inside) and not math.isnan(point.value)

    def is_outside(self) -> bool:
        """Say whether the iterate is further outside its limits than steps can be aimed."""
        return bool((np.abs(self.merit.excess(self.outputs)) > self._aim).any())

    def jitter(self, multipliers: Vector) -> float:
        """Return the error in a difference of two costs, where the limits pull so hard."""
        return math.sqrt(2) * float(norm(np.append(self.pull, multipliers) * self._errors))

    def region(self, radius: float) -> Region:
        """Return the steps, in units, that are allowed within `radius`."""
        context, x = self.gauge.context, self.here.x
        return Region(
            radius, (context.lower - x) / self.units, (context.upper - x) / self.units, self.wall
        )

    def with_known(self, model: Model | None = None) -> WithKnown:
        """Return a model, by default the iterate's, followed by the known outputs."""
        return WithKnown(
            model or self.model, self.here.x, self.units, self.gauge.limits.linear, self.wall
        )

    def propose(self, region: Region, model: Model | None = None, margin: float = 0.0) -> Proposal:
        """Return a model's best step that can be evaluated, aiming `margin` blurs inside."""
        merit, x, model = self.merit, self.here.x, model or self.model
        aim, whole = merit.narrowed(margin * self.blur), self.with_known(model)
        lengths = norm(whole.jacobian(0 * x)[len(self.outputs) :], axis=1)
        aim = aim._replace(
            low=np.append(aim.low, whole.low),
            high=np.append(aim.high, whole.high),
            weights=np.append(aim.weights, _HARD / np.where(lengths > 0, lengths, 1.0)),
        )
        aim = aim.without(self._repeats)
        step, pulls = descend(whole if len(lengths) else model, aim, region)
        step, (multipliers, known) = (
            (self.reach(step) - x) / self.units,
            np.split(pulls, [len(merit.low)]),
        )
        before, after, jitter = model.value(0 * x), model.value(step), self.jitter(multipliers)
        # A decrease that is large beside what is left of the cost counts, unless the step is short.
        scale = (
            self.scale
            if np.abs(step).max() <= self._tol**0.5
            else min(self.scale, abs(self.here.value))
        )
        negligible = max(
            self._tol * max(scale, _FLOOR * (self.slope + self.bend)), _AVERAGED * jitter
        )
        gain, relief = (
            merit.cost(before) - merit.cost(after),
            merit.violation(before) - merit.violation(after),
        )
        return Proposal(step, multipliers, known, gain, relief, jitter, negligible)

    @cached_property
    def _repeats(self) -> list[int]:
        """The equalities that others imply, to within the error of the differences.

        Their planes are not quite parallel, so they would hold every step to where they cross.
        """
        gauge, merit, x, known = self.gauge, self.merit, self.here.x, self.with_known()
        assert gauge.jacobian is not None
        linear, count = known.low == known.high, len(self.outputs)
        rows = list(known.jacobian(0 * x)[count:][linear])
        excesses, repeats = [0.0] * len(rows), []
        interval = float(np.abs(gauge.intervals(self.here) / self.units).max())
        errors = (gauge.error(self.here) / interval + interval * gauge.sizes(x))[gauge.count :]
        slopes, excess = gauge.jacobian[gauge.count :] * self.units, merit.excess(self.outputs)
        for k in np.flatnonzero(merit.low == merit.high):
            if rows:
                shares = np.linalg.lstsq(np.transpose(rows), slopes[k], rcond=None)[0]
                error = min(_ERRORS * errors[k], _AVERAGED * norm(slopes[k]))
                agrees = abs(shares @ excesses - excess[k]) <= abs(excess[k]) / 2 + self._aim[k]
                if agrees and norm(shares @ rows - slopes[k]) <= error:
                    repeats.append(int(k))
                    continue
            rows.append(slopes[k])
            excesses.append(excess[k])
        return repeats

    def reach(self, step: Matrix) -> Matrix:
        """Return the point that is evaluated for a step, or for each row."""
        context, x = self.gauge.context, self.here.x + step * self.units
        for bound in (context.lower, context.upper):  # rounding must not leave it just short
            x = np.where(
                np.abs(x - bound) <= FINE * np.abs(x - self.here.x) + FINE**2 * self.units, bound, x
            )
        return place(np.atleast_2d(x), context).reshape(x.shape)
