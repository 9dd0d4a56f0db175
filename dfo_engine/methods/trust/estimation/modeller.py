"""The model that the option ``surrogate`` asks for: the kernel, none, or the user's regressor."""

from contextlib import suppress

import numpy as np
from numpy.linalg import norm

from dfo_engine._kernel import PRIOR
from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.methods.context import Context
from dfo_engine.methods.surrogate_steps import skip_surrogate
from dfo_engine.methods.trust.estimation.model import (
    Expansion,
    linear_model,
    nearby,
    residual_correction,
    scalar_corrections,
)
from dfo_engine.methods.trust.estimation.subspace import Subspace
from dfo_engine.methods.trust.merit import Model
from dfo_engine.methods.trust.state import LARGE, State

# The points that stand for a Jacobian lie this share of the nearest distance from it.
_BESIDE = 0.01


class Modeller:
    """Fits the model for each step. Outputs other than residuals always get the kernel.

    A regressor is heeded while it predicts trials better than the Jacobian alone.
    """

    def __init__(self, context: Context) -> None:
        surrogate = context.surrogate
        prior = PRIOR if surrogate is None else surrogate.kernel_prior()
        self._prior, self._regresses = prior or PRIOR, prior is None and context.loss is not None
        if surrogate is not None and self._regresses:
            surrogate.require_many_outputs()
        elif prior is None:
            context.warn(
                "surrogate",
                "Under constraints the only surrogate is the kernel model, so it is used in place "
                "of the one given. Leave surrogate out, or pass a KernelSurrogate.",
            )
        #: Whether the model is good for more steps, once the iterate has left its Jacobian behind.
        self.learns = not self._regresses and (context.auto_surrogate or surrogate is not None)
        self._has_kernel = self.learns and context.loss is not None
        self._subspace = Subspace()
        self._rivals: tuple[Expansion, Expansion] | None = None

    def fit(self, state: State) -> Expansion:
        """Return a model of the outputs around the iterate."""
        linear, rows, self._rivals = linear_model(state), slice(state.count), None
        corrections: list[tuple[slice | Mask, Model]] = []
        with suppress(np.linalg.LinAlgError):  # the kernel has overflowed
            corrections = scalar_corrections(state, linear, self._prior)[0]
            if self._has_kernel and len(state.stencil.spans):
                kernel = residual_correction(state, linear, self._prior, self._subspace)
                corrections += [] if kernel is None else [(rows, kernel)]
            elif self._regresses and (regressed := self._regress(state, linear)) is not None:
                own = linear._replace(corrections=((rows, regressed),))
                self._rivals = own.residuals(state.count), linear.residuals(state.count)
                corrections += own.corrections if self.learns else ()
        return linear._replace(corrections=tuple(corrections))

    def observe(self, step: Vector, outputs: Vector) -> None:
        """Learn what the outputs were after a step from the latest model's centre."""
        if self._rivals is not None:
            count = len(self._rivals[0].outputs)
            own, plain = (norm(model.value(step) - outputs[:count]) for model in self._rivals)
            self.learns = bool(own < plain)

    def rescale(self, state: State) -> float:
        """Shorten the units over which f, or a limit on it, curves far more than it changes.

        After a far start, the size of x0 says little. Return the largest factor.
        """
        x, units, scaling = state.here.x, state.frame.units, state.scaling
        if state.is_fit:
            return 1.0
        with suppress(np.linalg.LinAlgError):
            diagonal = np.abs(scalar_corrections(state, linear_model(state), self._prior)[1])
            sizes = state.slopes() + state.norms(state.here.outputs)
            ratios = np.nan_to_num(state.curvatures / sizes) * state.relevant()
            if ratios[group := ratios.argmax()] > LARGE:
                parts = diagonal[group], state.effects()[:, group]
                blamed = np.any([part > part.max() / 3 for part in parts], axis=0)
                # At a minimum of 0 any unit is too long, so none may vanish with its variable.
                floor = np.maximum(np.abs(x), np.minimum(scaling.first, 1) / 10)
                floor = np.maximum(floor, state.least_unit)
                wanted = np.maximum(units * np.sqrt(3 / ratios[group]), floor)
                state.rescale(blamed & (wanted < units / 2), wanted)
        return float((units / state.frame.units).max())

    def _regress(self, state: State, linear: Expansion) -> Model | None:
        if all((point.x == state.here.x).all() for point in nearby(state)):
            return None
        try:
            return _Regressed(state, linear.slopes[: state.count])
        except Exception as error:
            skip_surrogate(state.context, f"failed to fit ({type(error).__name__}: {error})")
            self.learns = False
            return None


class _Regressed:
    """A regressor's fit of what the linear model gets wrong, corrected to first order."""

    is_linear = False

    def __init__(self, state: State, slopes: Matrix) -> None:
        context, frame, here, count = state.context, state.frame, state.here, state.count
        assert context.surrogate is not None
        self._context, self._regressor, self._count = context, context.surrogate, count
        points = {point.x.tobytes(): point for point in [here, *nearby(state)]}
        X = frame.steps(np.array([point.x for point in points.values()]))
        Y = np.array([(point.outputs - here.outputs)[:count] for point in points.values()])
        Y -= X @ slopes.T
        G = np.full((len(X), *slopes.shape), np.nan) if self._regressor.takes_gradients else None
        # A regressor learns a Jacobian from points beside it; the differences lie too close.
        near = _BESIDE * norm(X[1:], axis=1).min()
        for stencil in state.stencils:
            row = list(points).index(stencil.centre.x.tobytes())
            tilt = stencil.jacobian[:count] * frame.units_at(stencil.centre.x) - slopes
            X = np.vstack([X, X[row] + near * np.eye(len(here.x))])
            Y = np.vstack([Y, Y[row] + near * tilt.T])
            if G is not None:
                G[row] = tilt
        self._size, self._live = float(np.abs(Y).max()) or 1.0, slopes.any(axis=0)
        if G is not None:
            G = np.vstack([G / self._size, np.full((len(X) - len(G), *slopes.shape), np.nan)])
        self._regressor.fit(X, Y / self._size, G)
        self._offset = self._regressor.outputs(X[0], count)
        self._tilt = self._regressor.jacobian(frame.steps(state.stencil.centre.x), count)

    def value(self, step: Vector) -> Vector:
        try:
            outputs = self._regressor.outputs(step, self._count)
        except Exception as error:
            return self._failed(error)[:, 0]
        return self._size * (outputs - self._offset - self._tilt @ step)

    def jacobian(self, step: Vector) -> Matrix:
        try:
            slopes = self._regressor.jacobian(step, self._count)
        except Exception as error:
            return self._failed(error)
        return self._size * (slopes - self._tilt) * self._live

    def hessian(self, step: Vector, mixture: Vector) -> Matrix:
        return np.zeros((len(step), len(step)))

    def _failed(self, error: Exception) -> Matrix:
        skip_surrogate(self._context, f"failed to predict ({type(error).__name__}: {error})")
        return np.full_like(self._tilt, np.nan)
