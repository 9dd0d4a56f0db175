"""The shortest step into a set of half-spaces."""

import numpy as np
from scipy.linalg import qr_delete, qr_insert, solve_triangular

from dfo_engine._types import Mask, Matrix, Vector

# A unit normal that is this near to the span of others adds nothing to them.
_DEPENDENT = 1e-10
# What is left of a violation, as a share of the step, is rounding.
_ROUNDING = 1e-13
# No row enters more often than this on average, unless rounding makes the method cycle.
_ENTRIES = 10


class Conflict(Exception):
    """Some of the half-spaces, the mask `rows`, have no common point."""

    def __init__(self, rows: Mask) -> None:
        self.rows = rows


def shortest_step(normals: Matrix, needed: Vector) -> tuple[Vector, list[int]]:
    """Return the shortest step with ``normals @ step >= needed``, and the rows that it rests on.

    The normals have unit length, and may be redundant. This is the dual method of Goldfarb and
    Idnani (1983) for the identity matrix: it takes in the most violated row, and lets go of any
    whose multiplier falls to zero on the way.
    """
    n = normals.shape[1]
    step, active, multipliers = np.zeros(n), list[int](), np.empty(0)
    basis, triangle = np.eye(n), np.empty((n, 0))  # the QR factors of the active normals
    for _ in range(_ENTRIES * len(needed)):
        lacking = needed - normals @ step
        lacking[active] = 0.0
        row = int(np.argmax(lacking))
        if not lacking[row] > _ROUNDING * np.linalg.norm(step):
            break
        multiplier = 0.0
        while True:
            k, parts = len(active), basis.T @ normals[row]
            shares = solve_triangular(triangle[:k], parts[:k]) if k else np.empty(0)
            free = float(parts[k:] @ parts[k:])
            full = (needed[row] - normals[row] @ step) / free if free > _DEPENDENT**2 else np.inf
            falling = shares > _DEPENDENT
            ratios = np.divide(multipliers, shares, out=np.full(k, np.inf), where=falling)
            length = min(full, ratios.min(initial=np.inf))
            if length == np.inf:
                opposed = np.array(active, dtype=int)[shares < -_DEPENDENT]
                raise Conflict(np.isin(np.arange(len(needed)), [row, *opposed]))
            if full < np.inf:
                step = step + length * (basis[:, k:] @ parts[k:])
            multipliers, multiplier = multipliers - length * shares, multiplier + length
            if length == full:
                break
            leaving = int(np.argmin(ratios))
            basis, triangle = qr_delete(basis, triangle, leaving, which="col")
            multipliers = np.delete(multipliers, leaving)
            del active[leaving]
        basis, triangle = qr_insert(basis, triangle, normals[row], len(active), which="col")
        multipliers = np.append(multipliers, multiplier)
        active.append(row)
    return step, active
