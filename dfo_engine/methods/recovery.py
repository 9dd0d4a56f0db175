"""What to try when progress ends, and when to believe that it has."""

import math

import numpy as np

from dfo_engine._status import Ending, Status
from dfo_engine._types import Vector
from dfo_engine.methods.base import Steps, evaluate
from dfo_engine.methods.curvature import Curvature
from dfo_engine.methods.differences import MIN_INTERVAL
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
# A stall in noise earns so many curvature measurements, over so many times sqrt(noise).
_LENGTHENINGS, _LONG = 2, 10.0
# A survey replaces the curvature if any width differs from the model's by this factor.
_MISMATCH = 3.0
# A variable that has grown by this factor is suspected of running off to infinity.
_FAR = 1e9
# A change counts as real if it is this many times the noise or the tolerance.
_REAL = 10.0
# Along an edge progress is slow, so it ends at this share of the decrease so far.
_EDGE_TOLERANCE = 1e-6


def unbounded(x: Vector, fx: float) -> Ending:
    """Return the ending of a run whose variables run off to infinity."""
    return Ending(
        Status.UNBOUNDED,
        f"Stopped: fun seems unbounded below; it fell to {fx:.3g} as a variable grew to "
        f"{np.abs(x).max():.3g}.",
    )


class Recovery:
    """The ladder from a failed step to the end: noise, two-sided differences, then a survey."""

    def __init__(self, state: State, tol: float) -> None:
        self._state, self._tol = state, tol
        self._f0 = state.fx
        self._far = _FAR * np.maximum(state.sizes, 1.0)
        # The value of f when each remedy was last tried, and what the last survey promised.
        self._measured = self._lengthened = self._surveyed = math.inf
        self._lengthenings = 0
        self._promised = 0.0
        self._sought_ripples = False
        self._spacing = _FINE
        self._weak_steps = self._walled_steps = 0

    def check_noise(self, line: Line, move: Move) -> Steps[None]:
        """Measure the noise where a line search ended, if there is reason to."""
        state = self._state
        decrease = state.fx - move.fx
        odd = not _DOUBT < decrease / (-line.slope * move.t) < 1 / _DOUBT or move.t < _DOUBT**3
        doubtful = odd and len(line.ts) > 3 and line.wall == math.inf
        doubtful = doubtful and decrease > max(_REAL**2 * line.noise, self._negligible(line))
        if doubtful or state.noise.is_due(move.fx):
            yield from self._measure_noise(move.x, move.fx, 3 + doubtful, 1 + doubtful)

    def review(self, line: Line, move: Move) -> Steps[Ending | None]:
        """After a search: go on, improve the gradient or the curvature, or end the run."""
        state = self._state
        decrease, noise = line.values[0] - move.fx, state.noise(state.fx)
        walled = line.wall < math.inf and line.values[-1] <= move.fx + noise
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
            if self._lengthened - state.fx > _REAL * noise:
                self._lengthened, self._lengthenings = state.fx, 0
            if self._lengthenings < _LENGTHENINGS and noise > negligible:
                self._lengthenings += 1
                yield from self._lengthen(state.newton_step())
                return (yield from self._trust_step())
        return (yield from self._survey(negligible))

    def _negligible(self, line: Line) -> float:
        """Return the decrease that is too small to go on for."""
        state = self._state
        reference = self._f0 - state.fx
        # As f heads for 0 no decrease is small beside it, so the length of the step decides.
        vanishing = abs(state.fx) <= _REAL * max(line.values[0] - state.fx, -line.slope)
        short = (np.abs(line.step) <= math.sqrt(self._tol) * self._magnitudes(state.x)).all()
        return self._tol * (reference if vanishing and short else min(reference, abs(state.fx)))

    def _magnitudes(self, x: Vector) -> Vector:
        return np.maximum(np.abs(x), _SMALLEST_SIZE * self._state.scale)

    def _measure_gradient(self) -> Steps[None]:
        state = self._state
        state.decrease = min(state.decrease, abs(state.fx))
        if not state.curvature.informed and state.g.any():
            state.guess_curvature()
        state.g = yield from Stencil(state, state.x, state.fx).measure(state.fx)
        if not state.curvature.informed:
            state.guess_curvature()

    def _trust_step(self) -> Steps[None]:
        """Take the model's step unless it is visibly worse.

        The iterate was chosen for its low value, so by now that is partly luck, which an honest
        decrease cannot beat.
        """
        state = self._state
        x = state.clip(state.x + state.newton_step())
        if np.isfinite(x).all():
            fx = yield from evaluate(x)
            if fx < state.fx + _WEAK * state.noise(state.fx):
                state.x, state.fx = x, fx
                yield from self._measure_gradient()

    def _lengthen(self, step: Vector) -> Steps[None]:
        """Learn the curvature along `step` over a distance that the noise cannot hide.

        Without this, noise leaves a flat valley looking as stiff as its walls (Shi, Xie, Byrd
        and Nocedal 2022).
        """
        state = self._state
        distance = _LONG * math.sqrt(state.noise(state.fx))
        step = step * distance / math.hypot(*state.curvature.to_frame(step))
        x = state.clip(state.x + step / max(1.0, np.abs(step / state.sizes).max()))
        if not np.isfinite(x).all() or math.isnan(fx := (yield from evaluate(x, "difference"))):
            return
        g = yield from Stencil(state, x, fx).measure(fx)
        state.curvature.update(x - state.x, g - state.g, least=1 / _REAL**2)
        if fx < state.fx:
            state.x, state.fx, state.g = x, fx, g

    def _survey(self, negligible: float) -> Steps[Ending | None]:
        """Check each variable afresh, since a wrong curvature can look like convergence."""
        state = self._state
        state.fence(state.context.lower, state.context.upper)
        found = yield from survey(state, negligible)
        level = max(state.noise(state.fx), negligible)
        futile = self._surveyed - state.fx <= max(_REAL * level, self._promised / _REAL**2)
        self._surveyed, self._promised = state.fx, found.gain
        state.g = found.g
        mismatch = np.abs(np.log(found.widths / state.curvature.coordinate_widths()))
        if not (state.curvature.informed and (mismatch < math.log(_MISMATCH)).all()):
            state.curvature = Curvature(found.widths, measured=True)
        state.central = False
        if found.gain > level and not futile:
            # The scale that the curvature implies replaces a guess that is far from it.
            implied = found.widths * math.sqrt(max(found.gain, self._f0 - state.fx))
            kept = np.clip(state.scale, found.h, np.maximum(implied * _REAL**2, found.h))
            state.scale = np.where(found.flat, state.scale, kept)
            hold(state, found.blocked)
            return None
        move, least = found.best, _REAL * level  # as from a maximum or a saddle
        if found.blocked.any():
            least = max(least, _EDGE_TOLERANCE * (self._f0 - state.fx))
        if np.count_nonzero(found.g[found.blocked]) > 1:
            move = yield from side_step(state)
        if state.fx - move.fx > least:
            state.x, state.fx = move.x, move.fx
            return (yield from self._measure_gradient())
        if not (found.flat.all() or found.blocked.any()) and (yield from self._find_ripples(level)):
            self._surveyed = self._measured = math.inf
            return (yield from self._survey(negligible))
        return self._verdict(found, level, negligible)

    def _verdict(self, found: Survey, level: float, negligible: float) -> Ending:
        state = self._state
        if (
            (np.abs(state.x) > self._far).any()
            and state.fx < -abs(self._f0) * _FAR
            and level > negligible
        ):
            return unbounded(state.x, state.fx)  # so far out that f has lost most of its digits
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
        table = yield from self._table(state.x, state.fx, _COARSE * state.sizes, 9)
        # Scatter as large as f itself is a shape that the spacing is too wide for.
        size = max(abs(state.fx), self._f0 - state.fx)
        level = max(level, state.noise(float(np.nanmax(np.abs(table.values)))))
        if table.is_rough() and _REAL * level < table.scatter(3) < size / _REAL**2:
            self._spacing = _COARSE
            return state.noise.learn(table.scatter(3), state.fx)
        return False

    def _measure_noise(self, x: Vector, fx: float, count: int, degree: int) -> Steps[bool]:
        """Say whether the noise at `x` is far from what was believed."""
        state = self._state
        if state.noise.given:
            return False
        while True:
            coarse = self._spacing > _FINE  # then f itself bends between the points
            spacing = self._spacing * state.sizes
            if not coarse:
                finest = MIN_INTERVAL * np.abs(x)
                spacing = np.maximum(_FINE * np.minimum(state.scale, self._magnitudes(x)), finest)
            table = yield from self._table(x, fx, spacing, count + coarse)
            if not table.is_flat() or self._spacing >= _COARSE or state.noise.rounding(fx):
                break
            self._spacing = min(_REAL**2 * self._spacing, _COARSE)  # as when x itself is rounded
        degree += coarse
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
