"""The line search on several workers, which spends evaluations to save rounds."""

import math
from typing import NamedTuple

import numpy as np

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import Steps, batch
from dfo_engine.methods.quasi_newton.line import MAX_TRIALS, Line
from dfo_engine.methods.quasi_newton.state import Move, State
from dfo_engine.methods.quasi_newton.stencil import Stencil

# The ratio of neighbouring step lengths.
_RATIO = 2.0
# Step lengths lie within this many such ratios of the first; more of them only lie closer.
_SPAN = 3
# More values than this on one line tell nothing new.
_MOST_LENGTHS = 32
# So many stencils go on the line before any goes beside it to probe the curvature.
_ON_LINE = 3
# A point with a gradient is taken if it has this share of the best decrease on the line.
_ENOUGH = 0.5
# Probes lie this share of the step from the trial, or as far as the noise demands.
_PROBE, _PROBE_NOISE = 0.01, 30.0


class _Centre(NamedTuple):
    """A point that went out together with its stencil."""

    stencil: Stencil
    fx: float
    values: Vector
    #: None if any of the points failed.
    g: Vector | None


class ParallelSearch:
    """Tries many step lengths a round, and sends stencils before their centres' values are in."""

    def __init__(self, state: State, line: Line) -> None:
        self._state, self._line = state, line
        self._workers = state.context.workers
        self._size = 1 + len(state.x)  # a centre and its stencil
        self._centres: dict[float, _Centre] = {}
        self._pairs: list[tuple[Vector, Vector]] = []

    def search(self, t: float) -> Steps[Move]:
        """Search from `t`."""
        state, line, workers, size = self._state, self._line, self._workers, self._size
        rounds = math.ceil(size / workers)
        plenty, ratio = workers >= 2 * size, _RATIO
        speculate = plenty or (rounds == 1 and state.curvature.informed)  # or else t is a guess
        for _ in range(MAX_TRIALS):
            slots = rounds * workers if speculate else workers
            yield from self._round(t, ratio, slots, slots // size * speculate)
            best = line.best()
            if self._centres and best.fx < state.fx:
                length = min(self._centres, key=lambda length: self._centres[length].fx)
                if state.fx - self._centres[length].fx >= _ENOUGH * (state.fx - best.fx):
                    return (yield from self._accept(length, self._centres[length]))
            t, gain = line.propose()
            if best.t == 0:
                if not line.is_worth(gain):
                    break
                continue
            settled = not line.is_worth(gain)
            stencil_fills_rounds = size - 1 == (rounds - 1) * workers
            if not gain > 0 or (settled and (stencil_fills_rounds or self._centres)):
                break  # one more trial would cost a round of its own
            speculate = (
                plenty or settled or best.t < line.ts[-1] or (rounds == 1 and t < 2 * best.t)
            )
            ratio = math.sqrt(_RATIO) if speculate else ratio
        return line.best()

    def _round(self, t: float, ratio: float, slots: int, stencils: int) -> Steps[None]:
        """Fill `slots` with `stencils` centres and with values on the line."""
        state, line, n = self._state, self._line, len(self._state.x)
        bare = slots - stencils * self._size
        on_line = min(stencils, max(_ON_LINE, stencils - n), _MOST_LENGTHS)
        ts = self._lengths(t, ratio, min(on_line + bare, _MOST_LENGTHS))
        on_line = min(on_line, len(ts))
        probes = self._probes(t, min(stencils - on_line, n))
        points = np.vstack([line.points(ts), probes])
        rows = [*range(on_line), *range(len(ts), len(points))] if stencils else []
        around = [Stencil(state, points[row], min(line.values)) for row in rows]

        sent = np.vstack([points, *(stencil.points for stencil in around)])
        purposes = ["trial"] * len(ts) + ["difference"] * len(probes)
        values = yield batch(sent, purposes + ["difference"] * (len(sent) - len(points)))

        centres = {}
        differences = values[len(points) :].reshape(len(rows), self._size - 1)
        for row, stencil, found in zip(rows, around, differences, strict=True):
            if not math.isnan(value := float(values[row])):
                g = None if np.isnan(found).any() else stencil.gradient(value, found)
                centres[row] = _Centre(stencil, value, found, g)
        for row, length in enumerate(ts):
            line.add(length, float(values[row]))
            if row in centres:
                self._centres[length] = centres[row]
                if (g := centres[row].g) is not None:
                    moving = points[row] == state.x + length * line.step
                    line.slopes[length] = float(g @ (line.step * moving))
        gradients = {row: centre.g for row, centre in centres.items() if centre.g is not None}
        self._pairs = [
            (points[row] - points[0], gradients[row] - gradients[0])
            for row in range(len(ts), len(ts) + len(probes))
            if row in gradients and 0 in gradients
        ]

    def _accept(self, t: float, centre: _Centre) -> Steps[Move]:
        g = yield from centre.stencil.complete(centre.fx, centre.values)
        return Move(t, centre.stencil.x, centre.fx, g, tuple(self._pairs))

    def _lengths(self, t: float, ratio: float, count: int) -> list[float]:
        """Return up to `count` new step lengths: `t`, then ever further from it on both sides."""
        line = self._line
        best = line.best().t
        low = max((known for known in line.ts if known < min(t, best)), default=0.0)
        high = min((known for known in line.ts if known > max(t, best)), default=line.edge)
        ratio **= min(1.0, 2 * _SPAN / count)
        lengths = [t]
        for k in range(1, 2 * count):
            for length in (min(t * ratio**k, line.end), t / ratio**k):
                if low < length < high and length not in lengths + line.ts + line.failures:
                    lengths.append(length)
        return lengths[:count]

    def _probes(self, t: float, count: int) -> Matrix:
        """Return points beside the trial, along directions conjugate to the line and each other.

        Their gradients give the block update of Byrd, Schnabel and Shultz (1988).
        """
        state, line, n = self._state, self._line, len(self._state.x)
        if count <= 0:
            return np.empty((0, n))
        u = state.curvature.to_frame(t * line.step)
        others = state.context.rng.normal(size=(n, min(count, n - 1)))
        basis = np.roll(np.linalg.qr(np.column_stack([u, others]))[0], -1, axis=1)[:, :count]
        distance = max(_PROBE * math.hypot(*u), _PROBE_NOISE * math.sqrt(line.noise))
        return state.clip(line.point(t) + distance * (state.curvature.frame @ basis).T)
