"""The result of a fit."""

from typing import Any

import numpy as np

from dfo_engine import _checks
from dfo_engine._types import Matrix, Vector
from dfo_engine.fit.uncertainty import Jacobian, assess
from dfo_engine.fit.variance import Spread
from dfo_engine.posterior import Posterior
from dfo_engine.results.intervals import Spreads, spreads_of
from dfo_engine.results.ledger import Ledger
from dfo_engine.results.report import Report, write_report
from dfo_engine.results.result import Result

# These are too large to print, or said better by the report.
_NOT_SHOWN = (
    *("fun", "residuals", "jac", "grad", "covariance", "correlation"),
    *("x0", "bounds", "flags", "left_out", "series_rows", "absolute_sigma"),
)
_IF_ANY = ("sigma", "autocorrelation", "prior_scores", "diagnostics")


class Fit(Result):
    """What `least_squares` returns: a result with error bars, intervals and a report.

    Intervals come from the posterior if there is one, and are otherwise linear in the searched
    variables. An end is NaN if there are no error bars, and infinite if nothing limits it.
    """

    # An attribute and no key. Fits that the releases pickled lack it.
    _spreads: Spreads | None = None

    def report(self) -> Report:
        """Return the parameters with their errors, and how far to trust them.

        It is a string, which a notebook shows as a table.
        """
        return write_report(self)

    def interval(self, level: float = 0.95) -> Matrix:
        """Return the ``(n, 2)`` intervals of the parameters, in their own units."""
        if self._is_sampled(level):
            return self.posterior.interval(level)
        released = Spread(self.stderr, np.full(len(self.x), self.dof))
        spread = released if self._spreads is None else self._spreads.parameters
        steps, x, log = (
            np.outer(spread.half_widths(level), [-1, 1]),
            self.x[:, None],
            self.log[:, None],
        )
        with np.errstate(all="ignore"):
            ends = np.where(log, x * np.exp(steps / x), x + steps)
        for j, profile in self._spreads.profiles.items() if self._spreads else ():
            ends[j] = np.interp(steps[j] / spread.stderr[j], *profile)
        return np.clip(ends, self.bounds[:, :1], self.bounds[:, 1:])

    def residual_interval(self, level: float = 0.95) -> Matrix:
        """Return the ``(m, 2)`` band of ``residuals``; adding the data gives the model's band.

        It is in the units that ``fun`` returned, and does not include the data's own scatter.
        """
        is_sampled, spreads = self._is_sampled(level), self._spreads
        if spreads is None:
            return np.full((len(self.fun), 2), np.nan)
        if is_sampled:
            band = self.posterior.residual_interval(level)
        else:
            band = self.residuals[:, None] + np.outer(spreads.residuals.half_widths(level), [-1, 1])
        if len(spreads.rows):
            band[spreads.rows] = self._forecasts(spreads, level)[-len(spreads.rows) :]
        return band

    def output_interval(self, level: float = 0.95) -> Any:
        """Return the intervals of ``outputs``, in its form, with a last axis of 2; or None."""
        _checks.level(level)
        if (outputs := self.get("outputs")) is None:
            return None
        named = outputs if isinstance(outputs, dict) else {"": outputs}
        ends = np.cumsum([np.size(each) for each in named.values()], dtype=int)
        flat = np.full((ends.max(initial=0), 2), np.nan)
        if self._spreads is not None:
            flat = self._forecasts(self._spreads, level)
        pieces = zip(named.items(), np.split(flat, ends), strict=False)
        bands = {name: piece.reshape(*np.shape(each), 2) for (name, each), piece in pieces}
        return bands if isinstance(outputs, dict) else bands[""]

    def _is_sampled(self, level: float) -> bool:
        """Say whether intervals come from a posterior, or raise if `level` is none."""
        _checks.level(level)
        return self.get("posterior") is not None

    def _forecasts(self, spreads: Spreads, level: float) -> Matrix:
        if self._is_sampled(level):
            return self.posterior.output_interval(level)
        return spreads.values[:, None] + np.outer(spreads.forecasts.half_widths(level), [-1, 1])

    def _rows(self) -> list[tuple[str, str]]:
        hidden = (*_NOT_SHOWN, *(name for name in _IF_ANY if not self.get(name)))
        return [row for row in super()._rows() if row[0] not in hidden]


def with_bounds(result: Any, x0: Vector, lower: Vector, upper: Vector) -> Fit:
    """Return the result of a run as a fit that knows its start and its bounds."""
    x, x0 = result.x, result.minima[0].x0 if result.minima else x0
    fit = Fit(result, x0=x0.copy(), bounds=np.column_stack([lower, upper]))
    fit.active_mask = np.where(lower == upper, 0, (x >= upper).astype(int) - (x <= lower))
    return fit


def describe_fit(
    fit: Fit, ledger: Ledger, jacobian: Jacobian | None, posterior: Posterior | None
) -> Fit:
    """Add to what `with_bounds` returned all else that a fit has."""
    misfit, best, m = ledger.misfit, ledger.best, len(fit.fun)
    assert misfit is not None and ledger.outputs is not None
    loss, stacked, layout = misfit.loss, ledger.stacked(fit.x, best), misfit.layout
    fit.loss, fit.residuals = loss.name, ledger.outputs[best and best.row]
    fit.left_out = misfit.left_out.copy() if len(misfit.left_out) == m else np.zeros(m, bool)
    fit.absolute_sigma = not misfit.is_relative
    fit.series_rows = (
        {part.name: rows for part, rows in layout.stretches()} if layout and layout.is_named else {}
    )
    names = [ledger.names[j] for j in misfit.priors.distributions]
    fit.prior_scores = dict(zip(names, misfit.priors.scores(fit.x).tolist(), strict=True))
    fit.jac = fit.grad = None
    if jacobian is not None:
        fit.jac = jacobian.matrix[:m]
        if loss.name != "unknown":
            fit.grad = loss.slopes(stacked) @ jacobian.matrix
        if not (loss.kinked or loss.name in ("linear", "unknown")):  # as in SciPy
            curvatures = np.maximum(loss.derivatives(stacked)[1][:m], np.finfo(float).eps)
            fit.jac = fit.jac * np.sqrt(curvatures)[:, None]
    uncertainty, linear = assess(fit, misfit, stacked, jacobian)
    fit.update(uncertainty._asdict(), posterior=posterior)
    object.__setattr__(fit, "_spreads", spreads_of(fit, ledger, linear))
    return fit
