"""The best step on a model of all the outputs: sequential quadratic programming within a box.

Each pass first lessens the violation, and then lowers the cost without adding to what is left
(Omojokun 1989), so it does not matter whether the limits can be met within the box.
"""

from typing import TypeAlias

import numpy as np
from numpy.linalg import norm

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.trust.merit import Expansion, Merit, Model
from dfo_engine.methods.trust.step.programme import least_violation, minimum
from dfo_engine.methods.trust.step.region import Region

Box: TypeAlias = tuple[Vector, Vector]

# The descent takes at most so many passes, each shortened at most so many times.
_PASSES, _ATTEMPTS = 12, 5
# The violation may use this share of the radius, so that some is left for the cost.
_NORMAL = 0.8
# The descent ends once a pass is shorter than this share of the whole step.
_SETTLED = 1e-2
# Steps are damped by this share of the slope that the limits leave, or each would go to a corner.
_DAMPING = 0.3
# A violation below this share of the radius is of second order.
_SLIGHT = 1e-3
#: The penalty parameter is at least this many times what the cost gains by violation.
PENALTY_FACTOR = 1.5


def sqp_step(model: Model, merit: Merit, region: Region) -> tuple[Vector, Vector]:
    """Return the step with the least violation on the model, and then with the least cost.

    Also return the multiplier of each limited output, which is positive at an upper limit.
    """
    radius, n = region.radius, len(region.low)
    box = np.maximum(region.low, -radius), np.minimum(region.high, radius)
    inner = np.maximum(box[0], -_NORMAL * radius), np.minimum(box[1], _NORMAL * radius)
    step, multipliers = np.zeros(n), np.zeros(len(merit.low))
    first = outputs = model.value(step)
    reach, penalty, damping = 2 * radius, 0.0, 0.0

    def worth(step: Vector, outputs: Vector) -> float:
        damped = damping * float(step @ step) / 2 - merit.gain(first, outputs)
        return damped + penalty * merit.violation(outputs)

    for count in range(_PASSES):
        jacobian = model.jacobian(step)
        if not np.isfinite(jacobian.sum() + outputs.sum()):
            break
        limits, cost = _Limits(merit, jacobian), merit.expand(outputs, jacobian)
        cost_slopes, violation = merit.slopes(outputs), merit.violation(outputs)
        if not count:  # the limits' curvature needs their multipliers
            move, multipliers = limits.solve(cost, outputs, box, inner)
            penalty = _SLIGHT * float(norm(cost_slopes @ jacobian[: merit.costed])) or 1.0
            if merit.loss is None:  # a fit's curvature is known from the start
                left = np.append(cost_slopes, multipliers) @ jacobian
                damping = _DAMPING * float(norm(left * move)) / radius**2
        curvature = damping * np.eye(n) + model.hessian(step, np.append(cost_slopes, multipliers))
        cost = cost._replace(
            gradient=cost.gradient + damping * step, hessian=cost.hessian + curvature
        )
        normal = box if count and violation < _SLIGHT * radius else inner
        for _ in range(_ATTEMPTS):
            move, found = limits.solve(
                cost, outputs, _seen(box, step, reach), _seen(normal, step, reach)
            )
            target, straight = step + move, outputs + jacobian @ move
            restored = violation - merit.violation(straight)
            rise = merit.gain(straight, outputs) + damping * step @ move
            needed = (
                (rise + max(float(move @ curvature @ move) / 2, 0)) / restored
                if restored > _SLIGHT**3 * radius
                else 0
            )
            penalty = max(
                penalty, PENALTY_FACTOR * max(float(needed), float(norm(found / merit.weights)))
            )
            there = model.value(target)
            if merit.violation(there) > violation - restored + _SLIGHT**4 * radius:
                # Follow curved limits: take back what the linear model did not foresee.
                beyond = np.append(
                    there[: merit.costed], there[merit.costed :] - merit.excess(straight)
                )
                turned = target + limits.restore(beyond, _seen(box, target, reach))
                if worth(turned, around := model.value(turned)) < worth(target, there):
                    target, there = turned, around
            length, gains = float(np.abs(move).max()), worth(target, there) < worth(step, outputs)
            if gains or length <= _SLIGHT**2 * np.abs(step).max():
                break
            reach = length / 3
        if gains or not count:
            multipliers = found
        if not gains:
            break
        step, outputs, reach = np.clip(target, *box), there, max(reach, 2 * length)
        if length <= _SETTLED * np.abs(step).max():
            break
    return step, multipliers


def _seen(box: Box, step: Vector, reach: float) -> Box:
    """Return the moves from `step`, of at most `reach`, that lead no further out of a box."""
    return np.clip(box[0] - step, -reach, 0), np.clip(box[1] - step, 0, reach)


class _Limits:
    """The limits as the outputs' linear model has them: a weighted row for each finite side."""

    def __init__(self, merit: Merit, jacobian: Matrix) -> None:
        self._merit = merit
        slopes = jacobian[merit.costed :] * merit.weights[:, None]
        self._rows = np.vstack([slopes, -slopes])

    def restore(self, outputs: Vector, box: Box) -> Vector:
        """Return the shortest move in the box that leaves the least violation."""
        room = self._room(outputs)
        near = room <= self._most(box)
        return least_violation(self._rows[near], room[near], *box)

    def solve(
        self,
        cost: Expansion,
        outputs: Vector,
        box: Box,
        normal_box: Box,
    ) -> tuple[Vector, Vector]:
        """Return the move of one pass, and the multipliers."""
        normal, n = self.restore(outputs, normal_box), len(cost.gradient)
        low, high = np.minimum(box[0] - normal, 0), np.maximum(box[1] - normal, 0)
        room = np.maximum(self._room(outputs) - self._rows @ normal, 0.0)
        lengths, scale = norm(self._rows, axis=1), float(np.max(high - low)) or 1.0
        near = (room <= self._most((low, high))) & (lengths > 0)
        rows = np.vstack([self._rows[near] / lengths[near, None], np.eye(n), -np.eye(n)])
        room = np.concatenate([room[near] / lengths[near], high, -low]) / scale
        gradient, hessian = (cost.gradient + cost.hessian @ normal) * scale, cost.hessian * scale**2
        if cost.groups.size:
            gradient, hessian, rows, room = _with_planes(
                cost, normal, scale, gradient, hessian, rows, room
            )
        move, duals = minimum(gradient, hessian, rows, room)
        sides = np.zeros(len(near))
        sides[near] = duals[: np.count_nonzero(near)] / lengths[near] / scale
        above, below = np.split(sides, 2)
        return np.clip(normal + scale * move[:n], *box), (above - below) * self._merit.weights

    def _room(self, outputs: Vector) -> Vector:
        merit, limited = self._merit, outputs[self._merit.costed :]
        return np.append(
            (merit.high - limited) * merit.weights, (limited - merit.low) * merit.weights
        )

    def _most(self, box: Box) -> Vector:
        return np.maximum(self._rows * box[0], self._rows * box[1]).sum(axis=1)


def _with_planes(
    cost: Expansion,
    normal: Vector,
    scale: float,
    gradient: Vector,
    hessian: Matrix,
    rows: Matrix,
    room: Vector,
) -> tuple[Vector, Matrix, Matrix, Vector]:
    """Add an unknown for each group of planes, which lies above them all."""
    values, slopes = cost.values + cost.slopes @ normal, cost.slopes * scale
    member = cost.groups[:, None] == np.arange(cost.groups.max() + 1)
    size = float(norm(slopes, axis=1).max()) or 1.0
    tops = np.where(member, values[:, None], -np.inf).max(axis=0)
    planes = np.hstack([slopes / size, -1.0 * member])
    lengths, added = norm(planes, axis=1), len(tops)
    return (
        np.append(gradient, np.full(added, size)),
        np.pad(hessian, (0, added)),
        np.vstack([np.pad(rows, ((0, 0), (0, added))), planes / lengths[:, None]]),
        np.append(room, (tops[cost.groups] - values) / size / lengths),
    )
