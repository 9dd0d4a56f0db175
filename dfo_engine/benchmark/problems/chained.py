"""OPM problems that sum small terms along a chain of neighbouring variables.

The formulas are those of the OPM collection (Gratton and Toint, 2021), also where it departs from
the textbook problem of the same name. Indices in docstrings count from 1.
"""

import numpy as np

from dfo_engine._types import Vector
from dfo_engine.benchmark.problems.problem import Problem


def arwhead(x: Vector) -> float:
    """A quartic with an arrowhead Hessian."""
    return float(np.sum(3 - 4 * x[:-1] + (x[:-1] ** 2 + x[-1] ** 2) ** 2))


def bdarwhd(x: Vector) -> float:
    """A quartic with a banded arrowhead Hessian, singular at the minimiser."""
    return float(np.sum((x[:-2] + x[1:-1] + x[-1]) ** 4))


def broyden3d(x: Vector) -> float:
    """Broyden's tridiagonal equations, with both ends held at zero."""
    padded = np.concatenate(([0.0], x, [0.0]))
    r = (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1
    return float(r @ r)


def broydenbd(x: Vector) -> float:
    """Broyden's banded equations: each sees five variables before its own and one after."""
    band = np.array([1.0, 0.0, 1.0, 1.0, 1.0, 1.0, 1.0])
    neighbours = np.convolve(x * (1 + x), band)[1 : len(x) + 1]
    r = x * (2 + 5 * x**2) + 1 - neighbours
    return float(r @ r)


def cosine(x: Vector) -> float:
    """A sum of cosines, with many minimisers."""
    return float(np.sum(np.cos(x[:-1] ** 2 - 0.5 * x[1:])))


def scosine(x: Vector) -> float:
    """`cosine` in badly scaled variables."""
    return cosine(_cosine_scales(len(x), 6) * x)


def _cosine_scales(n: int, rate: float) -> Vector:
    return np.exp(rate * np.arange(1.0, n + 1) / (n - 1))


def crglvy(x: Vector) -> float:
    """Cragg and Levy's function on overlapping blocks of four; OPM takes the tangent alone."""
    a, b, c, d = x[:-2:2], x[1:-2:2], x[2::2], x[3::2]
    terms = (np.exp(a) - b) ** 4 + 100 * (b - c) ** 6 + np.tan(c - d) ** 4 + a**8 + (d - 1) ** 2
    return float(np.sum(terms))


def cube(x: Vector) -> float:
    """Rosenbrock's chain with a cubic valley."""
    return float(np.sum(100 * (x[1:] - x[:-1] ** 3) ** 2 + (1 - x[:-1]) ** 2))


def dixon(x: Vector) -> float:
    """Dixon's tridiagonal quadratic; in OPM the last variable is coupled to no other."""
    steps = x[:-2] - x[1:-1]
    return float((1 - x[0]) ** 2 + steps @ steps + (1 - x[-1]) ** 2)


def dqrtic(x: Vector) -> float:
    """The squared distance to (1, ..., n): a quadratic in OPM, in spite of its name."""
    r = x - np.arange(1, len(x) + 1)
    return float(r @ r)


def edensch(x: Vector) -> float:
    """Dennis and Schnabel's function, chained."""
    a, b = x[:-1], x[1:]
    return float(np.sum((a - 2) ** 4 + (a * b - 2 * b) ** 2 + (b + 1) ** 2))


def eg2(x: Vector) -> float:
    """A sum of sines, separable in OPM."""
    return float(np.sum(np.sin(x[:-1] + x[:-1] ** 2 - 1)) + 0.5 * np.sin(x[-1] ** 2))


def eg2s(x: Vector) -> float:
    """A variant of `eg2` that couples neighbours."""
    terms = np.sin(x[:-2] + x[1:-1] ** 2 - 1) + 0.5 / len(x) * np.sin(x[2:] ** 2)
    return float(np.sum(terms))


def engval1(x: Vector) -> float:
    """Engvall's quartic, chained."""
    return float(np.sum((x[:-1] ** 2 + x[1:] ** 2) ** 2 - 4 * x[:-1] + 3))


def extrosnb(x: Vector) -> float:
    """Rosenbrock's chain with only the first variable anchored, at zero."""
    r = 10 * (x[1:] - x[:-1] ** 2)
    return float(x[0] ** 2 + r @ r)


def freuroth(x: Vector) -> float:
    """Freudenstein and Roth's two equations, chained."""
    a, b = x[:-1], x[1:]
    first = a - 13 + ((5 - b) * b - 2) * b
    second = a - 29 + ((b + 1) * b - 14) * b
    return float(first @ first + second @ second)


def genhumps(x: Vector) -> float:
    """A shallow bowl covered in humps."""
    humps, squares = np.sin(20 * x) ** 2, x**2
    return float(np.sum(humps[:-1] * humps[1:] + (squares[:-1] + squares[1:]) / 20))


def helix(x: Vector) -> float:
    """Fletcher and Powell's helical valley, chained; OPM makes it infinite where x_1 is zero."""
    a, b, height = x[0], x[1:-1], x[2:]
    if a == 0:
        return np.inf
    turns = np.arctan(b / a) / (2 * np.pi) + (0.5 if a < 0 else 0.0)
    radius = np.sqrt(a**2 + b**2)
    return float(np.sum(100 * (height - 10 * turns) ** 2 + 100 * (radius - 1) ** 2 + height**2))


def indef(x: Vector) -> float:
    """An indefinite function whose linear terms OPM bounds by writing 100 sin(x / 100)."""
    coupling = np.sum(np.cos(2 * x[1:-1] - x[0] - x[-1]))
    return float(100 * np.sum(np.sin(x / 100)) + 0.5 * coupling)


def nondia(x: Vector) -> float:
    """Rosenbrock valleys that all share the first variable."""
    return float(np.sum(100 * (x[0] - x[1:] ** 2) ** 2 + (1 - x[1:]) ** 2))


def nondquar(x: Vector) -> float:
    """`bdarwhd` with a quadratic term at each end."""
    return float(bdarwhd(x) + (x[0] - x[1]) ** 2 + (x[-2] - x[-1]) ** 2)


def powellsg(x: Vector) -> float:
    """Powell's singular function; OPM subtracts 10 x_2 where Powell adds it."""
    a, b, c, d = x
    return float((a - 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


def tquartic(x: Vector) -> float:
    """A separable quartic with its minimiser at (1, ..., n)."""
    return float(np.sum((x - np.arange(1, len(x) + 1)) ** 4))


def tridia(x: Vector) -> float:
    """Shanno's tridiagonal quadratic, unweighted in OPM."""
    r = 2 * x[1:] - x[:-1]
    return float((x[0] - 1) ** 2 + r @ r)


def woods(x: Vector) -> float:
    """Wood's function on separate blocks of four; OPM squares the coupling product."""
    a, b, c, d = x.reshape(-1, 4).T
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    u, v = (b - 1) ** 2, (d - 1) ** 2
    return float(np.sum(valleys + 10.1 * (u + v) + 19.8 * u * v))


PROBLEMS: list[Problem] = [
    Problem("arwhead", arwhead, np.ones(10)),
    Problem("bdarwhd", bdarwhd, np.ones(10)),
    Problem("broyden3d", broyden3d, np.full(8, -1.0)),
    Problem("broydenbd", broydenbd, np.full(10, -1.0)),
    Problem("cosine", cosine, 1 / _cosine_scales(10, 1)),
    Problem("crglvy", crglvy, np.array([1.0] + [2.0] * 9)),
    Problem("cube", cube, np.array([-1.2] + [1.0] * 9)),
    Problem("dixon", dixon, np.full(10, -1.0)),
    Problem("dqrtic", dqrtic, np.full(10, 2.0)),
    Problem("edensch", edensch, np.full(10, 8.0)),
    Problem("eg2", eg2, np.full(10, 8.0)),
    Problem("eg2s", eg2s, np.full(10, 8.0)),
    Problem("engval1", engval1, np.full(10, 2.0)),
    Problem("extrosnb", extrosnb, np.full(10, -1.0)),
    Problem("freuroth", freuroth, np.full(10, -2.0)),
    Problem("genhumps", genhumps, np.array([-506.0] + [-506.2] * 9)),
    Problem("helix", helix, np.array([-1.0] + [0.0] * 9)),
    Problem("indef", indef, np.arange(1.0, 11) / 11),
    Problem("nondia", nondia, np.full(10, -1.0)),
    Problem("nondquar", nondquar, np.tile([1.0, -1.0], 50)),
    Problem("powellsg", powellsg, np.array([-3.0, -1.0, 0.0, 1.0])),
    Problem("scosine", scosine, 1 / _cosine_scales(10, 6)),
    Problem("tquartic", tquartic, np.full(10, 2.0)),
    Problem("tridia", tridia, np.ones(10)),
    Problem("woods", woods, np.tile([-3.0, -1.0], 6)),
]
