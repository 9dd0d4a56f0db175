"""The edge of a region in which evaluations fail, taken to be a plane."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np
from numpy.linalg import norm
from scipy.linalg import null_space
from scipy.optimize import nnls

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import Steps
from dfo_engine.methods.context import Context
from dfo_engine.methods.trust.points import Point, lowest, place
from dfo_engine.methods.trust.step.region import Plane

# The plane rests on so many times n + 1 of the latest failures, and as many successes.
_MEMORY = 4
# A plane within this share of the distance to a failure keeps as much clear, against rounding.
_TOUCH = 1e-5
# A plane that successes have pushed this many times beyond the failures is forgotten.
_FORGOTTEN = 1e4
# Side steps are tried at so many lengths, each this share of the last.
_LENGTHS, _SHORTER = 3, 0.2


class HiddenConstraint:
    """Keeps steps on the good side of a plane between recent failures and successes."""

    def __init__(self, n: int) -> None:
        self._failed: deque[Vector] = deque(maxlen=_MEMORY * (n + 1))
        self._good: deque[Vector] = deque(maxlen=_MEMORY * (n + 1))
        # Where the plane lies: at 0 it touches the successes, and at 1 the failures.
        self._share = 0.5

    def add(self, points: list[Point], *, trials: bool = True) -> None:
        """Learn from a round of points. Only `trials` press against the plane, and so move it."""
        failed = [math.isnan(point.value) for point in points]
        for point, has_failed in zip(points, failed, strict=True):
            (self._failed if has_failed else self._good).append(point.x)
        if trials:  # failures may be chance, so successes soon push the plane beyond them
            self._share = min(self._share**2, 0.25) if failed[0] else max(2 * self._share, 0.5)
            if self._share > _FORGOTTEN:
                self.forget()

    def forget(self) -> None:
        """Take the failures so far for chance."""
        self._share = 0.5
        self._failed.clear()

    def plane(self, x: Vector, units: Vector) -> Plane | None:
        """Return the limit for steps from `x`, in units, if the failures suggest one."""
        while len(self._failed) > 1:  # one alone says nothing
            failed = (np.array(self._failed) - x) / units
            good = (np.array([x, *self._good]) - x) / units
            if (normal := _separate(failed, good[good.any(axis=1)])) is not None:
                # Most edges, such as "a rate must be positive", follow a variable.
                axis = np.sign(normal) * (np.arange(len(x)) == np.abs(normal).argmax())
                for way in (axis, normal):
                    near, far = (good @ way).max(), (failed @ way).min()
                    if near < far:
                        gap, touch = self._share * (far - near), _TOUCH * norm(failed, axis=1).min()
                        return Plane(way, near + (gap if gap > touch else -touch))
            self._failed.popleft()
        return None

    def side_step(
        self,
        centre: Point,
        gradient: Vector,
        hessian: Matrix,
        units: Vector,
        gain: float,
        context: Context,
        sample: Callable[[Matrix, str], Steps[list[Point]]],
    ) -> Steps[Point]:
        """Return the lowest of the centre and of steps nearly along a contour that predict `gain`.

        Unless the edge is itself a contour, as at a minimum, some lead downhill and clear it.
        """
        free = np.where(gradient > 0, centre.x > context.lower, centre.x < context.upper)
        down = -gradient * free / (gradient[free] @ gradient[free])  # lowers the value by 1
        across = (
            null_space(np.vstack([down, np.eye(len(down))[~free]])).T
            if free.any() and np.isfinite(down).all()
            else np.empty((0, len(down)))
        )
        if not len(across):
            return centre
        curvatures = np.maximum(np.einsum("ij,jk,ik->i", across, hessian, across) / 2, gain)
        across *= np.sqrt(gain / curvatures)[:, None]
        best = centre
        for share in _SHORTER ** np.arange(-1.0, _LENGTHS - 1):
            steps = share * np.vstack([across, -across]) + 2 * share**2 * gain * down
            found = yield from sample(place(centre.x + steps * units, context), "trial")
            self.add(found)
            if (best := lowest([centre, *found])) is not centre:
                break
        return best


def _separate(failed: Matrix, good: Matrix) -> Vector | None:
    """Return the normal of a plane that parts the failures from the rest and from the origin.

    It has the widest margin in angle, found as a least-distance problem (Lawson and Hanson 1974).
    """
    points, sides = np.vstack([failed, good]), np.repeat([1.0, -1.0], [len(failed), len(good)])
    distances = norm(points, axis=1)
    nearest = distances[: len(failed)].min()
    if not 0 < nearest < math.inf:
        return None
    rows = np.column_stack([points, np.full(len(points), -nearest)])
    rows *= (sides / np.maximum(distances, nearest))[:, None]
    rows = np.vstack([rows, np.append(np.zeros(points.shape[1]), 1.0)])
    system, target = np.vstack([rows.T, np.ones(len(rows))]), np.append(0 * rows[0], 1.0)
    try:
        normal = (system @ nnls(system, target)[0])[:-2]
    except (RuntimeError, ValueError):  # it did not settle, or the points overflow
        return None
    return normal / norm(normal) if normal.any() else None
