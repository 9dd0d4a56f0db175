"""The span of the residual vectors that a model learns from, in which a tall fit is a short one.

A sum of squares is the same in any orthonormal basis, so steps need not touch every residual.
"""

import numpy as np

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.trust.points import Point, Stencil


class Subspace:
    """An orthonormal basis that grows with the points, and is renewed once most are forgotten."""

    def __init__(self) -> None:
        self._rows, self._size = np.empty((0, 0)), 0
        # By identity, each point with its coordinates; the later ones are 0.
        self._known: dict[int, tuple[Point, Vector]] = {}
        self._jacobian: tuple[Stencil, Matrix] | None = None

    @property
    def basis(self) -> Matrix:
        """The basis, as rows."""
        return self._rows[: self._size]

    def cover(self, points: list[Point], count: int) -> None:
        """Extend the basis to the residuals of these points, and forget all others."""
        wanted = {id(point): point for point in points}
        self._known = {key: known for key, known in self._known.items() if key in wanted}
        if self._size + len(wanted) - len(self._known) > len(self._rows):
            self._rows, self._size = np.empty((2 * len(wanted), count)), 0
            self._known, self._jacobian = {}, None
        if not (new := [point for key, point in wanted.items() if key not in self._known]):
            return
        added = residuals = np.array([point.outputs[:count] for point in new])
        for _ in range(1 + bool(self._size)):  # once leaves nearly dependent vectors oblique
            added = np.linalg.qr((added - added @ self.basis.T @ self.basis).T)[0].T
        self._rows[self._size : self._size + len(new)] = added
        self._size += len(new)
        for point, coordinates in zip(new, residuals @ self.basis.T, strict=True):
            self._known[id(point)] = point, coordinates

    def residuals(self, point: Point) -> Vector:
        """Return the coordinates of a point that is covered."""
        known, coordinates = self._known[id(point)][1], np.zeros(self._size)
        coordinates[: len(known)] = known
        return coordinates

    def jacobian(self, stencil: Stencil) -> Matrix:
        """Return the coordinates of the Jacobian of a stencil that is covered."""
        if self._jacobian is None or self._jacobian[0] is not stencil:
            self._jacobian = stencil, self.basis @ stencil.jacobian[: self._rows.shape[1]]
        return np.pad(self._jacobian[1], ((0, self._size - len(self._jacobian[1])), (0, 0)))
