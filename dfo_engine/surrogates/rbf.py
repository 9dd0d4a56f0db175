"""Radial basis functions with a linear tail, fitted by least squares."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist, pdist, squareform

from dfo_engine._types import Matrix, Vector
from dfo_engine.surrogates._least_squares import minimum_norm_solution
from dfo_engine.surrogates.base import SobolevRegressor, choose


class _Kernel(NamedTuple):
    """psi(r) and psi'(r) / r, both as functions of r squared."""

    value: Callable[[Matrix], Matrix]
    slope: Callable[[Matrix], Matrix]


_KERNELS = {
    "gaussian": _Kernel(lambda r2: np.exp(-r2), lambda r2: -2 * np.exp(-r2)),
    "multiquadric": _Kernel(lambda r2: -np.sqrt(1 + r2), lambda r2: -1 / np.sqrt(1 + r2)),
    "cubic": _Kernel(lambda r2: r2 * np.sqrt(r2), lambda r2: 3 * np.sqrt(r2)),
}


class RBFSurrogate(SobolevRegressor):
    """Radial basis functions centred on the training points, plus a linear tail.

    The model is ``sum_i a_i psi(|x - X_i|) + b @ x + c``. Its coefficients minimise the mean
    squared error of the values plus the mean squared norm of the error of the gradients; of
    several minimisers, the one of smallest norm is taken. With several outputs, each attribute
    but the first gains an axis for them.

    Parameters
    ----------
    kernel : {"gaussian", "multiquadric", "cubic"}, default="gaussian"
        ``psi(r)`` is ``exp(-r**2)``, ``-sqrt(1 + r**2)`` or ``r**3``.
    sobolev : bool, default=True
        Whether to learn from the gradients given to `fit`.

    Attributes
    ----------
    centers_ : ndarray of shape (k, n)
        The training points.
    dual_coef_ : ndarray of shape (k,)
        The weight ``a`` of each basis function.
    coef_ : ndarray of shape (n,)
        The slope ``b`` of the tail.
    intercept_ : float
        The constant ``c``.

    Examples
    --------
    >>> model = RBFSurrogate().fit([[0.0], [1.0]], [0.0, 1.0], G=[[0.0], [2.0]])
    >>> model.gradient([[1.0]]).round(3)
    array([[2.]])
    """

    _multi_output = True

    def __init__(self, kernel: str = "gaussian", *, sobolev: bool = True) -> None:
        self.kernel = kernel
        self.sobolev = sobolev

    def _check_parameters(self) -> None:
        super()._check_parameters()
        choose("kernel", self.kernel, _KERNELS)

    def _floats_needed(self, n_points: int, n: int, n_gradients: int) -> int:
        n_coefficients = n_points + n + 1
        # The system, and three square arrays: distances and kernel values, later the factors.
        return (n_points + n_gradients * n + 3 * n_points) * n_coefficients

    def _fit(self, X: Matrix, y: Vector, rows: np.ndarray, gradients: Matrix) -> None:
        system, target = _weighted_system(_KERNELS[self.kernel], X, y, rows, gradients)
        if not np.isfinite(system).all():
            raise ValueError(
                f"X reaches {np.abs(X).max():.3g}, where the {self.kernel} kernel overflows; "
                "rescale the variables."
            )
        solution = minimum_norm_solution(system, target)
        self.centers_ = X.copy()
        self.dual_coef_ = solution[: len(X)]
        self.coef_ = solution[len(X) : -1]
        self.intercept_ = solution[-1] if y.ndim > 1 else float(solution[-1])

    def _values(self, X: Matrix) -> Vector:
        basis = _KERNELS[self.kernel].value(cdist(X, self.centers_, "sqeuclidean"))
        return basis @ self.dual_coef_ + X @ self.coef_ + self.intercept_

    def _gradients(self, X: Matrix) -> Matrix:
        slopes = _KERNELS[self.kernel].slope(cdist(X, self.centers_, "sqeuclidean"))
        # Differences first: neighbouring centres carry huge weights of opposite sign.
        weights = self.dual_coef_.T
        radial = [(s * weights) @ (x - self.centers_) for s, x in zip(slopes, X, strict=True)]
        return np.array(radial) + self.coef_.T


def _weighted_system(
    kernel: _Kernel, X: Matrix, y: Vector, rows: np.ndarray, gradients: Matrix
) -> tuple[Matrix, Vector]:
    """Return A and b such that ``|A @ coefficients - b|**2`` is N times the training loss."""
    n_points, n = X.shape
    weight = np.sqrt(n_points / max(len(rows), 1))
    # Not |x|^2 - 2 x.y + |y|^2, which loses the distances within a stencil to rounding.
    squared_distances = squareform(pdist(X, "sqeuclidean"))

    system = np.zeros((n_points + len(rows) * n, n_points + n + 1), order="F")
    system[:n_points, :n_points] = kernel.value(squared_distances).T  # symmetric; .T copies faster
    system[:n_points, n_points:-1] = X
    system[:n_points, -1] = 1
    for start, row in zip(range(n_points, len(system), n), rows, strict=True):
        block = system[start : start + n]
        block[:, :n_points] = (X[row] - X).T * (weight * kernel.slope(squared_distances[row]))
        np.fill_diagonal(block[:, n_points:-1], weight)
    return system, np.concatenate(
        [y, weight * np.moveaxis(gradients, -1, 1).reshape(-1, *y.shape[1:])]
    )
