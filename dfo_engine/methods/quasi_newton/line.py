"""The line search: values along a line, and the choice of the next step length."""

import bisect
import math

import numpy as np

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import EPS, Steps, evaluate
from dfo_engine.methods.differences import MIN_INTERVAL
from dfo_engine.methods.quasi_newton.cubic import interpolate, minimise_cubic
from dfo_engine.methods.quasi_newton.state import Move, Slope, State

#: Enough trials to cross 20 orders of magnitude in either direction.
MAX_TRIALS = 20
#: A gradient costs n evaluations and a trial one, so a trial is worth this share of the decrease.
WORTH = 0.05
# An extrapolation multiplies the step by at most this, unless the decrease has earned more.
_GROWTH = 4.0
# Backtracking divides the step by a factor in this range, or up to its cube if it has a slope.
_SHRINK = (1 / 0.6, 10.0)
# After this many batches with nothing but failures, the line is given up.
_HOPELESS = 4
# The values give a slope only if the noise is below this share of their decrease.
_QUIET = 0.01
# A trial keeps this share of an interval clear at both ends, so that it brings news.
_CLEARANCE = 0.05


class Line:
    """The function t -> f(x + t step), projected onto the bounds, as far as it is known."""

    def __init__(self, state: State, step: Vector) -> None:
        self._state, self.step = state, step
        self.ts, self.values = [0.0], [state.fx]
        self.slope = float(state.g @ step)
        self.slopes = {0.0: self.slope}
        self.failures: list[float] = []
        self.noise = state.noise(state.fx)
        #: Beyond this t the bounds hold every variable.
        self.end = math.inf
        if state.bounded:
            room = np.where(step > 0, state.upper - state.x, state.lower - state.x) / step
            self.end = float(room[step != 0].max(initial=1.0))

    def point(self, t: float) -> Vector:
        """Return the point at `t`."""
        return self._state.clip(self._state.x + t * self.step)

    def points(self, ts: list[float]) -> Matrix:
        """Return the points at several t."""
        return self._state.clip(self._state.x + np.array(ts)[:, None] * self.step)

    def add(self, t: float, value: float) -> None:
        """Record a value."""
        if math.isnan(value):
            self.failures.append(t)
        elif t not in self.ts:
            place = bisect.bisect(self.ts, t)
            self.ts.insert(place, t)
            self.values.insert(place, value)

    def best(self) -> Move:
        """Return the best point so far."""
        value = min(self.values)
        t = self.ts[self.values.index(value)]
        return Move(t, self.point(t), value)

    def search(self, t: float) -> Steps[Move]:
        """Interpolate and extrapolate from `t`, a point at a time, until nearly at the minimum."""
        for _ in range(MAX_TRIALS):
            self.add(t, (yield from evaluate(self.point(t))))
            t, gain = self.propose()
            if not self.is_worth(gain):
                break
        return self.best()

    def slope_at(self, move: Move) -> Slope | None:
        """Return the slope at `move` of the cubic through the values, unless they are noisy."""
        state, step = self._state, move.t * self.step
        decrease = state.fx - move.fx
        straight = np.array_equal(move.x, state.x + step)
        if not straight or len(self.ts) < 3 or len(step) == 1 or self.noise > _QUIET * decrease:
            return None
        slope = self._cubic(self.ts.index(move.t))[0]
        parabola = -self.slope * move.t - 2 * decrease
        return Slope(step, slope, abs(slope - parabola))

    @property
    def edge(self) -> float:
        """Where a failing region seems to begin. One failure alone may be chance."""
        beyond = [t for t in self.failures if t > self.ts[-1]]
        return min(beyond) if len(beyond) > 1 else math.inf

    def propose(self) -> tuple[float, float]:
        """Return the t to try next, and the further decrease expected there (0 for none)."""
        i = self.values.index(min(self.values))
        if len(self.ts) == 1 and len(self.failures) > _HOPELESS * self._state.context.workers:
            return 0.0, 0.0
        t, gain = self._backtrack() if i == 0 else self._refine(i)
        while self.failures and any(abs(t - failed) < _CLEARANCE * t for failed in self.failures):
            t *= 1 - 2 * _CLEARANCE
        is_new = t > 0 and t not in self.ts and (i > 0 or self._moves(t))
        return t, gain if is_new else 0.0

    def _moves(self, t: float) -> bool:
        """Say whether the step `t` is more than rounding, or than the first slope can resolve."""
        state = self._state
        least = EPS * (np.abs(state.x) + MIN_INTERVAL * state.scaling.scale)
        if not state.curvature.informed:
            least = least + EPS**0.5 * state.scaling.scale
        return bool((t * np.abs(self.step) > least).any())

    def is_worth(self, gain: float) -> bool:
        """Say whether an expected further decrease justifies another trial."""
        value = min(self.values)
        decrease = self.values[0] - value
        if value > 0:
            decrease = min(decrease, value)  # if f is a misfit, what remains matters more
        return gain > max(WORTH * decrease, self.noise)

    def _backtrack(self) -> tuple[float, float]:
        """Fit f(0) + slope t + c t^p to the nearest value, which is no decrease."""
        least, most = _SHRINK
        failures = [t for t in self.failures if len(self.ts) == 1 or t < self.ts[1]]
        if failures:
            t = min(failures) / (least if len(failures) == 1 else most ** min(len(failures) - 1, 2))
            return t, -self.slope * t
        t = self.ts[1]
        excess = self.values[1] - self.values[0] - self.slope * t
        unseen = self.values[1] == self.values[0] and len(self.ts) > 2  # as any shorter step is
        if unseen or not excess > 0:
            return t, 0.0
        # A rise that outweighs the slope and does not shrink with the step is noise.
        longer = bisect.bisect_left(self.ts, most * t)
        level = longer < len(self.ts) and self.values[longer] - self.values[0] < 2 * excess
        if level and -self.slope * t * most < excess:
            return t, 0.0
        power = 2.0
        if self.slopes.get(t, 0.0) * t > self.slope * t + 2 * excess:
            power, most = (self.slopes[t] - self.slope) * t / excess, most**3
        share = (-self.slope * t / (power * excess)) ** (1 / (power - 1))
        t *= min(max(share, 1 / most), 1 / least) if share == share else 1 / most
        return t, -self.slope * t / 2

    def _refine(self, i: int) -> tuple[float, float]:
        """Minimise the polynomial through the best value and the data nearest to it."""
        ts = self.ts
        best = ts[i]
        low = ts[i - 1] + _CLEARANCE * (best - ts[i - 1])
        if i < len(ts) - 1:
            high = ts[i + 1] - _CLEARANCE * (ts[i + 1] - best)
        else:
            high = min(best * self._growth(), (best + self.edge) / 2, self.end)
        z, gain = minimise_cubic(self._cubic(i), low / best - 1, high / best - 1)
        return best * (1 + z), gain

    def _growth(self) -> float:
        """Return the factor by which the last step, which is the best, may be lengthened.

        While f keeps falling at its steepest mean slope the step is squared, which soon reaches a
        distant minimum; chance decreases of a bounded f earn nothing. Beyond one size it is squared
        in sizes, since near a saddle t = 1 may be any tiny distance.
        """
        decreases = self.values[0] - np.array(self.values[1:])
        earned = float(decreases[-1] / (decreases / self.ts[1:]).max())
        span = float(np.abs(self.step / self._state.sizes).max())
        return max(_GROWTH, min(earned, max(earned * span, 1 / (self.ts[-1] * span))))

    def _cubic(self, i: int) -> tuple[float, float, float]:
        """Return a, b, c of the rise a z + b z^2 + c z^3 from sample i, at t = (1 + z) ts[i]."""
        ts = self.ts
        if i == len(ts) - 1:
            near = [i - 1, i - 2][:i]
        else:
            near = [i + 1, i - 1] if self.slopes.get(ts[i], 0.0) < 0 else [i - 1, i + 1]
        nodes: list[float] = []
        data: list[float] = []
        for j in [i, *near]:
            nodes.append(ts[j] / ts[i] - 1)
            data.append(self.values[j] - self.values[i])
            if ts[j] in self.slopes:
                nodes.append(nodes[-1])
                data.append(self.slopes[ts[j]] * ts[i])
        return interpolate(nodes[:4], data[:4])
