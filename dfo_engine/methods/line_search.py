"""Line searches: for the fewest evaluations on one worker, and the fewest rounds on several."""

import math
from typing import NamedTuple

import numpy as np

from dfo_engine._types import Vector
from dfo_engine.methods.base import Steps, batch, evaluate
from dfo_engine.methods.line import Line
from dfo_engine.methods.state import Point, State
from dfo_engine.methods.stencil import Stencil

# A gradient costs n evaluations and a trial one, so a trial is worth this small a gain.
_WORTH = 0.05
# Enough trials to cross 30 orders of magnitude in either direction.
_MAX_TRIALS = 20
_SPREAD = 2.0
_WIDE = 3.0
_ACCEPT = 0.5
_LINE = 3
_SPEC = 2
_PROBE = 0.01


class Move(NamedTuple):
    """Where a line search ended."""

    t: float
    x: Vector
    fx: float
    #: The gradient there, if its stencil went out with the trial.
    g: Vector | None = None
    #: Other points with gradients, to learn the curvature from.
    others: tuple[Point, ...] = ()


def _is_worth(gain: float, line: Line, share: float = 1.0) -> bool:
    """Say whether an expected further decrease justifies another trial."""
    _, value = line.best
    decrease = line.values[0] - value
    if decrease > 0 < value:
        decrease = min(decrease, value)  # if f is a misfit, what remains matters more
    return gain > max(share * _WORTH * decrease, line.noise)


def serial_search(line: Line, t: float) -> Steps[Move]:
    """Interpolate and extrapolate, one point at a time, until the line is nearly minimised."""
    for _ in range(_MAX_TRIALS):
        line.add(t, (yield from evaluate(line.point(t))))
        t, gain = line.propose()
        if not _is_worth(gain, line):
            break
    t, value = line.best
    return Move(t, line.point(t), value)


def parallel_search(state: State, line: Line, t: float, confident: bool) -> Steps[Move]:
    """Try many step lengths a round, and send stencils along before their centres are known."""
    workers, n = state.context.workers, len(state.x)
    size = n * (1 + state.central) + 1
    rounds = math.ceil(size / workers)
    speculate = workers >= 2 * size or (confident and rounds <= _SPEC)
    spread = _SPREAD if confident else _WIDE
    found: dict[float, tuple[Stencil, float, Vector]] = {}
    for _ in range(_MAX_TRIALS):
        slots = rounds * workers if speculate else workers
        centres = slots // size if speculate else 0
        on_line = min(centres, max(_LINE, centres - n))
        ts = _lengths(line, t, spread, on_line + min(slots - centres * size, 30))
        points = line.points(ts)
        on_line = min(on_line, len(ts))
        expected = _expected_value(line, t)
        stencils = [Stencil(state, x, expected) for x in points[:on_line]]
        beside = _probes(state, line, t, centres - on_line)
        stencils += [Stencil(state, x, expected) for x in beside]
        sent = np.vstack([points, *beside, *(stencil.points for stencil in stencils)])
        purposes = ["trial"] * len(ts) + ["difference"] * (len(sent) - len(ts))
        values = yield batch(sent, purposes)
        for length, value in zip(ts, values.tolist(), strict=False):
            line.add(length, value)
        around = values[len(ts) + len(beside) :].reshape(centres and len(stencils), size - 1)
        gradients = {}
        for k in range(on_line):
            if not math.isnan(values[k]):
                found[ts[k]] = stencils[k], float(values[k]), around[k]
                if not np.isnan(around[k]).any():
                    g = gradients[ts[k]] = stencils[k].gradient(values[k], around[k])
                    moving = points[k] == state.x + ts[k] * line.step
                    line.slopes[ts[k]] = float(g @ (line.step * moving))
        probes = []
        for k, x in enumerate(beside):
            value, row = values[len(ts) + k], on_line + k
            if t in gradients and not math.isnan(value + around[row].sum()):
                probes.append(
                    (x - points[0], stencils[row].gradient(value, around[row]) - gradients[t])
                )

        best, f_best = line.best
        if found and f_best < state.fx:
            chosen = min(found, key=lambda length: found[length][1])
            stencil, value, around = found[chosen]
            if state.fx - value >= _ACCEPT * (state.fx - f_best):
                g = yield from stencil.complete(value, around)
                stencil.teach_curvature()
                return Move(chosen, stencil.x, value, g, tuple(probes))
        t, gain = line.propose()
        if f_best == state.fx:
            if not gain > line.noise:
                break
            speculate = workers >= 2 * size or (speculate and rounds == 1)
            continue
        settled = not _is_worth(gain, line)
        if (settled and size - 1 == (rounds - 1) * workers) or found and settled:
            break  # the centre would cost a round of its own, and is not worth it
        speculate = settled or best < line.ts[-1] or rounds == 1 and t < 2 * best
        if not gain > 0:
            break
        spread = _SPREAD**0.5 if speculate else spread
    t, value = line.best
    return Move(t, line.point(t), value)


def _expected_value(line: Line, t: float) -> float:
    _, value = line.best
    return value


def _lengths(line: Line, t: float, spread: float, count: int) -> list[float]:
    """Return up to `count` new step lengths: `t`, then ever further from it on both sides."""
    best, _ = line.best
    low = max((known for known in line.ts if known < min(t, best)), default=0.0)
    high = min((known for known in line.ts if known > max(t, best)), default=line.wall)
    ratio = spread ** min(1.0, 6 / count)
    lengths = [t]
    for k in range(1, 2 * count):
        for length in (min(t * ratio**k, line.end), t / ratio**k):
            if low < length < high and length not in lengths and length not in line.ts:
                lengths.append(length)
    return lengths[:count]


def _probes(state: State, line: Line, t: float, count: int) -> list[Vector]:
    """Return points beside the trial, along directions conjugate to the line and each other."""
    if count <= 0:
        return []
    n = len(state.x)
    u = state.curvature.to_frame(t * line.step)
    basis = np.linalg.qr(
        np.column_stack([u, state.context.rng.normal(size=(n, min(count, n - 1)))])
    )[0]
    distance = max(_PROBE * float(np.linalg.norm(u)), 30 * math.sqrt(line.noise))
    offsets = (state.curvature.frame @ np.roll(basis, -1, axis=1)[:, :count]).T * distance
    return list(state.clip(line.point(t) + offsets))
