"""The paper's data sets F and G, from which a surrogate learns."""

import math
from dataclasses import dataclass

import numpy as np

from dfo_engine._types import Matrix, Vector

# The paper's windows: N <= 10 (n + 1) values and M <= 10 gradients.
_POINTS_PER_DIMENSION = 10
_GRADIENTS = 10


@dataclass(eq=False)
class _Row:
    x: Vector
    value: float
    gradient: Vector | None = None


class TrainingSet:
    """The latest values and gradients. Failed evaluations never enter."""

    def __init__(self, n: int) -> None:
        self._capacity = _POINTS_PER_DIMENSION * (n + 1)
        self._rows: list[_Row] = []
        self._with_gradient: list[_Row] = []

    def add(self, points: Matrix, values: Vector) -> None:
        """Add evaluations; the oldest points that carry no kept gradient make room."""
        rows = zip(np.array(points), values.tolist(), strict=True)
        self._rows += [_Row(x, value) for x, value in rows if math.isfinite(value)]
        self._keep_points(self._capacity + 1)  # the spare row is that of the spare gradient

    def include(self, x: Vector, fx: float, gradient: Vector | None = None) -> None:
        """Add `x` unless it is there, and make `gradient` the one known at it."""
        same = (row for row in reversed(self._rows) if row.value == fx and (row.x == x).all())
        row = next(same, None)
        if row is None:
            if not math.isfinite(fx):
                return
            self.add(x[None], np.array([fx]))
            row = self._rows[-1]
        if gradient is not None and np.isfinite(gradient).all():
            if row.gradient is None:
                self._with_gradient.append(row)
            row.gradient = gradient.copy()
            # The paper keeps a gradient once its step succeeds; till then the oldest one stays.
            self._keep_gradients(_GRADIENTS + 1)

    def arrays(self) -> tuple[Matrix, Vector, Matrix]:
        """Return X, y and G for a surrogate's fit, oldest row first."""
        self._keep_gradients(_GRADIENTS)
        self._keep_points(self._capacity)
        X = np.array([row.x for row in self._rows])
        unknown = np.full(X.shape[1], np.nan)
        G = np.array([unknown if row.gradient is None else row.gradient for row in self._rows])
        return X, np.array([row.value for row in self._rows]), G

    def _keep_points(self, count: int) -> None:
        excess = len(self._rows) - count
        if excess > 0:
            evicted = set([row for row in self._rows if row.gradient is None][:excess])
            self._rows = [row for row in self._rows if row not in evicted]

    def _keep_gradients(self, count: int) -> None:
        while len(self._with_gradient) > count:
            self._with_gradient.pop(0).gradient = None
