"""From the residuals that an objective returns to the one number that a run minimises."""

from typing import Any

import numpy as np

from dfo_engine import _checks
from dfo_engine._outcome import Outcome
from dfo_engine._types import Matrix, Vector
from dfo_engine.fit.losses import Loss


class Misfit:
    """The weights and the loss of a fit."""

    def __init__(self, sigma: Any, loss: Any, f_scale: Any, absolute_sigma: Any) -> None:
        self.loss = Loss(loss, f_scale)
        self.sigma = None if sigma is None else _read_sigma(sigma)
        if absolute_sigma not in (True, False):
            raise ValueError(f"absolute_sigma is {absolute_sigma!r}; choose True or False.")
        self.absolute_sigma = bool(absolute_sigma)

    def weigh(self, residuals: Matrix) -> Matrix:
        """Divide a vector of residuals, or each row, by sigma."""
        if self.sigma is None:
            return residuals
        with np.errstate(all="ignore"):
            return residuals / self.sigma

    def check(self, value: float | Vector, size: int | None, source: str) -> None:
        """Raise unless `value` is a failure or has as many residuals, `size`, as earlier ones."""
        if np.size(value) and not np.isfinite(value).any():
            return
        if not isinstance(value, np.ndarray):
            raise ValueError(
                f"{source} the single number {value:g}; a fit needs the vector of residuals, "
                "model minus data, not their sum of squares. For one number use minimize, and "
                "where the model fails return NaN."
            )
        if not len(value):
            raise ValueError(f"{source} no residuals; a fit needs at least one.")
        if size is not None and len(value) != size:
            raise ValueError(
                f"{source} {len(value)} residuals, after {size} at another point; their number "
                "must not change length during a run. Interpolate the model to the data, and "
                "return NaN where it fails or stops early."
            )
        if self.sigma is not None and len(self.sigma) not in (1, len(value)):
            raise ValueError(
                f"sigma has length {len(self.sigma)} but {source} {len(value)} residuals; give "
                "one standard deviation for each, or one for all."
            )

    def score(self, outcome: Outcome) -> Outcome:
        """Return the outcome with the cost in place of its residuals."""
        residuals = outcome.value
        if not isinstance(residuals, np.ndarray):
            return outcome
        if (finite := np.isfinite(residuals)).all():
            cost, reason = self.loss(self.weigh(residuals)), "the cost of the residuals overflows"
        else:
            k = int(np.argmin(finite))
            cost, reason = np.nan, f"fun returned {residuals[k]} as residual {k}"
        if np.isfinite(cost):
            return Outcome(cost, "ok", outcome.duration, outputs=outcome.outputs)
        return Outcome(cost, "non-finite", outcome.duration, reason, outputs=outcome.outputs)


def _read_sigma(sigma: Any) -> Vector:
    """Flatten `sigma` as the residuals are flattened."""
    flat = _checks.vector("sigma", np.ravel(sigma) if np.ndim(sigma) > 1 else sigma)
    what = "a positive, finite standard deviation"
    _checks.require_all("sigma", flat, np.isfinite(flat) & (flat > 0), what)
    return flat
