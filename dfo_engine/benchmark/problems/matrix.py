"""OPM problems whose unknown is a matrix: eigendecompositions and square roots.

The formulas are those of the OPM collection (Gratton and Toint, 2021). The variables list a matrix
column by column.
"""

from functools import partial

import numpy as np

from dfo_engine._types import Matrix, Vector
from dfo_engine.benchmark.problems.problem import Problem


def eigen(x: Vector, target: Matrix) -> float:
    """The error in Q'DQ = target and Q'Q = I over the upper triangle; x lists Q, then diag(D)."""
    order = len(target)
    q, eigenvalues = _square(x[:-order], order), x[-order:]
    errors = ((q.T * eigenvalues) @ q - target) ** 2 + (q.T @ q - np.eye(order)) ** 2
    return float((errors.sum() + errors.trace()) / 2)  # both errors are symmetric


def msqrt(x: Vector, target: Matrix) -> float:
    """The error in X X = target, for a dense X."""
    root = _square(x, len(target))
    return float(np.sum((root @ root - target) ** 2))


def spmsqrt(x: Vector, target: Matrix) -> float:
    """The error in X X = target, for a tridiagonal X."""
    root = _tridiagonal_from(x)
    return float(np.sum((root @ root - target) ** 2))


def wmsqrt(x: Vector, target: Matrix) -> float:
    """`msqrt` with a wrong matrix product.

    Entry (i, j) is the square of X[i, j], plus the rest of row i times the rest of column j.
    """
    order = len(target)
    root = _square(x, order)
    k = np.arange(order - 1)
    others = k + (k >= np.arange(order)[:, None])  # row i lists every index but i
    product = root**2 + np.einsum("ijk,ikj->ij", root[:, others], root[others])
    return float(np.sum((product - target) ** 2))


def _square(entries: Vector, order: int) -> Matrix:
    return entries.reshape(order, order).T


def _tridiagonal_from(entries: Vector) -> Matrix:
    """The tridiagonal matrix that has these entries, column by column."""
    order = (len(entries) + 2) // 3
    flat = np.zeros(order**2)
    flat[:: order + 1] = entries[::3]
    flat[1 :: order + 1] = entries[1::3]
    flat[order :: order + 1] = entries[2::3]
    return _square(flat, order)


def _sines(n: int) -> Vector:
    return np.sin(np.arange(1.0, n + 1) ** 2)


def _eigen_problem(name: str, diagonal: Vector, beside: float) -> Problem:
    order = len(diagonal)
    target = np.diag(diagonal) + beside * (np.eye(order, k=1) + np.eye(order, k=-1))
    x0 = np.concatenate((np.eye(order).ravel(), np.ones(order)))
    return Problem(name, partial(eigen, target=target), x0)


_ROOT_A = _square(_sines(16), 4)
_ROOT_B = _ROOT_A.copy()
_ROOT_B[0, 2] = 0.0
_ROOT_SPARSE = _tridiagonal_from(_sines(10))

PROBLEMS: list[Problem] = [
    _eigen_problem("eigenals", np.arange(1.0, 11), beside=0),
    _eigen_problem("eigenbls", np.full(10, 2.0), beside=-1),
    _eigen_problem("eigencls", np.arange(10.0, 0, -1), beside=1),
    # OPM fills the roots of these two targets row by row.
    Problem("msqrtals", partial(msqrt, target=_ROOT_A.T @ _ROOT_A.T), 0.2 * _sines(16)),
    Problem("msqrtbls", partial(msqrt, target=_ROOT_B.T @ _ROOT_B.T), 0.2 * _sines(16)),
    Problem("spmsqrt", partial(spmsqrt, target=_ROOT_SPARSE @ _ROOT_SPARSE), 0.2 * _sines(10)),
    Problem("wmsqrtals", partial(wmsqrt, target=_ROOT_A @ _ROOT_A), 0.2 * _sines(16)),
    Problem("wmsqrtbls", partial(wmsqrt, target=_ROOT_B @ _ROOT_B), 0.2 * _sines(16)),
]
