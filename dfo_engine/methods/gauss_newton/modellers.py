"""The choice of model for a fit: none, the kernel, or the user's regressor."""

import numpy as np
from numpy.linalg import norm

from dfo_engine._kernel import PRIOR, Prior
from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.context import Context
from dfo_engine.methods.gauss_newton.models import KernelModel, Linear, Model, Samples
from dfo_engine.methods.surrogate_steps import skip_surrogate
from dfo_engine.methods.trust.points import Point

# The points that stand for a Jacobian lie this share of the nearest distance from it.
_BESIDE = 0.01


class Modeller:
    """Fits the model for each step. This one, for ``surrogate=None``, is linear."""

    #: Whether the model is good for further steps, once the iterate has left its Jacobian behind.
    learns = False

    def fit(self, samples: Samples, centre: Point, units: Vector, noise: float) -> Model:
        """Return a model of the outputs around `centre`."""
        return Linear(centre.outputs, samples.stencils[-1].jacobian * units)

    def observe(self, step: Vector, outputs: Vector) -> None:
        """Learn what the outputs were after a step from the latest model's centre."""


class KernelModeller(Modeller):
    """The default."""

    learns = True

    def __init__(self, prior: Prior) -> None:
        self._prior = prior

    def fit(self, samples: Samples, centre: Point, units: Vector, noise: float) -> Model:
        try:
            return KernelModel(samples, centre, units, noise, self._prior)
        except np.linalg.LinAlgError:
            return super().fit(samples, centre, units, noise)


class RegressorModeller(Modeller):
    """Any regressor, which is heeded while it foretells trials better than the Jacobian alone."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._rivals: tuple[Model, Model] | None = None

    def fit(self, samples: Samples, centre: Point, units: Vector, noise: float) -> Model:
        linear, self._rivals = super().fit(samples, centre, units, noise), None
        if not (points := samples.around(centre)):
            return linear
        try:
            model = _Regressed(self._context, samples, [centre, *points], units)
        except Exception as error:
            skip_surrogate(self._context, f"failed to fit ({type(error).__name__}: {error})")
            self.learns = False
            return linear
        self._rivals = model, linear
        return model if self.learns else linear

    def observe(self, step: Vector, outputs: Vector) -> None:
        if self._rivals is not None:
            own, plain = (norm(model.value(step) - outputs) for model in self._rivals)
            self.learns = bool(own < plain)


class _Regressed:
    """The latest linear model, plus a regressor's fit of the rest, corrected to first order."""

    def __init__(
        self, context: Context, samples: Samples, points: list[Point], units: Vector
    ) -> None:
        assert context.surrogate is not None
        self._context, self._regressor = context, context.surrogate
        centre, last = points[0], samples.stencils[-1]
        slopes = last.jacobian * units
        X = np.array([point.x - centre.x for point in points]) / units
        Y = np.array([point.outputs - centre.outputs for point in points]) - X @ slopes.T
        G = np.full((len(X), *slopes.shape), np.nan) if self._regressor.takes_gradients else None
        # A regressor learns a Jacobian from points beside it; the differences lie too close.
        near = _BESIDE * norm(X[1:], axis=1).min()
        for stencil in samples.stencils:
            row = [(point.x == stencil.centre.x).all() for point in points].index(True)
            tilt = stencil.jacobian * units - slopes
            X, Y = (
                np.vstack([X, X[row] + near * np.eye(len(units))]),
                np.vstack([Y, Y[row] + near * tilt.T]),
            )
            if G is not None:
                G[row] = tilt
        self._size = float(np.abs(Y).max()) or 1.0
        if G is not None:
            G = np.vstack([G / self._size, np.full((len(X) - len(G), *slopes.shape), np.nan)])
        self._regressor.fit(X, Y / self._size, G)
        self._live, self._count = slopes.any(axis=0), len(slopes)
        outputs = centre.outputs - self._size * self._regressor.outputs(X[0], self._count)
        tilt = self._regressor.jacobian((last.centre.x - centre.x) / units, self._count)
        self._linear = Linear(outputs, slopes - self._size * tilt)

    def value(self, step: Vector) -> Vector:
        try:
            return self._linear.value(step) + self._size * self._regressor.outputs(
                step, self._count
            )
        except Exception as error:
            return self._failed(error)[:, 0]

    def jacobian(self, step: Vector) -> Matrix:
        try:
            bend = self._size * self._regressor.jacobian(step, self._count)
        except Exception as error:
            return self._failed(error)
        return (self._linear.slopes + bend) * self._live

    def hessian(self, step: Vector, mixture: Vector) -> None:
        return None

    def _failed(self, error: Exception) -> Matrix:
        skip_surrogate(self._context, f"failed to predict ({type(error).__name__}: {error})")
        return np.full_like(self._linear.slopes, np.nan)


def choose_modeller(context: Context) -> Modeller:
    """Return the modeller that the option ``surrogate`` asks for."""
    if context.surrogate is None:
        return KernelModeller(PRIOR) if context.auto_surrogate else Modeller()
    if (prior := context.surrogate.kernel_prior()) is not None:
        return KernelModeller(prior)
    context.surrogate.require_many_outputs()
    return RegressorModeller(context)
