"""Minimum-norm least squares by a pivoted QR factorisation that stops at the numerical rank.

Stencils make about half the columns of an RBF system redundant. LAPACK's own pivoted QR (gelsy)
factorises those too, and chooses each pivot with a matrix-vector product, so it is barely faster
than an SVD. Here pivots are chosen a block at a time from a few random combinations of the rows
(randomised column pivoting). The combinations only *choose*: the elimination is by Householder
reflections of the matrix itself, and their seed is fixed, so the result is reproducible.
"""

import numpy as np
from scipy.linalg import blas, lapack, lstsq

from dfo_engine._types import Matrix, Vector

_EPSILON = float(np.finfo(np.float64).eps)
_BLOCK = 32  # columns eliminated at once; LAPACK's usual block
_FEW_COLUMNS = 200  # up to about here gelsy is faster, having no Python loop
_SPARE = 8  # further combinations, so that the last pivot of a block is still well chosen


def minimum_norm_solution(A: Matrix, b: Vector) -> Vector:
    """Return the shortest x that minimises ``|A @ x - b|``, for a finite, non-zero `A`.

    The rank is cut at the relative size ``eps * max(A.shape)``, as in `numpy.linalg.lstsq`.
    `b` may have a column for each of several systems. `A` is overwritten.
    """
    cutoff = _EPSILON * max(A.shape)
    if A.shape[1] <= _FEW_COLUMNS or b.ndim > 1:
        return lstsq(A, b, cutoff, overwrite_a=True, check_finite=False, lapack_driver="gelsy")[0]
    a_scale, b_scale = max(A.max(), -A.min()), np.abs(b).max() or 1.0
    A /= a_scale  # so that no norm overflows
    R, c = _independent_equations(np.asfortranarray(A), b / b_scale, cutoff)

    # With R' = Q T, the shortest solution of R x = c is Q inv(T') c.
    reflectors, factor, _ = lapack.dgeqrt(min(_BLOCK, len(R)), R.T, overwrite_a=True)
    x = np.zeros((A.shape[1], 1))
    x[: len(R), 0] = blas.dtrsv(reflectors[: len(R)], c, trans=True)
    return lapack.dgemqrt(reflectors, factor, x)[0][:, 0] * (b_scale / a_scale)


def _independent_equations(A: Matrix, b: Vector, cutoff: float) -> tuple[Matrix, Vector]:
    """Return R of full row rank and c such that R x = c holds at the least-squares solutions."""
    n_rows, n_columns = A.shape
    negligible = cutoff * _largest_singular_value(A)
    mixing = np.random.default_rng(0).uniform(-1, 1, (_BLOCK + _SPARE, n_rows)).T
    sketch = blas.dgemm(1.0, mixing, A, trans_a=True)
    carried = np.asfortranarray(np.column_stack([b, mixing]))  # reflected along with A

    R, c = np.zeros((min(A.shape), n_columns)), np.zeros(min(A.shape))
    columns, rank = np.arange(n_columns), 0
    while rank < len(R):
        size = min(_BLOCK, len(R) - rank)
        chosen = lapack.dgeqp3(sketch)[1][:size] - 1
        _move_to_front(chosen, A, sketch, columns)
        reflectors, factor, _ = lapack.dgeqrt(size, A[:, :size], overwrite_a=True)
        A = _reflect(reflectors, factor, A[:, size:])
        carried = _reflect(reflectors, factor, carried)

        finished = slice(rank, rank + size)
        R[finished, columns] = np.hstack([np.triu(reflectors[:size]), A[:size]])
        c[finished] = carried[:size, 0]
        small = np.flatnonzero(np.abs(reflectors.diagonal()) <= negligible)
        if small.size:
            rank += small[0]
            break
        sketch, columns = sketch[:, size:] - carried[:size, 1:].T @ A[:size], columns[size:]
        A[:size] = carried[:size] = 0  # not sliced off: contiguous columns are updated in place
        rank += size
    return R[:rank], c[:rank]


def _largest_singular_value(A: Matrix) -> float:
    """Estimate it from below, by one power iteration from the longest column."""
    longest = A[:, np.einsum("ij,ij->j", A, A).argmax()]
    direction = longest @ A
    return float(np.linalg.norm(A @ direction) / np.linalg.norm(direction))


def _move_to_front(chosen: np.ndarray, *arrays: np.ndarray) -> None:
    """Put the columns `chosen` of each array first, in that order, moving as few as possible."""
    front = np.arange(len(chosen))
    displaced, vacated = np.delete(front, chosen[chosen < len(front)]), chosen[chosen >= len(front)]
    source, destination = np.concatenate([chosen, displaced]), np.concatenate([front, vacated])
    for array in arrays:
        array[..., destination] = array[..., source]


def _reflect(reflectors: Matrix, factor: Matrix, C: Matrix) -> Matrix:
    """Return Q' C, overwriting `C`."""
    return lapack.dgemqrt(reflectors, factor, C, trans="T", overwrite_c=True)[0] if C.size else C
