"""The trust-region loop: measure, model, step, ratio, radius, until no step gains.

Only the subproblem and the merit know of limits, and with none in reach they are those of a fit.
"""

import math
from collections import deque

import numpy as np
from numpy.linalg import norm

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import Steps
from dfo_engine.methods.earlier import Earlier
from dfo_engine.methods.trust.estimation.jacobian import evaluate_start
from dfo_engine.methods.trust.estimation.modeller import Modeller
from dfo_engine.methods.trust.estimation.noise import measure_noise
from dfo_engine.methods.trust.estimation.stencil import differences, freedom, plan
from dfo_engine.methods.trust.iterate import Iterate, Proposal
from dfo_engine.methods.trust.points import Point
from dfo_engine.methods.trust.review import Review
from dfo_engine.methods.trust.safeguards.edges import Edge
from dfo_engine.methods.trust.safeguards.restoration import finish
from dfo_engine.methods.trust.state import COARSE, FINE, LARGE, OUTLIER, SHORT, WIDE, State
from dfo_engine.methods.trust.step.candidates import spread
from dfo_engine.methods.trust.step.region import GOOD, POOR
from dfo_engine.methods.trust.step.sqp import PENALTY_FACTOR
from dfo_engine.methods.trust.verdict import UNLIMITED, Criticality, Verdict, criticality

# A new Jacobian is due after so many poor steps in a row, or this share of its own cost if more.
_PATIENCE, _SHARE = 3, 0.4
# It is also due after so many times n + 1 steps, since a model can crawl without a poor one.
_STEPS = 10
# After a poor step on an old Jacobian the radius keeps this share, since the model is to blame.
_STALE = 0.7
# Under noise, differences become central once a step predicts less than this share of the cost.
_ENDGAME = 0.03
# A step that lessens the violation by less than this share is not worth taking for that.
_RESTORED = 1e-4
# Violation costs at least this share of the cost's slope.
_CHEAPEST = 0.01


class TrustRegion:
    """Moves the state's iterate."""

    def __init__(self, state: State) -> None:
        self._state, self._modeller, self._review = state, Modeller(state.context), Review(state)
        self.edge, self._criticality = Edge(state), Criticality()
        #: The lowest point that was feasible when it was evaluated.
        self.best: Point | None = None
        # The curvature of f is unknown at first, and its model is a guess beyond one unit.
        self._radius, self._largest = (1.0, math.inf) if state.is_fit else (0.5, 1.0)
        # The poor steps in a row, and the short ones among them since the noise was looked for.
        self._poor = self._short = 0
        # The merit is the cost plus the penalty parameter times the norm of the violations.
        self._penalty = self._least_penalty = 0.0
        # The points of the iterate's stencil that went out together with it.
        self._nodes: list[Point] = []
        # Whether they are an earlier run's, whose intervals may not do for a verdict.
        self._is_recalled = False

    def open(self, x: Vector, fx: float | None) -> Steps[None]:
        """Evaluate the start, and measure the limits' noise if f is known to have some."""
        state, context = self._state, self._state.context
        self._nodes = yield from evaluate_start(state, x, fx)
        state.require_memory()
        if context.noise and len(state.merit.low):
            yield from measure_noise(state, state.here)

    def recall(self, earlier: Earlier) -> None:
        """Take earlier runs as the model's first points, and as the first stencil if they can."""
        state, x = self._state, self._state.here.x
        state.scaling.start = earlier.x0
        if earlier.noise:  # this near a minimum, it would pass for curvature
            state.inherit_noise(earlier.noise, state.here)
        nodes: dict[int, Point] = {}
        for run in map(Point, *earlier.runs):
            steps = state.frame.steps(run.x)
            if len(axes := np.flatnonzero(steps)) == 1 and state.is_fit:
                nodes.setdefault(int(axes[0]), run)
            elif WIDE * LARGE < norm(steps) < 1 and len(state.points) <= len(x):
                state.points.appendleft(run)
        if len(nodes) == len(x) == freedom(x, state.context):
            self._nodes, self._is_recalled = [nodes[j] for j in range(len(x))], True

    def descend(self) -> Steps[None]:
        """Take the steps that the latest Jacobian offers."""
        self._criticality, self._poor = criticality(self._iterate(model=False), self._radius), 0
        if not self._criticality.is_minimum:
            yield from self._descend()

    def converge(self) -> Steps[Verdict | None]:
        """Descend until no step gains; return None if the iterate runs off to infinity."""
        state, review, marks = self._state, self._review, deque[Point](maxlen=_PATIENCE**3)
        futile, due = 0, True
        while not self._runs_off():
            if due:
                yield from self._measure()
            now = self._iterate(model=not state.is_fit)
            self._criticality, self._poor = criticality(now, self._radius), 0
            if due:
                futile = (futile + 1) * self._is_outdone(now, marks)
                marks.append(state.here)
            due = True
            if self._rescale():
                futile, now = 0, self._iterate()
                marks.clear()
            if futile < self._criticality.patience and not self._criticality.is_minimum:
                # Under noise every further stencil of f adds to what the model averages.
                averages = now.noise_limited and not state.is_fit
                if (yield from self._descend()) or averages or self._rescale():
                    continue
            if self._is_recalled:
                self._is_recalled = False
            elif state.held.any():
                state.held[:], due = False, False
            elif radius := (yield from self.edge.cross(self._iterate(edge=False), self._radius)):
                futile, self._radius = futile * (state.here is now.here), radius
            elif radius := (yield from self._recheck()):
                futile, self._radius = 0, max(self._radius, radius)
                marks.clear()
            elif (yield from review.weak_directions()):
                futile, review.refines, due = futile * review.refines, True, False
            elif not self._criticality.is_minimum and review.restart(
                self._criticality.beyond_chance
            ):
                futile, self._radius = 0, 1.0
                marks.clear()
            else:
                now = yield from finish(lambda: self._iterate(edge=False), self._radius)
                return self.edge.judge(now)
        return None

    def resume(self, point: Point, *, cautious: bool = False) -> None:
        """Go on from a point that was evaluated; if `cautious`, stay closer to the limits."""
        distance = np.abs(self._state.frame.steps(point.x)).max()
        self._radius = float(np.fmax(np.fmin(distance, 1.0), SHORT))
        if cautious:
            self._radius = COARSE
            self._least_penalty = LARGE * max(self._penalty, self._least_penalty)
        if point is not self._state.here:
            self._state.move(point)

    def _runs_off(self) -> bool:
        state = self._state
        far = UNLIMITED * np.maximum(state.scaling.scale, 1)
        return not state.is_fit and bool((np.abs(state.here.x) > far).any())

    def _iterate(self, *, model: bool = True, edge: bool = True) -> Iterate:
        state, plane = self._state, self.edge.plane() if edge else None
        now = Iterate(state, self._modeller.fit(state) if model else None, plane)
        if state.context.limits is not None:
            state.context.limits.tolerance = now.tolerance
        self._note(now, [state.here, *state.sampler.lows])
        state.sampler.lows.clear()
        return now

    def _note(self, now: Iterate, points: list[Point]) -> None:
        held = [] if self.best is None else [self.best]
        self.best = min(filter(now.is_feasible, held + points), key=lambda p: p.value, default=None)

    def _is_outdone(self, now: Iterate, marks: deque[Point]) -> bool:
        """Say whether an earlier iterate was as good as this one, in cost and in violation."""
        merit, outputs = now.merit, now.here.outputs
        slight = self._criticality.noticeable + now.error() * (1 if self._state.is_fit else 2)
        violation = merit.violation(outputs) * (1 + 10 * _RESTORED)
        violation += 2 * float(norm(now.precision * merit.weights))
        return any(
            merit.gain(p.outputs, outputs) <= slight and merit.violation(p.outputs) <= violation
            for p in marks
        )

    def _measure(self) -> Steps[None]:
        state, nodes, self._nodes = self._state, self._nodes, []
        self._is_recalled &= not state.stencils
        reason = "poor steps" if self._poor else "the model offers no further gain"
        reason = "its points have been run" if nodes else reason if state.stencils else "the start"
        if not state.is_fit and len(state.stencils) == 1:  # no first step was short enough
            state.rechecks_units = self._radius < SHORT
        state.context.report("jacobian", value=state.here.value, reason=reason)
        if (yield from self._review.jacobian(nodes, self._criticality.beyond_chance)):
            self._radius = 1.0
        if state.noisy:  # the differences hold for as far as they reach
            lengths = np.abs(state.stencil.spans / state.frame.units).max(axis=1)
            self._radius = max(self._radius, float(lengths.min(initial=COARSE)))
        if state.is_fit:
            state.context.jacobian = state.stencil.jacobian[: state.count]
            state.context.jacobian_error = state.stencil.error

    def _recheck(self) -> Steps[float]:
        """Return the least radius to go on with after a change of noise or units, or else 0."""
        self._short = 0
        verdict = Verdict(self._iterate(edge=False), False)
        if (yield from self._review.noise(verdict)):
            self._nodes = []
            return SHORT
        if verdict.only_noise and verdict.is_fit:
            return 0.0
        return COARSE * (yield from self._review.units())

    def _rescale(self) -> bool:
        factor = self._modeller.rescale(self._state)
        self._radius = min(self._radius * factor, self._largest)
        return factor > 1

    def _descend(self) -> Steps[bool]:
        """Take steps until a Jacobian is due. Return False if none from this one can gain."""
        state, measured_at, blind = self._state, self._state.here, 0
        patience = max(_PATIENCE, _SHARE * len(measured_at.x) / state.context.workers)
        for _ in range(_STEPS * (len(measured_at.x) + 1)):
            if self._runs_off():
                break
            now, offset = self._iterate(), state.frame.steps(measured_at.x)
            fresh = bool(np.abs(offset).max() <= 10 * FINE * (not state.is_fit))
            best = self._propose(now, fresh)
            if state.is_fit and now.noise_limited:
                near = max(_ENDGAME * now.here.value, 3 * now.error())
                self._review.refines |= best is None or best.gain < near
            if best is None:
                return not fresh
            blind += yield from self._try(now, best, fresh)
            # Steps towards a root at 0 would go on until they underflow.
            vanishes = state.is_fit and state.here.value < FINE**2 * measured_at.value
            if vanishes and not self._nodes:
                yield from self._review.try_zeros()
            moved = state.here is not measured_at
            self._short += bool(fresh and self._poor and best.length < SHORT and not state.noisy)
            if self._short >= _PATIENCE and (radius := (yield from self._recheck())):
                self._radius = max(self._radius, radius)
                break
            # A Jacobian would teach nothing of steps that fail far beyond the way it has come.
            is_old = 2 * norm(state.frame.steps(measured_at.x)) > norm(best.step)
            if self._nodes or (moved and not self._modeller.learns):
                break
            if is_old and self._poor >= patience:
                break
            if now.noise_limited and (
                blind >= _PATIENCE if state.is_fit else self._poor > _PATIENCE
            ):
                return moved
        return True

    def _propose(self, now: Iterate, fresh: bool) -> Proposal | None:
        """Return the step to try, if one is worth an evaluation, and set the penalty parameter."""
        best, violation = now.propose(now.region(self._radius)), now.merit.violation(now.outputs)
        least = best.negligible
        if self._state.is_fit:
            best, least = self._worth_fitting(now, best, fresh)
        restores = now.is_outside() and best.restored > _RESTORED * violation
        if not (best.gain > least or restores):
            return None
        needed = (
            2 * PENALTY_FACTOR * (best.negligible - best.gain) / best.restored if restores else 0.0
        )
        multiplier = float(norm(best.multipliers / now.merit.weights))
        if best.restored < GOOD * violation:  # limits that are out of reach have no multipliers
            multiplier = now.slope
        wanted = PENALTY_FACTOR * max(needed, multiplier, _CHEAPEST * now.slope) or 1.0
        self._penalty = max(wanted, math.sqrt(wanted * self._penalty), self._least_penalty)
        return best

    def _worth_fitting(self, now: Iterate, best: Proposal, fresh: bool) -> tuple[Proposal, float]:
        """Return a fit's step and the gain that it must predict, which is more if it is cut short.

        No radius ends a fit until a step has failed at it.
        """
        noticeable, least = self._criticality.noticeable, best.negligible
        least = max(now.chance, min(least, noticeable)) if fresh else least
        cut_short = max(now.chance, noticeable / 5)
        if self._poor or not fresh:
            return best, max(least, cut_short * (best.length > 0.9 * self._radius))
        if not best.gain > least:  # old data may have misled the model
            now.model, now.outputs = now.linear, now.here.outputs
            best = now.propose(now.region(self._radius))
        largest = UNLIMITED if self._criticality.beyond_chance else 1 / COARSE
        while self._radius < min(2 * best.length, largest):
            if best.gain > max(cut_short, best.negligible):
                break
            self._radius *= 4
            best = now.propose(now.region(self._radius))
        return best, least

    def _try(self, now: Iterate, proposal: Proposal, fresh: bool) -> Steps[bool]:
        """Evaluate a round of trials, move to the best if it is better, and adapt the radius.

        Say whether the noise hid what the step gained.
        """
        state, merit, region = self._state, now.merit, now.region(self._radius)

        def reduction(outputs: Vector) -> float:
            restored = merit.violation(now.outputs) - merit.violation(outputs)
            value = merit.gain(now.reference, outputs) + self._penalty * restored
            return -math.inf if math.isnan(value) else value

        context, ways = state.context, freedom(now.here.x, state.context)
        is_spare = state.held.any() or (self._review.refines and state.noisy)
        is_spare |= self._poor > 0 and region.plane is not None  # they would fail with their trials
        stencils = 0 if is_spare else context.workers // (ways + 1)
        count = context.workers - stencils * ways
        steps = spread(lambda r: now.propose(r).step, proposal.step, region, count, context.rng)
        trials, nodes = yield from self._evaluate(now.reach(steps), stencils, fresh)
        self._note(now, trials)

        best = max(trials, key=lambda trial: reduction(trial.outputs))
        step, expected = proposal.step, proposal.outputs
        if best is not trials[0] and np.isfinite(taken := now.frame.steps(best.x)).all():
            step, expected = taken, now.model.value(taken)
        if not best.failed:
            self._modeller.observe(step, best.outputs)
        predicted, actual = reduction(expected) - reduction(now.outputs), reduction(best.outputs)
        length = float(norm(step, proposal.order))
        # Noise can hide what a step gains, but not from the model, which averages it.
        error = 2 * now.error(self._penalty * merit.weights * (proposal.multipliers != 0))
        blind = predicted < error and abs(actual) < error + predicted
        if blind := blind and (state.noisy or not state.is_fit):
            self._poor += 1 + state.is_fit
            if not state.is_fit:  # a longer step may gain enough to be seen
                self._radius = min(max(self._radius, 2 * length), self._largest)
        elif actual > max(POOR * predicted, 0.0):
            grown = length * (1 + (actual > GOOD * predicted))
            self._radius, self._poor = min(max(self._radius, grown), self._largest), 0
        else:
            self._poor += 1
            tame = self._is_tame(best) if state.is_fit else actual > -LARGE * predicted
            if best.failed and region.plane is not None:  # the plane will move instead
                self._radius *= _STALE**0.5
            elif fresh or not tame or self._poor > _PATIENCE**2:  # or the step would recur
                shortest = float(norm(steps, proposal.order, axis=1).min())
                self._radius = (length if actual > 0 else shortest) / 2
            else:
                self._radius = min(self._radius, max(length, _STALE * self._radius))
        moves = actual > 0 or blind
        ratio = actual / predicted if predicted else math.nan
        context.report("step", length=length, predicted=predicted, ratio=ratio, radius=self._radius)
        for trial, own in zip(trials, nodes, strict=False):
            if trial is best and moves:
                self._nodes = own
            elif self._is_tame(trial):  # the iterate's stencil stays last
                state.stencils.extend([differences(state, trial, own), state.stencils.pop()])
        if moves:
            context.surrogate_successes += not fresh
            state.move(best)
        return blind

    def _is_tame(self, point: Point) -> bool:
        state = self._state
        return point.value < OUTLIER * state.here.value if state.is_fit else not point.failed

    def _evaluate(
        self, points: Matrix, stencils: int, fresh: bool
    ) -> Steps[tuple[list[Point], list[list[Point]]]]:
        """Evaluate trials, and return them with the stencil points of the first few."""
        state = self._state
        points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
        plans = [plan(state, x) for x in points[:stencils]]
        purposes = ["trial" if fresh else "surrogate"] * len(points)
        purposes += ["difference"] * sum(map(len, plans))
        found = iter((yield from state.sample(np.vstack([points, *plans]), purposes)))
        trials, *nodes = ([next(found) for _ in each] for each in [points, *plans])
        self.edge.add(trials)
        state.points.extend(trial for trial in trials if not trial.failed)
        return trials, nodes
