"""How a run of the quasi-Newton method ended."""

import numpy as np

from dfo_engine._status import Ending, Status
from dfo_engine._types import Vector
from dfo_engine.methods.quasi_newton.noise import NEWS
from dfo_engine.methods.quasi_newton.state import State
from dfo_engine.methods.quasi_newton.survey import Survey

# A variable that grows to this many times its start, or 1, is running off to infinity.
_RUNAWAY = 1e30
# So is one that has grown by this factor, as f has, if f has then lost its digits.
_FAR = 1e9


class Judge:
    """Compares the end of a run with its start."""

    def __init__(self, state: State) -> None:
        self._state, self._f0 = state, state.fx
        self._sizes = np.maximum(np.maximum(state.sizes, np.abs(state.x)), 1.0)

    def runaway(self, x: Vector, fx: float, factor: float = _RUNAWAY) -> Ending | None:
        """Return an ending if `x` is on its way to infinity."""
        if not (np.abs(x) > factor * self._sizes).any():
            return None
        return Ending(
            Status.UNBOUNDED,
            f"Stopped: fun seems unbounded below; it fell to {fx:.3g} as a variable grew to "
            f"{np.abs(x).max():.3g}.",
        )

    def verdict(self, found: Survey, negligible: float) -> Ending:
        """Return the ending that a final survey calls for."""
        state = self._state
        noise = state.noise(state.fx)
        lost_digits = noise > negligible and state.fx < -_FAR * abs(self._f0)
        if lost_digits and (ending := self.runaway(state.x, state.fx, _FAR)):
            return ending
        surrounded = found.blocked & found.flat
        if surrounded.all():
            return Ending(Status.FAILURES, "Stopped: every evaluation beside the best point fails.")
        if found.flat.all() and state.fx == self._f0:
            return Ending(Status.STALLED, "Stalled: fun does not change around x0, at any scale.")
        if not found.gain <= NEWS * max(noise, negligible):
            message = "Stalled: no step gives the promised decrease; fun may not be smooth."
            return Ending(Status.STALLED, message)
        if found.blocked.sum() > 1 or surrounded.any():
            return Ending(Status.STALLED, "Stalled at the edge of a region where evaluations fail.")
        if found.blocked.any():  # f is stationary along the edge, whichever way that runs
            message = "Converged at the edge of a region where evaluations fail."
        elif negligible >= noise:
            message = "Converged: any further decrease is below tol."
        else:
            message = "Converged: any further decrease is lost in fun's noise or rounding."
        return Ending(Status.CONVERGED, message)
