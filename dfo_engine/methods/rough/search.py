"""A trust region on widely spaced values, from coarse to fine."""

import math

import numpy as np
from numpy.linalg import norm

from dfo_engine._status import Ending
from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import EPS, Steps
from dfo_engine.methods.context import Context
from dfo_engine.methods.rough.survey import Survey, View
from dfo_engine.methods.trust import endings
from dfo_engine.methods.trust.candidates import spread
from dfo_engine.methods.trust.points import Point, lowest, place
from dfo_engine.methods.trust.region import GOOD, POOR, Region

#: This share of the decrease so far is too slight to look further for, or to model as noise.
SLIGHT = 1e-7
# The region is as large as makes the values in it differ by this many times the noise.
_SIGNAL = 6.0
# In noise the search ends after so many times n + 2 evaluations without visible progress.
_PATIENCE = 8
# The region shrinks by this factor after a poor step, and no further than to so many units.
_SHRINK, _FINEST = 0.7, 1e-9
# Where nothing changes, it grows to this many units before the search gives up.
_REACH = 1e3
# The sizes, in units, of the last look.
_WIDER = (0.2, 0.05, 0.0125)


class RoughSearch:
    """Minimises from the centre of a `survey`; `first` is the value at the run's start."""

    def __init__(self, survey: Survey, first: float, tol: float, context: Context) -> None:
        self._survey, self._region = survey, survey.region
        self._first, self._tol, self._context = first, tol, context

    def run(self) -> Steps[Ending]:
        """Search until nothing in the region matters, and a wider look finds nothing."""
        survey, region, n = self._survey, self._region, len(self._region.units)
        yield from survey.surround(np.eye(n))
        mark, idle, poor, changed = math.inf, 0, False, False
        while True:
            view = yield from self._find_change(changed)
            if isinstance(view, Ending):
                return view
            changed, negligible = True, self._negligible(view)
            if mark - view.value > max(view.noise, negligible):
                mark, idle = view.value, 0
            noisy = view.signal < 2 * _SIGNAL * view.noise
            if (noisy or poor) and (yield from survey.check_noise(view, noisy)):
                poor = False
            elif (
                (noisy and idle >= _PATIENCE * (n + 2))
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

    def glance(self) -> Steps[Point]:
        """Try a diagonal, then twice the model's step and its opposite; return the lowest point.

        A few points show where a valley lies more surely than which way it falls.
        """
        survey, here, n = self._survey, self._survey.here, len(self._region.units)
        found = [
            here,
            *(yield from survey.surround(self._context.rng.choice([-1, 1], (1, n)) / n**0.5)),
        ]
        for _ in range(2):
            if (view := survey.view()) is None or not view.gain > self._negligible(view):
                break
            found += yield from survey.evaluate(np.array([view.step, -view.step]), "trial")
            if lowest(found).value < here.value - 3 * view.noise:
                break
        return lowest(found)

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
                if not (yield from self._look_wider(0.0)):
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
            context.noise, context.estimate = (
                survey.noise if survey.given else view.noise,
                (x, view.value - view.gain),
            )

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
        """Return the ending, unless there is a way on along an edge or further out."""
        survey, region, context = self._survey, self._region, self._context
        here, decrease = survey.here, self._first - view.value
        least = self._negligible(view) + 3 * view.noise
        self._report(view)
        if (
            view.plane is not None
            and region.descend(view.surface, 1.0, here.x, None, context)[1] > 2 * view.gain + least
        ):
            to_ball = region.units[:, None] * view.to_ball
            gradient, hessian = (
                to_ball @ view.surface.gradient(0 * view.step),
                to_ball @ view.hessian @ to_ball.T,
            )
            found = yield from survey.wall.side_step(
                here, gradient, hessian, region.units, 100 * max(SLIGHT * decrease, least), context
            )
            if not found.value < here.value - least:
                return endings.AT_EDGE
            region.resize(float(norm(region.to_ball(found.x - here.x))))
            survey.add([found])
            return None
        if (yield from self._look_wider(max(least, SLIGHT * decrease))):
            return None
        if not noisy:
            return endings.BELOW_TOL
        return endings.IN_NOISE if decrease > 3 * view.noise else endings.ONLY_NOISE

    def _look_wider(self, least: float) -> Steps[bool]:
        """Say whether a coarse look gains `least`; a fine search may have settled on one stair."""
        survey, region = self._survey, self._region
        here, size, noise, found = survey.here, region.size, survey.noise, [survey.here]
        for k, wider in enumerate(wider for wider in _WIDER if wider > 2 * size):
            region.reopen(wider)
            found += yield from survey.surround(np.eye(len(here.x))[: 1 if k else None])
            if not (k or lowest(found).value < here.value - least):
                found.append((yield from self.glance()))
            if lowest(found).value < here.value - least - 3 * noise:
                survey.here = lowest(found)
                return True
        return False
