"""What to try when progress ends, and when to believe that it has."""

import math

import numpy as np

from dfo_engine.methods.base import Steps
from dfo_engine.methods.quasi_newton.line import Line
from dfo_engine.methods.quasi_newton.noise import NEWS
from dfo_engine.methods.quasi_newton.noise_probe import NoiseProbe
from dfo_engine.methods.quasi_newton.remedies import (
    adopt_survey,
    lengthen,
    measure_gradient,
    trust_step,
)
from dfo_engine.methods.quasi_newton.state import Move, State
from dfo_engine.methods.quasi_newton.survey import Survey, survey
from dfo_engine.methods.quasi_newton.walls import fence_off, hold, side_step

# A minimised line gives about half of what its slope promised; far less casts doubt on the slope.
_DOUBT = 0.05
# So many decreases in a row, each below so many times the noise, are no progress.
_PATIENCE, _WEAK = 2, 5.0
# A stall in noise earns this many measurements of the curvature.
_LENGTHENINGS = 2
# A survey was futile if less than this share of the decrease that it promised came true.
_FUTILE = 0.01
# Fast convergence ends within so many steps of f falling below tol^2 of its decrease.
_CRAWL = 4
# Along an edge progress is slow, so it ends at this share of the decrease so far.
_EDGE_TOLERANCE = 1e-6


class Recovery:
    """The ladder from a failed step to the end: noise, two-sided differences, then a survey."""

    def __init__(self, state: State, tol: float) -> None:
        self._state, self._tol, self._f0 = state, tol, state.fx
        self._probe = NoiseProbe(state)
        # The value of f when each remedy was last tried, and what the last survey promised.
        self._measured = self._lengthened = self._surveyed = math.inf
        self._promised = 0.0
        self._weak_steps = self._walled_steps = self._vanished_steps = self._lengthenings = 0
        self._undamped = False

    def check_noise(self, line: Line, move: Move) -> Steps[None]:
        """Measure the noise where a successful search ended, if there is reason to."""
        state = self._state
        decrease, promised = state.fx - move.fx, -line.slope * move.t
        odd = move.t < _DOUBT**3 or not _DOUBT * promised < decrease < promised / _DOUBT
        doubtful = odd and len(line.ts) > 3 and line.wall == math.inf
        if doubtful and decrease > max(NEWS**2 * line.noise, self._negligible(line)):
            yield from self._probe.measure(move.x, move.fx, count=4, degree=2)
        elif state.noise.is_due(move.fx):
            yield from self._probe.measure(move.x, move.fx, count=3, degree=1)

    def review(self, line: Line, move: Move) -> Steps[tuple[Survey, float] | None]:
        """After a search, mend what may be wrong.

        If nothing is left to try, return the last survey and the decrease that is negligible.
        """
        state = self._state
        decrease, noise = line.values[0] - move.fx, state.noise(state.fx)
        walled = line.wall < math.inf and line.values[-1] <= move.fx + noise
        self._walled_steps = self._walled_steps + 1 if walled else 0
        if self._walled_steps > (decrease > 0):
            self._walled_steps = 0
            if (yield from fence_off(state, max(line.failures) * line.step)):
                return None
        self._weak_steps = self._weak_steps + 1 if decrease < _WEAK * noise else 0
        self._vanished_steps += abs(state.fx) <= self._tol**2 * (self._f0 - state.fx)
        large = decrease > self._tol * (self._f0 - state.fx) or decrease > self._negligible(line)
        if large and decrease > 0 and self._weak_steps < _PATIENCE:
            self._undamped = False
            return None
        self._weak_steps = 0
        radius, state.radius = state.radius, math.inf
        if np.linalg.norm(state.newton_step() / state.sizes) > radius and not self._undamped:
            self._undamped = True  # the step may have been small only because the last one was
            return None
        negligible = self._negligible(line)
        failed = -line.slope / 2 > negligible and not walled
        if failed and (yield from self._mend_differences(negligible)):
            return None
        found = yield from self._survey(negligible)
        return None if found is None else (found, negligible)

    def _negligible(self, line: Line) -> float:
        """Return the decrease that is too small to go on for."""
        state = self._state
        reference = max(self._f0 - state.fx, 0.0)
        # As f heads for 0 no decrease is small beside it, so the length of the step decides.
        vanishing = abs(state.fx) <= NEWS * max(line.values[0] - state.fx, -line.slope)
        # A flat minimum at x = 0 is approached ever more slowly, by steps as long as x itself.
        crawling = self._vanished_steps >= _CRAWL
        yardstick = state.sizes if crawling else state.magnitudes
        short = (np.abs(line.step) <= math.sqrt(self._tol) * yardstick).all()
        return self._tol * (reference if vanishing and short else min(reference, abs(state.fx)))

    def _mend_differences(self, negligible: float) -> Steps[bool]:
        """Try the next remedy for a step that noise may have spoilt; say whether one was left."""
        state = self._state
        noise, is_news = state.noise(state.fx), False
        if self._measured - state.fx > NEWS * noise:
            self._measured = state.fx
            is_news = yield from self._probe.measure(state.x, state.fx, count=5, degree=2)
        if is_news or not state.central:
            state.central = state.central or not is_news
            yield from measure_gradient(state)
            return True
        if self._lengthened - state.fx > NEWS * noise:
            self._lengthened, self._lengthenings = state.fx, 0
        if self._lengthenings == _LENGTHENINGS or noise <= negligible:
            return False
        self._lengthenings += 1
        yield from lengthen(state)
        yield from trust_step(state)
        return True

    def _survey(self, negligible: float) -> Steps[Survey | None]:
        """Check each variable afresh, since a wrong curvature can look like convergence.

        Return the survey if it shows no way on.
        """
        state = self._state
        state.fence(state.context.lower, state.context.upper)
        found = yield from survey(state, negligible)
        level, decrease = max(state.noise(state.fx), negligible), self._f0 - state.fx
        futile = self._surveyed - state.fx <= max(NEWS * level, _FUTILE * self._promised)
        self._surveyed, self._promised = state.fx, found.gain
        adopt_survey(state, found, decrease)
        if level < found.gain < math.inf and not futile:
            hold(state, found.blocked)
            return None
        move, least = found.best, NEWS * level  # the best point leads off a maximum or a saddle
        if found.blocked.any():
            least = max(least, _EDGE_TOLERANCE * decrease)
        if np.count_nonzero(found.g[found.blocked]) > 1:
            move = yield from side_step(state)
        if state.fx - move.fx > least:
            state.x, state.fx = move.x, move.fx
            yield from measure_gradient(state)
            return None
        open_ground = not (found.flat.all() or found.blocked.any())
        if open_ground and (yield from self._probe.find_ripples(level, decrease)):
            self._surveyed = self._measured = math.inf
            yield from self._survey(negligible)  # for the slopes and curvature beneath them
            return None
        return found
