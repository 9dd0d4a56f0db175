"""A neural network with one hidden layer, trained by L-BFGS."""

import math
from numbers import Integral, Real

import numpy as np
from sklearn.utils import check_random_state

from dfo_engine._types import Matrix, Vector
from dfo_engine.surrogates._activations import ACTIVATIONS
from dfo_engine.surrogates._lbfgs import MEMORY, Point, lbfgs
from dfo_engine.surrogates._network_loss import NetworkLoss, split_weights
from dfo_engine.surrogates._stencils import find_stencils, ungrouped
from dfo_engine.surrogates.base import SobolevRegressor, choose

_UNITS_PER_VARIABLE = 5  # the paper's width
# Relative error in the final loss up to which linearised stencils are trusted: far below what a
# different random start changes.
_SHORTCUT_TOLERANCE = 1e-3


class MLPSurrogate(SobolevRegressor):
    """A neural network with one hidden layer, ``w @ phi(x @ W + b) + c``.

    The weights minimise the mean squared error of the values, plus the mean squared norm of the
    error of the gradients, plus `alpha` times the squared norm of all weights and biases.
    Neither the points nor the values are rescaled, and `fit` refuses data so large (about 1e150)
    that the loss overflows.

    Parameters
    ----------
    activation : {"softplus", "silu", "sigmoid"}, default="softplus"
        The function ``phi``. The first two start from He's random weights, the sigmoid from
        Glorot's. SiLU and the sigmoid are the standard ones, with ``exp(-x)`` where the paper's
        table prints ``exp(x)``.
    sobolev : bool, default=True
        Whether to learn from the gradients given to `fit`.
    width : int, optional
        Number of hidden units; by default five for each variable.
    alpha : float, default=1e-4
        Weight of the penalty, with or without `sobolev`. The paper's variant without gradients
        has no penalty either: ``sobolev=False, alpha=0``.
    max_iter : int, default=1000
        Most L-BFGS iterations. Using them all is usual, and gives no warning.
    tol : float, default=1e-6
        Training stops once the norm of the loss's gradient is at most `tol` times the larger of
        1 and its norm at the start.
    warm_start : bool, optional
        Whether `fit` starts from the weights of the previous fit, if their shape suits. By
        default it does inside an optimisation run, as in the paper, and not otherwise.
    random_state : int, RandomState or Generator, optional
        Source of the initial weights.

    Attributes
    ----------
    weights_ : ndarray of shape ((n + 2) * width + 1,)
        ``W`` row by row, then ``b``, ``w`` and ``c``.
    loss_ : float
        The training loss at those weights.
    n_iter_ : int
        L-BFGS iterations of the last fit.

    Examples
    --------
    >>> X = np.linspace(-1, 1, 9)[:, None]
    >>> model = MLPSurrogate(random_state=0).fit(X, X[:, 0] ** 2, G=2 * X)
    >>> model.gradient([[0.5]]).round(1)
    array([[1.]])
    """

    def __init__(
        self,
        activation: str = "softplus",
        *,
        sobolev: bool = True,
        width: int | None = None,
        alpha: float = 1e-4,
        max_iter: int = 1000,
        tol: float = 1e-6,
        warm_start: bool | None = None,
        random_state: int | np.random.RandomState | np.random.Generator | None = None,
    ) -> None:
        self.activation = activation
        self.sobolev = sobolev
        self.width = width
        self.alpha = alpha
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.random_state = random_state

    def _check_parameters(self) -> None:
        super()._check_parameters()
        choose("activation", self.activation, ACTIVATIONS)
        for name in ("max_iter",) if self.width is None else ("max_iter", "width"):
            value = getattr(self, name)
            if not isinstance(value, Integral) or int(value) < 1:
                raise ValueError(f"{name} is {value!r}; it must be a positive integer.")
        for name in ("alpha", "tol"):
            value = getattr(self, name)
            if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
                raise ValueError(f"{name} is {value!r}; it must be a finite number, 0 or more.")

    def _width(self, n: int) -> int:
        return _UNITS_PER_VARIABLE * n if self.width is None else int(self.width)

    def _floats_needed(self, n_points: int, n: int, n_gradients: int) -> int:
        # For each unit: L-BFGS's pairs and ten working vectors, and eight arrays of activations.
        return self._width(n) * ((2 * MEMORY + 10) * (n + 2) + 8 * n_points)

    def _fit(self, X: Matrix, y: Vector, rows: np.ndarray, gradients: Matrix) -> None:
        n = X.shape[1]
        activation, alpha = ACTIVATIONS[self.activation], float(self.alpha)
        exact = NetworkLoss(activation, alpha, ungrouped(X), y, rows, gradients)
        fast = NetworkLoss(activation, alpha, find_stencils(X, rows), y, rows, gradients)

        start = self._start(fast, n)
        if not _is_finite(start):
            largest = max(np.abs(data).max(initial=0) for data in (X, y, gradients))
            raise ValueError(
                f"X, y or G reaches {largest:.3g}, where the network's loss overflows; "
                "rescale the variables or the values."
            )
        end, n_iter = lbfgs(fast, start, self.max_iter, self.tol)
        loss = exact(end.theta)[0]
        if not math.isclose(loss, end.loss, rel_tol=_SHORTCUT_TOLERANCE):
            # The network curves within a stencil, so the shortcut has misled the training.
            start = Point(start.theta, *exact(start.theta))
            end, n_iter = lbfgs(exact, start, self.max_iter, self.tol)
            loss = end.loss
        self.weights_: Vector = end.theta
        self.loss_, self.n_iter_ = loss, n_iter
        self._architecture: tuple[str, int, int] = (self.activation, n, self._width(n))

    def _start(self, loss: NetworkLoss, n: int) -> Point:
        previous = getattr(self, "_architecture", None)
        if self.warm_start and previous == (self.activation, n, self._width(n)):
            start = Point(self.weights_, *loss(self.weights_))
            if _is_finite(start):
                return start
        theta = self._random_weights(n)
        return Point(theta, *loss(theta))

    def _random_weights(self, n: int) -> Vector:
        random = self.random_state
        rng = random if isinstance(random, np.random.Generator) else check_random_state(random)
        width = self._width(n)
        theta = np.zeros((n + 2) * width + 1)
        hidden, output = split_weights(theta, n)
        for layer, fan_in, fan_out in ((hidden[:n], n, width), (output, width, 1)):
            if self.activation == "sigmoid":  # Glorot and Bengio (2010)
                limit = math.sqrt(6 / (fan_in + fan_out))
                layer[...] = rng.uniform(-limit, limit, layer.shape)
            else:  # He, Zhang, Ren and Sun (2015)
                layer[...] = rng.normal(0, math.sqrt(2 / fan_in), layer.shape)
        return theta

    def _values(self, X: Matrix) -> Vector:
        hidden, output = split_weights(self.weights_, X.shape[1])
        phi, _, _ = ACTIVATIONS[self.activation](X @ hidden[:-1] + hidden[-1])
        return phi @ output + self.weights_[-1]

    def _gradients(self, X: Matrix) -> Matrix:
        hidden, output = split_weights(self.weights_, X.shape[1])
        _, phi1, _ = ACTIVATIONS[self.activation](X @ hidden[:-1] + hidden[-1])
        return (phi1 * output) @ hidden[:-1].T


def _is_finite(point: Point) -> bool:
    return math.isfinite(point.loss) and math.isfinite(point.gradient @ point.gradient)
