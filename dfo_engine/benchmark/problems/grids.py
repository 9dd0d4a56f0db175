"""OPM problems discretised on a grid: boundary-value problems, plates and minimal surfaces.

The formulas are those of the OPM collection (Gratton and Toint, 2021), also where it departs from
the textbook problem of the same name. The variables are the free nodes, row by row.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dfo_engine._types import Matrix, Vector
from dfo_engine.benchmark.problems.problem import Problem


def bratu1d(x: Vector) -> float:
    """Bratu's problem on a line, with both ends held at zero.

    OPM adds the products of neighbours where the textbook subtracts them. The value is NaN where
    a node equals the next one.
    """
    h = 1 / (len(x) + 1)
    u = np.concatenate(([0.0], x, [0.0]))
    before, after = u[:-2], u[2:]
    source = np.sum((np.exp(after) - np.exp(x)) / (after - x))
    return float(2 / h * (x @ (x + before)) - 2 * 3.4 * h * source)


def morebv(x: Vector) -> float:
    """The boundary-value problem of More and Cosnard, with both ends held at zero."""
    h = 1 / (len(x) + 1)
    u = np.concatenate(([0.0], x, [0.0]))
    t = h * np.arange(1, len(x) + 1)
    r = 2 * x - u[:-2] - u[2:] + 0.5 * h**2 * (x + t + 1) ** 3
    return float(r @ r)


def clplate(x: Vector, load: Vector) -> float:
    """The energy of a square plate clamped along its first row, with `load` on its last."""
    side = len(load)
    u = np.concatenate((np.zeros(side), x)).reshape(side, side)
    across = (u[1:, 1:] - u[1:, :-1]) ** 2
    along = (u[1:, 1:] - u[:-1, 1:]) ** 2
    return float(0.5 * np.sum(across + along + u.size * (across**2 + along**2)) - load @ u[-1])


def fminsurf(x: Vector) -> float:
    """The area of a surface with a free boundary, plus the square of its mean height."""
    side = round(len(x) ** 0.5)
    return float(area_by_squares(x.reshape(side, side)) + (x.sum() / len(x)) ** 2)


def surface(
    x: Vector, area: Callable[[Matrix], float], heights: Matrix, free: NDArray[np.bool_]
) -> float:
    """The area of the surface `heights` once its `free` nodes are moved to x."""
    u = heights.copy()
    u[free] = x
    return area(u)


def area_by_squares(u: Matrix) -> float:
    """The area of heights `u` over the unit square, from the slopes of each cell's diagonals."""
    cells = (len(u) - 1) ** 2
    rises = (u[:-1, :-1] - u[1:, 1:]) ** 2 + (u[:-1, 1:] - u[1:, :-1]) ** 2
    return float(np.sqrt(1 + 0.5 * cells * rises).sum() / cells)


def area_by_triangles(u: Matrix) -> float:
    """The area of heights `u` over the unit square, with each cell cut into two triangles."""
    cells = (len(u) - 1) ** 2
    across, along = (u[:, 1:] - u[:, :-1]) ** 2, (u[1:] - u[:-1]) ** 2
    upper = np.sqrt(1 + cells * (across[:-1] + along[:, 1:]))
    lower = np.sqrt(1 + cells * (across[1:] + along[:, :-1]))
    return float(0.5 * (upper + lower).sum() / cells)


def _plane_boundary(side: int) -> Matrix:
    """Heights that lie in a plane on the boundary and are zero inside."""
    t = np.linspace(0, 1, side)
    heights = 1 + np.add.outer(4 * t, 8 * t)
    heights[1:-1, 1:-1] = 0
    return heights


def _curved_boundary(side: int) -> Matrix:
    """The plane boundary with a parabola added to each edge."""
    t = np.linspace(0, 1, side)
    heights = _plane_boundary(side)
    heights[0] += 10 * (1 - t) ** 2
    heights[-1] += 10 * (2 - t) ** 2
    heights[1:-1, 0] += 10 * (1 + t[1:-1]) ** 2
    heights[1:-1, -1] += 10 * t[1:-1] ** 2
    return heights


def _interior(side: int) -> NDArray[np.bool_]:
    return np.pad(np.ones((side - 2, side - 2), dtype=bool), 1)


def _minimal_surface(name: str, area: Callable[[Matrix], float], heights: Matrix) -> Problem:
    free = _interior(len(heights))
    return Problem(name, partial(surface, area=area, heights=heights, free=free), heights[free])


def _contact_problem(side: int) -> Problem:
    """A surface spanned between two arches and held on a flat obstacle in the middle."""
    t = np.linspace(0, 1, side)
    central = np.abs(t - 0.5) <= 0.25
    obstacle = np.outer(central, central)
    heights = np.where(obstacle, 1.0, 1 - (2 * t - 1) ** 2)
    free = _interior(side) & ~obstacle
    fun = partial(surface, area=area_by_triangles, heights=heights, free=free)
    return Problem("tcontact", fun, heights[free])


PROBLEMS: list[Problem] = [
    Problem("bratu1d", bratu1d, -0.1 / 31 * np.arange(2.0, 30) ** 2),
    Problem("morebv", morebv, np.ones(10)),
    Problem("clplatea", partial(clplate, load=np.array([0, 0, 0, 0.1])), np.zeros(12)),
    Problem("clplateb", partial(clplate, load=np.full(4, 0.1 / 3)), np.zeros(12)),
    Problem("fminsurf", fminsurf, _plane_boundary(4).ravel()),
    _minimal_surface("lminsurf", area_by_squares, _plane_boundary(4)),
    _minimal_surface("nlminsurf", area_by_squares, _curved_boundary(4)),
    _minimal_surface("tlminsurf", area_by_triangles, _plane_boundary(4)),
    _minimal_surface("tnlminsurf", area_by_triangles, _curved_boundary(4)),
    # These two have the same objectives and starts as the two above; OPM lists all four.
    _minimal_surface("tlminsurfx", area_by_triangles, _plane_boundary(4)),
    _minimal_surface("tnlminsurfx", area_by_triangles, _curved_boundary(4)),
    _contact_problem(10),
]
