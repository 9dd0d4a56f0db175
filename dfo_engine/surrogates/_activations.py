"""Activation functions, each with its first two derivatives from one exponential."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from dfo_engine._types import Matrix

Activation: TypeAlias = Callable[[Matrix], tuple[Matrix, Matrix, Matrix]]

# The logistic function is within 1e-43 of 0 or 1 beyond this; clipping there avoids overflow
# and slow subnormal numbers. Arrays, because a ufunc converts a Python float at every call.
_HIGH, _LOW, _ONE = np.array(100.0), np.array(-100.0), np.array(1.0)


def _logistic(z: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """Return exp(z), s = 1 / (1 + exp(-z)) and 1 - s, the last without cancellation."""
    growth = np.exp(np.maximum(np.minimum(z, _HIGH), _LOW))
    complement = _ONE / (growth + _ONE)
    return growth, growth * complement, complement


def softplus(z: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """log(1 + exp(z))."""
    growth, s, complement = _logistic(z)
    return np.maximum(np.log1p(growth), z), s, s * complement


def silu(z: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """z / (1 + exp(-z))."""
    z = np.maximum(z, _LOW)
    _, s, complement = _logistic(z)
    spread, bounded = s * complement, np.minimum(z, _HIGH)
    tilt = bounded * spread
    return z * s, s + tilt, spread + spread + tilt * (complement - s)


def sigmoid(z: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """1 / (1 + exp(-z))."""
    _, s, complement = _logistic(z)
    spread = s * complement
    return s, spread, spread * (complement - s)


ACTIVATIONS: dict[str, Activation] = {"softplus": softplus, "silu": silu, "sigmoid": sigmoid}
