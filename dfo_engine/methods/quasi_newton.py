"""The default method: BFGS on finite differences, planned for the number of workers."""

import math
from dataclasses import dataclass

import numpy as np

from dfo_engine import _checks
from dfo_engine._status import Ending, Status
from dfo_engine._types import Vector
from dfo_engine.methods.base import Method, Steps
from dfo_engine.methods.context import Context
from dfo_engine.methods.line import Line
from dfo_engine.methods.line_search import Move, parallel_search, serial_search
from dfo_engine.methods.opening import open_run
from dfo_engine.methods.recovery import Recovery
from dfo_engine.methods.state import State
from dfo_engine.methods.stencil import Stencil

# The first trial moves no variable by more than this many times its size.
_LONGEST_STEP = 10.0
# A variable that grows to this many times its start, or 1, is running off to infinity.
_RUNAWAY = 1e30
_CONF = 3.0
_CONJ = True


@dataclass(frozen=True, kw_only=True)
class QuasiNewton(Method):
    """BFGS with a near-exact line search, which adapts to units, noise, failures and workers.

    Parameters
    ----------
    tol : float
        The run converges when the decrease still to be expected is below `tol` times the
        decrease so far, and either below ``tol * abs(f)`` or from a step shorter than
        ``sqrt(tol)`` times each variable's size. It also converges when that decrease is lost in
        the noise. `minimize`'s ``tol`` overrides it.
    """

    tol: float = 1e-10

    def __post_init__(self) -> None:
        _checks.positive("tol", self.tol, or_zero=True)

    def __call__(self, x: Vector, fx: float | None, context: Context) -> Steps[Ending]:
        """Minimise from `x`, whose value is `fx`."""
        state = yield from open_run(x, fx, context)
        recovery = Recovery(state, self.tol if context.tol is None else context.tol)
        runaway = _RUNAWAY * np.maximum(state.sizes, 1.0)
        confident = False
        while True:
            state.noise.report(state.fx)
            step = state.curvature.step(state.g, context.lower - state.x, context.upper - state.x)
            line = None
            if recovery.is_promising(step):
                line = Line(state, step)
                t = min(1.0, _LONGEST_STEP / float(np.abs(step / state.sizes).max()))
                if context.workers == 1:
                    move = yield from serial_search(line, t)
                else:
                    move = yield from parallel_search(state, line, t, confident)
                confident = 1 / _CONF <= move.t <= _CONF or not state.curvature.informed
                if (np.abs(move.x) > runaway).any():
                    return Ending(
                        Status.UNBOUNDED,
                        f"Stopped: fun seems unbounded below; it fell to {move.fx:.3g} as a "
                        f"variable grew to {np.abs(move.x).max():.3g}.",
                    )
                if move.fx < state.fx:
                    yield from recovery.check_noise(line, move)
                    yield from _advance(state, move)
                    context._iterations += 1
                    if recovery.is_progress():
                        continue
            ending = yield from recovery.recover(line)
            if ending is not None:
                state.noise.report(state.fx)
                return ending

    def _start(self, x: Vector, context: Context) -> Steps[Ending]:
        return self(x, None, context)


def _advance(state: State, move: Move) -> Steps[None]:
    """Move to a better point, and learn the curvature from the gradient there."""
    state.decrease = state.fx - move.fx
    state.noise.read_digits([move.fx])
    g = move.g
    if g is None:
        stencil = Stencil(state, move.x, move.fx)
        g = yield from stencil.measure(move.fx)
        stencil.teach_curvature()
    state.curvature.update(move.x - state.x, g - state.g, conjugate=_CONJ)
    for s, y in move.others:
        if s @ y > 0:
            state.curvature.update(s, y, conjugate=True)
    state.x, state.fx, state.g = move.x, move.fx, g
