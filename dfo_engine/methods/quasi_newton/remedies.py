"""Ways to mend the gradient or the curvature after a search has failed."""

import math

import numpy as np

from dfo_engine.methods.base import Steps, evaluate
from dfo_engine.methods.quasi_newton.curvature import Curvature
from dfo_engine.methods.quasi_newton.state import State
from dfo_engine.methods.quasi_newton.stencil import Stencil
from dfo_engine.methods.quasi_newton.survey import Survey

# A lengthened step spans this many times sqrt(noise) in the frame ...
_LONG = 10.0
# ... which resolves the curvature down to this share of the model's.
_LEAST = 0.01
# A value within this many times the noise above the iterate's is not visibly worse.
_LUCK = 5.0
# A survey replaces the curvature if any width differs from the model's by this factor.
_MISMATCH = 3.0
# It replaces a scale that is this many times the one that the curvature implies.
_TOO_LARGE = 100.0


def measure_gradient(state: State) -> Steps[None]:
    """Measure the gradient at the iterate afresh."""
    state.decrease = min(state.decrease, abs(state.fx))
    if not state.curvature.informed and state.g.any():
        state.guess_curvature()
    state.g = yield from Stencil(state, state.x, state.fx).measure(state.fx)
    if not state.curvature.informed:
        state.guess_curvature()


def lengthen(state: State) -> Steps[None]:
    """Learn the curvature along the step over a distance that the noise cannot hide.

    Without this, noise leaves a flat valley looking as stiff as its walls (Shi, Xie, Byrd and
    Nocedal 2022).
    """
    step = state.newton_step()
    step = (
        step
        * _LONG
        * math.sqrt(state.noise(state.fx))
        / math.hypot(*state.curvature.to_frame(step))
    )
    x = state.clip(state.x + step / max(1.0, np.abs(step / state.sizes).max()))
    if not np.isfinite(x).all() or math.isnan(fx := (yield from evaluate(x, "difference"))):
        return
    g = yield from Stencil(state, x, fx).measure(fx)
    state.curvature.update(x - state.x, g - state.g, least=_LEAST)
    if fx < state.fx:
        state.x, state.fx, state.g = x, fx, g


def trust_step(state: State) -> Steps[None]:
    """Take the model's step unless it is visibly worse.

    The iterate was chosen for its low value, so in noise that is partly luck, which an honest
    decrease cannot beat.
    """
    x = state.clip(state.x + state.newton_step())
    if np.isfinite(x).all() and (x != state.x).any():
        fx = yield from evaluate(x)
        if fx < state.fx + _LUCK * state.noise(state.fx):
            state.x, state.fx = x, fx
            yield from measure_gradient(state)


def adopt_survey(state: State, found: Survey, decrease: float) -> None:
    """Take the survey's gradient, and its curvature and scales where the state's are far off."""
    state.g, state.central = found.g, False
    mismatch = np.abs(np.log(found.widths / state.curvature.coordinate_widths()))
    if not (state.curvature.informed and (mismatch < math.log(_MISMATCH)).all()):
        state.curvature = Curvature(found.widths, measured=True)
    if (size := max(found.gain, decrease)) > 0:
        largest = np.maximum(_TOO_LARGE * math.sqrt(size) * found.widths, found.h)
        state.scale = np.where(found.flat, state.scale, np.clip(state.scale, found.h, largest))
