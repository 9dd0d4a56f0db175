"""The least cost of a model of the residuals, within a region."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from dfo_engine._types import Matrix, Vector
from dfo_engine.fit.losses import Loss
from dfo_engine.methods.context import Context
from dfo_engine.methods.gauss_newton.models import Linear, Model
from dfo_engine.methods.trust.points import place
from dfo_engine.methods.trust.region import Region, least_squares_step, quadratic_step

# The descent ends after so many linearisations, or sooner if they would take more operations.
_PASSES, _OPERATIONS = 10, 2e9
# A linear programme is slow to solve, and goes straight to a corner.
_KINKED_PASSES = 3
# It also ends once a pass gains less than this share of the decrease so far, or of what is left.
_SETTLED = 1e-3
# A pass that fails is damped ever more, so many times.
_ATTEMPTS = 6
# A pass is slow if it gains less than this share of the cost (Fletcher and Xu 1987).
_SLOW = 0.2


def descend(model: Model, loss: Loss, region: Region, blur: Vector) -> Vector:
    """Return the step that minimises the model's cost."""
    step = np.zeros(len(blur))
    residuals = model.value(step)
    first = cost = loss(residuals)
    passes = min(max(int(_OPERATIONS / (len(residuals) * len(step) ** 2)), 2), _PASSES)
    passes = min(passes, _KINKED_PASSES) if loss.kinked else passes
    exact = isinstance(model, Linear) and (loss.kinked or loss.name == "linear")
    bend, damping = None, 0.0
    for _ in range(1 if exact else passes):
        jacobian = model.jacobian(step)
        if not (cost > 0 and np.isfinite(jacobian.sum())):
            break
        for _ in range(_ATTEMPTS):
            target = _pass(loss, jacobian, residuals, step, region, blur, bend, damping)
            move, found = target - step, model.value(target)
            straight = residuals + jacobian @ move
            hoped, lower = loss(straight), loss(found)
            if exact or not move.any():
                break
            if not cost - lower > (cost - hoped) / 2 and bend is None:
                # Follow a curved valley: solve again with the residuals' curvature along the move.
                turned = _pass(
                    loss, jacobian, residuals + found - straight, step, region, blur, None, damping
                )
                if loss(around := model.value(turned)) < lower:
                    target, found, lower = turned, around, loss(around)
            if lower < cost:
                break
            damping = max(
                4 * damping, min(lower - hoped, 10 * abs(cost - hoped)) / float(move @ move)
            )
        if not lower < cost:
            break
        gained, step, residuals, damping = cost - lower, target, found, damping / 4
        if gained < _SETTLED * min(first - lower, lower):
            break
        # As in NL2SOL, use the residuals' own curvature once the cost has all but stopped falling.
        slow = gained < _SLOW * cost and abs(lower - hoped) > gained / 4
        cost = lower
        if (slow or bend is not None) and not loss.kinked:
            bend = model.hessian(step, loss.slopes(residuals)) if gained < _SLOW * cost else None
    return step


def onto_grid(
    model: Model,
    loss: Loss,
    step: Vector,
    region: Region,
    x: Vector,
    units: Vector,
    context: Context,
) -> Vector:
    """Return a step near `step` that can be evaluated exactly.

    On a grid the coarsest variable is rounded first, and the others make up for it (Babai 1986).
    """

    def rounded(step: Vector) -> Vector:
        return (place((x + step * units)[None], context)[0] - x) / units

    best, spacing = rounded(step), context.resolution(x) / units
    if spacing.any() and np.isfinite(slopes := model.jacobian(step)).all():
        wanted, step, free = step, step.copy(), np.linalg.norm(slopes, axis=0) > 0
        for j in np.argsort(-spacing * np.linalg.norm(slopes, axis=0))[: np.count_nonzero(spacing)]:
            step[j], free[j] = rounded(step)[j], False
            near = Region(
                region.radius / 2,
                np.minimum(region.low - step, 0),
                np.maximum(region.high - step, 0),
            )
            step += least_squares_step(slopes * free, slopes @ (step - wanted), near, 0 * step)
        best = min(best, rounded(step), key=lambda each: loss(model.value(each)))
    return best


def _pass(
    loss: Loss,
    jacobian: Matrix,
    residuals: Vector,
    step: Vector,
    region: Region,
    blur: Vector,
    bend: Matrix | None,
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
            jacobian, residuals - jacobian @ step, region, blur, loss.name == "max"
        )
    if loss.name != "linear":  # weighted squares lie above a concave rho, so the cost falls too
        root = np.sqrt(np.maximum(loss.derivatives(residuals)[0], 0.0))
        jacobian, residuals, blur = jacobian * root[:, None], residuals * root, blur * root.mean()
    if bend is not None:
        hessian = jacobian.T @ jacobian + bend + damping * np.diag(jacobian.any(axis=0))
        return quadratic_step(residuals @ jacobian - hessian @ step, hessian, region)
    if damping:
        jacobian = np.vstack([jacobian, damping**0.5 * np.diag(jacobian.any(axis=0))])
        residuals = np.append(residuals, np.zeros(n))
    return least_squares_step(jacobian, residuals - jacobian @ step, region, blur)


def _linear_programme(
    matrix: Matrix, offset: Vector, region: Region, blur: Vector, largest: bool
) -> Vector:
    """Minimise the sum, or the `largest`, of |offset + matrix s| in a box within the region."""
    (m, n), norms = matrix.shape, np.linalg.norm(matrix, axis=0)
    size, usable = float(np.abs(offset).max()), norms > blur
    if not (size > 0 and usable.any()):
        return np.zeros(n)
    half = region.radius / np.sqrt(n) * usable
    # Each unknown is scaled to change the residuals by their size, or to span the box.
    widths = np.where(usable, np.minimum(size / norms, half), 1.0)
    box = np.column_stack([np.maximum(region.low, -half), np.minimum(region.high, half)])
    slack = sparse.csr_array(np.ones((m, 1))) if largest else sparse.eye_array(m)
    scaled = sparse.csr_array(matrix * widths / size)
    normal, limit = region.wall or (np.zeros(n), 0.0)
    solution = linprog(
        np.append(np.zeros(n), np.ones(slack.shape[1])),
        sparse.block_array(
            [[scaled, -slack], [-scaled, -slack], [sparse.csr_array((normal * widths)[None]), None]]
        ),
        np.concatenate([-offset / size, offset / size, [limit]]),
        bounds=np.vstack([box / widths[:, None], np.tile([0, np.inf], (slack.shape[1], 1))]),
    )
    return np.zeros(n) if solution.x is None else np.clip(solution.x[:n] * widths, *box.T)
