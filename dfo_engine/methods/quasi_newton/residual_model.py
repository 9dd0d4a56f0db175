"""The model behind ``surrogate="auto"``."""

import math

import numpy as np
from scipy.linalg import lapack

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.quasi_newton.state import State

# A fit ignores points further away than this many times the last step.
_NEAR = 4.0
# The fit trusts data less the further they are from the origin, where it must be exact.
_NUGGET, _JITTER = 1e-8, 1e-13
# The minimisation stops at this share of the quadratic's own decrease, or after so many steps.
_TOLERANCE, _MAX_STEPS = 1e-3, 12


class ResidualModel:
    """A quadratic of unit curvature, plus Gaussian kernels fitted to what it gets wrong.

    The kernels interpolate values and gradients alike, which is Sobolev training without a
    compromise between the two. The data must include the origin, with the value 0, as row 0.
    """

    def fit(self, X: Matrix, y: Vector, G: Matrix) -> "ResidualModel":
        """Fit values `y` at `X`, and gradients `G` at its first rows. May raise LinAlgError."""
        count, dimension = G.shape
        self._slope = G[0]
        self._length = max(float(np.linalg.norm(X[:count], axis=1).max()), 1.0)
        self._centres = centres = X / self._length
        gaps = centres[:, None] - centres
        kernel = np.exp(-(gaps * gaps).sum(axis=2) / 2)
        cross = (kernel[:, :count, None] * gaps[:, :count]).reshape(len(X), -1)
        near = gaps[:count, :count]
        blocks = np.eye(dimension) - near[..., :, None] * near[..., None, :]
        blocks *= kernel[:count, :count, None, None]
        second = blocks.transpose(0, 2, 1, 3).reshape(count * dimension, -1)
        system = np.vstack([np.hstack([kernel, cross]), np.hstack([cross.T, second])])
        squares = (centres * centres).sum(axis=1)
        distrust = np.concatenate([squares**2, np.repeat(squares[:count], dimension)])
        system += np.diag(_NUGGET * distrust + _JITTER)
        values = y - X @ self._slope - (X * X).sum(axis=1) / 2
        gradients = (G - self._slope - X[:count]) * self._length
        solution = np.linalg.solve(system, np.concatenate([values, gradients.ravel()]))
        self._weights = solution[: len(X)]
        self._tilts = np.zeros_like(X)
        self._tilts[:count] = solution[len(X) :].reshape(G.shape)
        return self

    def value_and_gradient(self, u: Vector) -> tuple[float, Vector]:
        """Return the model's value and gradient at one point."""
        gaps = u / self._length - self._centres
        kernel = np.exp(-(gaps * gaps).sum(axis=1) / 2)
        terms = kernel * (self._weights + (self._tilts * gaps).sum(axis=1))
        value = float((self._slope + u / 2) @ u + terms.sum())
        return value, self._slope + u + (kernel @ self._tilts - terms @ gaps) / self._length

    def minimise(self, radius: float) -> Vector:
        """Descend from the origin by BFGS, staying within `radius`."""
        u, value, g = np.zeros_like(self._slope), 0.0, self._slope
        inverse = identity = np.eye(len(u))
        for _ in range(_MAX_STEPS):
            s = -inverse @ g
            while -(g @ s) > _TOLERANCE:
                new_value, new_g = self.value_and_gradient(u + s)
                if new_value < value and (u + s) @ (u + s) <= radius**2:
                    break
                s = s * min(0.4, radius / np.linalg.norm(s))
            else:
                break
            if (sy := s @ (new_g - g)) > 0:
                projection = identity - np.outer(s, (new_g - g) / sy)
                inverse = projection @ inverse @ projection.T + np.outer(s, s / sy)
            u, value, g = u + s, new_value, new_g
        return u


class LocalFit:
    """A residual model of the points near the iterate, in the span of their steps and gradients.

    Its coordinates are the frame's, scaled so that the quasi-Newton step has length 1.
    """

    def __init__(
        self,
        state: State,
        gradients: list[tuple[Vector, float, Vector]],
        values: list[tuple[Vector, float]],
    ) -> None:
        curvature = state.curvature
        self._frame = curvature.frame
        self._unit = math.hypot(*state.g @ self._frame)
        points = [(state.x, state.fx, state.g), *gradients]
        X = np.array([point[0] for point in points + values]) - state.x
        X = curvature.to_frame(X.T).T / self._unit
        y = (np.array([point[1] for point in points + values]) - state.fx) / self._unit / self._unit
        G = np.array([point[2] for point in points]) @ self._frame / self._unit
        distances = np.linalg.norm(X, axis=1)
        keep = distances <= _NEAR * distances[1]
        count = len(points)
        # A value far up a wall would bend the whole model.
        keep[count:] &= y[count:] < _NEAR * y[:count][keep[:count]].max(initial=0.0)
        G = G[keep[:count]]
        X, y = X[keep], y[keep]
        if not (len(G) and np.isfinite(X.sum() + y.sum() + G.sum())):
            raise np.linalg.LinAlgError("the data overflow")
        self._basis: Matrix = np.linalg.qr(np.vstack([G, X[1:]]).T)[0]
        self.model = ResidualModel().fit(X @ self._basis, y, G @ self._basis)

    def coordinates(self, step: Vector) -> Vector:
        """Map a step to the model's coordinates."""
        return lapack.dtrtrs(self._frame, step, lower=True)[0] @ self._basis / self._unit

    def gradient(self, g: Vector) -> Vector:
        """Map a gradient to the model's coordinates."""
        return g @ self._frame @ self._basis / self._unit

    def step(self, u: Vector) -> Vector:
        """Map the model's coordinates back to a step."""
        return self._frame @ (self._basis @ u) * self._unit
