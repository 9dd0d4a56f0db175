"""Minimum-norm least squares without a singular value decomposition."""

import numpy as np
from scipy.linalg import lstsq

from dfo_engine._types import Matrix, Vector


def minimum_norm_solution(A: Matrix, b: Vector) -> Vector:
    """Return the shortest x that minimises ``|A @ x - b|``. `A` is overwritten."""
    cutoff = np.finfo(np.float64).eps * max(A.shape)
    return lstsq(A, b, cond=cutoff, overwrite_a=True, check_finite=False, lapack_driver="gelsy")[0]
