"""A trust region on widely spaced values, from coarse to fine."""

import math
from functools import partial

import numpy as np
from numpy.linalg import norm

from dfo_engine._status import Ending
from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import EPS, Steps
from dfo_engine.methods.context import Context
from dfo_engine.methods.rough.survey import Survey, View
from dfo_engine.methods.trust import endings
from dfo_engine.methods.trust.points import lowest, place, sample
from dfo_engine.methods.trust.step.candidates import spread
from dfo_engine.methods.trust.step.region import GOOD, POOR, Region

#: This share of the decrease so far is too slight to look further for, or to model as noise.
SLIGHT = 1e-7
#: Noise above this share of f is too heavy for differences; of the decrease, worth averaging out.
HEAVY = 0.01
# The region is as large as makes the values in it differ by this many times the noise.
_SIGNAL = 6.0
# In noise the search ends after so many times n + 2 evaluations without visible progress.
_PATIENCE = 8
# The region shrinks by this factor after a poor step, and no further than to so many units.
_SHRINK, _FINEST = 0.7, 1e-9
# Where nothing changes, it grows to this many units before the search gives up.
_REACH = 1e3
# The second search, which checks the first, starts at this many units and ends so much finer.
_COARSE, _FINER = 0.2, 10.0
# It takes at most this many rounds.
_ROUNDS = 16
# No second search could change these endings.
_FINAL = (endings.AT_EDGE, endings.FLAT, endings.SURROUNDED)


class RoughSearch:
    """Minimises from the centre of a `survey`; `first` is the value at the run's start."""

    def __init__(self, survey: Survey, first: float, tol: float, context: Context) -> None:
        self._survey, self._region = survey, survey.region
        self._first, self._tol, self._context = first, tol, context
        #: After `run`, the centre with its true value, and how much lower a point must be to count.
        self.answer, self.level = survey.here, 0.0

    def run(self) -> Steps[Ending]:
        """Search until a second search, from coarse to fine again, finds nothing lower.

        A fine search may settle on one stair, and one in noise at a bend of a narrow valley.
        """
        survey, region, axes = self._survey, self._region, np.eye(len(self._region.units))
        yield from survey.surround(axes)
        while (ending := (yield from self._settle())) not in _FINAL:
            coarse = max(_COARSE, min(2 * region.size, 1.0))
            # A region that has collapsed may be caught in a crease, and that at any scale.
            collapsed = region.size < _FINEST * _REACH
            for size in [coarse, coarse / _FINER**2][: 1 + collapsed]:
                survey.here = self.answer
                region.reopen(size)
                yield from survey.surround(axes)
                if (yield from self.finds(self.answer.value - self.level)):
                    break
            else:
                break
        return ending

    def finds(self, goal: float) -> Steps[bool]:
        """Say whether a short, coarse search that knows nothing of the centre gets below `goal`.

        If it ends higher up the same valley, the way from there to the centre may lead on.
        """
        survey, home = self._survey, self._survey.here
        poor, finest = False, self._region.size / _FINER
        survey.forget_middle()
        for _ in range(_ROUNDS):
            if (view := survey.view()) is None or view.flat:
                break
            if view.value < goal:
                return True
            if self._region.size < finest:
                break
            poor = (yield from self._round(view, poor))[1]
        survey.move(home)
        return (yield from survey.follow_trail(goal - 3 * survey.noise))

    def _settle(self) -> Steps[Ending]:
        """Search until nothing in the region matters."""
        survey, region, n = self._survey, self._region, len(self._region.units)
        mark, idle, poor, changed = math.inf, 0, False, False
        while True:
            view = yield from self._find_change(changed)
            if isinstance(view, Ending):
                self._conclude(survey.here.value, survey.noise)
                return view
            changed = True
            if mark - view.value > max(view.noise, self._negligible(view)):
                mark, idle = view.value, 0
            noisy = view.signal < 2 * _SIGNAL * view.noise
            survey.effort = 1 + (noisy and view.noise > HEAVY * (self._first - view.value))
            if (noisy or poor) and (yield from survey.check_noise(view, noisy)):
                poor = False
            elif (
                (noisy and idle >= _PATIENCE * (n + 2) * survey.effort)
                or self._is_exhausted(view)
                or region.size < _FINEST
            ):
                if (ending := (yield from self._finish(view, noisy))) is not None:
                    return ending
                idle = 0
            else:
                self._report(view)
                count, poor = yield from self._round(view, poor)
                idle += count * noisy

    def _conclude(self, value: float, noise: float) -> None:
        self.answer = self._survey.here._replace(value=value)
        self.level = max(SLIGHT * (self._first - value), 4 * EPS * abs(value)) + 3 * noise

    def _find_change(self, changed: bool) -> Steps[View | Ending]:
        """Return a view in which values differ, turning and resizing the region if need be."""
        survey, region, turned = self._survey, self._region, False
        while (view := survey.view()) is None or view.flat:
            grid = self._context.resolution(survey.here.x) / region.units
            if view is None and region.size > grid.max():
                if region.size < _FINEST:
                    return endings.SURROUNDED
                region.resize(_SHRINK**12)
            elif view is None or (turned and (changed or survey.here.value < self._first)):
                # The region lies within one cell of a grid, one stair, or a floor.
                return endings.IN_NOISE
            elif turned and not region.resize(10.0, _REACH):
                return endings.FLAT
            turned, n = True, len(region.units)
            yield from survey.surround(np.linalg.qr(self._context.rng.normal(size=(n, n)))[0])
        return view

    def _negligible(self, view: View) -> float:
        decrease, size = self._first - view.value, abs(view.value)
        return max(self._tol * min(decrease, max(size, self._tol * decrease)), 4 * EPS * size)

    def _is_exhausted(self, view: View) -> bool:
        """Say whether a well-founded model offers a negligible gain, or a negligible step."""
        negligible, size = self._negligible(view), self._region.size
        level = view.gain <= negligible and view.signal <= _REACH * negligible
        placed = size < 1 / _REACH and size**2 * view.gain < self._tol**1.5 * view.signal
        return view.near > len(view.step) and (level or placed)

    def _report(self, view: View) -> None:
        """Put the noise, and the model's estimate of the minimum, into the result."""
        survey, context = self._survey, self._context
        context.estimate = None
        if view.noise > self._negligible(view):
            x = place((survey.here.x + self._region.axes @ view.step)[None], context)[0]
            context.estimate = x, view.value - view.gain
            if not survey.given:
                context.noise = view.noise

    def _round(self, view: View, poor: bool) -> Steps[tuple[int, bool]]:
        """Evaluate a round and resize the region; return its size, and whether it was poor."""
        survey, region, context, n = self._survey, self._region, self._context, len(view.step)
        here, workers, aim = survey.here, context.workers, _SIGNAL * view.noise
        sparse, blind = view.near <= n, view.gain < view.noise and view.signal < 4 * aim
        # After a poor step, mend the model where it is least certain, or else shrink the region.
        trials = others = np.empty((0, n))
        if view.gain > self._negligible(view) and not (poor and (sparse or blind) and workers == 1):
            trials = self._trials(view, min(max(workers // 3, 1), 5))
        if (spare := min(workers - len(trials), 4 * (n + 2))) and (sparse or blind or len(trials)):
            others = view.surface.least_certain(
                region.scatter(here.x, view.plane, spare, context), spare
            )
        purposes = ["trial"] * len(trials) + ["difference"] * len(others)
        found = yield from survey.evaluate(np.vstack([trials, others]), purposes)
        region.turn(view.hessian, view.noise)

        step = view.step
        if len(trials):
            best = lowest(found[: len(trials)])
            if math.isnan(best.value):  # a known wall moves instead
                region.resize(_SHRINK if view.plane is None else _SHRINK**0.3)
                return len(found), False
            step = (best.x - here.x) @ view.to_ball
            promise, actual = -view.surface.values(step[None])[0], view.value - best.value
            if actual > POOR * max(promise, 0) and not blind:
                length = float(norm(step)) * (1 + (actual > GOOD * promise))
                region.resize(max(length, 0.5 if view.signal > 2 * aim else 1.0))
                return len(found), False
        judged = bool(len(trials) or not len(others))
        if view.signal < aim / 2:
            region.resize(_SHRINK**-0.4, 2.0)
        elif view.signal > aim and judged and not sparse:
            region.resize(
                max(_SHRINK ** (1 if norm(step) > 0.1 else 4), (aim / view.signal) ** 0.5)
            )
        return len(found), judged

    def _trials(self, view: View, count: int) -> Matrix:
        def solve(ball: Region) -> Vector:
            return self._region.descend(
                view.surface, ball.radius, self._survey.here.x, view.plane, self._context
            )[0]

        return spread(
            solve, view.step, Region(1.0, 0 * view.step, 0 * view.step), count, self._context.rng
        )

    def _finish(self, view: View, noisy: bool) -> Steps[Ending | None]:
        """Return the ending, unless there is a way on along an edge."""
        survey, region, context = self._survey, self._region, self._context
        here, decrease = survey.here, self._first - view.value
        least = self._negligible(view) + 3 * view.noise
        self._report(view)
        self._conclude(view.value, view.noise)
        if view.plane is not None and (
            view.plane.offset < region.size / _REACH
            or region.descend(view.surface, 1.0, here.x, None, context)[1] > 2 * view.gain + least
        ):
            to_ball = region.units[:, None] * view.to_ball
            gradient, hessian = (
                to_ball @ view.surface.gradient(0 * view.step),
                to_ball @ view.hessian @ to_ball.T,
            )
            found = yield from survey.wall.side_step(
                here,
                gradient,
                hessian,
                region.units,
                100 * max(SLIGHT * decrease, least),
                context,
                partial(sample, context=context),
            )
            if not found.value < here.value - least:
                return endings.AT_EDGE
            region.resize(float(norm(region.to_ball(found.x - here.x))))
            survey.add([found])
            return None
        if (yield from survey.follow_trail(view.value - self.level - 3 * view.noise)):
            return None
        if not noisy:
            return endings.BELOW_TOL
        return endings.IN_NOISE if decrease > 3 * view.noise else endings.ONLY_NOISE
