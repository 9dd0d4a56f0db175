"""From the residuals that an objective returns to the one number that a run minimises."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import norm, solve_triangular

from dfo_engine._outcome import Outcome, Residuals
from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.fit.correlation import Block
from dfo_engine.fit.layout import Layout
from dfo_engine.fit.losses import Loss
from dfo_engine.fit.priors import Priors
from dfo_engine.fit.sigma import Sigmas, Weights


class Misfit:
    """The weights, the loss and the priors of a fit, and what it assumes of the data's errors.

    A method sees the data's residuals over sigma, and then one for each prior. The weights are
    known once `settle` has had a layout. `series` divides an objective's one array into series.
    """

    def __init__(
        self,
        sigma: Any,
        loss: Any,
        f_scale: Any,
        absolute_sigma: bool,
        errors: str = "independent",
        priors: Priors | None = None,
        series: Layout | None = None,
    ) -> None:
        self.loss, self.sigma = Loss(loss, f_scale), Sigmas(sigma)
        self.priors = priors or Priors({})
        self.absolute_sigma, self.errors = bool(absolute_sigma), errors
        self.loss.priors = len(self.priors)
        #: Whether one unknown factor applies to all of sigma. Beside an estimate, none does.
        self.is_relative = not (self.absolute_sigma or self.sigma.estimates)
        #: Whether the weights change during the run, as the scatter of the data becomes known.
        self.adapts = self.sigma.estimates or (self.is_relative and bool(self.priors))
        self._series = series
        self.layout: Layout | None = None
        #: The unknown factors by the label of their blocks, if the misfit `adapts` and has any yet:
        #: each estimated sigma, or else the scatter against which the priors are weighed.
        self.scales: dict[int, float] = {}
        self.blocks: list[Block] = []
        #: Which residuals sigma leaves out.
        self.left_out: Mask = np.zeros(0, bool)
        self._given = self._weights = Weights(np.empty(0), [])
        self._refuse_unsupported()
        if series is not None:
            self.settle(series)

    @property
    def prior_weight(self) -> float:
        """The factor on the priors' residuals, which is the standard deviation of the data's."""
        return self.scales.get(0, 1.0) if self.is_relative else 1.0

    def may_be_missing(self) -> Mask | None:
        """Return, before the layout is known, a pattern of residuals that need not be finite."""
        masks = [np.isinf(each.values) for each in self.sigma.known]
        if not any(mask.any() for mask in masks):
            return None
        return np.ones(1, bool) if self.sigma.is_by_series else masks[0]

    def check(self, value: Residuals, earlier: Layout | None, source: str) -> Layout:
        """Raise unless `value` suits sigma and the `earlier` residuals; return the fit's layout."""
        if not isinstance(value, np.ndarray | Mapping):
            raise ValueError(
                f"{source} the single number {value:g}; a fit needs the vector of residuals, "
                "model minus data, not their sum of squares. For one number use minimize, and "
                "where the model fails return NaN."
            )
        if not (layout := Layout.of(value)).size:
            raise ValueError(f"{source} no residuals; a fit needs at least one.")
        if earlier is not None:
            earlier.require(layout, source)
        if self._series is None and (earlier is None or earlier != layout):
            as_kept = zip(layout.parts, (earlier or layout).parts, strict=True)
            parts = tuple(now._replace(is_complex=was.is_complex) for now, was in as_kept)
            self.sigma.weights(layout if layout.is_named else Layout(parts, False), source)
        return earlier or layout

    def settle(self, layout: Layout, source: str = "fun returned") -> None:
        """Work out the weights for the first residuals, or raise if sigma does not suit them."""
        if self.layout is not None:
            return
        self._given = self._weights = self.sigma.weights(layout, source)
        self.layout, self.left_out = layout, np.isinf(self._given.sigma)
        self.loss.left_out = int(self.left_out.sum())
        for k, (part, rows) in enumerate(layout.stretches()):
            order, gaps = part.in_order(~self.left_out[rows]) if part.size else (np.arange(0), None)
            label = 0 if self.is_relative else k if self.sigma.is_estimated(part.name) else None
            self.blocks.append(Block(rows.start + order, label, gaps))

    def assumed(self) -> list[Block]:
        """Return the blocks that have data, with gaps only if their errors are correlated."""
        blocks = [block for _, block in self.named_blocks()]
        return blocks if self.errors == "autocorrelated" else [Block(*each[:2]) for each in blocks]

    def named_blocks(self) -> list[tuple[str, Block]]:
        """Return the blocks that have data, each after the name of its series."""
        pairs = zip(self.layout.parts if self.layout else (), self.blocks, strict=True)
        return [(part.name, block) for part, block in pairs if len(block.rows)]

    def factors(self) -> Vector:
        """Return the factor that the `scales` put on each residual that a method sees."""
        factors = np.ones(len(self.left_out))
        np.divide(self._given.sigma, self._weights.sigma, out=factors, where=~self.left_out)
        return np.append(factors, np.full(len(self.priors), self.prior_weight))

    def groups(self) -> dict[int | None, Any]:
        """Return the rows of each label; None has those whose sigma is absolute."""
        labels = dict.fromkeys(block.scale for block in self.assumed())
        return {k: np.concatenate([b.rows for b in self.blocks if b.scale == k]) for k in labels}

    def rescale(self, scales: Mapping[int, float]) -> None:
        """Take new `scales`."""
        self.scales, sigma = dict(scales), self._given.sigma.copy()
        for block in self.blocks:
            if not self.is_relative and block.scale is not None and block.scale in scales:
                sigma[block.rows] = scales[block.scale]
        self._weights = self._given._replace(sigma=sigma)

    def scatter(self, residuals: Vector) -> dict[int, float]:
        """Return the `scales` that are most likely if these raw residuals are the data's errors."""
        weighted = self.weigh(residuals, self._given)
        groups = ((k, weighted[rows]) for k, rows in self.groups().items() if k is not None)
        return {k: float(norm(each) / np.sqrt(len(each))) or 1.0 for k, each in groups}

    def deviance(self, residuals: Vector, x: Vector) -> float:
        """Return -2 log likelihood, with the unknown scales at their best for these residuals."""
        groups, scores = self.groups(), self.priors.scores(x)
        known = self.weigh(residuals)[groups.get(None, [])]
        unknown = (2 * len(groups[k]) * np.log(s) for k, s in self.scatter(residuals).items())
        return float(sum(unknown) + known @ known + scores @ scores)

    def weigh(self, residuals: Matrix, weights: Weights | None = None) -> Matrix:
        """Divide a vector of residuals, or each row, by sigma; those left out become 0."""
        if self.sigma.is_default:
            return residuals
        if self.layout is None:
            self.settle(Layout.of(np.empty(residuals.shape[-1])))
        sigma, factors = weights or self._weights
        with np.errstate(all="ignore"):
            weighted = np.where(self.left_out, 0.0, residuals / sigma)
        for rows, factor in factors:
            own = weighted[..., rows].T
            own[:] = solve_triangular(factor, own, lower=True, check_finite=False)
        return weighted

    def unweigh(self, weighted: Matrix) -> Matrix:
        """Undo `weigh`, with NaN for the residuals that are left out."""
        sigma, factors = self._weights
        residuals = weighted * np.where(self.left_out, np.nan, sigma)
        for rows, factor in factors:
            residuals[..., rows] = residuals[..., rows] @ factor.T
        return residuals

    def stacked(self, residuals: Vector, x: Vector) -> Vector:
        """Return what a method sees at a point that has these raw residuals."""
        weighted = self.weigh(residuals)
        if not self.priors:
            return weighted
        return np.concatenate([weighted, self.prior_weight * self.priors.scores(x)])

    def score(self, outcome: Outcome, x: Vector) -> Outcome:
        """Return the outcome with the cost in place of its flattened residuals."""
        residuals = outcome.value
        assert isinstance(residuals, np.ndarray)
        if (usable := np.isfinite(residuals) | self.left_out).all():
            cost = self.loss(self.stacked(residuals, x))
            reason = "the cost of the residuals overflows"
        else:
            k = int(np.argmin(usable))
            cost, reason = np.nan, f"fun returned {residuals[k]} as {self.name_of(k)}"
        if np.isfinite(cost):
            return Outcome(cost, "ok", outcome.duration, outputs=outcome.outputs)
        return Outcome(cost, "non-finite", outcome.duration, reason, outputs=outcome.outputs)

    def name_of(self, row: int) -> str:
        """Return how a message calls one residual."""
        assert self.layout is not None
        part, rows = next(each for each in self.layout.stretches() if row < each[1].stop)
        return f"residual {row - rows.start}" + f" of {part.name!r}" * self.layout.is_named

    def _refuse_unsupported(self) -> None:
        is_correlated = self.errors == "autocorrelated"
        if self.loss.kinked and (self.priors or self.sigma.estimates or is_correlated):
            raise ValueError(
                f'loss is {self.loss.name!r}, which takes no priors, sigma="estimate" or '
                'errors="autocorrelated". For a robust fit with those, use loss="soft_l1".'
            )
        if is_correlated and any(each.factor is not None for each in self.sigma.known):
            raise ValueError(
                'errors is "autocorrelated", but sigma is a covariance matrix, which says already '
                "how the errors correlate. Leave errors out, or give standard deviations."
            )
