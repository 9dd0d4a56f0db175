"""Small systems of equations as sums of squares, as the OPM collection defines them."""

import numpy as np

from dfo_engine._types import Vector
from dfo_engine.benchmark.problems.problem import Problem


def _sum_of_squares(*residuals: float) -> float:
    return sum(residual * residual for residual in residuals)


def booth(x: Vector) -> float:
    """Booth's two linear equations."""
    a, b = x
    return _sum_of_squares(a + 2 * b - 7, 2 * a + b - 5)


def clustr(x: Vector) -> float:
    """Two equations whose roots lie close together."""
    a, b = x
    return _sum_of_squares((a - b**2) * (a - np.sin(b)), (np.cos(b) - a) * (b - np.cos(a)))


def engval2(x: Vector) -> float:
    """Engvall's five equations in three unknowns."""
    a, b, c = x
    return _sum_of_squares(
        a**2 + b**2 + c**2 - 1,
        a**2 + b**2 + (c - 2) ** 2 - 1,
        a + b + c - 1,
        a + b - c - 1,
        a**3 + 3 * b**2 + (5 * c - a + 1) ** 2 - 36,
    )


def gottfr(x: Vector) -> float:
    """Two quadratic equations, with one root at the origin."""
    a, b = x
    return _sum_of_squares(a - 0.1136 * (a + 3 * b) * (1 - a), b + 7.5 * (2 * a - b) * (1 - b))


def himm28(x: Vector) -> float:
    """Himmelblau's problem 28, the one with four global minimisers."""
    a, b = x
    return _sum_of_squares(a**2 + b - 11, a + b**2 - 7)


def himm29(x: Vector) -> float:
    """Himmelblau's problem 29, where a parabola meets a circle."""
    a, b = x
    return _sum_of_squares(a**2 + 12 * b - 1, 49 * a**2 + 49 * b**2 + 84 * a + 2324 * b - 681)


def hypcir(x: Vector) -> float:
    """Where a hyperbola meets a circle."""
    a, b = x
    return _sum_of_squares(a * b - 1, a**2 + b**2 - 4)


def nzf1(x: Vector) -> float:
    """Five sparse equations in thirteen unknowns."""
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, x13 = x
    return _sum_of_squares(
        3 * x1 - 60 + 0.1 * (x2 - x3) ** 2,
        x2**2 + x3**2 + (x4 * (1 + x4)) ** 2 + x7 + x6 / (1 + x5**2 + np.sin(0.001 * x5)),
        x6 + x8 - x9**2 + x11,
        np.log1p(x11**2) + x12 - 5 * x13 + 20,
        x5 + x6 + x6 * x10 + 10 * x10 - 50,
    )


def powellbs(x: Vector) -> float:
    """Powell's badly scaled equations."""
    a, b = x
    return _sum_of_squares(1e4 * a * b - 1, np.exp(-a) + np.exp(-b) - 1.0001)


def powellsq(x: Vector) -> float:
    """Powell's two equations, whose Jacobian is singular at the root."""
    a, b = x
    return _sum_of_squares(a, 10 * a / (a + 0.1) + 2 * b**2)


def recipe(x: Vector) -> float:
    """Three equations with a pole between the start and the root."""
    a, b, c = x
    return _sum_of_squares(a - 5, b, c / (b - a))


def zangwil3(x: Vector) -> float:
    """Zangwill's three linear equations."""
    a, b, c = x
    return _sum_of_squares(a - b + c, -a + b + c, a + b - c)


PROBLEMS: list[Problem] = [
    Problem("booth", booth, np.array([0.0, 0.0])),
    Problem("clustr", clustr, np.array([0.0, 0.0])),
    Problem("engval2", engval2, np.array([1.0, 2.0, 0.0])),
    Problem("gottfr", gottfr, np.array([0.5, 0.5])),
    Problem("himm28", himm28, np.array([1.0, 1.0])),
    Problem("himm29", himm29, np.array([1.0, 1.0])),
    Problem("hypcir", hypcir, np.array([0.0, 1.0])),
    Problem("nzf1", nzf1, np.ones(13)),
    Problem("powellbs", powellbs, np.array([0.0, 1.0])),
    Problem("powellsq", powellsq, np.array([3.0, 1.0])),
    Problem("recipe", recipe, np.array([2.0, 5.0, 1.0])),
    Problem("zangwil3", zangwil3, np.array([100.0, -1.0, 2.5])),
]
