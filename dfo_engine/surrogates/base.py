"""The scikit-learn interface that the surrogates share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from dfo_engine._resources import one_blas_thread, require_memory
from dfo_engine._types import Matrix, Vector

T = TypeVar("T")


class SobolevRegressor(RegressorMixin, BaseEstimator, ABC):
    """A differentiable regressor trained on values and, where they are known, gradients.

    The public methods validate; subclasses supply the numerics, on clean float64 arrays.
    """

    sobolev: bool
    _multi_output = False

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self._multi_output
        return tags

    def fit(self, X: ArrayLike, y: ArrayLike, G: ArrayLike | None = None) -> Self:
        """Fit the model to values and gradients.

        Parameters
        ----------
        X : array-like of shape (k, n)
            Points.
        y : array-like of shape (k,) or (k, m)
            Finite values at those points. `MLPSurrogate` takes only one output.
        G : array-like of shape (k, n) or (k, m, n), optional
            Row i is the gradient at ``X[i]``, or all NaN where none is known. It is not
            learnt from if ``sobolev`` is False.

        Returns
        -------
        self
        """
        self._check_parameters()
        with np.errstate(all="ignore"):
            points, values = validate_data(
                self,
                X,
                y,
                dtype=np.float64,
                order="C",
                y_numeric=True,
                multi_output=self._multi_output,
            )
            rows, gradients = _known_gradients(G, (*values.shape, points.shape[1]))
            if not self.sobolev:
                rows, gradients = rows[:0], gradients[:0]
            self._check_size(len(points), points.shape[1], len(rows))
            with one_blas_thread():
                self._fit(points, values.astype(np.float64), rows, gradients)
        return self

    def predict(self, X: ArrayLike) -> Vector:
        """Return the model's values.

        Parameters
        ----------
        X : array-like of shape (k, n)

        Returns
        -------
        ndarray of shape (k,) or (k, m)
        """
        with np.errstate(all="ignore"):
            return self._values(self._check_points(X))

    def gradient(self, X: ArrayLike) -> Matrix:
        """Return the model's gradients.

        Parameters
        ----------
        X : array-like of shape (k, n)

        Returns
        -------
        ndarray of shape (k, n) or (k, m, n)
        """
        with np.errstate(all="ignore"):
            return self._gradients(self._check_points(X))

    def _check_points(self, X: ArrayLike) -> Matrix:
        check_is_fitted(self)
        return validate_data(self, X, dtype=np.float64, reset=False)

    def _check_parameters(self) -> None:
        """Raise ValueError for a constructor argument that no data could make valid."""
        if not isinstance(self.sobolev, bool | np.bool_):
            raise ValueError(f"sobolev is {self.sobolev!r}; it must be True or False.")

    def _check_size(self, n_points: int, n: int, n_gradients: int) -> None:
        require_memory(
            self._floats_needed(n_points, n, n_gradients if self.sobolev else 0),
            f"Fitting {type(self).__name__} to {n_points} points in {n} variables",
        )

    @abstractmethod
    def _floats_needed(self, n_points: int, n: int, n_gradients: int) -> int:
        """Estimate the doubles that a fit holds at its peak."""

    @abstractmethod
    def _fit(self, X: Matrix, y: Vector, rows: np.ndarray, gradients: Matrix) -> None:
        """Train on values `y` at `X` and on `gradients` at ``X[rows]``."""

    @abstractmethod
    def _values(self, X: Matrix) -> Vector:
        """`predict` without validation."""

    @abstractmethod
    def _gradients(self, X: Matrix) -> Matrix:
        """`gradient` without validation."""


def choose(argument: str, name: object, choices: Mapping[str, T]) -> T:
    """Look `name` up, or raise an error that lists the choices."""
    if not isinstance(name, str) or name not in choices:
        raise ValueError(f"{argument} is {name!r}; choose from {', '.join(map(repr, choices))}.")
    return choices[name]


def _known_gradients(G: ArrayLike | None, shape: tuple[int, ...]) -> tuple[np.ndarray, Matrix]:
    """Return the indices of the rows of `G` that hold a gradient, and those rows."""
    if G is None:
        return np.empty(0, dtype=np.intp), np.empty((0, *shape[1:]))
    remedy = "give one row for each row of X, all NaN where the gradient is unknown"
    try:
        gradients = np.asarray(G).astype(np.float64, casting="same_kind", copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"G is not an array of real numbers; {remedy}.") from error
    if gradients.shape != shape:
        need = "X has shape" if len(shape) == 2 else "X and y call for"
        raise ValueError(f"G has shape {gradients.shape} but {need} {shape}; {remedy}.")
    flat = gradients.reshape(len(gradients), -1)
    rows = np.flatnonzero(~np.isnan(flat).all(axis=1))
    broken = rows[~np.isfinite(flat[rows]).all(axis=1)]
    if broken.size:
        raise ValueError(
            f"G[{broken[0]}] is partly NaN or infinite; each row of G must be all finite, "
            "or all NaN where the gradient is unknown."
        )
    return rows, gradients[rows]
