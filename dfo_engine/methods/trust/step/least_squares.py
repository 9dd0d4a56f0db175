"""The least cost of a model of the residuals, within a region."""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from dfo_engine._types import Matrix, Vector
from dfo_engine.fit.losses import Loss
from dfo_engine.methods.trust.merit import Model
from dfo_engine.methods.trust.step.region import Region, least_squares_step, quadratic_step

# The descent ends after so many linearisations, or sooner if they would take more operations.
_PASSES, _OPERATIONS = 10, 5e7
# A linear programme is slow to solve, and goes straight to a corner.
_KINKED_PASSES = 3
# It also ends once a pass gains less than this share of the decrease so far, or of what is left.
_SETTLED = 1e-3
# A pass that fails is damped ever more, so many times.
_ATTEMPTS = 6
# A pass is slow if it gains less than this share of the cost (Fletcher and Xu 1987).
_SLOW = 0.2


def fit_step(model: Model, loss: Loss, region: Region, errors: Matrix) -> Vector:
    """Return the step that minimises the model's cost; `errors` are its Jacobian's."""
    step = np.zeros(len(region.low))
    residuals = model.value(step)
    passes = min(max(int(_OPERATIONS / (len(residuals) * len(step) ** 2)), 2), _PASSES)
    passes = min(passes, _KINKED_PASSES) if loss.kinked else passes
    exact = model.is_linear and (loss.kinked or loss.name == "linear")
    curvature, damping, total = None, 0.0, 0.0
    for _ in range(1 if exact else passes):
        jacobian = model.jacobian(step)
        if not (residuals.any() and np.isfinite(jacobian.sum())):
            break
        solve = partial(_pass, loss, jacobian, step, region, errors)
        for _ in range(_ATTEMPTS):
            target = solve(residuals, curvature, damping)
            move, found = target - step, model.value(target)
            straight = residuals + jacobian @ move
            predicted, gain = loss.gain(residuals, straight), loss.gain(residuals, found)
            if exact or not move @ move:  # its square may underflow
                break
            if not gain > predicted / 2 and curvature is None:
                # Follow a curved valley: solve again with the residuals' curvature along the move.
                turned = solve(residuals + found - straight, None, damping)
                if loss.gain(found, around := model.value(turned)) > 0:
                    target, found, gain = turned, around, loss.gain(residuals, around)
            if gain > 0:
                break
            damping = max(
                4 * damping, min(predicted - gain, 10 * abs(predicted)) / float(move @ move)
            )
        if not gain > 0:
            break
        step, residuals, damping, total = target, found, damping / 4, total + gain
        left = loss(residuals * loss.weights(residuals))
        if gain < _SETTLED * min(total, left):
            break
        # As in NL2SOL, use the residuals' own curvature once the cost has all but stopped falling.
        slow = gain < _SLOW * (left + gain)
        if (
            curvature is not None or (slow and abs(gain - predicted) > gain / 4)
        ) and not loss.kinked:
            curvature = model.hessian(step, loss.slopes(residuals)) if slow else None
            curvature = curvature if np.any(curvature) else None
    return step


def _pass(
    loss: Loss,
    jacobian: Matrix,
    step: Vector,
    region: Region,
    errors: Matrix,
    residuals: Vector,
    curvature: Matrix | None,
    damping: float,
) -> Vector:
    """Return the least of the cost as expanded about `step`, plus damping |s - step|^2 / 2."""
    n = len(step)
    if loss.kinked:
        if damping:
            near = loss(residuals) ** 0.5 / damping**0.5 / 10
            region = region._replace(
                low=np.maximum(region.low, step - near), high=np.minimum(region.high, step + near)
            )
        return _linear_programme(
            jacobian,
            residuals * loss.weights(residuals) - jacobian @ step,
            region,
            errors,
            loss.name == "max",
        )
    if loss.name != "linear":  # weighted squares lie above a concave rho, so the cost falls too
        root = np.sqrt(np.maximum(loss.derivatives(residuals)[0], 0.0))
        jacobian, residuals, errors = (
            jacobian * root[:, None],
            residuals * root,
            errors * root.mean(),
        )
    if curvature is not None:
        hessian = jacobian.T @ jacobian + curvature + damping * np.diag(jacobian.any(axis=0))
        return quadratic_step(residuals @ jacobian - hessian @ step, hessian, region)
    if damping:
        jacobian = np.vstack([jacobian, damping**0.5 * np.diag(jacobian.any(axis=0))])
        residuals = np.append(residuals, np.zeros(n))
    return least_squares_step(jacobian, residuals - jacobian @ step, region, errors)


def _linear_programme(
    matrix: Matrix, offset: Vector, region: Region, errors: Matrix, largest: bool
) -> Vector:
    """Minimise the sum, or the `largest`, of |offset + matrix s| in a box within the region."""
    (m, n), norms = matrix.shape, np.linalg.norm(matrix, axis=0)
    size, usable = float(np.abs(offset).max()), norms > np.linalg.norm(errors, axis=0)
    if not (size > 0 and usable.any()):
        return np.zeros(n)
    half = region.radius / np.sqrt(n) * usable
    # Each unknown is scaled to change the residuals by their size, or to span the box.
    widths = np.where(usable, np.minimum(size / norms, half), 1.0)
    box = np.column_stack([np.maximum(region.low, -half), np.minimum(region.high, half)])
    slack = sparse.csr_array(np.ones((m, 1))) if largest else sparse.eye_array(m)
    scaled = sparse.csr_array(matrix * widths / size)
    normal, limit = region.plane or (np.zeros(n), 0.0)
    solution = linprog(
        np.append(np.zeros(n), np.ones(slack.shape[1])),
        sparse.block_array(
            [[scaled, -slack], [-scaled, -slack], [sparse.csr_array((normal * widths)[None]), None]]
        ),
        np.concatenate([-offset / size, offset / size, [limit]]),
        bounds=np.vstack([box / widths[:, None], np.tile([0, np.inf], (slack.shape[1], 1))]),
    )
    return np.zeros(n) if solution.x is None else np.clip(solution.x[:n] * widths, *box.T)
