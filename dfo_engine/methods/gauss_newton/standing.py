"""Where a fit stands: what is worth gaining, what a Jacobian promises, and how the fit ends."""

import math

import numpy as np
from numpy.linalg import norm

from dfo_engine._status import Ending, Status
from dfo_engine._types import Vector
from dfo_engine.methods.gauss_newton.descent import descend, onto_grid
from dfo_engine.methods.gauss_newton.gauge import Gauge
from dfo_engine.methods.gauss_newton.models import Linear, Model
from dfo_engine.methods.trust import endings
from dfo_engine.methods.trust.points import Point
from dfo_engine.methods.trust.probes import singular
from dfo_engine.methods.trust.region import Region
from dfo_engine.methods.trust.wall import Wall

#: Where the error bars or the Jacobian may mislead, a fit goes on to gains this much smaller.
THOROUGH = 1e-4
# A gain also counts if it is above this many times tol^2 of the decrease so far.
_SHARE = 0.1
# The residuals have vanished at this share of their first size, with a step of the next.
_VANISHED, _RESTING = 1e-12, 1e-10
# The cosine between the residuals and each column of the Jacobian, at a stationary point.
_ORTHOGONAL = 1e-3
# A step of this many units is as good as unlimited; under noise, so is the second.
_UNLIMITED, _FAR = 1e12, 1e3


class Standing:
    """The judgement of one iterate, `here`, by the gauge's latest stencil."""

    def __init__(self, gauge: Gauge, wall: Wall, start: Point, here: Point, tol: float) -> None:
        assert gauge.context.loss is not None and gauge.stencil is not None
        self._gauge, self._start, self._tol, self._stencil = gauge, start, tol, gauge.stencil
        self.here, self.loss = here, gauge.context.loss
        self.noisy, self.units, self.level = (
            gauge.noise is not None,
            gauge.units(here),
            gauge.level(here),
        )
        self._plane = wall.plane(here.x, self.units)
        self.linear = Linear(here.outputs, gauge.stencil.jacobian * self.units)
        m, n = self.linear.slopes.shape
        #: The derivative of the cost by each residual.
        self.pull = self.loss.slopes(here.outputs)
        #: The cost of moving one standard error from the solution. A kinked loss has its minimum
        #: at a corner, which users expect to see reached.
        self.variance = (
            float(self.pull @ here.outputs) / max(m - n, 1) / (100 if self.loss.kinked else 2)
        )
        self.decrease = start.value - here.value
        wanted = tol**2 * np.clip(_SHARE * self.decrease, THOROUGH * self.variance, self.variance)
        #: The gain that is not worth an evaluation. Fitting pure noise gains the second.
        self.negligible = max(wanted, self.loss(np.full(m, self.level * math.sqrt(min(m, n)) / m)))
        noise = gauge.rounding(here) / math.sqrt(m) + (0 if gauge.noise is None else gauge.noise)
        #: The error in a difference of two costs.
        self.jitter = math.sqrt(2) * float(norm(self.pull * noise))
        #: The least decrease that is both real and worth having.
        self.least = max(self.negligible, 3 * self.jitter)
        self._vanished = norm(here.outputs) <= _VANISHED * norm(start.outputs)
        #: Whether the residuals are as good as 0, so that no other point can be better.
        self.is_exact = bool(self._vanished or here.value <= self.least)

    def region(self, radius: float) -> Region:
        """Return the steps, in units, that are allowed within `radius`."""
        context, x = self._gauge.context, self.here.x
        return Region(
            radius, (context.lower - x) / self.units, (context.upper - x) / self.units, self._plane
        )

    def solve(self, model: Model, region: Region) -> tuple[Vector, float]:
        """Return the model's best step that can be evaluated, and what it promises."""
        # Under noise the model itself knows how far to believe the differences.
        blur = norm(self._stencil.error, axis=0) * self.units * (not self.noisy)
        step = descend(model, self.loss, region, blur)
        step = onto_grid(
            model, self.loss, step, region, self.here.x, self.units, self._gauge.context
        )
        return step, self.promise(model, step)

    def promise(self, model: Model, step: Vector) -> float:
        """Return the decrease that a model expects of a step."""
        return self.loss(model.value(0 * step)) - self.loss(model.value(step))

    def is_stationary(self) -> bool:
        """Say whether the measured Jacobian promises nothing, however long the step."""
        step, gain = self.solve(self.linear, self.region(_FAR if self.noisy else _UNLIMITED))
        if self._vanished and (np.abs(step) * self.units <= _RESTING * self._gauge.scale).all():
            return True
        # The noise in each two-sided difference tilts the cost along its direction.
        two_sided = self.noisy and self._stencil.points
        tilt = self.jitter / self._gauge.aim(self.here) if two_sided else 0
        return gain <= self.negligible + len(step) * tilt**2 / 4

    def is_blurred(self) -> bool:
        """Say whether the Jacobian's own error hides a direction in which there may be a gain."""
        jacobian, live = self._stencil.jacobian, self._stencil.jacobian.any(axis=0)
        if self.is_exact or not 1 < live.sum() < len(jacobian):
            return False
        sizes = norm(jacobian[:, live], axis=0)
        values, axes = singular(jacobian[:, live] / sizes)
        return bool(
            (values < 2 * norm(axes @ (self._stencil.error[:, live] / sizes).T, axis=1)).any()
        )

    def is_walled(self) -> bool:
        """Say whether failures keep the fit from gaining more."""
        if self._plane is None:
            return False
        region = self.region(1.0)
        inside, beyond = (
            self.solve(self.linear, r)[1] for r in (region, region._replace(wall=None))
        )
        return beyond > 2 * inside + self.least

    def ending(self) -> Ending:
        """Return the ending of a fit that has found no way on from here."""
        changes = self._stencil.jacobian.any()
        if not self._stencil.complete:
            return endings.SURROUNDED
        if self.decrease <= self.least and self.here.value > 0:
            if self.noisy and (self.level > norm(self.here.outputs) / 3 or not changes):
                return endings.ONLY_NOISE
            if not changes:
                return endings.FLAT
        stationary = self.is_stationary()
        if self.is_walled():
            return endings.AT_EDGE if stationary else endings.STALLED_AT_EDGE
        if not (stationary or self._has_no_slope()):
            return endings.NOT_SMOOTH
        if self.noisy:
            return endings.IN_NOISE
        if self.is_exact or self.negligible > self._tol**2 * self.variance:
            return endings.BELOW_TOL
        message = f"Converged: what is left to gain is below {self._tol:g} standard errors."
        return Ending(Status.CONVERGED, message)

    def _has_no_slope(self) -> bool:
        """Test the gradient alone, since large residuals bend the cost where J'J is singular."""
        slopes, value, region = self.linear.slopes, self.here.value, self.region(_ORTHOGONAL)
        if self.loss.kinked:
            return self.solve(self.linear, region)[1] <= max(_ORTHOGONAL**2 * value, self.least)
        gradient, sizes = self.pull @ slopes, norm(slopes, axis=0)
        held = np.where(gradient > 0, region.low >= 0, region.high <= 0)
        allowed = np.maximum(_ORTHOGONAL * norm(self.pull), 3 * math.sqrt(2 * self.least)) * sizes
        return bool((held | (np.abs(gradient) <= np.maximum(allowed, _ORTHOGONAL * value))).all())
