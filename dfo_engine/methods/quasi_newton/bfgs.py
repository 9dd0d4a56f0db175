"""BFGS on finite differences, for as long as the function behaves smoothly."""

from enum import Enum, auto

import numpy as np

from dfo_engine.methods.base import Steps
from dfo_engine.methods.quasi_newton.advisers import Adviser, RegressorAdviser, ResidualAdviser
from dfo_engine.methods.quasi_newton.line import Line
from dfo_engine.methods.quasi_newton.noise import NEWS
from dfo_engine.methods.quasi_newton.noise_probe import measure_noise
from dfo_engine.methods.quasi_newton.parallel_search import ParallelSearch
from dfo_engine.methods.quasi_newton.state import Move, State
from dfo_engine.methods.quasi_newton.stencil import Stencil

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
# A minimised line gives about half of what its slope promised; far less casts doubt on the slope.
_DOUBT = 0.05
# So many doubtful steps in a row, or steps that are stopped by failures, are no smooth descent.
_PATIENCE = 2
# Fast convergence ends within so many steps of f falling below tol^2 of its decrease.
_CRAWL = 4
# A decrease below this many times the noise is doubtful.
_WEAK = 5.0


class Stop(Enum):
    """Why BFGS went no further."""

    #: Its model promises nothing more.
    SETTLED = auto()
    #: Its model promises what no step delivers.
    STUCK = auto()
    #: Steps keep contradicting their slopes, or running into failures.
    ROUGH = auto()


def descend(state: State, first: float, tol: float) -> Steps[tuple[Stop, float]]:
    """Iterate until there is a reason to stop; return it, and the decrease that is negligible."""
    adviser, confident = _choose_adviser(state), False
    doubts = vanished = 0
    measured = np.inf
    while True:
        line, move = yield from _search(state, adviser, confident)
        confident = 1 / _AS_EXPECTED <= move.t <= _AS_EXPECTED or not state.curvature.informed
        decrease, promised, noise = state.fx - move.fx, -line.slope * move.t, line.noise
        vanished += abs(move.fx) <= tol**2 * (first - move.fx)
        negligible = _negligible(state, line, move, first, tol, vanished >= _CRAWL)
        walled = line.wall < np.inf and line.values[-1] <= move.fx + noise
        odd = move.t < _DOUBT**3 or not _DOUBT * promised < decrease < promised / _DOUBT
        odd = odd and len(line.ts) > 3 and state.curvature.informed
        doubts = doubts + 1 if odd or walled or decrease < _WEAK * noise else 0
        damped = (
            state.radius < np.inf and np.linalg.norm(line.step / state.sizes) > state.radius / 2
        )
        if decrease <= negligible and not (damped and decrease > 0):
            state.x, state.fx, state.radius = move.x, move.fx, np.inf
            if damped:
                continue
            if -line.slope / 2 <= max(negligible, noise):
                return Stop.SETTLED, negligible
            if walled:
                return Stop.ROUGH, negligible
            if measured - state.fx > NEWS * noise:
                measured = state.fx
                if (yield from measure_noise(state, state.x, state.fx, count=5, degree=2)):
                    yield from measure_gradient(state)
                    doubts = 0
                    continue
            return Stop.STUCK, negligible
        if odd and not walled and decrease > NEWS**2 * noise:
            doubts *= not (yield from measure_noise(state, move.x, move.fx, count=4, degree=2))
        elif state.noise.is_due(move.fx):
            yield from measure_noise(state, move.x, move.fx, count=3, degree=1)
        if doubts >= _PATIENCE + (decrease >= _WEAK * noise and not walled):
            state.x, state.fx = move.x, move.fx
            return Stop.ROUGH, negligible
        move = yield from adviser.improve(move)
        yield from _advance(state, adviser, line, move)
        state.context.iterations += 1
        state.noise.report(state.fx)


def measure_gradient(state: State) -> Steps[None]:
    """Measure the gradient at the iterate afresh."""
    state.decrease = min(state.decrease, abs(state.fx))
    if not state.curvature.informed and state.g.any():
        state.guess_curvature()
    state.g = yield from Stencil(state, state.x, state.fx).measure(state.fx)
    if not state.curvature.informed:
        state.guess_curvature()


def _negligible(
    state: State, line: Line, move: Move, first: float, tol: float, crawling: bool
) -> float:
    """Return the decrease that is too small to go on for."""
    reference = max(first - move.fx, 0.0)
    # As f heads for 0 no decrease is small beside it, so the length of the step decides.
    vanishing = abs(move.fx) <= NEWS * max(state.fx - move.fx, -line.slope)
    # A flat minimum at x = 0 is approached ever more slowly, by steps as long as x itself.
    yardstick = state.sizes if crawling else state.magnitudes
    short = (np.abs(line.step) <= tol**0.5 * yardstick).all()
    return tol * (reference if vanishing and short else min(reference, abs(move.fx)))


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
    state.path.append(move.x)
