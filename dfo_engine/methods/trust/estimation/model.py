"""A model of every output near the iterate, as a function of a step in units."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from numpy.typing import ArrayLike

from dfo_engine._kernel import Chords, Kernel, Prior
from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.methods.trust.estimation.subspace import Subspace
from dfo_engine.methods.trust.merit import Model
from dfo_engine.methods.trust.points import Point
from dfo_engine.methods.trust.state import LARGE, OUTLIER, ROUNDING, SEEN, State

# Residuals curve most along the directions in which they change most, but at least this share.
_LEAST_CURVATURE = 0.15
# Other outputs curve along a variable more than across two, and often alike along all: variances.
_SQUARE, _ROUND = 2.0, 1.0
# Curvature is judged over at least this many units, since unseen noise swamps it over fewer.
_CLOSE = 1e-3
# Outputs share a kernel if their noise, beside their size, is alike or below this.
_EXACT = 1e-11
# From so many residuals on, a model is cheaper in the span of its samples.
_TALL = 1000


class Expansion(NamedTuple):
    """A linear model, plus `corrections` of some of its rows."""

    outputs: Vector
    slopes: Matrix
    corrections: tuple[tuple[slice | Mask, Model], ...] = ()

    @property
    def is_linear(self) -> bool:
        return not self.corrections

    def value(self, step: Vector) -> Vector:
        outputs = self.outputs + self.slopes @ step
        for rows, correction in self.corrections:
            outputs[rows] += correction.value(step)
        return outputs

    def jacobian(self, step: Vector) -> Matrix:
        slopes = self.slopes.copy() if self.corrections else self.slopes
        for rows, correction in self.corrections:
            slopes[rows] += correction.jacobian(step)
        return slopes

    def hessian(self, step: Vector, mixture: Vector) -> Matrix:
        parts = (each.hessian(step, mixture[rows]) for rows, each in self.corrections)
        return sum(parts, np.zeros((len(step), len(step))))

    def residuals(self, count: int) -> "Expansion":
        """Return the model of the first `count` outputs, which have one correction at most."""
        own = tuple(each for each in self.corrections if isinstance(each[0], slice))
        if own and isinstance(own[0][1], _Embedded):
            return own[0][1].reduced
        return Expansion(self.outputs[:count], self.slopes[:count], own)


def linear_model(state: State) -> Expansion:
    """Return the iterate's outputs with the latest Jacobian."""
    stencil = state.stencil
    return Expansion(state.here.outputs, stencil.jacobian * state.frame.units_at(stencil.centre.x))


def nearby(state: State) -> list[Point]:
    """Return the trials and the stencils' centres, but for those that would spoil a fit's model."""
    loose = [point for point in state.points if point.value <= OUTLIER * state.here.value]
    return [*loose, *(each.centre for each in state.stencils)]


def residual_correction(
    state: State, linear: Expansion, prior: Prior, subspace: Subspace
) -> Model | None:
    """Return a kernel fit of all that the linear model gets wrong about the residuals, if any."""
    points, stencil, count = nearby(state), state.stencil, state.count
    used = [state.here, *points, *(point for each in state.stencils for point in each.points)]
    loss = state.context.loss
    if loss is None or loss.name != "linear" or count < max(_TALL, 4 * len(used)):
        slopes = linear.slopes[:count]
        data = _Data(state, points, slopes, lambda point: point.outputs[:count])
        return _residual_kernel(state, data, slopes * state.weights[:, None], prior)
    subspace.cover(used, count)
    slopes = subspace.jacobian(stencil) * state.frame.units_at(stencil.centre.x)
    correction = _residual_kernel(
        state, _Data(state, points, slopes, subspace.residuals), slopes, prior
    )
    if correction is None:
        return None
    return _Embedded(
        Expansion(subspace.residuals(state.here), slopes, ((slice(None), correction),)),
        subspace.basis,
    )


def _residual_kernel(state: State, data: "_Data", weighted: Matrix, prior: Prior) -> Model | None:
    # Far out, a kernel would make much of misses that the Jacobian's own error explains.
    errors = norm(data.spans * state.frame.units @ state.stencil.error.T, axis=1)
    if not state.noisy and (norm(data.misses, axis=1) <= SEEN * (errors + state.levels()[0])).all():
        return None
    squares, axes = np.linalg.eigh(weighted.T @ weighted)
    stretches = np.sqrt(np.abs(squares) / (squares[-1] or 1.0)) + _LEAST_CURVATURE**2
    warp = (axes * np.sqrt(stretches / stretches.mean())) @ axes.T
    error = state.norms(ROUNDING * state.rounding() + state.noise)[0]
    level = error * np.sqrt(len(warp)) / (norm(weighted) or 1.0)
    return _Correction(data, data.misses, warp, prior, level, error, 0.0, weighted.any(axis=0))


def scalar_corrections(
    state: State, linear: Expansion, prior: Prior
) -> tuple[list[tuple[slice | Mask, Model]], Matrix]:
    """Return the same for f and the limited outputs, and their second derivatives along the axes.

    The state's `curvatures` are brought up to date.
    """
    first, n = int(state.context.loss is not None), len(state.frame.x)
    rows = slice(state.count * first, None)
    diagonal = np.zeros((len(state.curvatures), n))
    if not len(linear.outputs[rows]):
        return [], diagonal
    data = _Data(
        state, _tame(state, linear, rows), linear.slopes[rows], lambda point: point.outputs[rows]
    )
    if not len(data.spans):
        return [], diagonal
    misses = data.misses * np.append(True, ~state.idle_outputs())[first:]
    error, lengths = (state.noise + 10 * state.rounding())[rows], norm(data.spans, axis=1)
    # Where an output's slope vanishes, its curvature tells how large it is.
    apart = norm(data.bases + data.spans / 2 - state.frame.steps(state.stencil.centre.x), axis=1)
    areas = np.maximum(apart, _CLOSE) * np.maximum(lengths, _CLOSE * state.noisy)
    state.curvatures[first:] = ((np.abs(misses) - 4 * error) / areas[:, None]).max(axis=0).clip(0)
    heights = np.maximum(state.slopes() / np.sqrt(n), state.curvatures)[first:]
    levels = np.nan_to_num(error / np.maximum(heights, error))
    ranks, corrections = np.round(2 * np.log10(np.maximum(levels, _EXACT))), []
    for rank in np.unique(ranks):
        members, level = ranks == rank, max(levels[ranks == rank].max(), 1e-16)
        correction = _Correction(
            data, misses[:, members], np.eye(n), prior, level, np.inf, 1.0, np.ones(n)
        )
        diagonal[first:][members] = correction.diagonal
        corrections.append((np.append(np.zeros(state.count * first, bool), members), correction))
    return corrections, diagonal  # type: ignore[return-value]


class _Data:
    """A chord from the iterate to each of some points, and those of the stencils among them."""

    def __init__(
        self, state: State, points: list[Point], slopes: Matrix, outputs: Callable[[Point], Vector]
    ) -> None:
        here, frame, n = state.here, state.frame, len(state.here.x)
        points = [
            p for p in [*points, state.stencil.centre, here] if np.isfinite(frame.steps(p.x)).all()
        ]
        ends = {point.x.tobytes(): point for point in points}
        pairs = [(here, point) for point in ends.values() if (point.x != here.x).any()]
        for stencil in state.stencils:
            if (centre := ends.get(stencil.centre.x.tobytes())) is not None:
                pairs += [(centre, node) for node in stencil.points]
        starts, stops = (np.array([pair[k].x for pair in pairs]).reshape(-1, n) for k in (0, 1))
        self.bases = frame.steps(starts)
        ratios = (stops - starts) / (starts - frame.x + frame.poles)  # so that nothing cancels
        self.spans = np.where(frame.poles < np.inf, frame.poles * np.log1p(ratios), stops - starts)
        self.spans /= frame.units
        #: What the linear model leaves of each chord's rise.
        self.misses = -self.spans @ slopes.T
        for miss, (base, node) in zip(self.misses, pairs, strict=True):
            miss += outputs(node) - outputs(base)
        # Chords that share an end share its error.
        names = np.array([[id(base), id(node)] for base, node in pairs]).reshape(-1, 2)
        self.shared = sum(
            (1 if a == b else -1) * (names[:, a, None] == names[:, b])
            for a in (0, 1)
            for b in (0, 1)
        )
        self.from_here = names[:, 0] == id(here)


class _Correction:
    """A kernel fit in coordinates that `warp` stretches. With noise it is not 0 at the iterate."""

    is_linear = False

    def __init__(
        self,
        data: _Data,
        misses: Matrix,
        warp: Matrix,
        prior: Prior,
        level: float,
        error: float,
        separable: float,
        live: ArrayLike,
    ) -> None:
        bases, spans = data.bases @ warp, data.spans @ warp
        lengths = norm(spans, axis=1)
        chords = Chords(bases, spans / lengths[:, None], lengths)
        squares = chords.directions * (bases + spans / 2)  # the slope of each s^2 / 2
        spread = separable * (_SQUARE * squares + _ROUND * squares.sum(axis=1, keepdims=True))
        noise = level**2 * data.shared / np.outer(lengths, lengths) + spread @ squares.T
        self._kernel = Kernel(chords, misses / lengths[:, None], prior, noise)
        self._warp, self._live = warp, np.multiply(warp, live)
        self.diagonal = self._kernel.weigh(spread).T if separable else np.zeros((1, len(warp)))
        shift = self._kernel.weigh(level**2 * (data.from_here / lengths)[:, None])[0]
        self._shift = shift * (level > _EXACT) * np.fmin(2 * error / norm(shift), 1.0)

    def value(self, step: Vector) -> Vector:
        return self._shift + self._kernel.value(self._warp @ step) + self.diagonal @ step**2 / 2

    def jacobian(self, step: Vector) -> Matrix:
        return self._kernel.jacobian(self._warp @ step) @ self._live + self.diagonal * step

    def hessian(self, step: Vector, mixture: Vector) -> Matrix:
        own = np.diag((mixture[:, None] * self.diagonal).sum(axis=0))
        return self._live.T @ self._kernel.hessian(self._warp @ step, mixture) @ self._live + own


class _Embedded(NamedTuple):
    """The correction of a `reduced` model, whose outputs are coordinates in a `basis`."""

    reduced: Expansion
    basis: Matrix
    is_linear: bool = False

    def value(self, step: Vector) -> Vector:
        return self.reduced.corrections[0][1].value(step) @ self.basis

    def jacobian(self, step: Vector) -> Matrix:
        return self.basis.T @ self.reduced.corrections[0][1].jacobian(step)

    def hessian(self, step: Vector, mixture: Vector) -> Matrix:
        return self.reduced.hessian(step, self.basis @ mixture)


def _tame(state: State, linear: Expansion, rows: slice) -> list[Point]:
    """Return the trials and stencils' centres, but for distant ones where an output explodes."""
    points, kept = [*state.points, *(each.centre for each in state.stencils)], []
    steps = state.frame.steps(np.array([point.x for point in points]))
    misses = np.array([point.outputs[rows] for point in points]) - linear.outputs[rows]
    misses, distances = np.abs(misses - steps @ linear.slopes[rows].T), norm(steps, axis=1)
    usual = norm(linear.slopes[rows], axis=1) + np.abs(linear.outputs[rows]) / LARGE
    for k in np.argsort(distances):
        curvatures = misses[k] / max(distances[k], _CLOSE) ** 2
        if distances[k] < LARGE * _CLOSE or ((curvatures <= LARGE * usual) | (usual == 0)).all():
            usual = np.maximum(usual, curvatures)
            kept.append(points[k])
    return kept
