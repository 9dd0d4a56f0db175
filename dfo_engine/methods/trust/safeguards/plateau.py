"""Variables that have no effect where a search rests, but may have one elsewhere."""

from itertools import compress

import numpy as np
from numpy.linalg import norm

from dfo_engine._status import Ending
from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.methods.base import Steps
from dfo_engine.methods.trust import endings
from dfo_engine.methods.trust.iterate import Iterate
from dfo_engine.methods.trust.points import Point, place
from dfo_engine.methods.trust.state import ROUNDING, SEEN, State
from dfo_engine.methods.trust.verdict import Verdict

# A variable that has run onto a plateau goes back by these shares of its way.
_BACK = (1.0, 0.5, 0.75, 0.9)
# One that starts on it is multiplied and divided by 4 to these powers.
_POWERS = np.array([1.0, 2, 3, 5, 8])
# The edge of a plateau is narrowed down by so many bisections.
_BISECTIONS = 6
# One number that has fallen to this share of its start is taken to be at its least, which is 0.
_VANISHED = 1e-11


def idle_variables(verdict: Verdict) -> Mask:
    """Return the variables whose effect is lost in the error, or is far too faint to matter."""
    now, state = verdict.now, verdict.now.state
    effects, size = state.effects()[:, 0], norm(now.cost_slopes)
    idle = effects * (size + effects * verdict.is_fit) <= verdict.least
    idle |= effects <= SEEN * norm(state.stencil.error, axis=0) * now.frame.units * state.noisy
    active = np.append(verdict.proposal.multipliers, verdict.proposal.known) != 0
    rows = now.with_known(now.linear).jacobian(0 * now.here.x)[state.count :][active]
    return idle & (np.abs(rows) <= norm(rows, axis=1, keepdims=True) / ROUNDING**2).all(axis=0)


class PlateauSearch:
    """Moves the `idle` variables together, since each would cost a search of its own.

    A decrease counts above `least`. `now` is a trust region's view of the state's iterate.
    """

    def __init__(self, state: State, idle: Mask, least: float, now: Iterate | None = None) -> None:
        self._state, self._idle, self._least, self._now = state, idle, least, now
        self._reference = state.here.outputs if now is None else now.reference
        #: The point to report: as low as the iterate, with the idle variables at their start.
        self.rest = state.here
        # The variables that start on a plateau, although they have an effect beyond it.
        self._stranded = np.zeros(len(idle), bool)
        # Whether a long step in them has left the cost as it was, to the last bit.
        self._is_level = False

    def run(self) -> Steps[Point | None]:
        """Return a point at which the idle variables gain, if one is found."""
        state, x, start, idle = self._state, self.rest.x, self._state.scaling.start, self._idle
        for share in _BACK if (idle & (x != start)).any() else ():
            found = yield from self._try(np.where(idle, start + (1 - share) * (x - start), x))
            if (gain := self._gain(found)) > 1:
                return found
            if share == 1 and (self._now is None or self._now.is_feasible(found)):
                if self._matter_again(found):
                    state.rechecks_units = True
                    return found
                if gain > -1:
                    self.rest = found
                    break
        idle, has_effect, up = idle & (self.rest.x == start), False, False
        alternate = np.where(np.cumsum(idle) % 2, -1.0, 1.0)
        ones = np.ones(len(x))
        ways = [(1, -ones), (1, ones), (-1, ones), (1, alternate), (1, -alternate)]
        for way, (side, signs) in enumerate(ways):
            # A rise far from 0 may be a slope that falls across 0, and only a ratio may matter.
            apart = idle.sum() > 1 and not has_effect
            if not (idle.any() and (True, True, up and x[idle].any(), apart, apart)[way]):
                continue
            changed = yield from self._climb(self._ladder(idle, side, signs))
            if changed is not None and self._gain(changed) > 1:
                # The start said nothing about these variables' units.
                state.scaling.assign(
                    idle & (start != 0) & (changed.x != 0), changed.x, np.abs(changed.x)
                )
                state.least_interval[idle] = 0.0
                return changed
            if changed is not None:
                self._stranded, has_effect, up = idle, True, way == 1
        return None

    def stall(self, verdict: Verdict | None = None) -> Ending | None:
        """Return the ending of a search that has converged only because it began on a plateau."""
        state, blamed = self._state, self._stranded
        if verdict is not None and verdict.is_fit:
            # Beside many that matter, a faint variable is one that the data leave undetermined.
            unseen = ~verdict.stencil.jacobian.any(axis=0) & (not verdict.noisy)
            blamed = blamed & (unseen | (2 * blamed.sum() >= len(blamed))) & (not verdict.exact)
        elif state.context.noise or not self._is_level:
            return None  # one number has no slope at a minimum either
        elif abs(self.rest.value) <= max(self._least, _VANISHED * abs(state.first)):
            return None
        names = ", ".join(compress(state.context.names, blamed))
        return endings.on_plateau(names) if names else None

    def _matter_again(self, point: Point) -> bool:
        """Say whether a fit is as good at a point where the idle variables matter again.

        Steps carry a faint peak out of the data for next to nothing, and then cannot make it grow.
        """
        state, now = self._state, self._now
        if now is None or not state.is_fit:
            return False
        change = state.norms(point.outputs - now.reference)[0]
        is_as_good = now.merit.gain(point.outputs, now.reference) < now.scale
        return is_as_good and change**2 > ROUNDING * self._least

    def _ladder(self, idle: Mask, side: int, signs: Vector) -> Matrix:
        """Return points ever further off, on one `side` of 0, with each variable up or down."""
        x, powers = self.rest.x, _POWERS[:, None]
        from_zero = signs * self._state.frame.units * 4 ** (powers - 1)
        moved = side * np.where(x == 0, from_zero, x * 4 ** (powers * signs))
        return place(np.where(idle, moved, x), self._state.context)

    def _climb(self, ladder: Matrix) -> Steps[Point | None]:
        """Go along a ladder until the cost changes, and then close in on the plateau's edge.

        Return the first point that gains, else one that showed an effect, else None.
        """
        state, flat, changed, rungs, bisections = self._state, self.rest.x, None, iter(ladder), 0
        edge: Vector | None = None
        while bisections < _BISECTIONS:
            if edge is None:
                x = next(rungs, flat)
            else:
                x = np.where(flat * edge > 0, flat * np.sqrt(edge / flat), (flat + edge) / 2)
                bisections += 1
            if (x == flat).all():
                break
            found = yield from self._try(x)
            if (gain := self._gain(found)) > 1:
                return found
            change = state.norms(found.outputs - self.rest.outputs)[0]
            same = gain > -1 or change <= 3 * state.levels()[0]
            self._is_level |= edge is None and change == 0
            flat, edge = (x, edge) if same else (flat, x)
            changed = changed if same or found.failed else found
        return changed

    def _try(self, x: Vector) -> Steps[Point]:
        return (yield from self._state.sample(place(x[None], self._state.context), "trial"))[0]

    def _gain(self, point: Point) -> float:
        """Return how much lower than the iterate a point is, in least decreases."""
        gain = self._state.merit.gain(self._reference, point.outputs)
        return gain / (self._least or np.finfo(float).tiny)
