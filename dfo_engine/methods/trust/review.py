"""When the Jacobian, the noise and the units are measured again."""

import math

import numpy as np
from numpy.linalg import norm

from dfo_engine._types import Mask
from dfo_engine.methods.base import Steps
from dfo_engine.methods.trust.estimation.jacobian import measure
from dfo_engine.methods.trust.estimation.noise import measure_noise, probe_noise
from dfo_engine.methods.trust.estimation.refinement import recentre, refine
from dfo_engine.methods.trust.estimation.units import outgrow_noise
from dfo_engine.methods.trust.iterate import Iterate
from dfo_engine.methods.trust.points import Point, place
from dfo_engine.methods.trust.state import FINE, LARGE, OUTLIER, SHORT, WIDE, State
from dfo_engine.methods.trust.verdict import Verdict


class Review:
    """Each method says whether it has changed what is known."""

    def __init__(self, state: State) -> None:
        self._state = state
        #: Whether each Jacobian's weak directions are refined from now on.
        self.refines = False
        # Where a Jacobian was last refined, and where the noise was last measured.
        self._refined: Point | None = None
        self._tabled: Point | None = None
        # The cost at which the units were last lengthened under noise, and at the last restart.
        self._outgrown = self._restarted = math.inf
        # The variables that have been tried at 0.
        self._zeros = np.zeros(len(state.frame.x), bool)

    def jacobian(self, nodes: list[Point], in_valley: bool) -> Steps[bool]:
        """Measure the iterate's Jacobian, and say whether all that was known has been forgotten.

        `nodes` are those of its points that have been run.
        """
        state, restarts = self._state, bool(self._state.held.any())
        if state.is_fit and state.stencils:
            nodes = [] if (yield from self.try_zeros()) or restarts else nodes
            if restarts:
                self._restart()
            elif in_valley:
                self._take_logarithms()
        if state.stencils and not nodes:
            if state.checked is None:
                yield from self._probe_noise()
            # Noise that shrinks with the outputs is stale once it rivals what is left of them.
            elif self._is_stale(OUTLIER) and state.levels()[0] > SHORT * state.misfit():
                yield from measure_noise(state, state.here)
        if self.refines and not nodes and Iterate(state).noise_limited and recentre(state):
            self._refined = None
        else:
            yield from measure(state, nodes)
        if self.refines and (Iterate(state).noise_limited or not state.noisy):
            yield from self.weak_directions()
        return restarts

    def weak_directions(self) -> Steps[bool]:
        """Refine a fit's latest Jacobian, unless the residuals are hardly more than rounding."""
        state = self._state
        is_exact = state.misfit() <= OUTLIER**2 * state.norms(state.rounding())[0]
        if not state.is_fit or is_exact or self._refined is state.stencil.centre:
            return False
        self._refined = state.stencil.centre
        return (yield from refine(state, Iterate(state).noise_limited))

    def noise(self, verdict: Verdict) -> Steps[bool]:
        """Look for noise, unless the verdict can do without or that was done nearby."""
        state, last = self._state, self._tabled
        has_changed = state.checked is None and (yield from self._probe_noise())
        doubtful = verdict.noisy or not (verdict.feasible and verdict.stationary)
        near = last is not None and np.abs(state.frame.steps(last.x)).max() < SHORT
        if state.is_fit:
            doubtful = not (verdict.certain or (verdict.stationary and verdict.noisy))
            near |= last is not None and last.value < 4 * state.here.value
        if not (has_changed or near) and (
            doubtful or (verdict.now.noise_limited and self._is_stale(4))
        ):
            self._tabled = state.here
            has_changed = yield from measure_noise(state, state.here)
        self._refined = None if has_changed else self._refined
        return has_changed

    def units(self) -> Steps[bool]:
        """Lengthen the units that are too short for the noise, once at each level of the cost."""
        now, value = Iterate(self._state), self._state.here.value
        is_due = self._state.noisy if self._state.is_fit else now.noise_limited
        if not is_due or abs(value - self._outgrown) < LARGE * now.error():
            return False
        self._outgrown = value
        return (yield from outgrow_noise(self._state))

    def restart(self, in_valley: bool) -> bool:
        """Forget the units and the noise if they may be all that stands in a fit's way.

        Variables that have drifted far get logarithms, which straighten the way back, or lose them.
        """
        state = self._state
        if not state.is_fit:
            return False
        drifted = self._drifted() & ~state.scaling.learned & ~state.straight
        is_stale = in_valley or (state.fallen() | state.scaling.learned | drifted).any()
        if not (is_stale and state.here.value < 0.9 * self._restarted):
            return False
        self._restarted = state.here.value
        self._restart()
        state.take_logarithms(drifted)
        state.rechecks_units = in_valley
        return True

    def _restart(self) -> None:
        self._state.restart()
        self.refines, self._tabled, self._refined = False, None, None

    def _is_stale(self, factor: float) -> bool:
        """Say whether a fit's noise was measured where the cost was `factor` times higher."""
        state, checked = self._state, self._state.checked
        is_old = checked is not None and checked.value > factor * state.here.value
        return state.is_fit and is_old and state.noisy

    def _probe_noise(self) -> Steps[bool]:
        state, stencil = self._state, self._state.stencil
        if not stencil.points or (state.given_noise is not None and not len(state.merit.low)):
            state.checked = stencil.centre
            return False
        span, centre = stencil.spans.mean(axis=0), stencil.centre  # any variable may bring noise
        node = Point(centre.x + span, math.nan, centre.outputs + stencil.jacobian @ span)
        return (yield from probe_noise(state, centre, node))

    def _take_logarithms(self) -> None:
        """Straighten a valley, as of a exp(-k t), in which a falls by factors at little gain."""
        state, last = self._state, self._state.stencil.centre
        if state.here.value > last.value / 3:
            state.take_logarithms((np.abs(np.log(state.here.x / last.x)) > 1) & self._drifted())

    def _drifted(self) -> Mask:
        """Return the variables that have changed by a large factor and outweigh the misfit."""
        state, (first, last) = self._state, (self._state.stencils[k].jacobian for k in (0, -1))
        sizes = norm(last[: state.count], axis=0)
        if not (norm((last - first)[: state.count], axis=0) > WIDE * LARGE * sizes).any():
            return np.zeros(len(sizes), bool)  # a linear model has no valley to straighten
        change = np.log(state.here.x / state.scaling.start)  # NaN if the sign has changed
        is_far = (np.abs(change) > np.log(LARGE)) & np.isfinite(change)
        return is_far & (sizes * np.abs(state.stencil.centre.x) > state.misfit())

    def try_zeros(self) -> Steps[bool]:
        """Try at 0 the variables that vanish together with the residuals; say if that is better.

        No scale says when they are small enough, and at a multiple root steps only halve them.
        """
        state, here = self._state, self._state.here
        zeros = (np.abs(here.x) < 10 * FINE * state.scaling.first) & (here.x != 0)
        if (zeros & ~self._zeros).any() and here.value < state.stencil.centre.value / 2:
            self._zeros = self._zeros | zeros
            x = place(np.where(zeros, 0.0, here.x)[None], state.context)
            (found,) = yield from state.sample(x, "trial")
            if found.value < FINE * here.value:
                state.move(found)
        return state.here is not here
