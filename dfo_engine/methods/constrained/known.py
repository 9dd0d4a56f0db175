"""The limits that cost no evaluation: linear constraints, and the edge of a failing region."""

import numpy as np

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.constrained.merit import Model
from dfo_engine.methods.gauss_newton.gauge import FINE
from dfo_engine.methods.limits import Linear
from dfo_engine.methods.trust.region import Plane


class WithKnown:
    """A model around `x`, followed by the outputs that are known exactly."""

    def __init__(
        self, model: Model, x: Vector, units: Vector, linear: Linear | None, wall: Plane | None
    ) -> None:
        self._model, self._x, self._units, self._linear = model, x, units, linear
        self._wall = np.empty((0, len(x))) if wall is None else wall.normal[None]
        #: The limits of the known outputs.
        self.low = np.append([] if linear is None else linear.low, [-np.inf] * len(self._wall))
        self.high = np.append(
            [] if linear is None else linear.high, [] if wall is None else wall.offset
        )

    def value(self, step: Vector) -> Vector:
        """Return the outputs."""
        own = (
            self.low[:0]
            if self._linear is None
            else self._linear.values(self._x + step * self._units)
        )
        return np.concatenate([self._model.value(step), own, self._wall @ step])

    def jacobian(self, step: Vector) -> Matrix:
        """Return their derivatives."""
        return np.vstack([self._model.jacobian(step), self._rows(step), self._wall])

    def hessian(self, step: Vector, mixture: Vector) -> Matrix:
        """Return the second derivatives of ``mixture @ outputs``."""
        count = len(mixture) - len(self.low)
        # In logarithms a linear constraint is a sum of curves, one for each variable.
        turn = (self._rows(step + FINE) - self._rows(step)) / FINE
        own = np.diag(mixture[count:][: len(turn)] @ turn)
        return self._model.hessian(step, mixture[:count]) + own

    def _rows(self, step: Vector) -> Matrix:
        if self._linear is None:
            return self._wall[:0]
        return self._linear.jacobian(self._x + step * self._units) * self._units
