"""Error bars from the Jacobian at the solution, and the reasons why a parameter has none."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtri

from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.fit.misfit import Misfit

#: How the flag of a parameter in an undetermined group begins.
TOGETHER = "only determined together with "
# A singular value is told from zero if it is this many times the Jacobian's error along it.
_RESOLVED = 2.0
# No Jacobian from differences is better than this, relative to its columns.
_LEAST_ERROR = 1e-9
# A parameter is part of an undetermined combination if it has more than this share in it.
_INVOLVED = 1e-3
# Gradients of constraints that are this near to dependent are those of one constraint, and a
# parameter with no greater share in the directions that they leave cannot move.
_DEPENDENT = 1e-5
# A parameter that acts through a constraint alone is scaled as if it had this share of the effect.
_LEAST_EFFECT = 1e-3


class Uncertainty(NamedTuple):
    """The fields of a fit that say how far to trust it."""

    covariance: Matrix
    stderr: Vector
    correlation: Matrix
    #: The residuals, less the combinations of parameters that they determine.
    dof: int
    reduced_chi_square: float
    #: For each parameter, what is special about it, or "".
    flags: list[str]
    #: Why no parameter has an error bar, or None.
    no_errors: str | None


def assess(
    fit: Any, misfit: Misfit, measured: tuple[Matrix, Matrix] | None, normals: Matrix | None
) -> Uncertainty:
    """Return the uncertainty, given the Jacobian and its error if they were measured.

    The errors extend only along the active constraints, whose gradients are `normals`.
    An error is infinite where the data do not determine a parameter, and NaN where none is known.
    """
    n, names = len(fit.x), fit.history.names
    fixed = fit.bounds[:, 0] == fit.bounds[:, 1]
    free = ~fixed & (fit.active_mask == 0)
    sides = {-1: "at its lower bound", 0: "", 1: "at its upper bound"}
    flags = ["fixed" if fixed[j] else sides[fit.active_mask[j]] for j in range(n)]
    inverse, undetermined, rank = np.full((n, n), np.nan), np.zeros(n, bool), int(free.sum())
    lacks_normals = normals is None and bool(fit.get("active"))
    if measured is not None and not lacks_normals:
        jacobian, error = measured
        sizes = np.maximum(np.abs(fit.x), np.abs(fit.x0))
        sizes[sizes == 0] = 1.0
        normals = np.empty((0, n)) if normals is None else normals * sizes * ~fixed
        # What rounding leaves in a gradient must not tie a parameter to a constraint.
        normals *= np.abs(normals) > _DEPENDENT * np.linalg.norm(normals, axis=1)[:, None]
        # A column that is all error would seem to trade off against every other.
        faint = np.linalg.norm(jacobian, axis=0) <= _RESOLVED * np.linalg.norm(error, axis=0)
        idle = ~fixed & faint & ~normals.any(axis=0)
        used = np.flatnonzero(free & ~idle)
        norms, ways, held = _ways(jacobian[:, used], normals[:, used], sizes[used])
        inverse[np.ix_(used, used)], tied, rank = _invert(
            jacobian[:, used], error[:, used], norms, ways
        )
        inverse[used[held]] = inverse[:, used[held]] = np.nan
        for j in used[held]:
            flags[j] = "set by the constraints"
        undetermined[idle] = True
        for j in np.flatnonzero(idle):
            flags[j] = "no effect"
        for group in _groups(tied):
            undetermined[used[group]] = True
            for j in used[group]:
                others = ", ".join(names[k] for k in used[group] if k != j)
                flags[j] = TOGETHER + others if others else "no effect"

    residuals = fit.fun[~fit.left_out]
    dof = len(residuals) - rank
    with np.errstate(all="ignore"):
        chi_square = float(residuals @ residuals) / dof if dof > 0 else np.nan
        reason = _obstacle(fit, misfit, measured is not None, dof)
        if lacks_normals and measured is not None:
            reason = "constraints are active, and the method measured no gradients of them"
        variance = np.nan if reason else _variance(residuals, misfit, dof)
        if not (reason or variance >= 0):
            reason = "most residuals lie beyond f_scale, where the loss is flat; raise f_scale"
        inverse[undetermined] = inverse[:, undetermined] = np.nan
        widths = np.sqrt(inverse.diagonal())
        correlation = np.clip(inverse / widths / widths[:, None], -1, 1)
        covariance = variance * inverse
    covariance[undetermined, undetermined] = np.inf
    covariance[fixed] = covariance[:, fixed] = 0.0
    stderr = np.sqrt(covariance.diagonal())
    return Uncertainty(covariance, stderr, correlation, dof, chi_square, flags, reason)


def _ways(jacobian: Matrix, normals: Matrix, sizes: Vector) -> tuple[Vector, Matrix, Mask]:
    """Return the columns' scales, the directions that the constraints leave, and who has none.

    The `normals` are in units of `sizes`. The directions are orthonormal once each parameter is
    multiplied by its scale.
    """
    norms, normals = np.linalg.norm(jacobian, axis=0), normals[normals.any(axis=1)]
    if not len(normals):
        return norms, np.eye(len(norms)), np.zeros(len(norms), bool)
    normals /= np.linalg.norm(normals, axis=1)[:, None]
    ways = null_space(normals, _DEPENDENT)
    held = np.linalg.norm(ways, axis=1) < _DEPENDENT
    least = _LEAST_EFFECT * (np.linalg.norm(norms * sizes) or 1.0) / sizes
    norms = np.maximum(norms, least * np.abs(normals).max(axis=0))
    return norms, np.linalg.qr(ways * (sizes * norms)[:, None])[0], held


def _invert(
    jacobian: Matrix, error: Matrix, norms: Vector, ways: Matrix
) -> tuple[Matrix, Mask, int]:
    """Return the pseudo-inverse of J'J along `ways`, which parameters are tied, and the rank."""
    (m, n), count = jacobian.shape, ways.shape[1]
    if count == 0:
        return np.zeros((n, n)), np.zeros((n, n), bool), 0
    _, values, axes = np.linalg.svd(jacobian / norms @ ways, full_matrices=m < count)
    values, axes = np.append(values, np.zeros(count - len(values))), axes @ ways.T
    errors = np.maximum(np.linalg.norm(axes @ (error / norms).T, axis=1), _LEAST_ERROR)
    seen = values > _RESOLVED * errors
    root = axes[seen] / values[seen, None] / norms
    # The Jacobian's error also turns the unseen directions, by about itself over the next value.
    turn = errors[~seen].max(initial=0.0) * np.linalg.norm(root * norms, axis=0)
    shares = np.linalg.norm(axes[~seen], axis=0)
    involved = shares > np.minimum(np.maximum(turn, _INVOLVED**2), 0.5 / np.sqrt(n))
    overlap = np.abs(axes[~seen].T @ axes[~seen]) > _INVOLVED * np.outer(shares, shares)
    return root.T @ root, overlap & np.outer(involved, involved), int(seen.sum())


def _groups(tied: Mask) -> list[Any]:
    """Return the indices of each set of parameters that are only determined together."""
    if not tied.any():
        return []
    labels = connected_components(tied)[1]
    return [np.flatnonzero(labels == label) for label in np.unique(labels[tied.diagonal()])]


def _obstacle(fit: Any, misfit: Misfit, measured: bool, dof: int) -> str | None:
    """Return why there can be no error bars, if there is a reason."""
    if not measured:
        if fit.status is None or fit.status.name != "CONVERGED":
            return "the run did not converge, so no Jacobian was measured at a solution"
        return "the method measured no Jacobian at the solution"
    if misfit.loss.name == "max":
        return 'a fit with loss="max" rests on its few worst residuals, which give no estimate'
    if misfit.loss.name == "unknown":
        return "the loss was a function, which a journal cannot hold; call least_squares again"
    if dof <= 0 and not misfit.absolute_sigma:
        return (
            "there are no more residuals than parameters, so the scatter of the data is unknown; "
            "give sigma with absolute_sigma=True"
        )
    return None


def _variance(residuals: Vector, misfit: Misfit, dof: int) -> float:
    """Return the factor of the inverse of J'J in the covariance."""
    m, loss = len(residuals), misfit.loss
    if loss.name == "linear":
        return 1.0 if misfit.absolute_sigma else float(residuals @ residuals) / dof
    # Other losses have a factor that depends on the distribution of the errors. If sigma is
    # absolute, that is the standard normal.
    if misfit.absolute_sigma:
        m = dof = 10_000
        residuals = ndtri((np.arange(m) + 0.5) / m)
    if loss.name == "l1":
        # One over twice the density at the median, squared. The residuals that the fit has made
        # zero are left out, and the band is Hall and Sheather's (1988).
        others = residuals[np.argsort(np.abs(residuals))[m - dof :]]
        band = min(0.97 * m ** (-1 / 3), 0.45)
        low, high = np.quantile(others, [0.5 - band, 0.5 + band])
        return float((high - low) / (4 * band)) ** 2 if high > low else float(np.mean(others**2))
    # Huber's formula for M-estimates, with his correction for small samples (Huber 1973).
    slopes, curvatures = loss.slopes(residuals), loss.derivatives(residuals)[1]
    if not (mean := float(curvatures.mean())) > 0:
        return np.nan
    correction = 1 + (m - dof) / m * float(curvatures.var()) / mean**2
    return float(slopes @ slopes) / dof * (correction / mean) ** 2
