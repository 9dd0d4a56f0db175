"""One interface, for the methods, to whichever regressor the user chose."""

import copy
import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.frozen import FrozenEstimator

from dfo_engine._kernel import Prior
from dfo_engine._resources import require_memory
from dfo_engine._types import Matrix, Vector
from dfo_engine.surrogates.base import SobolevRegressor
from dfo_engine.surrogates.kernel import KernelSurrogate
from dfo_engine.surrogates.mlp import MLPSurrogate
from dfo_engine.surrogates.rbf import RBFSurrogate

_NAMED = {"rbf": RBFSurrogate, "mlp": MLPSurrogate}
_CHOICES = 'None, "auto", "rbf", "mlp", or a regressor with fit(X, y) and predict(X)'
# A copy shares these with the user's own object, which must not change.
_NOT_COPIED = (type, ModuleType, FunctionType, FrozenEstimator)

# The paper trains on at most this many gradients, and this many times n + 1 points.
_WINDOW = 10
# Balances the truncation and rounding errors of a central difference.
_RELATIVE_STEP = float(np.finfo(np.float64).eps) ** (1 / 3)


class Model:
    """A private copy of a regressor, queried one point at a time.

    Parameters
    ----------
    surrogate : {"rbf", "mlp"} or regressor
        Any object with ``fit(X, y)`` and ``predict(X)``. It is never changed.
    seed : int
        Given to each ``random_state`` that is None, anywhere in the copy.
    """

    def __init__(self, surrogate: Any, seed: int) -> None:
        self.estimator = _private_copy(surrogate)
        _fill_unset_parameters(self.estimator, seed)
        if isinstance(self.estimator, SobolevRegressor):
            self.estimator._check_parameters()
        self.takes_gradients = _names_gradients(self.estimator.fit)
        self._predict = _unvalidated(self.estimator, "predict", "_values")
        self._gradient = _unvalidated(self.estimator, "gradient", "_gradients")
        self._warned: set[type[Warning]] = set()
        self._least_scale = 1.0

    def check_size(self, n: int) -> None:
        """Raise ValueError if a full training window in `n` variables cannot fit in memory."""
        n_points = _WINDOW * (n + 1)
        if isinstance(self.estimator, SobolevRegressor):
            self.estimator._check_size(n_points, n, _WINDOW)
        # X and G, and the copy of each that the regressor gets.
        require_memory(4 * n_points * n, f"The surrogate's training set in {n} variables")

    def require_many_outputs(self) -> None:
        """Raise ValueError if the regressor is known to take only one output."""
        if isinstance(self.estimator, SobolevRegressor) and not self.estimator._multi_output:
            raise ValueError(
                f"surrogate is a {type(self.estimator).__name__}, which models one number; a fit "
                'needs "auto", "rbf", None or a regressor with several outputs.'
            )

    def kernel_prior(self) -> Prior | None:
        """Return the settings of a plain `KernelSurrogate`, whose numerics a fit uses directly."""
        is_plain = type(self.estimator) is KernelSurrogate and self.estimator.sobolev
        return self.estimator._prior() if is_plain else None

    def fit(self, X: Matrix, y: Vector, G: Matrix | None) -> None:
        """Train on copies of the data; `G` goes only to a ``fit`` that names it.

        Exceptions propagate. Warnings would recur at every iteration, so each kind is shown
        once, and ConvergenceWarning never: a rough fit will do, as f vets every step.
        """
        extra = {"G": G.copy()} if self.takes_gradients and G is not None else {}
        with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
            warnings.simplefilter("always")
            warnings.simplefilter("ignore", ConvergenceWarning)
            self.estimator.fit(X.copy(), y.copy(), **extra)
            self._least_scale = min(float(np.ptp(X, axis=0).max()), 1.0) or 1.0
        for warning in caught:
            if warning.category not in self._warned:
                self._warned.add(warning.category)
                warnings.warn_explicit(
                    warning.message, warning.category, warning.filename, warning.lineno
                )

    def predict(self, x: Vector) -> float:
        """Return the model's value at one point."""
        return float(self.outputs(x, 1)[0])

    def gradient(self, x: Vector) -> Vector:
        """Return the model's gradient at one point."""
        return self.jacobian(x, 1)[0]

    def outputs(self, x: Vector, m: int) -> Vector:
        """Return the model's `m` outputs at one point."""
        with np.errstate(all="ignore"):
            return _as_vector(self._predict(np.array([x])), m, "predict")

    def jacobian(self, x: Vector, m: int) -> Matrix:
        """Return their derivatives at one point, by central differences if it has none."""
        n = len(x)
        with np.errstate(all="ignore"):
            if callable(self._gradient):
                return _as_vector(self._gradient(np.array([x])), m * n, "gradient").reshape(m, n)
            steps = np.diag(_RELATIVE_STEP * np.maximum(np.abs(x), self._least_scale))
            above, below = x + steps, x - steps
            values = _as_vector(self._predict(np.vstack([above, below])), 2 * n * m, "predict")
            ahead, behind = values.reshape(2, n, m)
            return (ahead - behind).T / (above.diagonal() - below.diagonal())


def _private_copy(surrogate: Any) -> Any:
    if isinstance(surrogate, str):
        if surrogate not in _NAMED:
            raise ValueError(f"surrogate is {surrogate!r}; choose from {_CHOICES}.")
        return _NAMED[surrogate]()
    if isinstance(surrogate, type):
        name = surrogate.__name__
        raise TypeError(f"surrogate is the class {name}; pass an instance, such as {name}().")
    missing = [name for name in ("fit", "predict") if not callable(getattr(surrogate, name, None))]
    if missing:
        raise TypeError(
            f"surrogate is {surrogate!r}, which has no {' or '.join(missing)} method; "
            f"choose from {_CHOICES}."
        )
    try:
        return clone(surrogate)
    except (TypeError, AttributeError, RuntimeError):
        pass  # it does not follow scikit-learn's conventions for parameters
    try:
        return copy.deepcopy(surrogate)
    except Exception as error:
        raise TypeError(
            f"surrogate, a {type(surrogate).__name__}, cannot be copied ({error}); "
            "create locks, files and the like in its fit method, not in its constructor."
        ) from error


def _parameters(part: Any) -> dict[str, Any]:
    try:
        return dict(part.get_params(deep=False))
    except (TypeError, AttributeError):  # a plain class
        return {}


def _parts(estimator: Any) -> Iterator[Any]:
    """Yield `estimator` and all that it holds, such as splitters and the candidates of a search."""
    found = {}  # by id; keeping the objects keeps their ids apart
    waiting = [estimator]
    while waiting:
        part = waiting.pop()
        if id(part) in found or isinstance(part, _NOT_COPIED):
            continue
        found[id(part)] = part
        if isinstance(part, dict | list | tuple):
            waiting.extend(part.values() if isinstance(part, dict) else part)
        else:
            yield part
            waiting.extend([*getattr(part, "__dict__", {}).values(), *_parameters(part).values()])


def _fill_unset_parameters(estimator: Any, seed: int) -> None:
    """Seed every part of `estimator`, and let our networks start warm."""
    seed = int(seed) % 2**32  # the range that scikit-learn accepts
    for part in _parts(estimator):
        if _parameters(part).get("random_state", seed) is None and hasattr(part, "set_params"):
            part.set_params(random_state=seed)
        elif getattr(part, "random_state", seed) is None:
            with suppress(AttributeError):  # it is read-only
                part.random_state = seed
        if isinstance(part, MLPSurrogate) and part.warm_start is None:
            part.warm_start = True


def _names_gradients(fit: Callable[..., object]) -> bool:
    """Whether `fit` has a parameter G. ``**params``, as in a Pipeline, does not count."""
    try:
        return "G" in inspect.signature(fit).parameters
    except (TypeError, ValueError):  # compiled code without a signature
        return False


def _unvalidated(estimator: Any, public: str, private: str) -> Any:
    """Return the method `public`, or the numerics behind it if it is ours and not overridden."""
    method = getattr(estimator, public, None)
    if getattr(method, "__func__", None) is getattr(SobolevRegressor, public):
        return getattr(estimator, private)
    return method


def _as_vector(output: Any, size: int, method: str) -> Vector:
    values = np.array(output, dtype=np.float64)
    if values.size != size:
        raise ValueError(
            f"The surrogate's {method} returned shape {values.shape}; for X of shape (k, n), "
            "predict must return (k,) and gradient (k, n), or in a fit (k, m) and (k, m, n)."
        )
    return values.ravel()
