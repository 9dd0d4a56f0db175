"""The loop of a fit: a Jacobian, steps on the model while they pay, and a last look."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np
from numpy.linalg import norm

from dfo_engine._resources import require_memory
from dfo_engine._status import Ending, Status
from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.methods.base import Steps
from dfo_engine.methods.context import Context
from dfo_engine.methods.gauss_newton.gauge import Gauge
from dfo_engine.methods.gauss_newton.jacobian import differences, forward, two_sided
from dfo_engine.methods.gauss_newton.look import look, slide_back
from dfo_engine.methods.gauss_newton.modellers import choose_modeller
from dfo_engine.methods.gauss_newton.models import OUTLIER, Model, Samples
from dfo_engine.methods.gauss_newton.noise import measure_noise
from dfo_engine.methods.gauss_newton.plateau import leave_plateau
from dfo_engine.methods.gauss_newton.standing import THOROUGH, Standing
from dfo_engine.methods.trust import endings
from dfo_engine.methods.trust.candidates import spread
from dfo_engine.methods.trust.points import Point, Stencil, lowest, place, sample
from dfo_engine.methods.trust.region import GOOD, POOR
from dfo_engine.methods.trust.wall import Wall

# A new Jacobian is due after so many poor steps in a row; until then each mends the model.
_PATIENCE = 3
# After a poor step on an old Jacobian the radius keeps this share, since the model is to blame.
_STALE = 0.7
# A step this short, in units, on a new Jacobian fails only if the outputs are rough.
_SHORT = 0.03
# Spare workers of the first round try each variable at this many units from the start.
_OPENING = 0.3
# Under noise, differences become two-sided once a step promises less than this share of the cost.
_ENDGAME = 0.03
# Even exact outputs are rarely right to better than this many times their rounding error.
_LAST_DIGITS = 100.0
# A fit holds about this many arrays the size of a Jacobian, and of the kernel's n x n blocks.
_JACOBIANS, _BLOCKS = 24, 600


class Search:
    """The state of one fit. `report` is given each Jacobian and, at the end, the solution."""

    def __init__(
        self,
        context: Context,
        logarithms: Mask,
        tol: float,
        report: Callable[[Stencil, Vector | None], None],
    ) -> None:
        n = len(context.lower)
        self._context, self._tol, self._report = context, tol, report
        self._gauge, self._modeller = Gauge(context, logarithms), choose_modeller(context)
        self._samples, self._wall = Samples(n, context.workers), Wall(n)
        self._path: deque[Vector] = deque(maxlen=4 * n)
        self._radius, self._poor = 1.0, 0
        # The short steps on a new Jacobian that were poor, since the noise was last looked for.
        self._stumbles = 0
        # The differences that went out together with the iterate.
        self._tips: list[Point] = []
        # Whether noise or ill-conditioning calls for two-sided differences from now on.
        self._two_sided = False
        self._has_slid = self._stranded = False

    def run(self, x: Vector, fx: float | None) -> Steps[Ending]:
        """Fit from `x`."""
        yield from self._open(x, fx)
        measured, futile = math.inf, 0
        while True:
            stencil = yield from self._measure()
            now = self.standing()
            stuck = self._two_sided and measured - now.here.value <= now.jitter
            futile, measured = (futile + 1) * stuck, min(measured, now.here.value)
            promising = futile < 2 and not now.is_stationary()
            if promising and ((yield from self._descend()) or now.noisy):
                continue
            if not self._two_sided and (now.noisy or now.is_blurred()):
                self._two_sided = True
            elif self._noise_is_due(promising) and (yield from self._measure_noise()):
                measured = math.inf
            else:
                found, go_on = yield from self._look(stencil)
                if not go_on:
                    self._report(stencil, found.x)
                    ending = self.standing().ending()
                    converged = ending.status == Status.CONVERGED
                    return endings.ON_PLATEAU if converged and self._stranded else ending
                self._radius = max(self._radius, float(norm((found.x - now.here.x) / now.units)))
                self._stranded = False
                measured = math.inf
                self._move(found)

    def standing(self) -> Standing:
        """Judge the iterate."""
        return Standing(self._gauge, self._wall, self._start, self._here, self._tol)

    def _open(self, x: Vector, fx: float | None) -> Steps[None]:
        """Evaluate the start, and on several workers as much as fits beside it."""
        context, gauge, n = self._context, self._gauge, len(x)
        if fx is None:
            offsets = _OPENING * np.vstack([np.diag(gauge.scale), -np.diag(gauge.scale)])
            tips = gauge.plan(Point(x, math.nan, np.empty(0)))
            count = 1 if context.noise else context.workers  # intervals then depend on the start
            points = np.vstack([x, tips, place(x + offsets, context)])[:count]
            purposes = ["start", *["difference"] * n, *["trial"] * 2 * n][:count]
            self._here, *others = yield from sample(points, purposes, context)
            self._tips = others[:n]
            self._samples.points.extend(others[n:])
        else:
            self._here = Point(x, fx, context.outputs[0])
        self._start, m = self._here, len(self._here.outputs)
        floats = (_JACOBIANS * n + 3 * context.workers) * m + _BLOCKS * n * n
        require_memory(floats, f"A fit of {n} variables to {m} residuals", "Use fewer of either.")
        self._path.append(x)
        if context.noise:
            gauge.noise = np.full(m, context.noise)
        context.noise = context.noise or 0.0

    def _measure(self) -> Steps[Stencil]:
        gauge, here, checked = self._gauge, self._here, self._gauge.checked
        # Noise that shrinks with the outputs is stale once it rivals what is left of them.
        stale = checked is not None and OUTLIER * here.value < checked.value and not self._tips
        if stale and gauge.noise is not None and gauge.level(here) > _SHORT * norm(here.outputs):
            yield from measure_noise(gauge, here)
        stencil = (
            yield from two_sided(gauge, here)
            if self._two_sided
            else forward(gauge, here, self._tips)
        )
        gauge.learn(stencil)
        self._samples.stencils.append(stencil)
        self._tips, self._poor = [], 0
        self._report(stencil, None)
        return stencil

    def _noise_is_due(self, promising: bool) -> bool:
        """Say whether the end would rest on a noise level that is old, or has never been seen."""
        checked = self._gauge.checked
        if self._gauge.noise is None:
            return promising and checked is not self._here
        return checked is not None and checked.value > 4 * self._here.value

    def _measure_noise(self) -> Steps[bool]:
        self._stumbles = 0
        if is_news := (yield from measure_noise(self._gauge, self._here)):
            self._radius, self._tips = max(self._radius, _SHORT), []
        return is_news

    def _descend(self) -> Steps[bool]:
        """Take steps until a Jacobian is due. Return False if none from this one can gain."""
        measured_at = self._here
        while True:
            now, fresh = self.standing(), self._here is measured_at
            least = now.negligible * (THOROUGH if fresh and not now.noisy else 1)
            noise = now.level * (1 if now.noisy else _LAST_DIGITS)
            model = self._modeller.fit(self._samples, now.here, now.units, noise)
            step, gain = now.solve(model, now.region(self._radius))
            if fresh and not (self._poor or gain > least):  # old data may have misled the model
                model = now.linear
                step, gain = now.solve(model, now.region(self._radius))
            self._two_sided |= now.noisy and gain < max(_ENDGAME * now.here.value, now.least)
            if not gain > least:
                return not fresh
            yield from self._try(now, model, step, fresh)
            self._stumbles += bool(fresh and self._poor and norm(step) < _SHORT and not now.noisy)
            rough = self._stumbles >= _PATIENCE and self._noise_is_due(True)
            if rough and (yield from self._measure_noise()):
                return True
            if self._here is not measured_at:
                if self._tips or self._poor >= _PATIENCE or not self._modeller.learns:
                    return True
            elif now.noisy and self._poor >= 2 * _PATIENCE:
                self._two_sided = True
                return True

    def _try(self, now: Standing, model: Model, step: Vector, fresh: bool) -> Steps[None]:
        """Evaluate a round of trials, move to the best if it is better, and adapt the radius."""
        context, region = self._context, now.region(self._radius)
        stencils = 0 if self._two_sided else context.workers // (len(step) + 1)
        count = context.workers - stencils * len(step)
        steps = spread(lambda other: now.solve(model, other)[0], step, region, count, context.rng)
        points = place(now.here.x + steps * now.units, context)
        best, tips = yield from self._evaluate(points, stencils, "trial" if fresh else "surrogate")

        step = (best.x - now.here.x) / now.units
        length, shortest = float(norm(step)), float(norm(steps, axis=1).min())
        promise, decrease = now.promise(model, step), now.here.value - best.value
        if not math.isnan(best.value):
            self._modeller.observe(step, best.outputs)
        # Noise can hide what a step gains, but not from the model, which sees every residual.
        blind = now.noisy and promise < 2 * now.jitter and abs(decrease) < 2 * now.jitter + promise
        if blind:
            self._poor += 2
        elif decrease > max(POOR * promise, 0.0):
            self._radius, self._poor = (
                max(self._radius, length * (1 + (decrease > GOOD * promise))),
                0,
            )
        else:
            self._poor += 1
            if math.isnan(best.value) and region.wall is not None:  # the wall will move instead
                self._radius *= _STALE**0.5
            elif fresh or not best.value < OUTLIER * now.here.value:
                self._radius = (length if decrease > 0 else shortest) / 2
            else:
                self._radius = min(self._radius, max(length, _STALE * self._radius))
        if decrease > 0 or blind:
            context.surrogate_successes += not fresh
            self._move(best)
            self._tips = tips

    def _evaluate(
        self, points: Matrix, stencils: int, purpose: str
    ) -> Steps[tuple[Point, list[Point]]]:
        """Evaluate trials, the first few with their stencils; return the best and its stencil."""
        gauge, here, samples, (count, n) = self._gauge, self._here, self._samples, points.shape
        plans = [gauge.plan(here._replace(x=x)) for x in points[:stencils]]
        purposes = [purpose] * count + ["difference"] * n * len(plans)
        found = yield from sample(np.vstack([points, *plans]), purposes, self._context)
        trials, best, kept = found[:count], lowest(found[:count]), []
        self._wall.add(trials)
        samples.points.extend(trial for trial in trials if not math.isnan(trial.value))
        for k, trial in enumerate(trials[: len(plans)]):
            tips = found[count + k * n :][:n]
            if trial is best and best.value < here.value:
                kept = tips
            elif (
                trial.value < OUTLIER * here.value
                and (other := differences(gauge, trial, tips)).complete
            ):
                samples.stencils.extend([other, samples.stencils.pop()])  # the iterate's stays last
        return best, kept

    def _move(self, point: Point) -> None:
        if not any(kept is self._here for kept in self._samples.points):
            self._samples.points.append(self._here)
        self._here = point
        self._path.append(point.x)
        self._context.iterations += 1

    def _look(self, stencil: Stencil) -> Steps[tuple[Point, bool]]:
        """Return a point, and whether to go on from it or to report it."""
        gauge, now, start = self._gauge, self.standing(), self._start.x
        found = here = now.here
        if now.is_walled():
            slopes = now.linear.slopes
            gain = max(THOROUGH * now.decrease, _LAST_DIGITS * now.least)
            found = yield from self._wall.side_step(
                here, now.pull @ slopes, slopes.T @ slopes, now.units, gain, self._context
            )
        elif not now.is_exact:
            rise = 10 * max(now.variance / 100, now.least)
            found = yield from look(gauge, stencil, list(self._path), rise, now.least)
            if found is here and not self._has_slid:
                self._has_slid, found = True, (yield from slide_back(gauge, stencil, start, rise))
                if found is not here:
                    return found, True
        if not found.value < here.value - now.least:
            found, self._stranded = yield from leave_plateau(gauge, stencil, start, now.least)
        return found, found.value < here.value - now.least
