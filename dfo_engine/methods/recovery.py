"""What to try when progress ends, and when to believe that it has."""

import math

import numpy as np

from dfo_engine._status import Ending, Status
from dfo_engine._types import Vector
from dfo_engine.methods.base import Steps
from dfo_engine.methods.curvature import Curvature
from dfo_engine.methods.line import Line
from dfo_engine.methods.noise import NoiseTable
from dfo_engine.methods.state import Move, State
from dfo_engine.methods.stencil import Stencil
from dfo_engine.methods.survey import Survey, survey
from dfo_engine.methods.walls import fence_off, hold, side_step

# A minimised line gives about half of what its slope promised; far less casts doubt on the slope.
_DOUBT = 0.05
# Noise tables have these spacings, relative to the sizes: one below any feature, one above ripples.
_FINE, _COARSE = 1e-7, 1e-3
# A variable's size never counts as less than this share of its scale, or 0 would never converge.
_SMALLEST_SIZE = 1e-3
# So many decreases in a row, each below so many times the noise, are no progress.
_PATIENCE, _WEAK = 2, 5.0
# A change counts as real if it is this many times the noise or the tolerance.
_REAL = 10.0
# Along an edge progress is slow, so it ends at this share of the decrease so far.
_EDGE_TOLERANCE = 1e-6


class Recovery:
    """The ladder from a failed step to the end: noise, two-sided differences, then a survey."""

    def __init__(self, state: State, tol: float) -> None:
        self._state, self._tol = state, tol
        self._f0 = state.fx
        # The value of f when each remedy was last tried, and what the last survey promised.
        self._measured = self._surveyed = math.inf
        self._promised = 0.0
        self._sought_ripples = self._has_ripples = False
        self._weak_steps = self._walled_steps = 0

    def check_noise(self, line: Line, move: Move) -> Steps[None]:
        """Measure the noise where a line search ended, if there is reason to."""
        state = self._state
        decrease = state.fx - move.fx
        doubtful = len(line.ts) > 3 and _REAL**2 * line.noise < decrease
        doubtful = doubtful and self._negligible(line) < decrease < -_DOUBT * line.slope * move.t
        if doubtful or state.noise.is_due(move.fx):
            yield from self._measure_noise(move.x, move.fx, count=3, degree=1)

    def review(self, line: Line, move: Move) -> Steps[Ending | None]:
        """After a search: go on, improve the gradient or the curvature, or end the run."""
        state = self._state
        decrease, noise = line.values[0] - move.fx, state.noise(state.fx)
        walled = line.wall < math.inf and move.t == line.ts[-1]
        self._walled_steps = self._walled_steps + 1 if walled else 0
        if self._walled_steps > (decrease > 0):
            self._walled_steps = 0
            if (yield from fence_off(state, max(line.failures) * line.step)):
                return None
        self._weak_steps = self._weak_steps + 1 if decrease < _WEAK * noise else 0
        if decrease > self._tol * (self._f0 - state.fx) and self._weak_steps < _PATIENCE:
            return None  # the usual case, kept cheap
        negligible = self._negligible(line)
        if decrease > negligible and self._weak_steps < _PATIENCE:
            return None
        self._weak_steps = 0
        if -line.slope / 2 > negligible and not walled:  # the step was not small; it failed
            if self._measured - state.fx > _REAL * noise:
                self._measured = state.fx
                if (yield from self._measure_noise(state.x, state.fx, count=5, degree=2)):
                    return (yield from self._measure_gradient())
            if not state.central:
                state.central = True
                return (yield from self._measure_gradient())
        return (yield from self._survey(negligible))

    def _negligible(self, line: Line) -> float:
        """Return the decrease that is too small to go on for."""
        state = self._state
        reference = self._f0 - state.fx
        if not (np.abs(line.step) <= math.sqrt(self._tol) * self._magnitudes(state.x)).all():
            reference = min(reference, abs(state.fx))
        return self._tol * reference

    def _magnitudes(self, x: Vector) -> Vector:
        return np.maximum(np.abs(x), _SMALLEST_SIZE * self._state.scale)

    def _measure_gradient(self) -> Steps[None]:
        state = self._state
        state.decrease = 0.0
        if not state.curvature.informed and state.g.any():
            state.guess_curvature()
        state.g = yield from Stencil(state, state.x, state.fx).measure(state.fx)
        if not state.curvature.informed:
            state.guess_curvature()

    def _survey(self, negligible: float) -> Steps[Ending | None]:
        """Check each variable afresh, since a wrong curvature can look like convergence."""
        state = self._state
        state.fence(state.context.lower, state.context.upper)
        found = yield from survey(state, negligible)
        level = max(state.noise(state.fx), negligible)
        futile = self._surveyed - state.fx <= max(_REAL * level, self._promised / _REAL**2)
        self._surveyed, self._promised = state.fx, found.gain
        state.g = found.g
        state.curvature = Curvature(found.widths, measured=True)
        state.central, state.decrease = False, 0.0
        if found.gain > level and not futile:
            state.scale = np.where(found.flat, state.scale, np.maximum(state.scale, found.h))
            hold(state, found.blocked & (found.g > 0), found.blocked & (found.g < 0))
            return None
        if np.count_nonzero(found.g[found.blocked]) > 1:
            move = yield from side_step(state)
            if state.fx - move.fx > max(level, _EDGE_TOLERANCE * (self._f0 - state.fx)):
                state.x, state.fx = move.x, move.fx
                return (yield from self._measure_gradient())
        elif not found.flat.all() and (yield from self._find_ripples(level)):
            self._surveyed = self._measured = math.inf
            return (yield from self._survey(negligible))
        return self._verdict(found, level, negligible)

    def _verdict(self, found: Survey, level: float, negligible: float) -> Ending:
        if (found.blocked & found.flat).all():
            return Ending(Status.FAILURES, "Stopped: every evaluation beside the best point fails.")
        if found.flat.all() and self._state.fx == self._f0:
            return Ending(Status.STALLED, "Stalled: fun does not change around x0, at any scale.")
        if found.gain > _REAL * level:
            return Ending(
                Status.STALLED,
                "Stalled: no step gives the decrease that differences promise; fun may have a kink.",
            )
        if found.blocked.sum() > 1 or (found.blocked & found.flat).any():
            return Ending(Status.STALLED, "Stalled at the edge of a region where evaluations fail.")
        if found.blocked.any():  # f is stationary along the edge, whichever way that runs
            return Ending(
                Status.CONVERGED, "Converged at the edge of a region where evaluations fail."
            )
        if negligible >= level:
            return Ending(Status.CONVERGED, "Converged: any further decrease is below tol.")
        return Ending(
            Status.CONVERGED, "Converged: any further decrease is lost in fun's noise or rounding."
        )

    def _find_ripples(self, level: float) -> Steps[bool]:
        """Look once for noise that is smooth at short range, and so has minima of its own."""
        state = self._state
        if self._sought_ripples or state.noise.given:
            return False
        self._sought_ripples = True
        table = yield from self._table(state.x, state.fx, _COARSE * state.sizes, 7)
        if table.is_rough() and table.scatter(3) > _REAL * level:
            self._has_ripples = state.noise.learn(table.scatter(3), state.fx)
        return self._has_ripples

    def _measure_noise(self, x: Vector, fx: float, count: int, degree: int) -> Steps[bool]:
        """Say whether the noise at `x` is far from what was believed."""
        state = self._state
        if state.noise.given:
            return False
        spacing = _FINE * self._magnitudes(x)
        if self._has_ripples:
            spacing, count, degree = _COARSE * state.sizes, count + 1, degree + 1
        table = yield from self._table(x, fx, spacing, count)
        return state.noise.learn(table.scatter(degree), fx)

    def _table(self, x: Vector, fx: float, spacing: Vector, count: int) -> Steps[NoiseTable]:
        state = self._state
        above, below = state.upper - x, x - state.lower
        step = np.minimum(spacing, np.maximum(above, below) / count)
        step *= state.context.rng.uniform(0.5, 1.0, len(x)) * np.where(above >= below, 1, -1)
        table = NoiseTable(x, fx, step)
        yield from table.extend(count)
        state.noise.read_digits(table.values)
        return table
