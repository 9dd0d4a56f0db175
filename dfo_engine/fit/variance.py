"""The scatter and the autocorrelation of the data, by restricted likelihood on the linearised fit.

All here is in coordinates in which the Jacobian of the weighted residuals, `basis`, has orthonormal
columns. The fit's error is then ``basis.T @ errors``, whatever the errors' covariance.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import norm, solve_banded
from scipy.special import ndtr, ndtri, stdtrit

from dfo_engine._types import Matrix, Vector
from dfo_engine.fit.correlation import Block, decorrelate
from dfo_engine.fit.losses import Loss
from dfo_engine.fit.misfit import Misfit

# The correlations between neighbours that are tried. One step changes an error bar by up to 7%.
_RHOS = 1 - np.logspace(0, -5, 81)
# Scales are iterated at most so often, until they change by less than this share ...
_PASSES, _SETTLED = 50, 1e-3
# ... and the linearised fit is believed for variances up to this factor from those at its point.
_REACH = 1e4
# A series that the parameters can match exactly still has so many degrees of freedom.
_LEAST_DOF = 1e-3
_TINY = float(np.finfo(float).tiny)


class Component(NamedTuple):
    """What the errors of some data add to the covariance of the fit."""

    covariance: Matrix
    #: The label of its unknown scale, and the degrees of freedom of that; None and inf if known.
    label: int | None
    dof: float
    #: The covariances with the autocorrelation one standard deviation lower and higher.
    range: tuple[Matrix, Matrix] | None = None


class Spread(NamedTuple):
    """The standard errors of some quantities, and the degrees of freedom of each."""

    stderr: Vector
    dof: Vector

    def half_widths(self, level: float) -> Vector:
        """Return the half-widths of the intervals, by Student's t."""
        with np.errstate(all="ignore"):
            return np.where(self.stderr > 0, stdtrit(self.dof, (1 + level) / 2), 1.0) * self.stderr


def spread_of(gradients: Matrix, components: Sequence[Component]) -> Spread:
    """Return the spread of linear functions, with Satterthwaite's degrees of freedom."""

    def variances(covariance: Matrix) -> Vector:
        return np.maximum(np.einsum("ij,ij->i", gradients @ covariance, gradients), 0.0)

    with np.errstate(all="ignore"):
        total = sum((variances(each.covariance) for each in components), np.zeros(len(gradients)))
        uncertainty, shares = np.zeros(len(gradients)), dict[tuple[int | None, float], Vector]()
        for each in components:
            share, key = variances(each.covariance) / total, (each.label, each.dof)
            shares[key] = shares.get(key, 0.0) + share
            if each.range is not None:
                low, high = (np.log(variances(end) + _TINY) for end in each.range)
                uncertainty += (share * (high - low) / 2) ** 2
        # That is the variance of a logarithm. Where it is large, Satterthwaite's rule alone gives
        # less than one degree of freedom, and intervals twenty times too wide; this leaves two.
        uncertainty /= 1 + uncertainty
        uncertainty += sum(2 * share**2 / dof for (_, dof), share in shares.items())
        return Spread(np.sqrt(total), 2 / uncertainty)


def components_of(
    basis: Matrix, errors: Vector, misfit: Misfit
) -> tuple[list[Component], list[float]]:
    """Return the parts of the covariance, and the autocorrelation of each block if it has one.

    `errors` are the data's weighted residuals, or under a robust loss their `pseudo_residuals`.
    """
    known = 1.0 if misfit.loss.name == "linear" else _efficiency(misfit.loss)
    priors, groups = basis[len(errors) :] * misfit.prior_weight, misfit.groups()
    components = [Component(priors.T @ priors, None, np.inf)] if len(priors) else []
    dofs = {k: np.inf if k is None else redundancy(basis[rows]) for k, rows in groups.items()}
    if misfit.errors == "independent":
        for k, rows in groups.items():
            variance = known if k is None else float(errors[rows] @ errors[rows]) / dofs[k]
            components.append(Component(variance * basis[rows].T @ basis[rows], k, dofs[k]))
        return components, []
    blocks, rhos = misfit.assumed(), []
    table = np.column_stack([basis, np.append(errors, np.zeros(len(priors)))])
    for block, found in zip(blocks, _autocorrelations(table, blocks, misfit, known), strict=True):
        low, middle, high = (v * _correlated(basis[block.rows], block, rho) for rho, v in found)
        components.append(Component(middle, block.scale, dofs[block.scale], (low, high)))
        rhos.append(found[1][0])
    return components, rhos


def redundancy(rows: Matrix) -> float:
    """Return the degrees of freedom that the fit leaves to some rows of the basis."""
    return max(len(rows) - float(np.sum(rows**2)), _LEAST_DOF)


def next_scales(
    basis: Matrix, stacked: Vector, floors: Vector, misfit: Misfit
) -> tuple[dict[int, float], float]:
    """Return the scales that the data call for, and how far they would move the fit.

    The distance is in standard errors. No residual's error is taken to be below its floor.
    """
    groups, weight = misfit.groups(), misfit.prior_weight
    unknown = {k: rows for k, rows in groups.items() if k is not None}
    sizes, heeded = np.full(len(stacked), weight), np.sqrt(misfit.loss.weights(stacked))

    def size(rows: Vector) -> float:
        return float(norm(rows) / np.sqrt(len(rows)))

    def predicted(factors: Vector) -> Vector:
        """Return the residuals at the minimum of the linearised fit, under further factors."""
        step = np.linalg.lstsq(basis * factors[:, None], stacked * factors, rcond=None)[0]
        return stacked - basis @ step

    for rows in unknown.values():
        sizes[rows] = max(size(stacked[rows]), size(floors[rows])) or weight
    if misfit.loss.name == "linear":
        table = np.column_stack([np.linalg.qr(basis / sizes[:, None])[0], stacked / sizes])
        parts = [*groups.values(), np.arange(len(misfit.left_out), len(stacked))]
        grams = np.array([[table[rows].T @ table[rows] for rows in parts]])
        (variances,), _ = _restricted(grams, list(map(len, parts)), [*groups, None])
        for rows, variance in zip(parts, variances, strict=True):
            sizes[rows] *= np.sqrt(variance)
    else:  # the median absolute deviation, which outliers do not move
        for rows in unknown.values():
            deviation = float(np.median(np.abs(stacked[rows]))) / ndtri(0.75)
            sizes[rows] = deviation * np.sqrt(len(rows) / redundancy(basis[rows]))
    for rows in unknown.values():
        sizes[rows] = max(sizes[rows[0]], size(floors[rows])) or weight
    scales = {k: misfit.scales[k] * sizes[rows[0]] / weight for k, rows in unknown.items()}
    after = np.sqrt(misfit.loss.weights(stacked * weight / sizes)) if weight == 1 else heeded
    return scales, float(norm((predicted(after / sizes) - predicted(heeded)) / sizes))


def pseudo_residuals(residuals: Vector, loss: Loss, dof: float) -> Vector:
    """Return residuals with which least squares would have the errors that this loss has."""
    if loss.name == "linear":
        return residuals
    slopes = loss.slopes(residuals)
    variance = _robust_variance(residuals, loss, max(round(dof), 1))
    return slopes * np.sqrt(variance * max(round(dof), 1) / (slopes @ slopes or 1.0))


def _efficiency(loss: Loss) -> float:
    """Return a robust loss's factor on the covariance, for standard normal errors."""
    m = 10_000
    return _robust_variance(ndtri((np.arange(m) + 0.5) / m), loss, m)


def _robust_variance(residuals: Vector, loss: Loss, dof: int) -> float:
    """Return the factor of the inverse of J'J in the covariance; NaN if the loss gives none."""
    m = len(residuals)
    if loss.name == "l1":
        # One over twice the density at the median, squared. The residuals that the fit has made
        # zero are left out, and the band is Hall and Sheather's (1988).
        others = residuals[np.argsort(np.abs(residuals))[m - dof :]]
        band = min(0.97 * m ** (-1 / 3), 0.45)
        low, high = np.quantile(others, [0.5 - band, 0.5 + band])
        return float((high - low) / (4 * band)) ** 2 if high > low else float(np.mean(others**2))
    # Huber's formula for M-estimates, with his correction for small samples (Huber 1973).
    slopes, curvatures = loss.slopes(residuals), loss.derivatives(residuals)[1]
    if not (mean := curvatures.mean()) > 0:
        return np.nan
    correction = 1 + (m - dof) / m * float(curvatures.var()) / mean**2
    return float(slopes @ slopes / dof * (correction / mean) ** 2)


def _restricted(
    grams: Matrix, counts: Sequence[int], labels: Sequence[int | None]
) -> tuple[Matrix, Vector]:
    """Return each block's most likely variance, and -2 log restricted likelihood, for many cases.

    `grams` has the axes case, block, and twice the columns of [basis, residuals]. The variances
    are near 1, and exactly so without a label. This is Helmert's iteration.
    """
    same = np.array([[a is not None and a == b for b in labels] for a in labels], dtype=float)
    variances, k = np.ones(grams.shape[:2]), grams.shape[-1] - 1
    for _ in range(_PASSES):
        total = np.einsum("cb,cbij->cij", 1 / variances, grams)
        inverse = np.linalg.pinv(total[:, :k, :k], hermitian=True) if k else total[:, :k, :k]
        step = np.append(-(inverse @ total[:, :k, k:])[..., 0], np.ones((len(total), 1)), axis=1)
        squares = np.einsum("ci,cbij,cj->cb", step, grams, step)
        terms = squares / variances + counts * np.log(variances)
        dofs = counts - np.einsum("cij,cbij->cb", inverse, grams[..., :k, :k]) / variances
        found = squares @ same / np.maximum(dofs @ same, _LEAST_DOF)
        before, variances = variances, np.where(same.any(0), found.clip(1 / _REACH, _REACH), 1.0)
        if np.abs(variances / before - 1).max() < _SETTLED:
            break
    return variances, terms.sum(axis=1) + np.linalg.slogdet(total[:, :k, :k])[1]


def _autocorrelations(
    table: Matrix, blocks: Sequence[Block], misfit: Misfit, known: float
) -> list[list[tuple[float, float]]]:
    """Return each block's rho, with the variance that goes with it, at three quantiles.

    They are the median of its posterior, and one standard deviation to either side. The other
    blocks are held at their medians.
    """
    sizes = {
        k: np.sqrt(known) if k is None else norm(table[rows, -1]) / np.sqrt(len(rows)) or 1.0
        for k, rows in misfit.groups().items()
    }

    def gram(block: Block, rho: float) -> tuple[Matrix, float]:
        assert block.gaps is not None
        white, log_det = decorrelate(table[block.rows].T / sizes[block.scale], block.gaps, rho)
        return white @ white.T, log_det

    priors = table[len(misfit.left_out) :] / misfit.prior_weight
    grams = np.array([*(gram(block, 0.0)[0] for block in blocks), priors.T @ priors])
    counts = [*(len(block.rows) for block in blocks), len(priors)]
    labels, found = [*(block.scale for block in blocks), None], {}
    for b in [*range(len(blocks))] * min(len(blocks), 2):
        cases = np.repeat(grams[None], len(_RHOS), axis=0)
        cases[:, b], log_dets = zip(*(gram(blocks[b], rho) for rho in _RHOS), strict=True)
        variances, deviances = _restricted(cases, counts, labels)
        deviances += log_dets
        # The reference prior, 1 / sqrt(1 - rho^2), on a grid whose spacing is 1 - rho.
        weights = np.exp((deviances.min() - deviances) / 2) * np.sqrt((1 - _RHOS) / (1 + _RHOS))
        places = np.searchsorted(np.cumsum(weights) / weights.sum(), ndtr([-1, 0, 1]))
        grams[b] = cases[places[1], b]
        found[b] = [(float(_RHOS[j]), variances[j, b] * sizes[labels[b]] ** 2) for j in places]
    return list(found.values())


def _correlated(rows: Matrix, block: Block, rho: float) -> Matrix:
    """Return ``rows.T @ C @ rows`` for the correlation matrix C of a block."""
    assert block.gaps is not None
    links = np.append(0.0, rho**block.gaps)
    sums = solve_banded((0, 1), [-links, np.ones(len(links))], rows) if rows.size else rows
    return sums.T @ ((1 - links**2)[:, None] * sums)
