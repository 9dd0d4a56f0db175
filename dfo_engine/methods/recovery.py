"""What to try when progress ends, and when to believe that it has."""

import math

import numpy as np

from dfo_engine._status import Ending, Status
from dfo_engine._types import Vector
from dfo_engine.methods.base import Steps
from dfo_engine.methods.curvature import Curvature
from dfo_engine.methods.line import Line
from dfo_engine.methods.line_search import Move
from dfo_engine.methods.noise import NoiseTable
from dfo_engine.methods.state import State
from dfo_engine.methods.stencil import Stencil
from dfo_engine.methods.survey import survey

# A minimised line gives about half of what its slope promised; far less casts doubt on the slope.
_DOUBT = 0.05
# Noise tables have these spacings, relative to the sizes: one below any feature, one above ripples.
_FINE, _COARSE = 1e-7, 1e-3
# A variable's size never counts as less than this share of its scale, or 0 would never converge.
_SMALLEST_SIZE = 1e-3
_PATIENCE = 3
_SIG = 2.0


class Recovery:
    """The ladder from a failed step to the end: noise, two-sided differences, then a survey."""

    def __init__(self, state: State, tol: float) -> None:
        self._state, self._tol = state, tol
        self._f0 = state.fx
        # The value of f when each remedy was last tried.
        self._measured = self._surveyed = math.inf
        self._expected = 0.0
        self._rippled = False
        self._weak_steps = 0
        self._step = np.zeros_like(state.x)

    def negligible(self, step: Vector) -> float:
        """Return the decrease that is too small to go on for."""
        state = self._state
        sizes = np.maximum(np.abs(state.x), _SMALLEST_SIZE * state.scale)
        reference = self._f0 - state.fx
        if not (np.abs(step) <= math.sqrt(self._tol) * sizes).all():
            reference = min(reference, abs(state.fx))
        return self._tol * reference

    def is_promising(self, step: Vector) -> bool:
        """Say whether `step` is worth a line search."""
        self._step = step
        return 0 < -float(self._state.g @ step) < math.inf

    def is_progress(self) -> bool:
        """Say whether the step just taken made the run worth continuing as it is."""
        state = self._state
        if state.decrease <= self.negligible(self._step):
            return False
        weak = state.decrease < _SIG * state.noise(state.fx)
        self._weak_steps = self._weak_steps + 1 if weak else 0
        return self._weak_steps < _PATIENCE

    def check_noise(self, line: Line, move: Move) -> Steps[None]:
        """Measure the noise where a line search ended, if there is reason to."""
        state = self._state
        decrease = state.fx - move.fx
        doubtful = self.negligible(line.step) < decrease < -_DOUBT * line.slope * move.t
        doubtful = doubtful and len(line.ts) > 3 and state.noise(state.fx) < decrease / 100
        if doubtful or state.noise.is_due(move.fx):
            yield from self._measure_noise(move.x, move.fx, 3, 1)

    def recover(self, line: Line | None) -> Steps[Ending | None]:
        """Improve the gradient or the curvature, or return the ending if nothing is left."""
        state = self._state
        self._weak_steps = 0
        negligible = self.negligible(self._step)
        promised = -line.slope / 2 if line is not None else 0.0
        if promised > negligible:  # the step was not small; it failed
            if self._measured - state.fx > 10 * state.noise(state.fx):
                self._measured = state.fx
                if (yield from self._measure_noise(state.x, state.fx, 5, 2)):
                    return (yield from self._refresh())
            if not state.central:
                state.central = True
                return (yield from self._refresh())
        return (yield from self._survey(negligible))

    def _refresh(self) -> Steps[None]:
        state = self._state
        state.decrease = 0.0
        stencil = Stencil(state, state.x, state.fx)
        state.g = yield from stencil.measure(state.fx)
        stencil.teach_curvature()
        if not state.curvature.informed:
            state.guess_curvature()

    def _survey(self, negligible: float) -> Steps[Ending | None]:
        state = self._state
        level = max(state.noise(state.fx), negligible, 1e-300)
        h = 10 * math.sqrt(level) * state.curvature.coordinate_widths()
        if not state.curvature.informed:
            h = 1e-3 * state.sizes
        found = yield from survey(state, h, level)
        level = max(state.noise(state.fx), negligible)
        futile = self._surveyed - state.fx <= max(10 * level, self._expected / 100)
        self._surveyed, self._expected = state.fx, found.gain
        state.g = np.where(found.blocked, 0.0, found.g)
        if found.gain > level and not futile:
            state.scale = np.where(found.flat, state.scale, np.maximum(state.scale, found.h))
            state.curvature = Curvature(np.where(found.flat, 1e-3, 1) * found.widths, measured=True)
            state.central, state.decrease = False, 0.0
            return None
        if not self._rippled and not state.noise.given and not found.flat.all():
            self._rippled = True
            table = yield from self._table(state.x, state.fx, _COARSE, 7)
            rough = table.is_rough() and table.scatter(3) > 10 * level
            if rough and state.noise.learn(table.scatter(3), state.fx):
                self._surveyed = self._measured = math.inf
                state.curvature = Curvature(state.sizes)
                return (yield from self._survey(negligible))
        if found.flat.all() and state.fx == self._f0:
            if found.blocked.all():
                return Ending(Status.FAILURES, "Stopped: every evaluation beside x0 failed.")
            return Ending(Status.STALLED, "Stalled: fun does not change around x0, at any scale.")
        if found.blocked.any():
            return Ending(
                Status.STALLED,
                "Stalled at the edge of a region where evaluations fail; fun falls towards it.",
            )
        if found.gain > 10 * level:
            return Ending(
                Status.STALLED,
                "Stalled: differences promise a decrease that no step gives; fun may not be smooth.",
            )
        if negligible >= state.noise(state.fx):
            return Ending(Status.CONVERGED, "Converged: any further decrease is below tol.")
        return Ending(Status.CONVERGED, "Converged: any further decrease is lost in fun's noise.")

    def _measure_noise(self, x: Vector, fx: float, count: int, degree: int) -> Steps[bool]:
        """Say whether the noise at `x` is far from what was believed."""
        noise = self._state.noise
        if noise.given:
            return False
        table = yield from self._table(x, fx, _COARSE if self._rippled else _FINE, count)
        return noise.learn(table.scatter(degree), fx)

    def _table(self, x: Vector, fx: float, spacing: float, count: int) -> Steps[NoiseTable]:
        state, context = self._state, self._state.context
        sizes = (
            np.maximum(np.abs(x), _SMALLEST_SIZE * state.scale) if spacing == _FINE else state.sizes
        )
        above, below = context.upper - x, x - context.lower
        step = np.minimum(spacing * sizes, np.maximum(above, below) / count)
        step *= context.rng.uniform(0.5, 1.0, len(x)) * np.where(above >= below, 1, -1)
        table = NoiseTable(x, fx, step)
        yield from table.extend(count)
        state.noise.read_digits(table.values)
        return table
