"""The first gradient, with the units and the noise that the trust-region search would find."""

import math
from dataclasses import replace

import numpy as np

from dfo_engine._types import Vector
from dfo_engine.methods.base import Steps
from dfo_engine.methods.context import Context
from dfo_engine.methods.quasi_newton.noise import SIGNIFICANT, Noise
from dfo_engine.methods.quasi_newton.pooling import pool_scales, scale_zeros
from dfo_engine.methods.quasi_newton.state import State
from dfo_engine.methods.trust import state as trust
from dfo_engine.methods.trust.estimation.jacobian import evaluate_start, measure
from dfo_engine.methods.trust.estimation.noise import measure_noise
from dfo_engine.methods.trust.estimation.stencil import plan
from dfo_engine.methods.trust.points import Point, place
from dfo_engine.methods.trust.state import FINE, WIDE

# Until several values are in, a short number is credited with this relative error at most.
_ROUNDING = 7e-7
# The stairs of a simulator that reads three or four digits of x show at this spacing.
_STAIR = 3e-3
# On stairs in up to this many variables, the model of wide points is cheaper than differences.
_FEW = 3


def open_run(x: Vector, fx: float | None, context: Context) -> Steps[State]:
    """Measure the gradient at the start; it is zero if no difference stood out from the noise."""
    noise = Noise(context)
    shared = trust.State(x, replace(context, loss=None), 0.0)  # of a fit too, it sees one number
    nodes = yield from evaluate_start(shared, x, fx)
    fx = shared.here.value
    state = State(context, shared, noise)
    if not noise.given:
        nodes = nodes or (yield from shared.sample(plan(shared, x)[:1], "difference"))
        noise.read_digits([fx, *(node.value for node in nodes)])
        if not (yield from _is_on_stair(state, nodes)):
            nodes = yield from _read_rounding(shared, noise, nodes)
        elif len(x) <= _FEW:
            state.stair = _STAIR
            state.path.append((x, state.g))
            noise.report(fx)
            return state
        elif (yield from measure_noise(shared, shared.here, _STAIR)):
            state.stair, nodes = _STAIR, []
            noise.learn(float(shared.noise[0]), fx)
    guessed = shared.noise[0]
    yield from measure(shared, nodes)

    stencil = shared.stencils.pop()
    shared.least_interval[:] = 0.0  # later intervals come from the curvature
    values = [node.value for node in stencil.points]
    noise.read_digits([fx, *values])
    if shared.noise[0] != guessed:
        noise.learn(float(shared.noise[0]), fx)
    noise.report(fx)
    if any(abs(value - fx) > SIGNIFICANT * noise(fx) for value in values):
        state.g = stencil.jacobian[0].copy()
    if context.training_set is not None:
        context.training_set.include(x, fx, state.g)
        points = np.array([node.x for node in stencil.points]).reshape(-1, len(x))
        context.training_set.add(points, np.array(values))
    state.path.append((x, state.g))
    shared.scaling.assign(shared.frame.units != shared.scaling.scale, x, shared.frame.units)
    pool_scales(state)
    scale_zeros(state)
    state.guess_curvature()
    return state


def _is_on_stair(state: State, nodes: list[Point]) -> Steps[bool]:
    """Say whether f is level over a very short step, although a longer one shows a clear slope."""
    x, fx, context = state.x, state.fx, state.context
    if any(node.value != fx for node in nodes) or state.noise(fx) > WIDE**2 * abs(fx):
        return False
    inwards = np.where(context.upper - x > x - context.lower, state.sizes, -state.sizes)
    spans = np.outer([FINE, _STAIR], context.rng.uniform(0.5, 1.0, len(x)) * inwards)
    near, far = yield from state.shared.sample(place(x + spans, context), "noise")
    slope = abs(far.value - fx) / _STAIR
    return near.value == fx and (near.x != x).any() and FINE * slope > SIGNIFICANT * state.noise(fx)


def _read_rounding(shared: trust.State, noise: Noise, nodes: list[Point]) -> Steps[list[Point]]:
    """Take the noise from the digits, if they hide the first differences and a wider one agrees.

    That is sooner than a table of values would show it. Return the stencil's points so far.
    """
    x, fx = shared.here.x, shared.here.value
    values = [fx, *(node.value for node in nodes)]
    rise = np.nanmax(values) - np.nanmin(values)
    level = min(noise.rounding(fx), math.inf if rise else _ROUNDING * abs(fx))
    if not max(rise / SIGNIFICANT, (SIGNIFICANT * FINE) ** 2 * abs(fx)) < level < abs(fx):
        return nodes
    shared.noise[0] = level
    wider = yield from shared.sample(plan(shared, x)[: shared.context.workers], "difference")
    noise.read_digits(node.value for node in wider)
    if noise.rounding(fx) < level / SIGNIFICANT**3:
        shared.noise[0] = 0.0
        return nodes
    shared.checked = shared.here
    return wider
