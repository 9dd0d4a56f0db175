"""The model behind ``surrogate="auto"``."""

import numpy as np

from dfo_engine._types import Matrix, Vector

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
