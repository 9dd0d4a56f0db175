"""The judgement of a point from which a search has found no way on, by that point alone."""

from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from dfo_engine._status import Ending, Status
from dfo_engine._types import Matrix
from dfo_engine.methods.trust import endings
from dfo_engine.methods.trust.estimation.probes import singular
from dfo_engine.methods.trust.iterate import Iterate, Proposal
from dfo_engine.methods.trust.points import Point
from dfo_engine.methods.trust.state import COARSE, LARGE, SEEN, SHORT

#: A step of this many units is as good as unlimited.
UNLIMITED = 1e12
# A fit's data would not notice a gain below this many times tol of a chi-square unit.
_UNNOTICED = 2.0
# At a minimum, the slope that the limits leave is below this share of the cost's scale ...
_LEVEL = 1e-3
# ... or a hundredth of it, if the model expects a gain that no step has found.
_UNREALISED = 0.01
# Errors of costs are squared, and so are a constrained step's slopes, which must stay in range.
_ROOT_TINY = 1e-150


class Criticality(NamedTuple):
    """What a new Jacobian says of the way on."""

    #: Whether a fit is within tol standard errors of its minimum, or its residuals vanish.
    is_minimum: bool = False
    #: Whether a fit could gain more than fitting the data's errors would.
    beyond_chance: bool = False
    #: The gain that makes an iteration worth having, and how many without it end the descent.
    noticeable: float = 0.0
    patience: int = 1


def criticality(now: Iterate, radius: float = 1.0) -> Criticality:
    """Judge a fit by what its measured Jacobian predicts, however long the step.

    Weak directions always predict some gain, since they can fit the data's errors. More than that
    is either curvature or a narrow valley, which only steps of any size can tell apart.
    """
    state, stencil, tol = now.state, now.state.stencil, now.state.tol
    if now.merit.loss is None:
        return Criticality(noticeable=tol * now.scale, patience=5 if state.noisy else 3)
    best = now.propose(now.region(UNLIMITED), now.linear)
    gain, n = _gain(now, best), len(best.step)
    cost = now.merit.loss(residuals := now.here.outputs[: state.count] * state.weights)
    most = _gain(now, now.propose(now.region(UNLIMITED), now.linear, doubt=False))
    chance = min(cost / 2, (n + 3 * np.sqrt(2 * n)) * now.scale)  # three deviations of chi-square
    beyond_chance = bool(most > max(chance, 3 * now.error()))
    # The error in each difference tilts the cost along its direction.
    sizes = state.norms(stencil.spans @ stencil.jacobian.T)[:, 0] if state.noisy else np.inf
    tilts = np.nan_to_num(stencil.errors / sizes, posinf=0).clip(0, COARSE)
    is_minimum = gain <= best.negligible + now.scale * float(tilts @ tilts)
    hides_gain = beyond_chance and cost > 10 * best.negligible
    is_minimum &= not (hides_gain or now.is_outside() or state.held.any())
    # Residuals that follow each other are misfit, beside which the data's errors may be tiny.
    roughness = np.fmin(2 * (norm(np.diff(residuals)) / norm(residuals)) ** 2, 1.0)
    share = max(_UNNOTICED * roughness**3 * (not beyond_chance), tol**2)
    if gain < share * tol * now.scale:
        share = min(share, tol)
    # Steps that a collapsed radius cuts short gain little each, however much there is to gain.
    share = max(share * min(radius / SHORT, 1.0), tol**2)
    patience = 1 + bool(share < 2 * tol or now.noise_limited or not state.noisy)
    return Criticality(bool(is_minimum), beyond_chance, share * tol * now.scale, patience)


def _gain(now: Iterate, proposal: Proposal) -> float:
    """Return the predicted reduction, less what comes of the iterate's own violation."""
    return proposal.gain + float(proposal.multipliers @ now.merit.excess(now.outputs))


class Verdict:
    """An iterate with a fresh stencil; `failing` says that steps from it have just failed."""

    def __init__(self, now: Iterate, failing: bool) -> None:
        state, n = now.state, len(now.here.x)
        self.now, self.here, self._failing, self.stencil = now, now.here, failing, state.stencil
        self.feasible, self.noisy, self.is_fit = (
            now.is_feasible(now.here),
            state.noisy,
            state.is_fit,
        )
        self._rows = now.with_known(now.linear).jacobian(0 * now.here.x)
        self.proposal = proposal = now.propose(now.region(COARSE))
        #: Whether the Jacobian alone shows a fit to be within tol standard errors of its minimum.
        self.certain, beyond_chance, noticeable, _ = criticality(now)
        #: The least decrease that is both real and worth having.
        self.least = max(proposal.negligible, 3 * proposal.error)
        if self.is_fit and not self.certain:
            self.least = max(self.least, noticeable)
        #: Whether the residuals are as good as 0, so that no other point can be better.
        self.exact = self.is_fit and self.here.value <= 10 * min(self.least, now.scale)
        #: Whether the model still expects a gain further out.
        self.predicts_more = bool(_gain(now, proposal) > max(self.least, _LEVEL**2 * now.scale))

        # The differences have the last word, since a model can take a kink for a narrow minimum.
        radius = _LEVEL if self.is_fit else min(max(_LEVEL, now.interval), COARSE)
        self._steepest = now.propose(now.region(radius), now.linear)
        #: How fast the cost can fall within the limits, by the differences.
        self.slope = _gain(now, self._steepest) / radius / (1 if self.is_fit else n)
        allowed = max(self.least, (3 * _LEVEL if beyond_chance else COARSE) * now.scale) / radius
        #: Whether the conditions of Karush, Kuhn and Tucker hold.
        self.stationary = self.certain or self.slope <= (allowed if self.is_fit else self._level())
        #: Whether the noise is as large as any change that a unit makes.
        self.only_noise = self.noisy and (
            state.levels()[0] > state.sizes()[0] / 3
            if self.is_fit
            else proposal.error > (now.slope + now.curvature) / 3
        )

    def _level(self) -> float:
        """Return the slope of f that bias, noise or rounding may leave at a minimum."""
        now, interval = self.now, self.now.interval
        bias = min(LARGE * interval, max(interval, _LEVEL))
        own = max(bias * now.curvature, SEEN**2 * now.error() / interval)
        turning = float(np.abs(self.proposal.multipliers) @ now.state.curvatures[1:])
        # A limit with a kink, or with no slope, has errors that would excuse anything.
        theirs = max(bias * turning, SEEN**2 * self.proposal.error / interval)
        theirs = min(theirs, (_UNREALISED + SEEN**2 * interval) * now.slope)
        return max(own + theirs, _LEVEL * now.scale * (_UNREALISED if self.predicts_more else 1))

    def is_lower(self, point: Point) -> bool:
        """Say whether a point's cost is clearly below this one's."""
        now = self.now
        slack = float(abs(self.proposal.multipliers) @ (now.tolerance + now.precision))
        return now.merit.gain(now.reference, point.outputs) > 2 * (self.least + slack)

    def ending(self, start_was_worse: bool) -> Ending:
        """Return how the search ends if it ends here.

        A constant f is no fault once the search has had to move, such as to a feasible point.
        """
        now, state, stencil = self.now, self.now.state, self.stencil
        least = _ROOT_TINY * (state.context.limits is not None)
        if (size := now.slope + now.curvature) and not least < size < 1 / _ROOT_TINY:
            return endings.OVERFLOW
        if not stencil.complete:
            return endings.SURROUNDED
        if not self.feasible:
            return endings.INFEASIBLE
        if self.is_fit or not start_was_worse:
            if self.only_noise:
                return endings.ONLY_NOISE
            is_flat = len(stencil.spans) and not stencil.jacobian[: state.count].any()
            if is_flat and (self.here.value > 0 or not self.is_fit):
                return endings.FLAT
        if state.jumps.any() and not (self.noisy or self.exact):
            return endings.not_smooth(", ".join(compress(state.context.names, state.jumps)))
        if not self.stationary:
            gains = -(now.cost_slopes @ now.linear.slopes[: state.count]) * self._steepest.step
            name = state.context.names[int(gains.argmax())]
            return endings.stalled_at_edge(name) if self._failing else endings.not_smooth(name)
        if now.plane is not None:
            return endings.AT_EDGE
        if self.noisy:
            return endings.IN_NOISE
        if not self.is_fit or self.exact or self.proposal.negligible > state.tol**2 * now.scale:
            return endings.BELOW_TOL
        if not self.certain:
            return endings.UNNOTICED
        message = f"Converged: what is left to gain is below {state.tol:g} standard errors."
        return Ending(Status.CONVERGED, message)

    @cached_property
    def face(self) -> Matrix:
        """A basis of the steps along which no limit or bound holds the cost up."""
        now, x, context = self.now, self.here.x, self.now.state.context
        multipliers, known = (
            np.append(self.proposal.multipliers, self.proposal.known),
            now.with_known(now.linear),
        )
        left = np.append(now.cost_slopes, multipliers) @ self._rows
        rows, firm = self._rows[now.state.count :], max(_LEVEL * now.slope, 3 * self.least / COARSE)
        lengths = norm(rows, axis=1)
        equal = np.append(now.merit.low, known.low) == np.append(now.merit.high, known.high)
        tight = (equal | (np.abs(multipliers) * lengths > firm)) & (lengths > 0)
        held = ((x <= context.lower) | (x >= context.upper)) & (np.abs(left) > firm)
        if not (tight.any() or held.any()):
            return np.eye(len(x))
        values, axes = singular(
            np.vstack([rows[tight] / lengths[tight, None], np.eye(len(x))[held]])
        )
        return axes[values < _LEVEL**2]

    def report(self) -> None:
        """Tell the run of this point, as the answer."""
        now, x, state = self.now, self.here.x, self.now.state
        context, count, stencil = state.context, state.count, self.stencil
        if self.is_fit:
            context.jacobian, context.jacobian_error = stencil.jacobian[:count], stencil.error
            context.units = now.frame.units
        elif self.noisy:
            context.estimate = x, float(now.outputs[0])
        # Without noise the lowest feasible value of f is the answer, even if it is a difference's.
        if self.noisy or self.is_fit:
            context.solution = x
        if (limits := context.limits) is None:
            return
        known, units, p = now.with_known(now.linear), now.frame.units, len(now.tolerance)
        total = len(self._rows) - count - (now.plane is not None)
        rows, values = self._rows[count:][:total], known.value(0 * x)[count:][:total]
        low = np.append(now.merit.low, known.low)[:total]
        high = np.append(now.merit.high, known.high)[:total]
        near = np.abs(rows) @ (_LEVEL**2 + context.resolution(x) / units)
        near[:p] += now.tolerance + 3 * now.precision
        binding = np.append(self.proposal.multipliers, self.proposal.known)[:total] != 0
        active = np.minimum(values - low, high - values) <= near * np.where(binding, 10, 1)
        limits.tolerance, limits.active = now.tolerance, active
        if self.is_fit:  # what error leaves in a gradient must not tie a parameter to a limit
            errors = np.append(SEEN * now.slope_errors, np.zeros(total - p))
            errors = np.minimum(errors, COARSE * norm(rows, axis=1))
            limits.normals = (rows * (np.abs(rows) > errors[:, None]))[active] / units
