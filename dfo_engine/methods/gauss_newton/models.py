"""Models of the outputs near the iterate, as functions of a step in units."""

from collections import deque
from typing import NamedTuple, Protocol

import numpy as np
from numpy.linalg import norm

from dfo_engine._kernel import Chords, Kernel, Prior
from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.trust.points import Point, Stencil

# A model learns from this many Jacobians, and as many times n + 1 trials; older ones add little.
_MEMORY = 3
# On many workers it keeps two rounds, up to this many chords.
_MOST_CHORDS = 600
#: A point whose cost is this many times the iterate's would bend the whole model.
OUTLIER = 1000.0
# Residuals bend most along the directions in which they change most, but at least this share.
_LEAST_BEND = 0.15


class Model(Protocol):
    """The outputs, and their derivatives, after a step."""

    def value(self, step: Vector) -> Vector:
        """Return the (m,) outputs."""

    def jacobian(self, step: Vector) -> Matrix:
        """Return their (m, n) derivatives."""

    def hessian(self, step: Vector, mixture: Vector) -> Matrix | None:
        """Return the second derivatives of ``mixture @ outputs``, if the model knows them."""


class Linear(NamedTuple):
    """The model of Gauss and Newton."""

    outputs: Vector
    slopes: Matrix

    def value(self, step: Vector) -> Vector:
        return self.outputs + self.slopes @ step

    def jacobian(self, step: Vector) -> Matrix:
        return self.slopes

    def hessian(self, step: Vector, mixture: Vector) -> None:
        return None


class Samples:
    """The latest stencils and trials, so that memory does not grow with the run."""

    def __init__(self, n: int, workers: int) -> None:
        rounds = min(2 * workers, _MOST_CHORDS)
        self.stencils: deque[Stencil] = deque(maxlen=max(_MEMORY, rounds // (n + 1)))
        self.points: deque[Point] = deque(maxlen=max(_MEMORY * (n + 1), rounds // 2))

    def around(self, centre: Point) -> list[Point]:
        """Return each point, but `centre`, whose value is fit to learn from."""
        loose = [*self.points, *(point for stencil in self.stencils for point in stencil.points)]
        points = {p.x.tobytes(): p for p in loose if p.value <= OUTLIER * centre.value}
        points |= {stencil.centre.x.tobytes(): stencil.centre for stencil in self.stencils}
        return [point for point in points.values() if (point.x != centre.x).any()]


class KernelModel:
    """The latest linear model, plus a kernel fit of all that it gets wrong.

    `noise` is the norm of the outputs' error. Without it the model is exact at `centre`.
    """

    def __init__(
        self, samples: Samples, centre: Point, units: Vector, noise: float, prior: Prior
    ) -> None:
        n, slopes = len(units), samples.stencils[-1].jacobian * units
        points = samples.around(centre)
        stencils = [
            (s.centre, s.jacobian, s.steps) for s in samples.stencils if s.steps is not None
        ]
        self._live = slopes.any(axis=0)
        self._warp = _warp(slopes)

        # A chord from the centre to each point, and one along each variable of each stencil.
        tips = np.array([point.x - centre.x for point in points]).reshape(-1, n) / units
        spans = np.vstack([tips, *(np.diag(steps / units) for _, _, steps in stencils)])
        bases = np.vstack([0 * tips, *(np.tile(at.x - centre.x, (n, 1)) for at, _, _ in stencils)])
        spans, bases = spans @ self._warp, bases / units @ self._warp
        lengths = norm(spans, axis=1)
        rises = np.empty((len(spans), len(slopes)))
        for row, point in enumerate(points):
            rises[row] = point.outputs - centre.outputs
        rises[: len(tips)] -= tips @ slopes.T
        # Chords that share an end share its noise. Column 0 stands for the centre.
        ends = np.zeros((len(spans), 1 + len(tips)))
        ends[: len(tips)] = np.column_stack([-np.ones(len(tips)), np.eye(len(tips))])
        columns = {point.x.tobytes(): column for column, point in enumerate(points, 1)}
        for k, (at, jacobian, steps) in enumerate(stencils):
            rows = slice(len(tips) + k * n, len(tips) + (k + 1) * n)
            rises[rows] = ((jacobian - slopes / units) * steps).T
            ends[rows, columns.get(at.x.tobytes(), 0)] = -1
        rises /= lengths[:, None]
        level = noise * np.sqrt(n) / (norm(slopes) or 1.0)
        ends *= (level / lengths)[:, None]
        own = (level / lengths) ** 2 * (np.arange(len(spans)) >= len(tips))
        chords = Chords(bases, spans / lengths[:, None], lengths)
        self._kernel = Kernel(chords, rises, prior, ends @ ends.T + np.diag(own))
        self._linear = Linear(centre.outputs - self._kernel.weigh(level * ends[:, :1])[0], slopes)

    def value(self, step: Vector) -> Vector:
        return self._linear.value(step) + self._kernel.value(self._warp @ step)

    def jacobian(self, step: Vector) -> Matrix:
        bend = self._kernel.jacobian(self._warp @ step) @ (self._warp * self._live)
        return self._linear.slopes + bend

    def hessian(self, step: Vector, mixture: Vector) -> Matrix:
        warp = self._warp * self._live
        return warp.T @ self._kernel.hessian(self._warp @ step, mixture) @ warp


def _warp(slopes: Matrix) -> Matrix:
    """Return the map to the kernel's coordinates, which stretches the influential directions."""
    squares, axes = np.linalg.eigh(slopes.T @ slopes)
    weights = np.sqrt(np.abs(squares) / (squares[-1] or 1.0)) + _LEAST_BEND**2
    return (axes * np.sqrt(weights / weights.mean())) @ axes.T
