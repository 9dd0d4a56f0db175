"""Quadratic programmes, as least-distance problems (Lawson and Hanson 1974, chapter 23)."""

from contextlib import suppress

import numpy as np
import scipy
from numpy.lib import NumpyVersion
from numpy.linalg import norm
from scipy.optimize import lsq_linear, nnls

from dfo_engine._types import Matrix, Vector

# Curvatures are raised to this share of the slope, which keeps the free minimum in reach.
_FLAT = 1e-7
# That costs digits, so limits give way by this much until the active ones are known.
_GIVE = 1e-8
# The least violation is sought with this much damping.
_DAMPING = 1e-5
# Earlier versions solve the normal equations, which lose the digits that are needed here.
_NNLS_IS_STABLE = NumpyVersion(scipy.__version__) >= "1.15.0"


def minimum(gradient: Vector, hessian: Matrix, rows: Matrix, room: Vector) -> tuple[Vector, Vector]:
    """Minimise a quadratic where ``rows @ s <= room``; return s and the rows' multipliers.

    The rows have length 1 and keep s within about 1, and s = 0 is among them. The active rows are
    those of the nearest convex problem; on their face the true curvature is used.
    """
    size = float(norm(gradient))
    if not size > 0:
        return np.zeros_like(gradient), np.zeros(len(rows))
    gradient, hessian = gradient / size, hessian / size
    curvatures, axes = np.linalg.eigh(hessian)
    whiten = axes / np.sqrt(
        np.maximum(np.abs(curvatures) * np.where(curvatures < 0, 0.1, 1), _FLAT)
    )
    origin = gradient @ whiten
    turned = rows @ whiten
    found, duals = _nearest(turned, room + _GIVE + turned @ origin, float(norm(origin)))
    step, active = whiten @ (found - origin), duals > 0

    left, values, ways = np.linalg.svd(rows[active])
    rank = np.count_nonzero(values > _GIVE)
    inverse, face = ways[:rank].T / values[:rank] @ left[:, :rank].T, ways[rank:]
    onto = step + inverse @ (room[active] - rows[active] @ step)
    if (rows @ onto <= room + 10 * _GIVE).all():
        step = onto
    if curvatures[0] < _FLAT and len(face):
        curvatures, axes = np.linalg.eigh(face @ hessian @ face.T)
        ways = axes.T @ face
        move = -(ways @ (gradient + hessian @ step) / np.maximum(curvatures, _FLAT**2)) @ ways
        rates = rows @ move
        closing = ~active & (rates > _GIVE * norm(move))
        left_over = np.maximum(room - rows @ step, 0.0)[closing] / rates[closing]
        step = step + move * left_over.min(initial=1.0 / max(norm(move) / 2, 1.0))
        duals[active] = np.maximum(-(gradient + hessian @ step) @ inverse, 0.0)
    return step, duals * size


def least_violation(rows: Matrix, room: Vector, low: Vector, high: Vector) -> Vector:
    """Return the shortest s in a box about 0 with the least squared excess of ``rows @ s``."""
    (count, n), size = rows.shape, -float(room.min(initial=0.0))
    if not size > 0:
        return np.zeros(n)
    box, sides = np.vstack([np.eye(n), -np.eye(n)]), np.append(high, -low)
    step, _ = _nearest(np.vstack([rows, box]), np.append(room, sides), size)
    if not (rows @ step <= room + _DAMPING * size).all():
        elastic = np.block([[rows, -_DAMPING * np.eye(count)], [box, np.zeros((2 * n, count))]])
        step = _nearest(elastic, np.append(room, sides), size / _DAMPING)[0][:n]
    return np.clip(step, low, high)


def _nearest(rows: Matrix, room: Vector, size: float) -> tuple[Vector, Vector]:
    """Return the shortest z with ``rows @ z <= room``, of about `size`, and the multipliers.

    Both are 0 if there is none.
    """
    n = rows.shape[1]
    system = -np.vstack([rows.T, room / size])
    lengths = np.maximum(norm(system, axis=0), np.finfo(float).tiny)
    weights, left = _nonnegative(system / lengths, np.eye(n + 1)[n])
    if not left > _FLAT:
        return np.zeros(n), np.zeros(len(rows))
    duals = weights / lengths * size / left**2
    return -duals @ rows, duals


def _nonnegative(matrix: Matrix, target: Vector) -> tuple[Vector, float]:
    """Return the non-negative least-squares solution and its residual's norm; 0 on overflow."""
    if not np.isfinite(matrix).all():
        return np.zeros(matrix.shape[1]), 0.0
    if _NNLS_IS_STABLE:
        with suppress(RuntimeError):  # it did not settle
            return nnls(matrix, target, maxiter=10 * sum(matrix.shape))
    found = lsq_linear(matrix, target, (0, np.inf), method="bvls", tol=1e-15)
    return np.maximum(found.x, 0.0), float(norm(found.fun))
