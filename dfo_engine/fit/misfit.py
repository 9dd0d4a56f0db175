"""From the residuals that an objective returns to the one number that a run minimises."""

from typing import Any

import numpy as np

from dfo_engine import _checks
from dfo_engine._outcome import Outcome
from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.fit.losses import Loss


class Misfit:
    """The weights and the loss of a fit."""

    def __init__(self, sigma: Any, loss: Any, f_scale: Any, absolute_sigma: Any) -> None:
        self.loss = Loss(loss, f_scale)
        #: Flattened as the residuals are, and infinite for a datum that is left out.
        self.sigma: Vector | None = None
        self._shape: tuple[int, ...] = ()
        if sigma is not None:
            self.sigma, self._shape = _read_sigma(sigma)
        #: Which entries of sigma leave their datum out; None if none does.
        self.missing: Mask | None = None
        if self.sigma is not None and np.isinf(self.sigma).any():
            self.missing = np.isinf(self.sigma)
            self.loss.left_out = int(self.missing.sum())
        self.absolute_sigma = bool(absolute_sigma)

    def left_out(self, m: int) -> Mask:
        """Return which of the `m` flattened residuals do not count."""
        return np.zeros(m, bool) if self.missing is None else np.resize(self.missing, m)

    def weigh(self, residuals: Matrix) -> Matrix:
        """Divide a vector of residuals, or each row, by sigma; those left out become 0."""
        if self.sigma is None:
            return residuals
        m = residuals.shape[-1]
        # Both parts of a complex residual have the sigma of their datum.
        sigma = self.sigma if len(self.sigma) in (1, m) else np.tile(self.sigma, 2)
        with np.errstate(all="ignore"):
            weighted = residuals / sigma
        return weighted if self.missing is None else np.where(self.left_out(m), 0.0, weighted)

    def check(
        self, value: float | Vector, size: int | None, source: str, *, is_complex: bool
    ) -> None:
        """Raise unless `value` suits sigma, and flattens to the `size` of earlier residuals."""
        if not isinstance(value, np.ndarray):
            raise ValueError(
                f"{source} the single number {value:g}; a fit needs the vector of residuals, "
                "model minus data, not their sum of squares. For one number use minimize, and "
                "where the model fails return NaN."
            )
        if not value.size:
            raise ValueError(f"{source} no residuals; a fit needs at least one.")
        parts = 1 + is_complex
        if size is not None and value.size * parts != size:
            raise ValueError(
                f"{source} {value.size} residuals, after {size // parts} at another point; their "
                "number must not change length during a run. Interpolate the model to the data, "
                "and return NaN where it fails or stops early."
            )
        self._check_sigma(value, parts, source)
        self.loss.left_out = int(self.left_out(value.size * parts).sum())

    def score(self, outcome: Outcome) -> Outcome:
        """Return the outcome with the cost in place of its flattened residuals."""
        residuals = outcome.value
        if not isinstance(residuals, np.ndarray):
            return outcome
        if (usable := np.isfinite(residuals) | self.left_out(len(residuals))).all():
            cost, reason = self.loss(self.weigh(residuals)), "the cost of the residuals overflows"
        else:
            k = int(np.argmin(usable))
            cost, reason = np.nan, f"fun returned {residuals[k]} as residual {k}"
        if np.isfinite(cost):
            return Outcome(cost, "ok", outcome.duration, outputs=outcome.outputs)
        return Outcome(cost, "non-finite", outcome.duration, reason, outputs=outcome.outputs)

    def _check_sigma(self, residuals: Vector, parts: int, source: str) -> None:
        if self.sigma is None or len(self.sigma) == 1:
            return
        # An axis of length 1 changes no order, and what is flat has been put in order by the user.
        ours, theirs = ([k for k in shape if k > 1] for shape in (self._shape, residuals.shape))
        is_flat = len(theirs) <= 1 and len(self.sigma) == residuals.size
        if len(ours) > 1 and ours != theirs and not is_flat:
            advice = "Pass sigma.T." if ours[::-1] == theirs else "It is not broadcast."
            if self._shape == (residuals.size,) * 2:
                advice = "It cannot be a covariance matrix; whiten the residuals in fun."
            raise ValueError(
                f"sigma has shape {self._shape} but {source} residuals of shape "
                f"{residuals.shape}; give sigma the shape of the residuals. {advice}"
            )
        if len(self.sigma) not in (residuals.size, residuals.size * parts):
            raise ValueError(
                f"sigma has length {len(self.sigma)} but {source} {residuals.size} residuals; "
                "give one standard deviation for each, or one for all."
            )


def _read_sigma(sigma: Any) -> tuple[Vector, tuple[int, ...]]:
    """Return `sigma` flattened as the residuals are, and the shape that it had."""
    masked = np.ma.asarray(sigma)  # which also finds the masks in a list of arrays
    flat = _checks.vector("sigma", np.ravel(masked.data) if masked.ndim > 1 else masked.data)
    flat[np.ma.getmaskarray(masked).ravel()] = np.inf
    what = "a positive standard deviation, or else infinite or masked to leave its datum out"
    _checks.require_all("sigma", flat, flat > 0, what)
    if len(flat) and np.isinf(flat).all():
        raise ValueError(
            "sigma is infinite or masked throughout, which leaves no data to fit; give at least "
            "one datum a finite sigma."
        )
    return flat, masked.shape
