"""A problem as a careful user hands it to a peer: in good units, and with failures caught."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from dfo_engine._types import Matrix, Vector
from dfo_engine.benchmark.objective import CountedObjective, merit

RELATIVE_STEP = math.sqrt(np.finfo(float).eps)  # the step of SciPy's jac="2-point"
RETRIES = 2  # if one point in twenty fails, three in a row are rare


class View:
    """The objective, the start and the bounds in the variables z that the peer works in.

    With `units`, z is x in units of the start. With `log` it is that too, but 1 + log(x / x0) for
    a variable whose lower bound is positive. With `retry`, a failed point is nudged and run again.
    """

    def __init__(
        self,
        fun: CountedObjective,
        x0: Vector,
        bounds: Bounds | None,
        *,
        units: bool = False,
        log: bool = False,
        retry: bool = False,
    ) -> None:
        self.fun = fun
        self.bounded = bounds is not None
        endless = np.full(len(x0), math.inf)
        self._box = (-endless, endless) if bounds is None else (bounds.lb, bounds.ub)
        self._units = sizes(x0) if units or log else np.ones(len(x0))
        self._logged = log & (self._box[0] > 0)
        self._retries = RETRIES if retry else 0
        self.start, self.lower, self.upper = map(self._to_z, (x0, *self._box))

    @property
    def bounds(self) -> Bounds | None:
        """The bounds on z, as SciPy takes them."""
        return Bounds(self.lower, self.upper) if self.bounded else None

    def _to_z(self, x: Vector) -> Vector:
        z = x / self._units
        z[self._logged] = 1 + np.log(z[self._logged])
        return z

    def to_x(self, z: Vector) -> Vector:
        """Return the problem's own variables. Rounding cannot put them outside the box."""
        if not self.bounded:
            return z * self._units
        return np.clip(np.where(self._logged, np.exp(z - 1), z) * self._units, *self._box)

    def __call__(self, z: Vector) -> Any:
        """Return what the problem gives at z, with NaN in place of its penalty."""
        x = self.to_x(z)
        for _ in range(1 + self._retries):
            seen = self.fun(x)
            if self.fun.penalty is not None and seen == self.fun.penalty:
                seen = math.nan
            if not math.isnan(merit(seen)):
                break
            # The least nudge there is, so that it spoils no difference.
            x = np.nextafter(x, np.where(x < self._box[1], math.inf, -math.inf))
        return seen

    def stencil(self, z: Vector, steps: Vector) -> Matrix:
        """Return the points of SciPy's "2-point" rule, which step away from a bound."""
        steps = np.where(z >= 0, steps, -steps)
        return z + np.diag(
            np.where((z + steps < self.lower) | (z + steps > self.upper), -1, 1) * steps
        )

    def differences(
        self, function: Callable[[Vector], Any], z: Vector, steps: Vector, value: Any = None
    ) -> tuple[Any, Any]:
        """Return the value and the forward differences, from one batch; `value` may be known."""
        points = self.stencil(z, steps)
        if value is None:
            value, *others = self.fun.map(function, [z, *points])
        else:
            others = self.fun.map(function, points)
        return value, (np.array(others) - value).T / (np.diag(points) - z)

    def central_differences(
        self, function: Callable[[Vector], Any], z: Vector, steps: Vector
    ) -> Any:
        """Return the central differences from one batch; a bound cuts its side short."""
        above, below = np.minimum(steps, self.upper - z), np.minimum(steps, z - self.lower)
        values = np.array(self.fun.map(function, [*(z + np.diag(above)), *(z - np.diag(below))]))
        return (values[: len(z)] - values[len(z) :]).T / (above + below)


def sizes(x: Vector) -> Vector:
    """Return the size of each entry, which is 1 for a zero."""
    return np.where(x == 0, 1.0, abs(x))
