"""Running a method in the logarithms of those variables that bounds keep positive."""

import dataclasses

import numpy as np

from dfo_engine._status import Ending
from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import Steps, batch
from dfo_engine.methods.context import Context

# A variable may reach a bound of 0, so its logarithm is taken after adding this share of its start.
_SHIFT = 0.01
# What the inner context tells the run.
_REPORTED = ("noise", "iterations", "surrogate_calls", "surrogate_successes")


class Logarithms:
    """The variables z, which are 0 at the start `x` where they are logarithms, and their context.

    Rates and amounts act by their ratios, so residuals are more nearly linear in z.
    """

    def __init__(self, x: Vector, context: Context) -> None:
        self._x, self._outer = x, context
        #: The variables whose logarithms are taken.
        self.chosen = chosen = (context.lower >= 0) & (x > 0)
        self._shift = np.where(context.lower > 0, 0.0, _SHIFT * x)
        self.inner = dataclasses.replace(
            context,
            lower=self.to_inner(context.lower),
            upper=self.to_inner(context.upper),
            magnitudes=np.where(chosen, np.minimum(context.magnitudes / x, 1), context.magnitudes),
            snap=self._snap,
            resolution=lambda z: context.resolution(self.to_outer(z)) * self.slopes(z),
        )

    def to_inner(self, points: Matrix) -> Matrix:
        """Map a point, or each row, to z."""
        start = self._x + self._shift
        rise = (points - self._x) / start
        logs = np.where(rise > -0.5, np.log1p(rise), np.log((points + self._shift) / start))
        return np.where(self.chosen, logs, points)

    def to_outer(self, z: Matrix) -> Matrix:
        """Map z back, with the start and the bounds exact."""
        x, shift, inner, outer = self._x, self._shift, self.inner, self._outer
        grown = np.where(z > -1, x + (x + shift) * np.expm1(z), (x + shift) * np.exp(z) - shift)
        grown = np.where(
            z <= inner.lower, outer.lower, np.where(z >= inner.upper, outer.upper, grown)
        )
        return np.where(self.chosen, np.clip(grown, outer.lower, outer.upper), z)

    def slopes(self, z: Vector) -> Vector:
        """Return the derivative of each z by its variable."""
        return np.where(self.chosen, 1 / (self.to_outer(z) + self._shift), 1.0)

    def translate(self, steps: Steps[Ending]) -> Steps[Ending]:
        """Run a method that was given the `inner` context."""
        values = None
        while True:
            try:
                asked = steps.send(values)  # type: ignore[arg-type]
            except StopIteration as stop:
                return stop.value
            finally:
                for name in _REPORTED:
                    setattr(self._outer, name, getattr(self.inner, name))
            values = yield batch(
                self.to_outer(np.asarray(asked)), getattr(asked, "purpose", "trial")
            )
            self.inner.outputs, self.inner.workers = self._outer.outputs, self._outer.workers

    def _snap(self, z: Matrix) -> Matrix:
        return self.to_inner(self._outer.snap(self.to_outer(z)))
