"""Closed-form objectives of two or three variables, as the OPM collection defines them."""

import numpy as np

from dfo_engine._types import Vector
from dfo_engine.benchmark.problems.problem import Problem


def beale(x: Vector) -> float:
    """Beale's function."""
    a, b = x
    return (1.5 - a * (1 - b)) ** 2 + (2.25 - a * (1 - b**2)) ** 2 + (2.625 - a * (1 - b**3)) ** 2


def brkmcc(x: Vector) -> float:
    """Bracken and McCormick's function, unbounded below beside its pole on an ellipse."""
    a, b = x
    ellipse = 1 - 0.25 * a**2 - b**2
    return (a - 2) ** 2 + (b - 1) ** 2 + 1 / (25 * ellipse) + 5 * (a - 2 * b + 1) ** 2


def brownbs(x: Vector) -> float:
    """Brown's badly scaled function, with its minimiser at (1e6, 2e-6)."""
    a, b = x
    return (a - 1e6) ** 2 + (b - 2e-6) ** 2 + (a * b - 2) ** 2


def cliff(x: Vector) -> float:
    """A gentle slope that ends at an exponential wall."""
    a, b = x
    return ((a - 3) / 100) ** 2 - (a - b) + np.exp(20 * (a - b))


def hairy(x: Vector) -> float:
    """Two smoothed absolute values under a ripple that makes many local minima."""
    a, b = x
    ripple = (np.sin(7 * a) * np.cos(7 * b)) ** 2
    return ripple + np.sqrt(0.01 + (a - b) ** 2) + np.sqrt(0.01 + a**2)


def himln3(x: Vector) -> float:
    """A separable cubic: a local minimum at (1, 1), and no lower bound."""
    a, b = x
    return a**3 + b**2 - 3 * a - 2 * b + 2


def himm25(x: Vector) -> float:
    """Himmelblau's problem 25, a separable quadratic."""
    a, b = x
    return 4 * (a - 5) ** 2 + (b - 6) ** 2


def himm27(x: Vector) -> float:
    """Himmelblau's problem 27, a squared product that vanishes along four curves."""
    a, b = x
    return (a * b * (1 - a) * (1 - b - a * (1 - a) ** 5)) ** 2


def himm30(x: Vector) -> float:
    """Himmelblau's problem 30, a curved valley in three variables."""
    a, b, c = x
    return 100 * (c - 0.25 * (a + b) ** 2) ** 2 + (1 - a) ** 2 + (1 - b) ** 2


def himm33(x: Vector) -> float:
    """Himmelblau's problem 33, a quadratic damped by an exponential."""
    a, b = x
    return np.exp(-(a + b)) * (2 * a**2 + 3 * b**2)


def mexhat(x: Vector) -> float:
    """A quartic bowl with a stiff penalty for leaving a parabola."""
    a, b = x
    return ((a - 1) ** 2 + (b - 1) ** 2) ** 2 + 1e5 * (b - 0.02 - a**2) ** 2


def rosenbr(x: Vector) -> float:
    """Rosenbrock's valley."""
    a, b = x
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def s308(x: Vector) -> float:
    """Schittkowski's problem 308."""
    a, b = x
    return (a**2 + a * b + b**2) ** 2 + np.sin(a) ** 2 + np.cos(b) ** 2


def schmvett(x: Vector) -> float:
    """Schmidt and Vetters' function: three terms, each at least -1."""
    a, b, c = x
    return (
        -1 / (1 + (a - b) ** 2) - np.sin(0.5 * (np.pi * b + c)) - np.exp(-(((a + c) / b - 2) ** 2))
    )


def sisser(x: Vector) -> float:
    """Sisser's quartic, whose Hessian vanishes at the minimiser."""
    a, b = x
    return 3 * a**4 - 2 * a**2 * b**2 + 3 * b**4


def zangwil2(x: Vector) -> float:
    """Zangwill's quadratic in two variables."""
    a, b = x
    return (16 * a**2 + 16 * b**2 - 8 * a * b - 56 * a - 256 * b + 991) / 15


PROBLEMS: list[Problem] = [
    Problem("beale", beale, np.array([1.0, 1.0])),
    Problem("brkmcc", brkmcc, np.array([1.0, 2.0])),
    Problem("brownbs", brownbs, np.array([1.0, 1.0])),
    Problem("cliff", cliff, np.array([0.0, -1.0])),
    Problem("hairy", hairy, np.array([-5.0, -7.0])),
    Problem("himln3", himln3, np.array([0.0, 2.0])),
    Problem("himm25", himm25, np.array([0.0, 2.0])),
    Problem("himm27", himm27, np.array([-1.2, 1.0])),
    Problem("himm30", himm30, np.array([-1.2, 2.0, 1.0])),
    Problem("himm33", himm33, np.array([0.5, 0.5])),
    Problem("mexhat", mexhat, np.array([0.86, 0.72])),
    Problem("rosenbr", rosenbr, np.array([-1.2, 1.0])),
    Problem("s308", s308, np.array([3.0, 0.1])),
    Problem("schmvett", schmvett, np.array([0.5, 0.5, 0.5])),
    Problem("sisser", sisser, np.array([1.0, 0.1])),
    Problem("zangwil2", zangwil2, np.array([3.0, 8.0])),
]
