"""The cost of a vector of residuals."""

import reprlib
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from dfo_engine import _checks
from dfo_engine._types import Matrix, Vector

_Rho: TypeAlias = Callable[[Vector], Any]

# SciPy's functions rho(z) of a squared residual z, each with its first two derivatives.
_SMOOTH: dict[str, _Rho] = {
    "linear": lambda z: (z, np.ones_like(z), np.zeros_like(z)),
    "soft_l1": lambda z: (2 * z / (np.sqrt(1 + z) + 1), (1 + z) ** -0.5, -0.5 * (1 + z) ** -1.5),
    "huber": lambda z: (
        np.where(z <= 1, z, 2 * np.sqrt(z) - 1),
        np.maximum(z, 1) ** -0.5,
        np.where(z <= 1, 0.0, -0.5 * np.maximum(z, 1) ** -1.5),
    ),
    "cauchy": lambda z: (np.log1p(z), 1 / (1 + z), -((1 + z) ** -2.0)),
    "arctan": lambda z: (np.arctan(z), 1 / (1 + z * z), -2 * z * (1 + z * z) ** -2.0),
}
_KINKED = ("l1", "max")
# Under "l1", a residual is an outlier at this many times the upper quartile.
_OUTLIER = 100.0


class Loss:
    """Turns weighted residuals into their cost: ``cost = loss(residuals)``."""

    def __init__(self, loss: Any = "linear", f_scale: Any = 1.0) -> None:
        names = (*_SMOOTH, *_KINKED)
        if not (callable(loss) or (isinstance(loss, str) and loss in names)):
            raise ValueError(
                f"loss is {reprlib.repr(loss)}; choose from {', '.join(map(repr, names))}, or "
                "give a function as for SciPy's least_squares."
            )
        #: The name of the loss, or "callable".
        self.name: str = "callable" if callable(loss) else loss
        self.f_scale = _checks.positive("f_scale", f_scale)
        #: Whether the cost is piecewise linear in the residuals.
        self.kinked = self.name in _KINKED
        #: How many residuals are always exactly 0, since sigma leaves their data out. A complex
        #: datum counts twice, so this is final only once a point has been evaluated.
        self.left_out = 0
        #: How many residuals, at the end, are those of priors. They are never outliers.
        self.priors = 0
        self._given = loss

    def of_data(self) -> "Loss":
        """Return this loss for a vector that has no priors."""
        return Loss(self._given, self.f_scale)

    def __call__(self, residuals: Vector) -> float:
        """Return the cost; it is not finite if a residual is not, or on overflow."""
        with np.errstate(all="ignore"):
            if self.name == "linear":
                return float(residuals @ residuals) / 2
            if self.kinked:
                return float((np.sum if self.name == "l1" else np.max)(np.abs(residuals)))
            return self.f_scale**2 * float(self._rho(residuals)[0].sum()) / 2

    def gain(self, before: Vector, after: Vector) -> float:
        """Return the decrease in cost, summed over the residuals so that a huge one hides none."""
        with np.errstate(all="ignore"):
            if self.name == "linear":
                return float((before - after) @ (before + after)) / 2
            if self.name == "max":
                return self(before) - self(after)
            if self.name == "l1":
                return float((np.abs(before) - np.abs(after)).sum())
            return self.f_scale**2 * float((self._rho(before)[0] - self._rho(after)[0]).sum()) / 2

    def weights(self, residuals: Vector) -> Vector:
        """Return the share of each residual that the loss heeds: less than 1 for an outlier."""
        if self.name in ("linear", "max"):
            return np.ones(len(residuals))
        if self.name == "l1":
            sizes = np.abs(residuals)
            usual = _OUTLIER * np.quantile(sizes, 0.75, method="lower") or np.inf
            return np.divide(usual, sizes, out=np.ones(len(sizes)), where=sizes > usual)
        weights = np.maximum(self.derivatives(residuals)[0], 0.0)
        return weights / (weights.max() or 1.0)

    def derivatives(self, residuals: Vector) -> tuple[Vector, Vector]:
        """Return each residual's weight, slope / residual, and the curvature of a smooth loss."""
        with np.errstate(all="ignore"):
            _, first, second = self._rho(residuals)
            return first, first + 2 * second * (residuals / self.f_scale) ** 2

    def slopes(self, residuals: Vector) -> Vector:
        """Return the derivative of the cost by each residual."""
        if self.name == "l1":
            return np.sign(residuals)
        if self.name == "max":
            return np.sign(residuals) * (np.arange(len(residuals)) == np.abs(residuals).argmax())
        return self.derivatives(residuals)[0] * residuals

    def _rho(self, residuals: Vector) -> Matrix:
        rho = self._given if callable(self._given) else _SMOOTH[self.name]
        found = np.asarray(rho((residuals / self.f_scale) ** 2), dtype=np.float64)
        if found.shape != (3, len(residuals)):
            raise ValueError(
                f"loss returned an array of shape {found.shape}; it must return rho(z) and its "
                f"first two derivatives, in shape {(3, len(residuals))}."
            )
        if self.priors:
            own = (residuals[-self.priors :] / self.f_scale) ** 2
            found = np.hstack([found[:, : -self.priors], _SMOOTH["linear"](own)])
        return found
