"""Whether failures are chance or a hidden constraint, and the way along one."""

import numpy as np

from dfo_engine.methods.base import Steps
from dfo_engine.methods.trust.iterate import Iterate
from dfo_engine.methods.trust.points import Point
from dfo_engine.methods.trust.safeguards.hidden_constraint import HiddenConstraint
from dfo_engine.methods.trust.state import SHORT, State
from dfo_engine.methods.trust.step.region import Plane
from dfo_engine.methods.trust.verdict import Verdict

# Steps beyond the plane have these shares of the radius, since single points may always fail.
_SHARES = np.array([1.0, 0.7, 0.5])


class Edge:
    """The plane of a hidden constraint, which is tested before it ends a search."""

    def __init__(self, state: State) -> None:
        self._state, self._hidden = state, HiddenConstraint(len(state.frame.x))
        # Whether failures were known to be chance, and the iterate at which the plane last held.
        self._flaky = False
        self._held_at: Point | None = None

    def add(self, trials: list[Point]) -> None:
        """Learn from a round of trials."""
        if self._state.sampler.flaky > self._flaky:
            self._flaky = True
            self._hidden.forget()
        self._hidden.add(trials)

    def plane(self) -> Plane | None:
        """Return the limit for steps, if the failures suggest one."""
        return self._hidden.plane(self._state.here.x, self._state.frame.units)

    def cross(self, now: Iterate, radius: float) -> Steps[float]:
        """Try steps beyond the plane, each more than once. Return the radius if one works, or 0."""
        state = self._state
        if self._held_at is state.here or self.plane() is None:
            return 0.0
        for length in max(radius, SHORT) * _SHARES:
            best = now.propose(now.region(length))
            if not (best.gain > best.negligible or best.restored > 0):
                return 0.0
            (found,) = yield from state.sample(now.reach(best.step)[None], "trial", again=True)
            if not found.failed:
                self._hidden.forget()
                state.points.append(found)
                if now.is_feasible(found) and now.merit.gain(now.reference, found.outputs) > 0:
                    state.move(found)
                return length
        self._held_at = state.here
        return 0.0

    def judge(self, now: Iterate) -> Verdict:
        """Return the verdict. A fit may rest on the edge, unless failures come by chance."""
        state, verdict = self._state, Verdict(now, self._held_at is not None)
        holds = state.is_fit and self._held_at is now.here and not state.sampler.flaky
        if holds and not verdict.stationary:
            return Verdict(Iterate(state, now.model, self.plane()), True)
        return verdict

    def follow(self, verdict: Verdict) -> Steps[Point | None]:
        """Return a lower point along the edge, if one is found."""
        now, state = verdict.now, self._state
        slopes, gain = now.linear.slopes[: state.count], max(100 * verdict.least, now.scale / 100)
        found = yield from self._hidden.side_step(
            now.here,
            now.cost_slopes @ slopes,
            slopes.T @ slopes,
            now.frame.units,
            gain,
            state.context,
            state.sample,
        )
        return found if found.value < now.here.value - verdict.least else None
