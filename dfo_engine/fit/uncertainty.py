"""Error bars from the Jacobian at the solution, and the reasons why a parameter has none."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.sparse.csgraph import connected_components

from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.fit.diagnostics import diagnose, diagnose_priors
from dfo_engine.fit.misfit import Misfit
from dfo_engine.fit.variance import (
    Component,
    components_of,
    next_scales,
    pseudo_residuals,
    redundancy,
)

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
# A residual is known to no better than this share of the terms from which it is computed.
_ROUNDING = 1e-12
# New weights need a new search if they move the fit by this many standard errors, or change one
# against another by this factor, which the last search's test of convergence did not allow for.
_SHIFT, _CHANGE = 0.2, 3.0


class Jacobian(NamedTuple):
    """The derivatives of the weighted residuals, the priors' last, by the user's variables."""

    matrix: Matrix
    #: The error in ``matrix @ step`` is about as long as ``error @ step``.
    error: Matrix
    #: Whether it was measured where the run converged.
    at_solution: bool
    #: The gradients of the active constraints, if the method gave them.
    normals: Matrix | None = None

    def scaled(self, factors: Vector) -> "Jacobian":
        """Return it for residuals that are multiplied by `factors`."""
        matrix = self.matrix * factors[:, None]
        old, new = (np.linalg.norm(each, axis=0) for each in (self.matrix, matrix))
        growth = np.divide(new, old, out=np.full(len(old), factors.max()), where=old > 0)
        return self._replace(matrix=matrix, error=self.error * growth)


class Linearised(NamedTuple):
    """A fit as a linear problem, in the directions that its data determine."""

    jacobian: Matrix
    #: A row for each direction, and their images under the Jacobian as orthonormal columns.
    root: Matrix
    basis: Matrix
    #: A row for each direction that the data leave open.
    unseen: Matrix
    #: The parameters that take part in those, and the ones that have no error bar.
    undetermined: Mask
    unknown: Mask
    #: Each parameter's flag from the Jacobian, and its size if it has no effect, or else 0.
    flags: dict[int, str]
    idle_sizes: Vector
    #: The covariance of the directions, and the autocorrelation of each block.
    components: list[Component] = []  # noqa: RUF012
    rhos: list[float] = []  # noqa: RUF012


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
    #: By series, each sigma that was estimated, and the correlation of neighbouring errors.
    sigma: dict[str, float]
    autocorrelation: dict[str, float]
    diagnostics: list[str]


def assess(
    fit: Any, misfit: Misfit, stacked: Vector, jacobian: Jacobian | None
) -> tuple[Uncertainty, Linearised | None]:
    """Return the uncertainty of a fit, and the linear problem for its intervals if it has any.

    The errors extend only along the active constraints, and take a parameter at a bound as fixed
    there; the intervals hold only the equalities. An error is infinite where the data do not
    determine a parameter, and NaN where none is known.
    """
    n, counted = len(fit.x), ~fit.left_out
    fixed = fit.bounds[:, 0] == fit.bounds[:, 1]
    free = ~fixed & (fit.active_mask == 0)
    sides = {-1: "at its lower bound", 0: "", 1: "at its upper bound"}
    flags = ["fixed" if fixed[j] else sides[fit.active_mask[j]] for j in range(n)]
    covariance, correlation = np.full((2, n, n), np.nan)
    linear, reason, dof = None, _unmeasured(fit, jacobian), int(counted.sum() - free.sum())
    with np.errstate(all="ignore"):
        if jacobian is not None and reason is None:
            linear = _linearise(fit, jacobian, free)
            flags = [linear.flags.get(j, flag) for j, flag in enumerate(flags)]
            dof = round(counted.sum() - np.sum(linear.basis[: len(counted)] ** 2))
            reason = _obstacle(misfit, dof)
            linear = linear if reason else _with_errors(linear, stacked, misfit)
            if not (reason or linear.components):
                reason = "most residuals lie beyond f_scale, where the loss is flat; raise f_scale"
            identity = np.eye(len(linear.root))
            inner = sum((each.covariance for each in linear.components), 0 * identity)
            inverse = linear.root.T @ (inner if inner.any() else identity) @ linear.root
            inverse[linear.unknown] = inverse[:, linear.unknown] = np.nan
            widths = np.sqrt(inverse.diagonal())
            correlation = np.clip(inverse / widths / widths[:, None], -1, 1)
            covariance = inverse * (np.nan if reason else inner.any())
            covariance[linear.undetermined, linear.undetermined] = np.inf
        chi_square = float(fit.fun @ fit.fun) / dof if dof > 0 else np.nan
        covariance[fixed] = covariance[:, fixed] = 0.0
        fields = covariance, np.sqrt(covariance.diagonal()), correlation, dof, chi_square, flags
        if linear is None or jacobian is None or reason:
            return Uncertainty(*fields, reason, {}, {}, []), None
        if fit.active_mask.any() or fit.get("active"):
            linear = _linearise(fit, _with_equalities_only(fit, jacobian), ~fixed)
            linear = _with_errors(linear, stacked, misfit)
        if not linear.components:
            return Uncertainty(*fields, None, {}, {}, []), None
        return Uncertainty(*fields, None, *_of_the_data(fit, misfit, stacked, linear)), linear


def reweigh(
    fit: Any, misfit: Misfit, stacked: Vector, jacobian: Jacobian
) -> tuple[dict[int, float], bool]:
    """Return the scales that a fit calls for, and whether it must be searched again under them."""
    free = (fit.bounds[:, 0] < fit.bounds[:, 1]) & (fit.active_mask == 0)
    with np.errstate(all="ignore"):
        basis = _linearise(fit, jacobian, free).basis
        scales, shift = next_scales(basis, stacked, _floors(jacobian.matrix, fit.x), misfit)
    changes = [scale / misfit.scales[k] for k, scale in scales.items()]
    if misfit.priors or None in misfit.groups() or misfit.loss.name != "linear":
        changes.append(1.0)  # something stays as it is, and sets a standard
    return scales, shift > _SHIFT or max(changes, default=0) > _CHANGE * min(changes, default=0)


def _with_equalities_only(fit: Any, jacobian: Jacobian) -> Jacobian:
    """Drop the gradients of the inequalities, on which the truth need not lie."""
    kept = [each.low == each.high for each in fit.get("constraints", ()) if each.active]
    if jacobian.normals is None or len(kept) != len(jacobian.normals):
        return jacobian._replace(normals=None)
    return jacobian._replace(normals=jacobian.normals[np.array(kept, bool)])


def _linearise(fit: Any, measured: Jacobian, free: Mask) -> Linearised:
    (jacobian, error, _, normals), n = measured, len(fit.x)
    fixed = fit.bounds[:, 0] == fit.bounds[:, 1]
    sizes = np.maximum(np.abs(fit.x), np.abs(fit.x0))
    sizes[sizes == 0] = 1.0
    normals = np.empty((0, n)) if normals is None else normals * sizes * ~fixed
    # What rounding leaves in a gradient must not tie a parameter to a constraint.
    normals *= np.abs(normals) > _DEPENDENT * np.linalg.norm(normals, axis=1)[:, None]
    # A column that is all error would seem to trade off against every other.
    faint = np.linalg.norm(jacobian, axis=0) <= _RESOLVED * np.linalg.norm(error, axis=0)
    idle = ~fixed & faint & ~normals.any(axis=0)
    used = np.flatnonzero(free & ~idle)
    norms, directions, held = _free_directions(jacobian[:, used], normals[:, used], sizes[used])
    seen, unseen, tied = _invert(jacobian[:, used], error[:, used], norms, directions)
    flags = dict.fromkeys(used[held].tolist(), "set by the constraints")
    flags |= dict.fromkeys(np.flatnonzero(idle).tolist(), "no effect")
    undetermined, unknown = idle.copy(), ~free
    for group in _groups(tied):
        undetermined[used[group]] = True
        for j in used[group].tolist():
            others = ", ".join(fit.history.names[k] for k in used[group] if k != j)
            flags[j] = TOGETHER + others if others else "no effect"
    unknown[used[held]] = True
    root, unseen = (each @ np.eye(n)[used] for each in (seen, unseen))
    unseen = np.vstack([unseen, np.eye(n)[idle]])
    masks = undetermined, unknown | undetermined
    return Linearised(jacobian, root, jacobian @ root.T, unseen, *masks, flags, sizes * idle)


def _errors(linear: Linearised, stacked: Vector, misfit: Misfit) -> Vector:
    """Return the data's residuals, in the form in which they give the errors of least squares."""
    counted = ~misfit.left_out
    errors, dof = stacked[: len(counted)].copy(), redundancy(linear.basis[: len(counted)][counted])
    pseudo = pseudo_residuals(errors[counted], misfit.loss.of_data(), dof)
    if np.isfinite(pseudo).all() or not misfit.absolute_sigma:  # which needs no estimate
        errors[counted] = pseudo
    return errors


def _with_errors(linear: Linearised, stacked: Vector, misfit: Misfit) -> Linearised:
    """Add the covariance, unless the loss gives none."""
    errors = _errors(linear, stacked, misfit)
    if not np.isfinite(errors).all():
        return linear
    components, rhos = components_of(linear.basis, errors, misfit)
    return linear._replace(components=components, rhos=rhos)


def _of_the_data(
    fit: Any, misfit: Misfit, stacked: Vector, linear: Linearised
) -> tuple[dict[str, float], dict[str, float], list[str]]:
    """Return the estimated sigmas, the autocorrelations and the diagnostics."""
    named, m = misfit.named_blocks(), len(fit.fun)
    sigma = {
        name: misfit.scales[block.scale]
        for name, block in named
        if block.scale is not None and misfit.sigma.estimates
    }
    rhos = {name: rho for (name, _), rho in zip(named, linear.rhos, strict=False)}
    # Residuals do not tell the model's values, but their derivative by an amplitude does.
    sizes = misfit.unweigh(linear.jacobian[:m].T).T
    if fit.get("series"):
        sizes = np.column_stack([sizes, np.concatenate([each.data for each in fit.series])])
    errors, floors = _errors(linear, stacked, misfit), _floors(linear.jacobian, fit.x)
    sentences = diagnose(misfit, linear.basis, errors, floors, sizes, linear.rhos)
    return sigma, rhos, sentences + diagnose_priors(fit.get("prior_scores", {}))


def _floors(jacobian: Matrix, x: Vector) -> Vector:
    return _ROUNDING * np.abs(jacobian) @ np.abs(x)


def _free_directions(
    jacobian: Matrix, normals: Matrix, sizes: Vector
) -> tuple[Vector, Matrix, Mask]:
    """Return the columns' scales, the directions that the constraints leave, and who has none.

    The `normals` are in units of `sizes`. The directions are orthonormal once each parameter is
    multiplied by its scale.
    """
    norms, normals = np.linalg.norm(jacobian, axis=0), normals[normals.any(axis=1)]
    if not len(normals):
        return norms, np.eye(len(norms)), np.zeros(len(norms), bool)
    normals /= np.linalg.norm(normals, axis=1)[:, None]
    directions = null_space(normals, _DEPENDENT)
    held = np.linalg.norm(directions, axis=1) < _DEPENDENT
    least = _LEAST_EFFECT * (np.linalg.norm(norms * sizes) or 1.0) / sizes
    norms = np.maximum(norms, least * np.abs(normals).max(axis=0))
    return norms, np.linalg.qr(directions * (sizes * norms)[:, None])[0], held


def _invert(
    jacobian: Matrix, error: Matrix, norms: Vector, directions: Matrix
) -> tuple[Matrix, Matrix, Mask]:
    """Return a root of the pseudo-inverse of J'J along `directions`, the unseen ones, and ties."""
    (m, n), count = jacobian.shape, directions.shape[1]
    if count == 0:
        return np.zeros((0, n)), np.zeros((0, n)), np.zeros((n, n), bool)
    _, values, axes = np.linalg.svd(jacobian / norms @ directions, full_matrices=m < count)
    values, axes = np.append(values, np.zeros(count - len(values))), axes @ directions.T
    errors = np.maximum(np.linalg.norm(axes @ (error / norms).T, axis=1), _LEAST_ERROR)
    seen = values > _RESOLVED * errors
    root = axes[seen] / values[seen, None] / norms
    # The Jacobian's error also turns the unseen directions, by about itself over the next value.
    turn = errors[~seen].max(initial=0.0) * np.linalg.norm(root * norms, axis=0)
    shares = np.linalg.norm(axes[~seen], axis=0)
    involved = shares > np.minimum(np.maximum(turn, _INVOLVED**2), 0.5 / np.sqrt(n))
    overlap = np.abs(axes[~seen].T @ axes[~seen]) > _INVOLVED * np.outer(shares, shares)
    return root, axes[~seen] / norms, overlap & np.outer(involved, involved)


def _groups(tied: Mask) -> list[Any]:
    """Return the indices of each set of parameters that are only determined together."""
    if not tied.any():
        return []
    labels = connected_components(tied)[1]
    return [np.flatnonzero(labels == label) for label in np.unique(labels[tied.diagonal()])]


def _unmeasured(fit: Any, jacobian: Jacobian | None) -> str | None:
    """Return why the fit cannot be linearised, if there is a reason."""
    if jacobian is None or not jacobian.at_solution:
        if fit.status is None or fit.status.name != "CONVERGED":
            return "the run did not converge, so no Jacobian was measured at a solution"
        return "the method measured no Jacobian at the solution"
    if jacobian.normals is None and fit.get("active"):
        return "constraints are active, and the method measured no gradients of them"
    return None


def _obstacle(misfit: Misfit, dof: int) -> str | None:
    """Return why a linearised fit can have no error bars, if there is a reason."""
    if misfit.priors.has_unrecorded:
        return "a prior was of a kind that a journal cannot hold; call least_squares again"
    if misfit.loss.name == "max":
        return 'a fit with loss="max" rests on its few worst residuals, which give no estimate'
    if misfit.loss.name == "unknown":
        return "the loss was a function, which a journal cannot hold; call least_squares again"
    if dof <= 0 and set(misfit.groups()) != {None}:
        return (
            "there are no more residuals than parameters, so the scatter of the data is unknown; "
            "give sigma with absolute_sigma=True"
        )
    return None
