"""BFGS on finite differences, for as long as the function behaves smoothly."""

from enum import Enum, auto

import numpy as np

from dfo_engine.methods.base import Steps, at_bound
from dfo_engine.methods.quasi_newton.line import Line
from dfo_engine.methods.quasi_newton.noise import SIGNIFICANT
from dfo_engine.methods.quasi_newton.parallel_search import ParallelSearch
from dfo_engine.methods.quasi_newton.regressor import Accelerator
from dfo_engine.methods.quasi_newton.state import Move, State
from dfo_engine.methods.quasi_newton.stencil import Stencil

# The first trial moves no variable by more than this many times its size.
_LONGEST_STEP = 3.0
# The two values of f correct the curvature along a step by at most this factor.
_CORRECTION = 5.0
# The slope of a variable that presses against its bound is measured every so many iterations.
_RECHECK = 4
# After probes, the next step is at most this many times as long as the last.
_TRUST = 1.5
# A minimised line gives about half of what its slope predicts; far less casts doubt on the slope.
_POOR = 0.05
# So many doubtful steps in a row, or steps that are stopped by failures, are no smooth descent.
_PATIENCE = 2
# Fast convergence ends within so many steps of f falling below tol^2 of its decrease.
_CRAWL = 4


class Stop(Enum):
    """Why BFGS went no further."""

    #: Its model predicts no further decrease.
    SETTLED = auto()
    #: Its model predicts a decrease that no step delivers.
    STUCK = auto()
    #: Steps keep contradicting their slopes, or running into failures.
    ROUGH = auto()


def descend(state: State, first: float, tol: float) -> Steps[tuple[Stop, float]]:
    """Iterate until there is a reason to stop; return it, and the decrease that is negligible."""
    accelerator = Accelerator(state)
    poor_steps = vanished = 0
    measured = np.inf
    while True:
        line, move = yield from _search(state)
        decrease, predicted, noise = state.fx - move.fx, -line.slope * move.t, line.noise
        state.context.report("line", value=move.fx, length=move.t, predicted=predicted)
        vanished += abs(move.fx) <= tol**2 * (first - move.fx)
        negligible = _negligible(state, line, move, first, tol, vanished >= _CRAWL)
        blocked = line.edge < np.inf and line.values[-1] <= move.fx + noise
        odd = move.t < _POOR**3 or not _POOR * predicted < decrease < predicted / _POOR
        odd = odd and len(line.ts) > 3 and state.curvature.informed
        poor_steps = poor_steps + 1 if odd or blocked else 0
        damped = (
            state.radius < np.inf and np.linalg.norm(line.step / state.sizes) > state.radius / 2
        )
        if decrease <= negligible and not (damped and decrease > 0):
            state.x, state.fx, state.radius = move.x, move.fx, np.inf
            if damped or (yield from _is_released(state)):
                continue
            if -line.slope / 2 <= max(negligible, noise):
                return Stop.SETTLED, negligible
            if blocked:
                return Stop.ROUGH, negligible
            if measured - state.fx > SIGNIFICANT * noise:
                measured = state.fx
                if (yield from state.measure_noise(state.x, state.fx)):
                    yield from measure_gradient(state, forget=_was_misled(state, noise))
                    poor_steps = 0
                    continue
            return Stop.STUCK, negligible
        if odd and not blocked and decrease > SIGNIFICANT**2 * noise:
            poor_steps *= not (yield from state.measure_noise(move.x, move.fx))
            if _was_misled(state, noise):
                state.x, state.fx = move.x, move.fx
                yield from measure_gradient(state, forget=True)
                continue
        elif len(line.ts) > 3 and state.noise.is_due(move.fx):
            yield from state.measure_noise(move.x, move.fx)
        if poor_steps >= _PATIENCE + (not blocked):
            state.x, state.fx = move.x, move.fx
            return Stop.ROUGH, negligible
        if state.context.surrogate is not None:
            move = yield from accelerator.improve(move)
        yield from _advance(state, line, move)
        state.context.iterations += 1
        state.noise.report(state.fx)


def measure_gradient(state: State, *, forget: bool) -> Steps[None]:
    """Measure the gradient at the iterate afresh, and perhaps `forget` the curvature."""
    state.decrease = min(state.decrease, abs(state.fx))
    if forget or (not state.curvature.informed and state.g.any()):
        state.guess_curvature()
    state.g = yield from Stencil(state, state.x, state.fx).measure(state.fx)
    state.path.append((state.x, state.g))
    if not state.curvature.informed:
        state.guess_curvature()


def _was_misled(state: State, believed: float) -> bool:
    """Say whether the noise has proved far higher, and so early that it spoiled all updates."""
    return state.noise(state.fx) > SIGNIFICANT * believed and state.context.iterations <= len(
        state.x
    )


def _is_released(state: State) -> Steps[bool]:
    """Measure the slopes that were only assumed, and say whether one now leads off its bound."""
    assumed, state.assumed = state.assumed, np.zeros(len(state.x), bool)
    if not assumed.any():
        return False
    state.g = yield from Stencil(state, state.x, state.fx).measure(state.fx, kept=~assumed)
    return not at_bound(state.x, state.g, state.lower, state.upper)[assumed].all()


def _negligible(
    state: State, line: Line, move: Move, first: float, tol: float, crawling: bool
) -> float:
    """Return the decrease that is too small to go on for."""
    reference = max(first - move.fx, 0.0)
    # As f heads for 0 no decrease is small beside it, so the length of the step decides.
    vanishing = abs(move.fx) <= SIGNIFICANT * max(state.fx - move.fx, -line.slope)
    # A flat minimum at x = 0 is approached ever more slowly, by steps as long as x itself.
    yardstick = state.sizes if crawling else state.magnitudes
    short = (np.abs(line.step) <= tol**0.5 * yardstick).all()
    return tol * (reference if vanishing and short else min(reference, abs(move.fx)))


def _search(state: State) -> Steps[tuple[Line, Move]]:
    """Search along the quasi-Newton step."""
    line = Line(state, state.newton_step())
    if not (-np.inf < line.slope < 0 and np.isfinite(line.step).all()):
        return line, Move(0.0, state.x, state.fx)
    t = min(1.0, _LONGEST_STEP / float(np.abs(line.step / state.sizes).max()))
    if state.context.workers == 1:
        return line, (yield from line.search(t))
    return line, (yield from ParallelSearch(state, line).search(t))


def _advance(state: State, line: Line, move: Move) -> Steps[None]:
    """Move to a better point, and learn the curvature from the gradient there."""
    state.decrease = state.fx - move.fx
    g, state.assumed = move.g, np.zeros(len(move.x), bool)
    if g is None:
        known, context = None, state.context
        if context.auto_surrogate and context.workers == 1:
            known = line.slope_at(move)
        if context.auto_surrogate and state.bounded and (context.iterations + 1) % _RECHECK:
            held = at_bound(state.x, state.g, state.lower, state.upper)
            state.assumed = held & (move.x == state.x) & (state.g != 0)
        stencil = Stencil(state, move.x, move.fx, None if known is None else known.step)
        g = yield from stencil.measure(move.fx, known, state.assumed)
    s, y = move.x - state.x, g - state.g
    if state.bounded:  # a variable that stays at its bound teaches nothing
        y[(s == 0) & ((move.x == state.lower) | (move.x == state.upper))] = 0.0
    if (sy := float(s @ y)) > 0:
        # The cubic through both values and slopes has the curvature at the end of the step, where
        # s'y has the mean over it (Zhang, Deng and Chen 1999).
        factor = 1 + (6 * state.decrease + 3 * float((g + state.g) @ s)) / sy
        y = y * min(max(factor, 1 / _CORRECTION), _CORRECTION)
    state.curvature.update(s, y)
    # Probes find flat directions, along which the model would send the step far too far.
    state.radius = _TRUST * float(np.linalg.norm(s / state.sizes)) if move.pairs else np.inf
    for s, y in move.pairs:
        if s @ y > 0:
            state.curvature.update(s, y)
    state.x, state.fx, state.g = move.x, move.fx, g
    state.path.append((move.x, g))
