"""A fit that begins at the solution of a slightly different one.

That search has found the units and the noise, and has ruled out plateaus and saddles. What is left
is to step on the Jacobian that its runs give, and to judge the result by a new one. Whatever does
not go as predicted is left to a whole search, which inherits only the runs and the noise.
"""

import math

import numpy as np
from numpy.linalg import norm
from scipy.linalg import cholesky, solve_triangular

from dfo_engine._status import Ending, Status
from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.methods.base import Steps
from dfo_engine.methods.earlier import Solution
from dfo_engine.methods.trust.estimation.jacobian import measure
from dfo_engine.methods.trust.estimation.refinement import recentre, refine
from dfo_engine.methods.trust.estimation.stencil import freedom, plan, shares
from dfo_engine.methods.trust.iterate import Iterate
from dfo_engine.methods.trust.loop import TrustRegion
from dfo_engine.methods.trust.points import Point, Stencil
from dfo_engine.methods.trust.safeguards.curvature import probe_curvature
from dfo_engine.methods.trust.state import COARSE, SEEN, State
from dfo_engine.methods.trust.verdict import Verdict

# So many new Jacobians are measured at most.
_JACOBIANS = 3
# The earlier search's findings hold within so many units of its solution.
_REACH = 1.0
# The steps before the first new Jacobian stop at this multiple of tol, since it will correct them.
_ROUGHLY = 20.0
# A Jacobian will do if its error changes no error bar by more than this share.
_ACCURATE = 0.05
# The data would not notice a gain below this many times tol of a chi-square unit.
_UNNOTICED = 2.0
# Under noise, a step of so many times tol standard errors changes a Jacobian less than its error.
_SHORT = 30.0
# The share of a run's variance that is its own, so that near copies keep the covariance regular.
_NUGGET = 1e-10


def refit(
    state: State, loop: TrustRegion, solution: Solution, noise: float
) -> Steps[Ending | None]:
    """Follow the minimum from the open state's iterate; return None unless that converges."""
    runs, freed, start = list(map(Point, *solution.runs)), solution.units == 0, state.here
    _inherit_units(state, solution)
    state.inherit_noise(noise, runs[0])
    is_measured = yield from _first_stencil(state, runs, freed)
    previous = state.stencil
    yield from _descend(state, loop, _ROUGHLY * state.tol)
    for count in range(_JACOBIANS + 1):
        if not np.abs(state.frame.steps(runs[0].x)).max() <= _REACH:
            return None
        if count or not is_measured or state.here is not start:
            previous = state.stencil
            yield from _measure(state)
            if not is_measured:  # the first one is the solution's, and its points were never run
                previous = previous._replace(centre=runs[0])
                state.stencils[0], is_measured = state.stencils[0]._replace(points=[]), True
        # A step whose gain the noise would hide is taken only if the data could notice it.
        now = Iterate(state)
        least = min(3 * now.error() / (now.scale or 1.0) * state.noisy, _UNNOTICED * state.tol)
        yield from _descend(state, loop, max(state.tol, math.sqrt(least)))
        if _still_holds(state, previous):
            break
    else:
        return None
    verdict = Verdict(Iterate(state), False)
    ending, least = verdict.ending(False), max(verdict.least, _UNNOTICED * state.tol * now.scale)
    is_left = verdict.proposal.gain > least or (loop.best and verdict.is_lower(loop.best))
    if ending.status != Status.CONVERGED or is_left or state.held.any():
        return None
    # Nothing has been ruled out for a variable that was fixed, unless the fit has moved along it.
    errors = norm(np.linalg.inv(_information(state)), axis=1)
    if (errors > state.frame.units / 2)[freed].any():
        return None
    is_still = np.abs(state.here.x - start.x) < COARSE * errors
    if is_still[freed].any() and (yield from probe_curvature(verdict)):
        return None
    verdict.report()
    return ending


def _descend(state: State, loop: TrustRegion, tol: float) -> Steps[None]:
    """Step one at a time, since spare workers would only try other lengths of a sure step."""
    context, usual = state.context, (state.tol, state.context.workers)
    state.tol, context.workers = tol, 1
    yield from loop.descend()
    state.tol, context.workers = usual


def _inherit_units(state: State, solution: Solution) -> None:
    ratios = solution.units / state.frame.units
    state.rescale((ratios > 0) & ((ratios < 1 / 3) | (ratios > 3)), solution.units)
    state.discrepancies[:, ratios > 0] = np.inf


def _first_stencil(state: State, runs: list[Point], freed: Mask) -> Steps[bool]:
    """Give the iterate the solution's Jacobian, and measure the columns which that lacks.

    Say whether the Jacobian is the iterate's own.
    """
    here, centre = state.here, runs[0]
    is_there = np.array_equal(here.x, centre.x) and np.array_equal(here.outputs, centre.outputs)
    moves = [(run.x - centre.x, run.outputs - centre.outputs) for run in runs[1:]]
    others = [Point(here.x + step, math.nan, here.outputs + rise) for step, rise in moves]
    others = runs[1:] if is_there else others
    if freed.any():
        points = plan(state, here.x)
        nodes = yield from state.sample(
            points[(points != here.x)[:, freed].any(axis=1)], "difference"
        )
        others += [node for node in nodes if not node.failed]
    if (stencil := estimate(state, others)) is None:
        yield from measure(state, [])
        return True
    state.stencils.append(stencil)
    return is_there


def _measure(state: State) -> Steps[None]:
    """Measure the iterate's Jacobian.

    Where noise would spoil one-sided differences, central ones go straight to the directions in
    which the latest Jacobian, with its change over the way since, is not good enough.
    """
    stencil, effects, units = state.stencil, state.effects()[:, 0], state.frame.units
    intervals = shares(state)
    one_sided = (math.sqrt(2) * state.levels()[0] / intervals + effects * intervals / 2) / units
    if state.noisy and _share(state, np.diag(one_sided)) > _ACCURATE and recentre(state):
        way = norm(state.frame.steps(stencil.centre.x) * np.sqrt(effects))
        error = np.vstack([stencil.error, np.diag(way * np.sqrt(effects) / units)])
        spans, error = np.diag(intervals * units), np.linalg.qr(error).R
        errors = norm(error @ spans, axis=0)
        state.stencils[-1] = state.stencil._replace(spans=spans, errors=errors, error=error)
        yield from refine(state, False)
        return
    yield from measure(state, [])
    if _share(state, state.stencil.error) > _ACCURATE:
        yield from refine(state, False)


def _still_holds(state: State, previous: Stencil) -> bool:
    """Say whether the latest Jacobian is as good as one at the iterate.

    The way from the `previous` one shows how fast it changes, and how fast the steps shrink.
    """
    stencil, count = state.stencil, state.count
    if stencil.centre is state.here:
        return True
    ways = state.here.x - stencil.centre.x, stencil.centre.x - previous.centre.x
    last, before = (norm(_information(state) @ way) for way in ways)
    if state.noisy and last <= _SHORT * state.tol:
        return True
    change = (stencil.jacobian - previous.jacobian)[:count] * state.weights[:, None]
    drift = _share(state, change) * last / before
    return bool(drift <= min(_ACCURATE, 5 * state.tol) and last**2 <= 10 * state.tol * before)


def _information(state: State) -> Matrix:
    """Return the triangle whose product with a step is its length in standard errors.

    No standard error counts as longer than a unit.
    """
    slopes = state.stencil.jacobian[: state.count] * state.weights[:, None] / _scatter(state)
    return np.linalg.qr(np.vstack([slopes, np.diag(1 / state.frame.units)])).R


def _scatter(state: State) -> float:
    """Return the standard deviation of a datum."""
    dof = max(state.count - len(state.here.x), 1)
    return max(state.misfit(), state.levels()[0], np.finfo(float).tiny ** 0.25) / math.sqrt(dof)


def _share(state: State, error: Matrix) -> float:
    """Return the largest share by which an `error` in the Jacobian changes its effect."""
    relative = solve_triangular(_information(state), error.T, trans="T", check_finite=False)
    return float(norm(relative, 2)) / _scatter(state)


def estimate(state: State, runs: list[Point]) -> Stencil | None:
    """Return the iterate's Jacobian from runs anywhere near it; None unless they span all ways.

    This is generalised least squares, in which second and third derivatives are correlated errors.
    So the nearest runs count most unless there is noise, and curvature cancels between two sides.
    """
    here, frame = state.here, state.frame
    lengths = [norm(frame.steps(run.x)) for run in runs]
    runs = [run for run, length in zip(runs, lengths, strict=True) if 0 < length < 5 * COARSE]
    steps = frame.steps(np.array([run.x for run in runs]).reshape(-1, len(here.x)))
    ways = steps / norm(steps, axis=1, keepdims=True)
    if not runs or np.linalg.matrix_rank(ways, COARSE**3) < freedom(here.x, state.context):
        return None
    rises = np.array([run.outputs for run in runs]) - here.outputs
    level, units = state.levels()[0], frame.units
    effects = np.full(len(units), (state.norms(rises)[:, 0] / norm(steps, axis=1)).max())
    for _ in range(2):  # the first pass shows the size of each variable's effect
        inverse, spread = _weights(steps, effects, level)
        slopes = inverse @ rises
        effects = state.norms(slopes)[:, 0]
    slopes[effects <= SEEN * norm(spread, axis=0), : state.count] = 0.0
    spans = np.fmin(1 / norm(inverse, axis=1), COARSE)
    errors = norm(spread, axis=0) * spans
    return Stencil(here, runs, np.diag(spans * units), errors, slopes.T / units, spread / units)


def _weights(steps: Matrix, effects: Vector, level: float) -> tuple[Matrix, Matrix]:
    """Return what turns the rises over some steps into slopes, and a root of their covariance."""
    size = norm(effects) or 1.0
    products = (steps * effects / size) @ steps.T  # a slope changes by its own size over a unit
    covariance = products**2 * (1 / 4 + steps @ steps.T / 36) + (level / size) ** 2 * (
        1 + np.eye(len(steps))
    )
    scales = np.sqrt(covariance.diagonal()) + np.finfo(float).tiny ** 0.25
    factor = cholesky(
        covariance / np.outer(scales, scales) + _NUGGET * np.eye(len(steps)), lower=True
    )
    whiten = solve_triangular(factor, np.diag(1 / scales), lower=True)
    inverse = np.linalg.pinv(whiten @ steps)
    return inverse @ whiten, size * np.linalg.qr(inverse.T).R
