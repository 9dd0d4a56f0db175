"""The limits that cost no evaluation: linear constraints, and the plane of a hidden constraint."""

import numpy as np

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.limits import Linear
from dfo_engine.methods.trust.estimation.scaling import Frame
from dfo_engine.methods.trust.merit import Model
from dfo_engine.methods.trust.state import FINE
from dfo_engine.methods.trust.step.region import Plane


class WithKnown:
    """A model, followed by the outputs that are known exactly."""

    is_linear = False

    def __init__(
        self, model: Model, frame: Frame, linear: Linear | None, plane: Plane | None
    ) -> None:
        self._model, self._frame, self._linear = model, frame, linear
        self._normal = np.empty((0, len(frame.x))) if plane is None else plane.normal[None]
        #: The limits of the known outputs.
        self.low = np.append([] if linear is None else linear.low, [-np.inf] * len(self._normal))
        self.high = np.append(
            [] if linear is None else linear.high, [] if plane is None else plane.offset
        )

    def value(self, step: Vector) -> Vector:
        """Return the outputs."""
        own = np.empty(0) if self._linear is None else self._linear.values(self._frame.points(step))
        return np.concatenate([self._model.value(step), own, self._normal @ step])

    def jacobian(self, step: Vector) -> Matrix:
        """Return their derivatives."""
        return np.vstack([self._model.jacobian(step), self.rows(step), self._normal])

    def hessian(self, step: Vector, mixture: Vector) -> Matrix:
        """Return the second derivatives of ``mixture @ outputs``."""
        count = len(mixture) - len(self.low)
        # In logarithms a linear constraint is a sum of curves, one for each variable.
        turn = (self.rows(step + FINE) - self.rows(step)) / FINE
        own = np.diag(mixture[count:][: len(turn)] @ turn)
        return self._model.hessian(step, mixture[:count]) + own

    def rows(self, step: Vector) -> Matrix:
        """Return the derivatives of the linear constraints."""
        if self._linear is None:
            return self._normal[:0]
        x = self._frame.points(step)
        return self._linear.jacobian(x) * self._frame.units_at(x)
