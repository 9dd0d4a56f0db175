"""How the quasi-Newton method consults a surrogate."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from dfo_engine._types import Mask, Vector
from dfo_engine.methods.base import Steps, at_bound
from dfo_engine.methods.quasi_newton.line import WORTH, Line
from dfo_engine.methods.quasi_newton.residual_model import LocalFit
from dfo_engine.methods.quasi_newton.state import Move, State
from dfo_engine.methods.quasi_newton.stencil import Slope
from dfo_engine.methods.surrogate_steps import descent_path, fit_model, follow_path

# The residual model sees this many gradients and as many further values; older ones mislead.
_MEMORY = 4
# It is heeded while its error in the gradient is below this share of the quadratic's.
_BETTER = 0.7
# Its step may be this many times as long as the quadratic's.
_RADIUS = 3.0
# The values on a line give a slope only if the noise is below this share of their decrease.
_QUIET = 0.01
# The slope of a variable that presses against its bound is measured every so many iterations.
_RECHECK = 4
# A regressor whose steps keep failing sits out ever more iterations, up to this many.
_LONGEST_PAUSE = 8
# The Armijo constant on a regressor, as in the paper.
_RHO = 1e-4


class Adviser:
    """The places at which a surrogate may help. This one, for ``surrogate=None``, never does."""

    def __init__(self, state: State) -> None:
        self._state = state

    def suggest(self) -> Vector | None:
        """Return a point that promises more than the quasi-Newton step."""
        return None

    def improve(self, move: Move) -> Steps[Move]:
        """Try to get further than the line search did, before the next gradient is paid for."""
        yield from ()
        return move

    def slope(self, line: Line, move: Move) -> Slope | None:
        """Return the slope at `move` along the line, if the model knows it."""
        return None

    def pinned(self, move: Move) -> Mask | None:
        """Return the variables that are sure enough to stay at their bounds at `move`."""
        return None

    def observe(self, line: Line, move: Move, g: Vector) -> None:
        """Learn from a move and the gradient there, before the state takes them."""


class ResidualAdviser(Adviser):
    """Models what the BFGS quadratic gets wrong, in the span of recent steps and gradients.

    It is heeded only if it foretold the last gradient better than the quadratic did.
    """

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._gradients: deque[tuple[Vector, float, Vector]] = deque(maxlen=_MEMORY - 1)
        self._values: deque[tuple[Vector, float]] = deque(maxlen=_MEMORY)
        self._fitted: LocalFit | None = None
        self._trusted = self._suggested = False
        self._held_for = np.zeros(len(state.x), dtype=int)

    def suggest(self) -> Vector | None:
        state = self._state
        self._suggested = False
        if len(self._gradients) < 2:
            return None
        try:
            self._fitted = fit = LocalFit(state, list(self._gradients), list(self._values))
        except np.linalg.LinAlgError:
            return None
        if not self._trusted:
            return None
        step = fit.step(fit.model.minimise(_RADIUS))
        point = state.x + step
        if not (state.g @ step < 0 and np.array_equal(point, state.clip(point))):
            return None
        self._suggested = True
        return point

    def slope(self, line: Line, move: Move) -> Slope | None:
        state, step = self._state, move.t * line.step
        decrease = state.fx - move.fx
        straight = np.array_equal(move.x, state.x + step)
        if not straight or len(line.ts) < 3 or len(step) == 1 or line.noise > _QUIET * decrease:
            return None
        slope = line.cubic(line.ts.index(move.t))[0]
        parabola = -line.slope * move.t - 2 * decrease
        return Slope(step, slope, abs(slope - parabola))

    def pinned(self, move: Move) -> Mask | None:
        state = self._state
        if not state.bounded:
            return None
        held = at_bound(state.x, state.g, state.lower, state.upper)
        held &= (move.x == state.x) & (state.g != 0)
        self._held_for = np.where(held, self._held_for + 1, 0)
        pinned = self._held_for % _RECHECK != 0
        return pinned if pinned.any() else None

    def observe(self, line: Line, move: Move, g: Vector) -> None:
        state, fit, self._fitted = self._state, self._fitted, None
        # A success is a step that the model chose; in parallel that is a move off the line.
        chosen = state.context.workers == 1 or not np.array_equal(move.x, line.point(move.t))
        state.context.surrogate_successes += self._suggested and chosen
        self._suggested = False
        if fit is not None:
            u, truth = fit.coordinates(move.x - state.x), fit.gradient(g)
            error = np.linalg.norm(fit.model.value_and_gradient(u)[1] - truth)
            self._trusted = bool(
                error < _BETTER * np.linalg.norm(fit.gradient(state.g) + u - truth)
            )
        self._gradients.appendleft((state.x, state.fx, state.g))
        self._values.extend(_neighbours(line, move))


def _neighbours(line: Line, move: Move) -> list[tuple[Vector, float]]:
    """Return the two trials nearest to the move, but for the line's origin."""
    others = [j for j, t in enumerate(line.ts) if 0 < t != move.t]
    nearest = sorted(others, key=lambda j: abs(line.ts[j] - move.t))[:2]
    return [(line.point(line.ts[j]), line.values[j]) for j in nearest]


class RegressorAdviser(Adviser):
    """The paper's Algorithm 1 on the user's regressor, with steps in the metric of BFGS."""

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._pause = self._wait = 0

    def improve(self, move: Move) -> Steps[Move]:
        state, context = self._state, self._state.context
        assert context.training_set is not None
        context.training_set.include(move.x, move.fx)
        if self._wait:
            self._wait -= 1
            return move
        x, fx = move.x, move.fx
        if fit_model(context, *context.training_set.arrays()):
            least = max(WORTH * (state.fx - move.fx), state.noise(move.fx))
            x, fx = yield from follow_path(x, fx, self._path(x), least, context)
        self._pause = self._wait = 0 if fx < move.fx else min(2 * self._pause + 1, _LONGEST_PAUSE)
        return Move(move.t, x, fx, None, move.pairs) if fx < move.fx else move

    def _path(self, x: Vector) -> Iterator[Vector]:
        state = self._state
        return descent_path(x, 1.0, _RHO, state.context, lambda g: -state.curvature.step(g))
