"""A local cubic model of many outputs, from one factorisation."""

import numpy as np

from dfo_engine import _checks
from dfo_engine._kernel import PRIOR, Chords, Kernel, Prior
from dfo_engine._types import Matrix, Vector
from dfo_engine.surrogates.base import SobolevRegressor


class KernelSurrogate(SobolevRegressor):
    """Kernel regression on values and gradients, which is the default model of `least_squares`.

    It is centred on the last training point, and exact there. With x measured from that point,
    the kernel is ``t + quadratic * t**2 + cubic * t**3`` for ``t = x @ y``. So give it variables
    in which a distance of 1 matters. One Cholesky factor serves all the outputs.

    Parameters
    ----------
    quadratic, cubic : float, default=0.1 and 0.03
        The variance of the terms of each degree, beside that of the linear ones.
    nugget : float, default=0.001
        A value counts as wrong by a variance of ``nugget * |x|**8``, which discounts far points.
    sobolev : bool, default=True
        Whether to learn from the gradients given to `fit`.

    Attributes
    ----------
    center_ : ndarray of shape (n,)
        The last training point.
    intercept_ : float or ndarray of shape (m,)
        The outputs there.

    Examples
    --------
    >>> X, Y = [[0.1], [0.0]], [[0.1, 0.01], [0.0, 0.0]]  # the outputs x and x^2
    >>> model = KernelSurrogate().fit(X, Y, G=[[[1.0], [0.2]], [[1.0], [0.0]]])
    >>> model.predict([[0.2]]).round(3)
    array([[0.2 , 0.04]])
    """

    _multi_output = True

    def __init__(
        self,
        quadratic: float = PRIOR.quadratic,
        cubic: float = PRIOR.cubic,
        nugget: float = PRIOR.nugget,
        *,
        sobolev: bool = True,
    ) -> None:
        self.quadratic = quadratic
        self.cubic = cubic
        self.nugget = nugget
        self.sobolev = sobolev

    def _prior(self) -> Prior:
        return Prior(*(_checks.positive(n, getattr(self, n), or_zero=True) for n in Prior._fields))

    def _check_parameters(self) -> None:
        super()._check_parameters()
        self._prior()

    def _floats_needed(self, n_points: int, n: int, n_gradients: int) -> int:
        return 12 * (n_points + n_gradients * n) ** 2  # the terms of the kernel's matrix

    def _fit(self, X: Matrix, y: Vector, rows: np.ndarray, gradients: Matrix) -> None:
        self.center_, self.intercept_ = X[-1].copy(), y[-1].copy()
        n, m, offsets = X.shape[1], self.intercept_.size, X - X[-1]
        lengths = np.linalg.norm(offsets, axis=1)
        apart = lengths > 0
        rises = (y - y[-1]).reshape(-1, m)[apart] / lengths[apart, None]
        chords = Chords(
            np.vstack([0 * offsets[apart], offsets[rows].repeat(n, axis=0)]),
            np.vstack([offsets[apart] / lengths[apart, None], np.tile(np.eye(n), (len(rows), 1))]),
            np.append(lengths[apart], np.zeros(n * len(rows))),
        )
        slopes = np.vstack([rises, gradients.reshape(-1, m, n).transpose(0, 2, 1).reshape(-1, m)])
        if not len(slopes):  # one point alone gives a constant
            chords, slopes = Chords(offsets[:1], np.eye(1, n), np.zeros(1)), np.zeros((1, m))
        self._kernel = Kernel(chords, slopes, self._prior())

    def _values(self, X: Matrix) -> Vector:
        rises = np.array([self._kernel.value(x) for x in X - self.center_])
        return self.intercept_ + rises.reshape(len(X), *np.shape(self.intercept_))

    def _gradients(self, X: Matrix) -> Matrix:
        slopes = np.array([self._kernel.jacobian(x) for x in X - self.center_])
        return slopes.reshape(len(X), *np.shape(self.intercept_), X.shape[1])
