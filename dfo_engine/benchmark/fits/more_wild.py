"""The 53 problems of Moré and Wild, as residuals.

J. J. Moré and S. M. Wild, "Benchmarking derivative-free optimization algorithms", SIAM Journal on
Optimization 20 (2009). The formulas, sizes and starts are those that the authors publish at
https://github.com/POptUS/BenDFO.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.typing import ArrayLike

from dfo_engine._types import Vector
from dfo_engine.benchmark.fits import nist
from dfo_engine.benchmark.fits.problem import FitProblem
from dfo_engine.benchmark.problems.data_fitting import OSBORNEB_Y, osborneb_model

FAR = 10  # the second start of a problem is this many times the first


def _linear_full_rank(x: Vector) -> Vector:
    return np.append(x, np.zeros(45 - len(x))) - 2 * x.sum() / 45 - 1


def _linear_rank_one(x: Vector) -> Vector:
    return np.arange(1, 36) * (np.arange(1, len(x) + 1) @ x) - 1


def _linear_zero_rows(x: Vector) -> Vector:
    return np.append(np.arange(34), 0) * (np.arange(2, len(x)) @ x[1:-1]) - 1


def _rosenbrock(x: Vector) -> Vector:
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def _helical_valley(x: Vector) -> Vector:
    turns = (np.arctan2(x[1], x[0]) / (2 * np.pi) + 0.25) % 1 - 0.25  # the cut is along -x[1]
    return np.array([10 * (x[2] - 10 * turns), 10 * (np.hypot(x[0], x[1]) - 1), x[2]])


def _powell_singular(x: Vector) -> Vector:
    a, b, c, d = x
    return np.array([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def _freudenstein_roth(x: Vector) -> Vector:
    a, b = x
    return a + np.array([-(b**3) + 5 * b**2 - 2 * b - 13, b**3 + b**2 - 14 * b - 29])


_BARD_Y = np.array([
    0.14, 0.18, 0.22, 0.25, 0.29, 0.32, 0.35, 0.39, 0.37, 0.58, 0.73, 0.96, 1.34, 2.1, 4.39,
])  # fmt: skip


def _bard(x: Vector) -> Vector:
    u = np.arange(1, 16)
    return x[0] + u / (x[1] * u[::-1] + x[2] * np.minimum(u, u[::-1]))


def _watson(x: Vector) -> Vector:
    powers = np.vander(np.arange(1, 30) / 29, len(x), increasing=True)
    slopes = powers[:, :-1] @ (np.arange(1, len(x)) * x[1:])
    return np.append(slopes - (powers @ x) ** 2 - 1, [x[0], x[1] - x[0] ** 2 - 1])


def _box(x: Vector) -> Vector:
    t = np.arange(1, 11) / 10
    return np.exp(-t * x[0]) - np.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


def _jennrich_sampson(x: Vector) -> Vector:
    t = np.arange(1, 11)
    return 2 + 2 * t - np.exp(np.outer(t, x)).sum(axis=1)


def _brown_dennis(x: Vector) -> Vector:
    t = np.arange(1, 21) / 5
    return np.hypot(x[0] + t * x[1] - np.exp(t), x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def _chebyquad(x: Vector) -> Vector:
    """The errors of an equal-weight quadrature with nodes x, on the Chebyshev polynomials."""
    errors = chebvander(2 * x - 1, len(x)).mean(axis=0)
    errors[::2] -= 1 / (1 - np.arange(0, len(x) + 1, 2) ** 2)
    return errors[1:]


def _brown_almost_linear(x: Vector) -> Vector:
    return np.append(x[:-1] + x.sum() - (len(x) + 1), x.prod() - 1)


def _bdqrtic(x: Vector) -> Vector:
    squares = np.correlate(x[:-1] ** 2, [1, 2, 3, 4]) + 5 * x[-1] ** 2
    return np.append(3 - 4 * x[:-4], squares)


def _cube(x: Vector) -> Vector:
    return np.append(x[0] - 1, 10 * (x[1:] - x[:-1] ** 3))


def _mancino(x: Vector) -> Vector:
    i = np.arange(1, len(x) + 1)
    v = np.sqrt(x[:, None] ** 2 + i[:, None] / i)
    waves = v * (np.sin(np.log(v)) ** 5 + np.cos(np.log(v)) ** 5)
    return 1400 * x + (i - 50) ** 3 + waves.sum(axis=1)


_HEART_MOMENTS = np.array([-0.69 - 0.044j, -1.57 - 1.31j, -2.65 + 2j, -12.6 + 9.48j])


def _heart(x: Vector) -> Vector:
    """The first four moments of two dipoles, whose strengths and places are complex numbers."""
    strengths, places = x[0:2] + 1j * x[2:4], x[4:6] + 1j * x[6:8]
    misfit = strengths @ np.vander(places, 4, increasing=True) - _HEART_MOMENTS
    return np.column_stack([misfit.real, misfit.imag]).ravel()


def _starts(
    name: str,
    model: Callable[[Vector], Vector],
    x0: ArrayLike,
    data: Vector | float = 0.0,
    far: bool = False,
) -> Iterator[FitProblem]:
    start = np.array(x0, dtype=float)
    yield FitProblem(f"mw-{name}", model, start, data)
    if far:
        yield FitProblem(f"mw-{name}-far", model, FAR * start, data)


def problems() -> Iterator[FitProblem]:
    """Yield the problems in the order of the paper; each name starts with "mw-"."""
    reference = {problem.name: problem for problem in nist.problems()}
    kowalik, meyer, osborne = (reference[f"MGH{number}-2"] for number in ("09", "10", "17"))
    yield from _starts("linear-full-rank", _linear_full_rank, np.ones(9), far=True)
    yield from _starts("linear-rank-one", _linear_rank_one, np.ones(7), far=True)
    yield from _starts("linear-zero-rows", _linear_zero_rows, np.ones(7), far=True)
    yield from _starts("rosenbrock", _rosenbrock, [-1.2, 1], far=True)
    yield from _starts("helical-valley", _helical_valley, [-1, 0, 0], far=True)
    yield from _starts("powell-singular", _powell_singular, [3, -1, 0, 1], far=True)
    yield from _starts("freudenstein-roth", _freudenstein_roth, [0.5, -2], far=True)
    yield from _starts("bard", _bard, np.ones(3), _BARD_Y, far=True)
    yield from _starts("kowalik-osborne", kowalik.model, kowalik.x0, kowalik.data)
    yield from _starts("meyer", meyer.model, meyer.x0, meyer.data)
    for n in (6, 9, 12):
        yield from _starts(f"watson-{n}", _watson, np.full(n, 0.5), far=True)
    yield from _starts("box", _box, [0, 10, 20])
    yield from _starts("jennrich-sampson", _jennrich_sampson, [0.3, 0.4])
    yield from _starts("brown-dennis", _brown_dennis, [25, 5, -5, -1], far=True)
    for n in range(6, 12):
        yield from _starts(f"chebyquad-{n}", _chebyquad, np.arange(1, n + 1) / (n + 1))
    yield from _starts("brown-almost-linear", _brown_almost_linear, np.full(10, 0.5))
    yield from _starts("osborne-1", osborne.model, [0.5, 1.5, 1, 0.01, 0.02], osborne.data)
    peaks = [1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5]
    yield from _starts("osborne-2", osborneb_model, peaks, OSBORNEB_Y, far=True)
    for n in (8, 10, 11, 12):
        yield from _starts(f"bdqrtic-{n}", _bdqrtic, np.ones(n))
    for n in (5, 6, 8):
        yield from _starts(f"cube-{n}", _cube, np.full(n, 0.5))
    for n in (5, 8, 10, 12):
        start = -8.710996e-4 * _mancino(np.zeros(n))
        yield from _starts(f"mancino-{n}", _mancino, start, far=n in (5, 12))
    dipoles = [-0.3, -0.39, 0.3, -0.344, -1.2, 2.69, 1.59, -1.5]
    yield from _starts("heart", _heart, dipoles, far=True)
