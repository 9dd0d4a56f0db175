"""Recognise finite-difference stencils among training points."""

from typing import NamedTuple

import numpy as np

from dfo_engine._types import Matrix, Vector

# Above the paper's longest difference interval, 4e-4. The fit checks the error that results.
_LONGEST_STEP = 1e-3


class Stencils(NamedTuple):
    """Point i is ``bases[base[i]]`` moved by ``step[i]`` along coordinate ``axis[i]``."""

    bases: Matrix
    base: np.ndarray
    axis: np.ndarray
    step: Vector


def ungrouped(X: Matrix) -> Stencils:
    """Make each point its own base."""
    return Stencils(X, np.arange(len(X)), np.zeros(len(X), dtype=np.intp), np.zeros(len(X)))


def find_stencils(X: Matrix, pinned: np.ndarray) -> Stencils:
    """Group the points that are a short step along one axis from a common base.

    The base need not be a row of `X`. The rows `pinned` are bases themselves.
    """
    base = np.full(len(X), -1)
    axis, step = np.zeros(len(X), dtype=np.intp), np.zeros(len(X))
    bases: list[Vector] = []
    # Only points this close in the first coordinate can share a base: a cheap first sieve.
    leading = X[:, 0].copy()

    def gather(point: Vector) -> None:
        near = np.flatnonzero((base < 0) & (np.abs(leading - point[0]) <= _LONGEST_STEP))
        offsets = X[near] - point
        lengths = offsets.sum(axis=1)
        members = ((offsets != 0).sum(axis=1) <= 1) & (np.abs(lengths) <= _LONGEST_STEP)
        rows = near[members]
        base[rows], step[rows] = len(bases), lengths[members]
        axis[rows] = (offsets[members] != 0).argmax(axis=1)
        bases.append(point)

    base[pinned] = np.arange(len(pinned))
    for row in pinned:
        gather(X[row])
    for row in range(len(X)):
        if base[row] < 0:
            gather(_likely_base(X[row : row + 3]))
    return Stencils(np.array(bases), base, axis, step)


def _likely_base(points: Matrix) -> Vector:
    """Return the base of ``points[0]``: in each coordinate, two of three stencil points have it."""
    first = points[0]
    if len(points) == 3:
        outvoted = np.flatnonzero((points[1] == points[2]) & (points[1] != first))
        if len(outvoted) == 1 and abs(points[1] - first).max() <= _LONGEST_STEP:
            first = first.copy()
            first[outvoted] = points[1, outvoted]
    return first
