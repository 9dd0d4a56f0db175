"""The default method: BFGS on finite differences, planned for the number of workers."""

from dataclasses import dataclass

import numpy as np

from dfo_engine import _checks
from dfo_engine._status import Ending
from dfo_engine._types import Vector
from dfo_engine.methods.base import Method, Steps
from dfo_engine.methods.context import Context
from dfo_engine.methods.quasi_newton.advisers import Adviser, RegressorAdviser, ResidualAdviser
from dfo_engine.methods.quasi_newton.line import Line
from dfo_engine.methods.quasi_newton.opening import open_run
from dfo_engine.methods.quasi_newton.parallel_search import ParallelSearch
from dfo_engine.methods.quasi_newton.recovery import Recovery
from dfo_engine.methods.quasi_newton.state import Move, State
from dfo_engine.methods.quasi_newton.stencil import Stencil
from dfo_engine.methods.quasi_newton.verdict import Judge

# The first trial moves no variable by more than this many times its size.
_LONGEST_STEP = 3.0
# A step within this factor of the model's own lets the next go out together with its stencil.
_AS_EXPECTED = 3.0
# The two values of f correct the curvature along a step by at most this factor ...
_CORRECTION = 5.0
# ... and only if it is this many times the noise.
_CLEAR = 100.0
# A probe's short step is easily misread, so it leaves at least this share of the curvature.
_LEAST_BY_PROBE = 0.01
# After probes, the next step is at most this many times as long as the last.
_TRUST = 1.5
# A first trial is lengthened until its slope promises this many times the noise.
_VISIBLE = 10.0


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

    auto_surrogate = None
    evaluates_start = True

    def __post_init__(self) -> None:
        _checks.positive("tol", self.tol, or_zero=True)

    def __call__(self, x: Vector, fx: float | None, context: Context) -> Steps[Ending]:
        """Minimise from `x`, whose value is `fx`."""
        state = yield from open_run(x, fx, context)
        recovery = Recovery(state, self.tol if context.tol is None else context.tol)
        adviser = _choose_adviser(state)
        judge, confident = Judge(state), False
        while True:
            line, move = yield from _search(state, adviser, confident)
            confident = 1 / _AS_EXPECTED <= move.t <= _AS_EXPECTED or not state.curvature.informed
            if (ending := judge.runaway(move.x, move.fx)) is not None:
                return ending
            if move.fx < state.fx:
                yield from recovery.check_noise(line, move)
                move = yield from adviser.improve(move)
                yield from _advance(state, adviser, line, move)
                context.iterations += 1
            last = yield from recovery.review(line, move)
            state.noise.report(state.fx)
            if last is not None:
                return judge.verdict(*last)


def _choose_adviser(state: State) -> Adviser:
    if state.context.surrogate is not None:
        return RegressorAdviser(state)
    return ResidualAdviser(state) if state.context.auto_surrogate else Adviser(state)


def _search(state: State, adviser: Adviser, confident: bool) -> Steps[tuple[Line, Move]]:
    """Search along the quasi-Newton step, or on one worker along the surrogate's if it has one."""
    serial = state.context.workers == 1
    suggested = adviser.suggest() if serial else None
    line = Line(state, state.newton_step() if suggested is None else suggested - state.x)
    if not (-np.inf < line.slope < 0 and np.isfinite(line.step).all()):
        return line, Move(0.0, state.x, state.fx)
    t = max(1.0, _VISIBLE * line.noise / -line.slope)
    t = min(t, _LONGEST_STEP / float(np.abs(line.step / state.sizes).max()))
    if serial:
        move = yield from line.search(t, "trial" if suggested is None else "surrogate")
    else:
        move = yield from ParallelSearch(state, line).search(t, confident, adviser.suggest)
    return line, move


def _advance(state: State, adviser: Adviser, line: Line, move: Move) -> Steps[None]:
    """Move to a better point, and learn the curvature from the gradient there."""
    state.decrease = state.fx - move.fx
    state.noise.read_digits([move.fx])
    g = move.g
    if g is None:
        known = adviser.slope(line, move) if state.context.workers == 1 else None
        stencil = Stencil(state, move.x, move.fx, None if known is None else known.step)
        g = yield from stencil.measure(move.fx, known, adviser.pinned(move))
    adviser.observe(line, move, g)
    s, y, noise = move.x - state.x, g - state.g, state.noise(move.fx)
    if state.bounded:  # a variable that stays at its bound teaches nothing
        y[(s == 0) & ((move.x == state.lower) | (move.x == state.upper))] = 0.0
    if (sy := float(s @ y)) > _CLEAR * noise:
        # The cubic through both values and slopes has the curvature at the end of the step, where
        # s'y has the mean over it (Zhang, Deng and Chen 1999).
        factor = 1 + (6 * state.decrease + 3 * float((g + state.g) @ s)) / sy
        y = y * min(max(factor, 1 / _CORRECTION), _CORRECTION)
    state.curvature.update(s, y, noise=noise)
    # Probes find flat directions, along which the model would send the step far too far.
    state.radius = _TRUST * float(np.linalg.norm(s / state.sizes)) if move.pairs else np.inf
    for s, y in move.pairs:
        if s @ y > 0:
            state.curvature.update(s, y, least=_LEAST_BY_PROBE, moved=False)
    state.x, state.fx, state.g = move.x, move.fx, g
