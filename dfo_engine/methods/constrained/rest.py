"""The judgement of a point from which a search has found no way on."""

import numpy as np
from numpy.linalg import norm

from dfo_engine._status import Ending, Status
from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.constrained.standing import Standing
from dfo_engine.methods.constrained.stencil import Stencil
from dfo_engine.methods.gauss_newton.gauge import FINE
from dfo_engine.methods.gauss_newton.models import Linear
from dfo_engine.methods.trust import endings
from dfo_engine.methods.trust.probes import singular

#: The model is asked about steps of this many units, whatever the radius has come to.
REACH = 0.1
# At a minimum, the slope that the limits leave is below this share of the cost's scale ...
_LEVEL = 1e-3
# ... or below what the curvature makes of this many intervals, or this many times its error.
_INTERVALS, _ERRORS = 30.0, 4.0
# It must be this much lower still if the model expects a gain that no step has found.
_TEMPTED = 0.01

INFEASIBLE = Ending(
    Status.INFEASIBLE, "Infeasible: no step lessens the violation of the constraints."
)
UNBOUNDED = Ending(Status.UNBOUNDED, "Stopped: x runs off to infinity. Add bounds or constraints.")


class _Measured(Linear):
    """The linear model of the latest differences."""

    def hessian(self, step: Vector, mixture: Vector) -> Matrix:  # type: ignore[override]
        return np.zeros((len(step), len(step)))


class Rest:
    """A standing with a fresh stencil, tested by the conditions of Karush, Kuhn and Tucker.

    The standing has no wall, whose place is a guess; `failing` says that steps have just failed.
    """

    def __init__(self, now: Standing, stencil: Stencil, failing: bool) -> None:
        self._failing = failing
        self.now, self.here, self._stencil = now, now.here, stencil
        gauge, x = now.gauge, now.here.x
        self.feasible, self.noisy = now.is_feasible(now.here), gauge.noisy
        self.proposal = proposal = now.propose(now.region(REACH))
        #: The least decrease that is both real and worth having.
        self.least = max(proposal.negligible, 3 * proposal.jitter)
        interval = float(np.abs(gauge.intervals(now.here) / now.units).max())
        slopes = stencil.jacobian * now.units
        # A limit whose slope is lost in its noise holds nothing up.
        shown = norm(slopes, axis=1) * interval > _ERRORS * gauge.noise
        slopes[gauge.count :] *= shown[gauge.count :, None]
        self.linear = _Measured(now.outputs, slopes)
        self._rows = now.with_known().jacobian(0 * x)

        # The differences have the last word, since a model can take a kink for a narrow minimum.
        radius = min(max(_LEVEL, interval), REACH)
        steepest = now.propose(now.region(radius), self.linear)
        gain = steepest.gain + float(steepest.multipliers @ now.merit.excess(now.outputs))
        #: How fast the cost can fall within the limits, by the differences.
        self.slope = gain / radius / len(x)
        bias = min(_INTERVALS * interval, max(interval, _LEVEL))
        own = max(bias * now.bend, _ERRORS * now.jitter(0 * proposal.multipliers) / interval)
        turning = float(np.abs(proposal.multipliers) @ gauge.bends[gauge.count :])
        # A limit with a kink, or with no slope, has errors that would excuse anything.
        theirs = max(bias * turning, _ERRORS * proposal.jitter / interval)
        theirs = min(theirs, (_TEMPTED + _ERRORS * interval) * now.slope)
        gain = proposal.gain + float(proposal.multipliers @ now.merit.excess(now.outputs))
        #: Whether the model still expects a gain further out.
        self.tempted = gain > max(self.least, _LEVEL**2 * now.scale)
        level = _LEVEL * now.scale * (_TEMPTED if self.tempted else 1)
        self.stationary = self.slope <= max(level, own + theirs)

    def ending(self, has_gained: bool) -> Ending:
        """Return how the search ends if it ends here; `has_gained` compares it with the start."""
        now, count = self.now, self.now.gauge.count
        if not self._stencil.complete:
            return endings.SURROUNDED
        if not self.feasible:
            return INFEASIBLE
        if not has_gained and self._stencil.tips:
            if self.proposal.jitter > (now.slope + now.bend) / 3 and self.noisy:
                return endings.ONLY_NOISE
            if not self._stencil.jacobian[:count].any():
                return endings.FLAT
        if not self.stationary:
            return endings.STALLED_AT_EDGE if self._failing else endings.NOT_SMOOTH
        return endings.IN_NOISE if self.noisy else endings.BELOW_TOL

    def face(self) -> Matrix:
        """Return a basis of the steps along which no limit or bound holds the cost up."""
        now, x, context = self.now, self.here.x, self.now.gauge.context
        multipliers, known = (
            np.append(self.proposal.multipliers, self.proposal.known),
            now.with_known(),
        )
        left = np.append(now.pull, multipliers) @ self._rows
        rows, firm = self._rows[now.gauge.count :], max(_LEVEL * now.slope, 3 * self.least / REACH)
        lengths = norm(rows, axis=1)
        equal = np.append(now.merit.low, known.low) == np.append(now.merit.high, known.high)
        tight = (equal | (np.abs(multipliers) * lengths > firm)) & (lengths > 0)
        held = ((x <= context.lower) | (x >= context.upper)) & (np.abs(left) > firm)
        values, axes = singular(
            np.vstack([rows[tight] / lengths[tight, None], np.eye(len(x))[held], 0 * x])
        )
        return axes[values < _LEVEL**2]

    def report(self) -> None:
        """Tell the run of this point, as the answer."""
        now, x, gauge = self.now, self.here.x, self.now.gauge
        context, limits, count = gauge.context, gauge.limits, gauge.count
        known, rows = now.with_known(), self._rows[count:]
        values = known.value(0 * x)[count:]
        low, high = np.append(now.merit.low, known.low), np.append(now.merit.high, known.high)
        blur = np.append(now.tolerance + 3 * now.blur, np.zeros(len(known.low)))
        blur += np.abs(rows) @ (_LEVEL**2 + context.resolution(x) / now.units)
        pulled = np.append(self.proposal.multipliers, self.proposal.known) != 0
        active = np.minimum(values - low, high - values) <= blur * np.where(pulled, 10, 1)
        limits.tolerance, limits.active = now.tolerance, active
        if self.noisy and context.loss is None:
            context.estimate = x, now.merit.cost(now.outputs)
        # Without noise the lowest feasible point is the answer, even if it is a difference's.
        if self.noisy or context.loss is not None:
            context.solution = x
        if context.loss is not None:
            live, inverse = self._stencil.jacobian[:count].any(axis=0), self._stencil.inverse
            context.jacobian = self._rows[:count] * live / now.units
            rises = [norm((tip.outputs - self.here.outputs)[:count]) for tip in self._stencil.tips]
            errors = np.sqrt(2) * norm(gauge.error(self.here)[:count]) + FINE * np.array(rises)
            error = errors[:, None] * inverse.T
            context.jacobian_error = np.pad(error, ((0, len(x) - len(error)), (0, 0)))
            blurs = np.outer(gauge.error(self.here)[count:], norm(inverse, axis=1) * now.units)
            blurs = np.pad(blurs, ((0, len(rows) - len(blurs)), (0, 0)))
            limits.normals = (rows * (np.abs(rows) > 2 * blurs))[active] / now.units
