"""A trust region that turns towards the shape of the function."""

import numpy as np
from numpy.linalg import norm

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.context import Context
from dfo_engine.methods.rough.model import Surface
from dfo_engine.methods.trust.points import place
from dfo_engine.methods.trust.step.region import STIFF, Plane, Region, quadratic_step

# Each turn goes this share of the way, over n, to the shape in which the Hessian is round.
_TURN = 0.5
# A curvature counts as at least this share of the largest, since a model is no better than that.
_FLATTEST = 1e-3
# In noise, the next fit takes this share of the Hessian's shape for granted.
_KEPT = 0.8
# A curvature below this many times the noise is hidden.
_HIDDEN = 2.0
# The longest axis is at most this many times the shortest.
_SLENDER = 1e4


class Ellipsoid:
    """The steps ``axes @ u`` for u in the unit ball, with the Hessian last seen in terms of u."""

    def __init__(self, units: Vector, axes: Matrix, hessian: Matrix | None = None) -> None:
        self.units, self.axes = units, axes
        self.hessian = np.zeros_like(axes) if hessian is None else hessian
        self._inverse = np.linalg.inv(axes / units[:, None]) / units

    @property
    def size(self) -> float:
        """The furthest that a variable moves, in units."""
        return float((norm(self.axes, axis=1) / self.units).max())

    def to_ball(self, steps: Matrix) -> Matrix:
        """Return u for a step, or for each row."""
        return steps @ self._inverse.T

    def resize(self, factor: float, limit: float = np.inf) -> bool:
        """Scale the region, unless it has reached `limit` units; say whether it has not."""
        if self.size >= limit:
            return False
        self.axes, self._inverse = self.axes * factor, self._inverse / factor
        self.hessian = self.hessian * factor**2
        return True

    def reopen(self, size: float) -> None:
        """Become `size` units long and not much thinner, and forget the Hessian."""
        ways, lengths, _ = np.linalg.svd(self.axes / self.units[:, None])
        lengths = size * np.maximum(lengths / lengths[0], _SLENDER**-0.25)
        self.axes, self._inverse = (
            ways * lengths * self.units[:, None],
            (ways / lengths).T / self.units,
        )
        self.hessian = np.zeros_like(self.hessian)

    def turn(self, hessian: Matrix, noise: float) -> None:
        """Keep `hessian`, and stretch the region a little where it is flat, at constant volume."""
        self.hessian = hessian
        curvatures, ways = np.linalg.eigh(hessian)
        if not (largest := np.abs(curvatures).max()) > 0:
            return
        if 100 * noise > largest:  # the same noisy values would otherwise count again at each fit
            self.hessian = hessian = (
                _KEPT * hessian + (1 - _KEPT) * np.eye(len(hessian)) * curvatures.mean()
            )
        logs = np.log(np.maximum(np.abs(curvatures), max(_FLATTEST * largest, _HIDDEN * noise)))
        stretch = np.exp((logs.mean() - logs) * _TURN / (2 * len(logs)))
        # Where the noise hides the curvature, the region grows until it shows.
        short = np.abs(self.axes @ ways / self.units[:, None]).max(axis=0) < 0.5
        stretch *= np.where(
            short & (np.abs(curvatures) < _HIDDEN * noise), 1 + _TURN / len(logs), 1.0
        )
        change = (ways * stretch) @ ways.T
        axes = self.axes @ change
        inverse = (ways / stretch) @ ways.T @ self._inverse
        slender = norm(axes / self.units[:, None]) * norm(inverse * self.units) / len(logs)
        if slender < max(
            _SLENDER,
            norm(self.axes / self.units[:, None]) * norm(self._inverse * self.units) / len(logs),
        ):
            self.axes, self._inverse, self.hessian = axes, inverse, change @ hessian @ change

    def descend(
        self, surface: Surface, radius: float, x: Vector, plane: Plane | None, context: Context
    ) -> tuple[Vector, float]:
        """Return the lowest u on the surface within `radius`, bounds and plane, and its gain."""
        n = len(x)
        normals = np.vstack([self.axes, -self.axes])
        offsets = np.concatenate([context.upper - x, x - context.lower])
        if plane is not None:
            normals = np.vstack([normals, (plane.normal / self.units) @ self.axes])
            offsets = np.append(offsets, plane.offset)
        lengths = norm(normals, axis=1)
        normals, offsets = normals / lengths[:, None], offsets / lengths
        ball = Region(radius, np.full(n, -np.inf), np.full(n, np.inf))
        step, value = np.zeros(n), 0.0
        for _ in range(2):  # Newton's method on the cubic
            hessian = surface.hessian(step)
            gradient = surface.gradient(step) - hessian @ step
            stiffness = STIFF * (norm(hessian) + norm(gradient))
            held = np.zeros(len(offsets), bool)
            while True:  # springs hold the step on the limits that it would cross
                rows = normals[held] * stiffness
                target = quadratic_step(
                    gradient - offsets[held] @ rows, hessian + rows.T @ normals[held], ball
                )
                excess = np.where(held, 0.0, normals @ target - offsets)
                if not excess.max() > 0:
                    break
                held |= excess >= excess.max() / 2
            moved = x + self.axes @ target
            moved = np.where(
                held[:n], context.upper, np.where(held[n : 2 * n], context.lower, moved)
            )
            target = self.to_ball(place(moved[None], context)[0] - x)
            targets = np.array([target, (step + target) / 2, (3 * step + target) / 4])
            values = surface.values(targets)
            if not values.min() < value:
                break
            step, value = targets[values.argmin()], float(values.min())
        return step, -value

    def scatter(self, x: Vector, plane: Plane | None, count: int, context: Context) -> Matrix:
        """Return several times `count` values of u on the region's surface, or on the limits."""
        ways = context.rng.normal(size=(min(2 * len(x), 50) + 2 * count + 4, len(x)))
        steps = (ways / norm(ways, axis=1, keepdims=True)) @ self.axes.T
        steps = np.where((x + steps < context.lower) | (x + steps > context.upper), -steps, steps)
        if plane is not None:
            steps[(steps / self.units) @ plane.normal > plane.offset] *= -1
        return self.to_ball(place(x + steps, context) - x)
