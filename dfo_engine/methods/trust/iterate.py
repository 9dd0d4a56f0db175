"""The iterate as a model sees it: what is feasible, the best step, and what that is worth."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import at_bound
from dfo_engine.methods.trust.estimation.model import Expansion, linear_model
from dfo_engine.methods.trust.points import Point, place
from dfo_engine.methods.trust.state import FINE, LARGE, OUTLIER, State
from dfo_engine.methods.trust.step.known import WithKnown
from dfo_engine.methods.trust.step.least_squares import fit_step
from dfo_engine.methods.trust.step.region import Plane, Region, least_squares_step
from dfo_engine.methods.trust.step.sqp import sqp_step

# An output is within its limits up to this share of its size, but never more than the second.
_SHARE, _MOST = 1e-8, 1e-6
# A weight is renewed when it is off by this factor, so that the merit stays one function.
_STALE = 4.0
# Limits that no evaluation may cross weigh this many times more than the others.
_HARD = 100.0
# Where f tends to 0, a gain is negligible below this many times tol of its curvature.
_FLOOR = 1e-4
# A model averages many values, so it sees gains down to this share of the noise in one.
_AVERAGED = 0.1


class Proposal(NamedTuple):
    """A step in units, and what the model expects of it."""

    step: Vector
    #: The order of the norm in which the radius limits it.
    order: float
    #: The outputs after it.
    outputs: Vector
    #: The multipliers of the measured outputs, and those of the known ones.
    multipliers: Vector
    known: Vector
    #: The predicted reduction in the cost, and in the violation.
    gain: float
    restored: float
    #: The error in a difference of two costs, with that of the limits which hold them up.
    error: float
    #: The gain that is not worth an evaluation.
    negligible: float

    @property
    def length(self) -> float:
        """The length of the step."""
        return float(norm(self.step, self.order))


class Iterate:
    """The state's iterate, a `model` around it, and any `plane` beyond which evaluations fail."""

    def __init__(
        self, state: State, model: Expansion | None = None, plane: Plane | None = None
    ) -> None:
        context, count, here = state.context, state.count, state.here
        self.state, self.here, self.frame, self.plane = state, here, state.frame, plane
        self.model = linear_model(state) if model is None else model
        self.linear = self.model._replace(corrections=())
        #: The outputs here, less their noise.
        self.outputs = self.model.value(0 * here.x)
        #: Those with which a trial is compared. Residuals' noise is no part of a gain.
        self.reference = here.outputs if state.is_fit else self.outputs
        merit, slopes, sizes = state.merit, state.slopes(), state.sizes()[1:]
        spans = np.max([slopes[1:], np.abs(merit.excess(here.outputs)), sizes / _HARD], axis=0)
        # An output that only noise moves, such as a balance that always holds, is at its limit.
        loose = 10 * state.noise[count:] * state.idle_outputs()
        wanted = 1 / np.where(spans + loose > 0, np.maximum(spans, loose / _SHARE), 1.0)
        off = (merit.weights > _STALE * wanted) | (wanted > _STALE * merit.weights)
        self.merit = state.merit = merit._replace(weights=np.where(off, wanted, merit.weights))

        rounding, noise = state.rounding(), state.noise[count:]
        scalars = slice(count * state.is_fit, None)  # a fit's step is fitted to the grid instead
        grid = np.abs(state.stencil.jacobian[scalars]) @ context.resolution(here.x) / 2
        self._errors = rounding + state.noise
        self._errors[scalars] += grid
        grid = grid[len(grid) - len(noise) :]
        #: How closely each limited output can be aimed.
        self.precision = self._errors[count:] + _SHARE / _HARD * sizes
        # Limits that are closer than that are met as nearly as can be.
        spread = 3 * noise + 2 * grid - (merit.high - merit.low) / 2
        exact = np.maximum(np.minimum(_SHARE * sizes, _MOST), 10 * rounding[count:])
        self._aim = exact + grid + _AVERAGED**0.5 * noise + loose
        #: How far each output may lie outside its limits.
        self.tolerance = exact + np.maximum(spread, loose)

        #: The derivative of the cost by each of its outputs.
        self.cost_slopes = merit.slopes(here.outputs)
        gradient = self.cost_slopes @ self.linear.slopes[:count]
        #: How much the cost changes over a unit, by its slope and by its curvature.
        self.slope, self.curvature = math.hypot(*gradient), float(state.curvatures[0])
        free = gradient * ~at_bound(here.x, gradient, context.lower, context.upper)
        #: What a gain is compared with. In a fit it is the cost of one chi-square unit.
        self.scale = float(norm(free)) + self.curvature
        #: What fitting pure noise would gain.
        self.chance = 0.0
        if (loss := context.loss) is not None:
            dof = max(count - loss.left_out - len(here.x), 1)
            misfit = float(self.cost_slopes @ (here.outputs[:count] * state.weights))
            # A kinked loss has its minimum at a corner, which users expect to see reached.
            self.scale = misfit / dof / (100 if loss.kinked else 2)
            self.chance = loss(self._errors[:count] * math.sqrt(min(len(here.x) / count, 1.0)))
            self.curvature = float(slopes[0]) ** (1 if loss.kinked else 2)

        #: Whether the noise in the cost is more than tol asks for.
        self.noise_limited = bool(state.noisy and self.error() > state.tol * self.scale)

    def is_feasible(self, point: Point) -> bool:
        """Say whether a point is within its limits; one that failed is not."""
        return (
            bool((np.abs(self.merit.excess(point.outputs)) <= self.tolerance).all())
            and not point.failed
        )

    def is_outside(self) -> bool:
        """Say whether the iterate is further outside its limits than steps can be aimed."""
        return bool((np.abs(self.merit.excess(self.outputs)) > self._aim).any())

    def error(self, multipliers: Vector | float = 0.0) -> float:
        """Return the error in a difference of two costs, where the limits have such multipliers."""
        slopes = np.append(self.cost_slopes, multipliers * np.ones(len(self.precision)))
        return math.sqrt(2) * float(norm(slopes * self._errors))

    def region(self, radius: float) -> Region:
        """Return the steps, in units, that are allowed within `radius`."""
        context, free = self.state.context, ~self.state.held
        low, high = (
            np.where(free, self.frame.steps(side), 0.0) for side in (context.lower, context.upper)
        )
        most = np.abs(self.frame.poles) / self.frame.units * np.log(OUTLIER)  # a factor in one step
        return Region(radius, np.fmax(low, -most), np.fmin(high, most), self.plane)

    def with_known(self, model: Expansion) -> WithKnown:
        """Return a model followed by the known outputs."""
        limits = self.state.context.limits
        return WithKnown(model, self.frame, None if limits is None else limits.linear, self.plane)

    def propose(
        self,
        region: Region,
        model: Expansion | None = None,
        *,
        margin: float = 0.0,
        doubt: bool = True,
    ) -> Proposal:
        """Return a model's best step that can be evaluated, aiming `margin` precisions inside.

        A fit takes the step that ignores the limits if it keeps to them.
        """
        merit, model, zero = self.merit, self.model if model is None else model, 0 * self.here.x
        whole = self.with_known(model)
        aim, lengths = merit.narrowed(margin * self.precision), norm(whole.rows(zero), axis=1)
        lengths = np.append(lengths, [1.0] * (self.plane is not None))
        aim = aim._replace(
            low=np.append(aim.low, whole.low),
            high=np.append(aim.high, whole.high),
            weights=np.append(aim.weights, _HARD / np.where(lengths > 0, lengths, 1.0)),
        )
        # A model knows better than the Jacobian alone what to make of its noise and its bias.
        share = min(FINE / self.interval, 1) * (not self.state.noisy) if model is self.model else 1
        step, duals, order = None, np.zeros(len(aim.low)), 2.0
        if merit.loss is not None and (aim.low < aim.high).all():
            step = self._fit_step(model.residuals(merit.costed), region, doubt * share)
            limited = slice(len(aim.low) - (self.plane is not None))
            if limited.stop and aim.excess(whole.value(step))[limited].any():
                step = None
        if step is None:
            region, order = region._replace(radius=min(region.radius, LARGE)), np.inf
            step, duals = sqp_step(
                whole if len(lengths) else model, aim.without(self._implied), region
            )
        step, (multipliers, known) = self.rounded(step), np.split(duals, [len(merit.low)])
        before, after = (
            self.outputs if model is self.model else model.value(zero),
            model.value(step),
        )
        gain, restored = merit.gain(before, after), merit.violation(before) - merit.violation(after)
        error, negligible = self.error(multipliers), self._negligible(step, multipliers)
        return Proposal(step, order, after, multipliers, known, gain, restored, error, negligible)

    def reach(self, step: Matrix) -> Matrix:
        """Return the point that is evaluated for a step, or for each row."""
        context, x = self.state.context, self.frame.points(step)
        for bound in (context.lower, context.upper):  # rounding must not leave it just short
            x = np.where(
                np.abs(self.frame.steps(bound) - step)
                <= FINE * (np.abs(step) + FINE * (context.loss is None)),
                bound,
                x,
            )
        return place(np.atleast_2d(x), context).reshape(x.shape)

    def rounded(self, step: Vector) -> Vector:
        """Return the step that is really taken."""
        taken = self.frame.steps(self.reach(step))
        return np.where(np.isfinite(taken), taken, step)

    def _negligible(self, step: Vector, multipliers: Vector) -> float:
        state, loss, tol = self.state, self.merit.loss, self.state.tol
        if loss is not None:
            limits = (
                _AVERAGED * math.sqrt(2) * float(norm(multipliers * self._errors[state.count :]))
            )
            return max(tol**2 * self.scale, self.chance, limits)
        # A decrease that is large beside what is left of f counts, unless the step is short.
        scale = (
            self.scale if np.abs(step).max() <= tol**0.5 else min(self.scale, abs(self.here.value))
        )
        floor = _FLOOR * (self.slope + self.curvature)
        return max(tol * max(scale, floor), _AVERAGED * self.error(multipliers))

    def _fit_step(self, model: Expansion, region: Region, doubt: float) -> Vector:
        """Return the best step on the residuals' model, within the bounds and on any grid.

        There the coarsest variable is rounded first, and the others make up for it (Babai 1986).
        """
        state, loss = self.state, self.merit.loss
        assert loss is not None
        errors = state.stencil.error * self.frame.units * doubt
        wanted = fit_step(model, loss, region, errors)
        spacing = state.context.resolution(self.here.x) / self.frame.units
        if not (spacing.any() and np.isfinite(slopes := model.jacobian(wanted)).all()):
            return wanted
        step, free = wanted.copy(), norm(slopes, axis=0) > 0
        for j in np.argsort(-spacing * norm(slopes, axis=0))[: np.count_nonzero(spacing)]:
            step[j], free[j] = self.rounded(step)[j], False
            near = Region(
                region.radius / 2,
                np.minimum(region.low - step, 0),
                np.maximum(region.high - step, 0),
            )
            step += least_squares_step(slopes * free, slopes @ (step - wanted), near, 0 * errors)
        return min(self.rounded(wanted), self.rounded(step), key=lambda s: loss(model.value(s)))

    @cached_property
    def _implied(self) -> list[int]:
        """The equalities that others imply, to within the error of the differences.

        Their planes are not quite parallel, so they would hold every step to where they cross.
        """
        state, merit, known = self.state, self.merit, self.with_known(self.linear)
        linear = known.rows(0 * self.here.x)
        rows = list(linear[(known.low == known.high)[: len(linear)]])
        excesses, implied, errors = [0.0] * len(rows), [], self.slope_errors
        slopes, excess = self.linear.slopes[state.count :], merit.excess(self.outputs)
        for k in np.flatnonzero(merit.low == merit.high):
            if rows:
                parts = np.linalg.lstsq(np.transpose(rows), slopes[k], rcond=None)[0]
                error = min(LARGE * errors[k], _AVERAGED * norm(slopes[k]))
                agrees = abs(parts @ excesses - excess[k]) <= abs(excess[k]) / 2 + self._aim[k]
                if agrees and norm(parts @ rows - slopes[k]) <= error:
                    implied.append(int(k))
                    continue
            rows.append(slopes[k])
            excesses.append(excess[k])
        return implied

    @property
    def slope_errors(self) -> Vector:
        """The error in each limited output's change over a unit, from noise and from bias."""
        return (self.state.levels() / self.interval + self.interval * self.state.sizes())[1:]

    @property
    def interval(self) -> float:
        """The usual length of the latest differences, in units."""
        lengths = np.abs(self.state.stencil.spans / self.frame.units).max(axis=1)
        return float(np.median(lengths)) if len(lengths) else FINE
