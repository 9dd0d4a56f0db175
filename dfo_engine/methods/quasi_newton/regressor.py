"""How the quasi-Newton method consults the user's regressor."""

from dfo_engine.methods.base import Steps
from dfo_engine.methods.quasi_newton.line import WORTH
from dfo_engine.methods.quasi_newton.state import Move, State
from dfo_engine.methods.surrogate_steps import descent_path, fit_model, follow_path

# A regressor whose steps keep failing sits out ever more iterations, up to this many.
_LONGEST_PAUSE = 8
# The Armijo constant on a regressor, as in the paper.
_RHO = 1e-4


class Accelerator:
    """The paper's Algorithm 1 on the user's regressor, with steps in the metric of BFGS."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._pause = self._wait = 0

    def improve(self, move: Move) -> Steps[Move]:
        """Try to get further than the line search did, before the next gradient is paid for."""
        state, context = self._state, self._state.context
        assert context.training_set is not None
        context.training_set.include(move.x, move.fx)
        if self._wait:
            self._wait -= 1
            return move
        x, fx = move.x, move.fx
        if fit_model(context, *context.training_set.arrays()):
            least = max(WORTH * (state.fx - move.fx), state.noise(move.fx))
            path = descent_path(x, 1.0, _RHO, context, lambda g: -state.curvature.step(g))
            x, fx = yield from follow_path(x, fx, path, least, context)
        self._pause = self._wait = 0 if fx < move.fx else min(2 * self._pause + 1, _LONGEST_PAUSE)
        return Move(move.t, x, fx, None, move.pairs) if fx < move.fx else move
