"""A problem as a careful user hands it to a peer: in good units, and with failures caught."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds

from dfo_engine._types import Matrix, Vector
from dfo_engine.benchmark.objective import BudgetSpent, CountedObjective, merit

RELATIVE_STEP = math.sqrt(np.finfo(float).eps)  # the step of SciPy's jac="2-point"
TIGHT = 1e-14  # for the tolerances that cannot be zero
RETRIES = 2  # if one point in twenty fails, three in a row are rare


class View:
    """The objective, the start and the bounds in the variables z that the peer works in.

    With `units`, z is x in units of the start. With `log` it is that too, but 1 + log(x / x0) for
    a variable whose lower bound is positive. With `retry`, a failed point is nudged and run again.
    """

    clips = True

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
        self._x0, self._retries = x0, RETRIES if retry else 0
        logged = log & (self._box[0] > 0)
        self.change_variables(logged, -1.0 * logged, size=sizes(x0) if units or log else 1.0)

    def change_variables(
        self, logged: ArrayLike, origin: Any = 0.0, unit: Any = 1.0, size: Any = 1.0
    ) -> None:
        """Let ``origin + unit * z`` be ``x / size``, or where `logged` the logarithm of that."""
        self._logged, self._origin, self._unit, self._size = np.array(logged), origin, unit, size
        points = np.array([self._x0, *self._box]) / size
        points[:, self._logged] = np.log(points[:, self._logged])
        self.start, self.lower, self.upper = (points - origin) / unit

    @property
    def bounds(self) -> Bounds | None:
        """The bounds on z, as SciPy takes them."""
        return Bounds(self.lower, self.upper) if self.bounded else None

    @property
    def extent(self) -> float:
        """The length of which the first radius of DFO-LS and tranquilo is a share."""
        return max(abs(self.start).max(), 1)

    def to_x(self, z: Vector) -> Vector:
        """Return the problem's own variables. Rounding cannot put them outside the box."""
        u = self._origin + self._unit * z
        x = np.where(self._logged, np.exp(u), u) * self._size
        return np.clip(x, *self._box) if self.clips else x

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


class CachedView(View):
    """A view that pays once for a distinct point, and ends the run once the target is met."""

    def __init__(self, *args: Any, **settings: Any) -> None:
        super().__init__(*args, **settings)
        self._seen: dict[bytes, Any] = {}

    def __call__(self, z: Vector) -> Any:
        if (key := (self._origin + self._unit * z + 0.0).tobytes()) not in self._seen:
            if self.fun.solved:
                raise BudgetSpent
            self._seen[key] = super().__call__(z)
        return np.copy(self._seen[key])


class DecadesView(View):
    """A view in log10 of the variables that dfo_engine is told to search in logarithms.

    Any other variable is in units of its start, or of its range if that is less.
    """

    extent = 1.0  # the size of a logarithm says nothing of its scale

    def __init__(self, fun: CountedObjective, x0: Vector, bounds: Bounds) -> None:
        super().__init__(fun, x0, bounds)
        logged, linear = fun.options["log"], np.minimum(sizes(x0), bounds.ub - bounds.lb)
        self.change_variables(logged, unit=np.where(logged, math.log(10), linear))


def sizes(x: Vector) -> Vector:
    """Return the size of each entry, which is 1 for a zero."""
    return np.where(x == 0, 1.0, abs(x))
