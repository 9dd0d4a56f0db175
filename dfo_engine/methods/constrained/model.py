"""One model of every output near the iterate, as a function of a step in units."""

from collections import deque

import numpy as np
from numpy.linalg import norm

from dfo_engine._kernel import Chords, Kernel, Prior
from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.methods.constrained.gauge import Gauge
from dfo_engine.methods.constrained.stencil import Stencil
from dfo_engine.methods.trust.points import Point

# A model learns from at least so many stencils, or else from as many as make so many chords.
_STENCILS, _CHORDS, _MOST = 3, 100, 8
# Outputs bend along a variable more than across two, and often alike along all: the variances.
_SQUARE, _ROUND = 2.0, 1.0
# A point that bends an output this many times more than nearer ones do would spoil the model ...
_OUTLIER = 30.0
# ... unless it lies within this many units.
_NEAR = 0.03
# Curvature is judged over at least this many units, since unseen noise swamps it over fewer.
_CLOSE = 1e-3
# Outputs share a kernel if their noise, beside their size, is alike or below this.
_EXACT = 1e-11


class Samples:
    """The latest stencils and trials, so that memory does not grow with the run."""

    def __init__(self, n: int, workers: int) -> None:
        rounds = min(2 * workers, 6 * _CHORDS)
        kept = max(_STENCILS, min(_CHORDS // (n + 1), _MOST), rounds // (n + 1))
        self.stencils: deque[Stencil] = deque(maxlen=kept)
        self.points: deque[Point] = deque(maxlen=max(_STENCILS * (n + 1), rounds // 2))


class OutputModel:
    """The latest linear model, plus a kernel fit of all that it gets wrong."""

    def __init__(self, samples: Samples, gauge: Gauge, centre: Point, prior: Prior) -> None:
        last, units, sizes = samples.stencils[-1], gauge.units(centre.x), gauge.slopes(centre.x)
        self._outputs, self._slopes = centre.outputs, last.jacobian * units
        self._kernels: list[tuple[Mask, Kernel]] = []
        #: How much each output's slope changes over a unit.
        self.bends = np.zeros(len(sizes))
        #: The part of their second derivatives that belongs to single variables.
        self.diagonal = np.zeros((len(sizes), len(units)))

        # A chord runs from the centre to each trial, and from each stencil's centre to its tips.
        loose = [*samples.points, *(each.centre for each in samples.stencils)]
        ends = {p.x.tobytes(): p for p in [*_tame(loose, gauge, centre), last.centre, centre]}
        stencils = [each for each in samples.stencils if each.centre.x.tobytes() in ends]
        pairs = [(centre, point) for point in ends.values() if (point.x != centre.x).any()]
        pairs += [(ends[each.centre.x.tobytes()], tip) for each in stencils for tip in each.tips]
        if not pairs:
            return
        bases = np.array([base.x - centre.x for base, _ in pairs]) / units
        spans = np.array([tip.x - base.x for base, tip in pairs]) / units
        lengths = norm(spans, axis=1)
        rises = np.array([tip.outputs - base.outputs for base, tip in pairs]) * ~gauge.still
        slopes = (rises - spans @ self._slopes.T) / lengths[:, None]
        chords = Chords(bases, spans / lengths[:, None], lengths)

        # Chords that share an end share its error.
        names = np.array([[id(base), id(tip)] for base, tip in pairs])
        shared = sum(
            (1 if a == b else -1) * (names[:, a, None] == names[:, b])
            for a in (0, 1)
            for b in (0, 1)
        ) / np.outer(lengths, lengths)
        at_centre = (names[:, 0] == id(centre)) / lengths
        error = gauge.pooled(gauge.noise + 10 * gauge.rounding(centre))
        # Where an output's slope vanishes, its curvature tells how large it is.
        apart = np.maximum(
            norm(bases + spans / 2 - (last.centre.x - centre.x) / units, axis=1), _CLOSE
        )
        spans_seen = np.maximum(lengths, _CLOSE * gauge.noisy)
        bends = (np.abs(slopes) * lengths[:, None] - 4 * error) / (apart * spans_seen)[:, None]
        self.bends = gauge.pooled(bends.max(axis=0).clip(0))
        heights = np.maximum(sizes / len(units) ** 0.5, self.bends)
        levels = np.nan_to_num(error / np.maximum(heights, error))
        ranks = np.round(2 * np.log10(np.maximum(levels, _EXACT)))
        squares = chords.directions * (bases + spans / 2)  # the slope of each s^2 / 2
        spread = _SQUARE * squares + _ROUND * squares.sum(axis=1, keepdims=True)
        for rank in np.unique(ranks):
            members = ranks == rank
            level = max(levels[members].max(), 1e-16)
            kernel = Kernel(
                chords, slopes[:, members], prior, level**2 * shared + spread @ squares.T
            )
            self.diagonal[members] = kernel.weigh(spread).T
            self._kernels.append((members, kernel))
            if rank > 2 * np.log10(_EXACT):
                self._outputs = self._outputs.copy()
                self._outputs[members] += kernel.weigh(level**2 * at_centre[:, None])[0]

    def value(self, step: Vector) -> Vector:
        """Return the outputs."""
        outputs = self._outputs + self._slopes @ step + self.diagonal @ step**2 / 2
        for members, kernel in self._kernels:
            outputs[members] += kernel.value(step)
        return outputs

    def jacobian(self, step: Vector) -> Matrix:
        """Return their derivatives."""
        slopes = self._slopes + self.diagonal * step
        for members, kernel in self._kernels:
            slopes[members] += kernel.jacobian(step)
        return slopes

    def hessian(self, step: Vector, mixture: Vector) -> Matrix:
        """Return the second derivatives of ``mixture @ outputs``."""
        hessian = np.diag(mixture @ self.diagonal)
        for members, kernel in self._kernels:
            hessian += kernel.hessian(step, mixture[members])
        return hessian


def _tame(points: list[Point], gauge: Gauge, centre: Point) -> list[Point]:
    """Leave out the distant points at which an output has exploded."""
    assert gauge.jacobian is not None
    steps = np.array([point.x for point in points]) - centre.x
    distances = norm(steps / gauge.units(centre.x), axis=1)
    misses = (
        np.array([point.outputs for point in points]) - centre.outputs - steps @ gauge.jacobian.T
    )
    usual, kept = gauge.slopes(centre.x) + gauge.pooled(np.abs(centre.outputs)) / _OUTLIER, []
    for k in np.argsort(distances):
        bends = gauge.pooled(np.abs(misses[k])) / max(distances[k], _NEAR / _OUTLIER) ** 2
        if distances[k] < _NEAR or ((bends <= _OUTLIER * usual) | (usual == 0)).all():
            usual = np.maximum(usual, bends)
            kept.append(points[k])
    return kept
