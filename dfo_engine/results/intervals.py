"""A fit's linear intervals: of its parameters, of its residuals and of its outputs."""

from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import norm

from dfo_engine._outcome import CONSTRAINT, Reading
from dfo_engine._types import Matrix, Vector
from dfo_engine.fit.forecasts import regress
from dfo_engine.fit.priors import profile
from dfo_engine.fit.uncertainty import Linearised
from dfo_engine.fit.variance import Spread, spread_of
from dfo_engine.results.history import Entry
from dfo_engine.results.ledger import POSTERIOR, Ledger

# An output is undetermined if this share of its slope lies where the data determine nothing.
_UNSEEN = 0.01
# Data that the model matches exactly are taken to scatter by this share of their terms.
_EXACT = 1e-8
# A fit lies within so many standard errors of its minimum, unless a limit keeps it away.
_CONVERGED = 0.05


class Forecasts:
    """What a fit predicts without matching it: its outputs, then the residuals left out."""

    def __init__(self, ledger: Ledger) -> None:
        assert ledger.misfit is not None and ledger.outputs is not None
        self._kept, best = ledger.outputs, ledger.best
        reading: Reading = (best and best.outputs) or {}
        self._sizes = {k: np.size(v) for k, v in reading.items() if not k.startswith(CONSTRAINT)}
        #: How many of the values are outputs, and the rows of the others.
        self.outputs, left_out = sum(self._sizes.values()), ledger.misfit.left_out
        self.rows = np.flatnonzero(left_out & np.isfinite(self._kept[best.row]) if best else [])

    def of(self, entry: Entry) -> Vector:
        """Return the values of one run; NaN for an output that it lacks."""
        given = (np.ravel((entry.outputs or {}).get(label, ())) for label in self._sizes)
        sized = zip(given, self._sizes.values(), strict=True)
        pieces = [each if len(each) == size else np.full(size, np.nan) for each, size in sized]
        return np.concatenate([*pieces, self._kept[entry.row][self.rows] if len(self.rows) else []])


class Spreads(NamedTuple):
    """All that the linear intervals need, at any level."""

    parameters: Spread
    residuals: Spread
    #: Those of the `Forecasts`, with their values, and the rows of the residuals among them.
    forecasts: Spread
    values: Vector
    rows: Any
    #: Their derivatives by the parameters, if the fit has error bars.
    slopes: Matrix | None
    #: The `profile` of each parameter that has a prior, by its index.
    profiles: dict[int, tuple[Vector, Vector]]


def spreads_of(fit: Any, ledger: Ledger, linear: Linearised | None) -> Spreads:
    """Return the spreads of a fit; they are NaN if it has no error bars."""
    assert ledger.misfit is not None
    forecasts, m = Forecasts(ledger), len(fit.fun)
    values = np.empty(0) if ledger.best is None else forecasts.of(ledger.best)
    if linear is None:
        a, b, c = (Spread(*np.full((2, k), np.nan)) for k in (len(fit.x), m, len(values)))
        return Spreads(a, b, c, values, forecasts.rows, None, {})
    parameters = spread_of(linear.root.T, linear.components)
    parameters.stderr[linear.unknown] = 0.0  # fixed, or set by equalities
    parameters.stderr[linear.undetermined] = parameters.dof[linear.undetermined] = np.inf
    residuals = spread_of(ledger.misfit.unweigh(linear.basis[:m].T).T, linear.components)
    slopes, is_unseen = _slopes(fit, ledger, linear, forecasts, values)
    others = spread_of(slopes @ linear.root.T, linear.components)
    others.stderr[is_unseen] = others.dof[is_unseen] = np.inf
    profiles = _profiles(fit, ledger, linear, parameters.stderr)
    return Spreads(parameters, residuals, others, values, forecasts.rows, slopes, profiles)


def _profiles(
    fit: Any, ledger: Ledger, linear: Linearised, stderr: Vector
) -> dict[int, tuple[Vector, Vector]]:
    misfit = ledger.misfit
    assert misfit is not None
    steps = -misfit.loss.slopes(ledger.stacked(fit.x, ledger.best)) @ linear.basis @ linear.root
    steps = np.clip(steps, -_CONVERGED * stderr, _CONVERGED * stderr)
    slopes = linear.jacobian[len(fit.fun) :] / misfit.prior_weight
    return {
        j: profile(prior, fit.x[j], stderr[j], row[j], steps[j], fit.log[j])
        for row, (j, prior) in zip(slopes, misfit.priors.distributions.items(), strict=True)
        if 0 < stderr[j] < np.inf
    }


def _slopes(
    fit: Any, ledger: Ledger, linear: Linearised, forecasts: Forecasts, values: Vector
) -> tuple[Matrix, Any]:
    """Return the forecasts' derivatives, and which depend on what the data leave open."""
    free, slopes = fit.bounds[:, 0] < fit.bounds[:, 1], np.zeros((len(values), len(fit.x)))
    runs = [(x, each) for _, x, each in ledger.rows() if each.outcome == "ok" and len(values)]
    runs = [(x, each) for x, each in runs if each.purpose != POSTERIOR and (x != fit.x).any()]
    if not runs:  # nothing is forecast, nothing is free, or else the slopes are unknown
        slopes[:, free] = np.nan
        return slopes, np.zeros(len(values), bool)
    here, jacobian = ledger.stacked(fit.x, ledger.best), linear.jacobian
    # A standard deviation of the data, and the steps that change the residuals by as much.
    variances = sum(np.trace(each.covariance) for each in linear.components)
    scatter = max(np.sqrt(variances / max(len(linear.root), 1)), _EXACT * norm(jacobian * fit.x))
    scatter, norms = scatter or 1.0, np.linalg.norm(jacobian, axis=0)
    units = np.divide(scatter, norms, out=np.ones(len(norms)), where=norms > 0)
    units = np.where(linear.idle_sizes > 0, linear.idle_sizes, units)
    misses = [norm(ledger.stacked(x, each) - here - jacobian @ (x - fit.x)) for x, each in runs]
    errors = (np.array(misses) + (fit.noise or 0.0) * np.sqrt(len(here))) / scatter
    # Earlier runs may have moved a parameter that is now fixed, whose effect must not be ascribed
    # to the others. The Jacobian does not show its unit, so that is the farthest that it moved.
    moves = np.array([x - fit.x for x, _ in runs])
    varied = free | moves.any(axis=0)
    units = np.where(varied & ~free, np.abs(moves).max(axis=0), units)
    table = np.array([forecasts.of(entry) for _, entry in runs])
    slopes[:, varied] = regress((moves / units)[:, varied], errors, table, values)
    slopes[:, ~free] = 0.0
    unseen = np.linalg.qr((linear.unseen / units).T)[0]
    is_unseen = np.linalg.norm(slopes @ unseen, axis=1) > _UNSEEN * np.linalg.norm(slopes, axis=1)
    return slopes / units, is_unseen
