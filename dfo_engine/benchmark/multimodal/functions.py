"""Twenty-two scalar functions with several minima.

The named ones are the usual tests of global optimisation: Dixon and Szegő's set, and those that
are named after their authors. The peaks, and Fletcher and Powell's coefficients, are drawn here.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations

import numpy as np
from numpy import cos, exp, pi, sin, sqrt

from dfo_engine._types import Matrix, Vector
from dfo_engine.benchmark.multimodal.problem import Multimodal

# fmt: off
_HARTMANN_DEPTHS = np.array([1.0, 1.2, 3.0, 3.2])
_HARTMANN_3 = (
    np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]]),
    1e-4 * np.array([[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547],
                     [381, 5743, 8828]]),
)
_HARTMANN_6 = (
    np.array([[10, 3, 17, 3.5, 1.7, 8], [0.05, 10, 17, 0.1, 8, 14], [3, 3.5, 1.7, 10, 17, 8],
              [17, 8, 0.05, 10, 0.1, 14]]),
    1e-4 * np.array([[1312, 1696, 5569, 124, 8283, 5886], [2329, 4135, 8307, 3736, 1004, 9991],
                     [2348, 1451, 3522, 2883, 3047, 6650], [4047, 8828, 8732, 5743, 1091, 381]]),
)
_SHEKEL_CENTRES = np.array([[4, 4, 4, 4], [1, 1, 1, 1], [8, 8, 8, 8], [6, 6, 6, 6], [3, 7, 3, 7],
                            [2, 9, 2, 9], [5, 5, 3, 3], [8, 1, 8, 1], [6, 2, 6, 2],
                            [7, 3.6, 7, 3.6]])
_SHEKEL_WIDTHS = np.array([0.1, 0.2, 0.2, 0.4, 0.4, 0.6, 0.3, 0.7, 0.5, 0.5])
# fmt: on


def _hartmann(steepness: Matrix, centres: Matrix, x: Vector) -> float:
    return -float(_HARTMANN_DEPTHS @ exp(-(steepness * (x - centres) ** 2).sum(axis=1)))


def _shekel(wells: int, x: Vector) -> float:
    return -float((1 / (((x - _SHEKEL_CENTRES) ** 2).sum(axis=1) + _SHEKEL_WIDTHS))[:wells].sum())


def _goldstein_price(x: Vector) -> float:
    u, v = x[0] + x[1], 2 * x[0] - 3 * x[1]
    return (1 + (u + 1) ** 2 * (19 - 14 * u + 3 * u**2)) * (30 + v**2 * (18 - 16 * v + 3 * v**2))


def _camel(x: Vector) -> float:
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


def _shubert(x: Vector) -> float:
    j = np.arange(1, 6)
    return float(np.prod(cos(np.outer(x, j + 1) + j) @ j))


def _eggholder(x: Vector) -> float:
    a, b = x[0], x[1] + 47
    return -b * sin(sqrt(abs(a / 2 + b))) - a * sin(sqrt(abs(a - b)))


def _langermann(x: Vector) -> float:
    squares = ((x - np.array([[3, 5], [5, 2], [2, 1], [1, 4], [7, 9]])) ** 2).sum(axis=1)
    return float(np.array([1, 2, 5, 2, 3]) @ (exp(-squares / pi) * cos(pi * squares)))


def _rastrigin(x: Vector) -> float:
    return float((x**2 + 10 - 10 * cos(2 * pi * x)).sum())


def _ackley(x: Vector) -> float:
    return 20 + np.e - 20 * exp(-0.2 * sqrt(x @ x / len(x))) - exp(cos(2 * pi * x).mean())


def _griewank(x: Vector) -> float:
    return float(1 + x @ x / 4000 - np.prod(cos(x / sqrt(np.arange(1, len(x) + 1)))))


def _levy(x: Vector) -> float:
    w = (x - 1) / 4
    inner = w[:-1] ** 2 @ (1 + 10 * sin(pi * w[:-1] + pi + 1) ** 2)
    return sin(pi * w[0]) ** 2 + inner + w[-1] ** 2 * (1 + sin(2 * pi * w[-1]) ** 2)


def _schwefel(x: Vector) -> float:
    return -float(x @ sin(sqrt(np.abs(x))))


def _styblinski_tang(x: Vector) -> float:
    return float((x**4 - 16 * x**2 + 5 * x).sum() / 2)


def _michalewicz(x: Vector) -> float:
    return -float(sin(x) @ sin(np.arange(1, len(x) + 1) * x**2 / pi) ** 20)


def _atoms(x: Vector) -> float:
    """Four atoms in a plane under a short-ranged Morse potential, in the field of a substrate."""
    atoms = np.vstack([[0.0, 0.0], x.reshape(3, 2)])
    bonds = exp(3 * (1 - np.array([np.hypot(*(a - b)) for a, b in combinations(atoms, 2)])))
    return float(bonds @ (bonds - 2) - 0.3 * cos(2 * pi * atoms).sum())


def _rotation(random: np.random.RandomState, n: int) -> Matrix:
    q, r = np.linalg.qr(random.randn(n, n))
    return q * np.sign(r.diagonal())


def _rotated(function: Callable[[Vector], float], n: int) -> Callable[[Vector], float]:
    turn = _rotation(np.random.RandomState(n), n)
    return lambda x: function(turn @ x)


def _peaks(n: int, count: int) -> Multimodal:
    """The lowest of many tilted Gaussian wells with no trend, after Gallagher and Yuan."""
    random = np.random.RandomState(n)
    centres, depths = random.uniform(-4, 4, (count, n)), np.linspace(10, 2, count)
    shapes = np.array([_rotation(random, n) * 3 ** random.uniform(-1, 1, (n, 1)) for _ in depths])

    def fun(x: Vector) -> float:
        squares = (np.einsum("kij,kj->ki", shapes, x - centres) ** 2).mean(axis=1)
        return -float((depths * exp(-squares / 2)).max())

    return Multimodal(f"peaks{n}", fun, centres[0], -5, 5)


def _fletcher_powell(n: int) -> Multimodal:
    random = np.random.RandomState(n)
    (a, b), root = random.uniform(-100, 100, (2, n, n)), random.uniform(-2, 2, n)

    def fun(x: Vector) -> float:
        misses = a @ (sin(x) - sin(root)) + b @ (cos(x) - cos(root))
        return float(misses @ misses)

    return Multimodal(f"fletcher_powell{n}", fun, root, -pi, pi)


def problems() -> Iterator[Multimodal]:
    """Yield the functions, each in its usual box."""
    yield Multimodal("camel", _camel, [0.09, -0.713], [-3, -2], [3, 2])
    yield Multimodal("goldstein_price", _goldstein_price, [0, -1], -2, 2)
    yield Multimodal("shubert", _shubert, [-1.425, -0.8], -10, 10)
    yield Multimodal("eggholder", _eggholder, [512, 404.23], -512, 512)
    yield Multimodal("langermann", _langermann, [2.793, 1.597], 0, 10)
    yield Multimodal("hartmann3", partial(_hartmann, *_HARTMANN_3), [0.115, 0.556, 0.853], 0, 1)
    near = [0.202, 0.15, 0.477, 0.275, 0.312, 0.657]
    yield Multimodal("hartmann6", partial(_hartmann, *_HARTMANN_6), near, 0, 1)
    yield Multimodal("shekel5", partial(_shekel, 5), [4] * 4, 0, 10)
    yield Multimodal("shekel10", partial(_shekel, 10), [4] * 4, 0, 10)
    yield Multimodal("rastrigin2", _rastrigin, [0] * 2, -5.12, 5.12)
    yield Multimodal("rastrigin4_rotated", _rotated(_rastrigin, 4), [0] * 4, -5.12, 5.12)
    yield Multimodal("ackley4", _ackley, [0] * 4, -32.768, 32.768)
    yield Multimodal("griewank2", _griewank, [0] * 2, -100, 100)
    yield Multimodal("levy5", _levy, [1] * 5, -10, 10)
    yield Multimodal("schwefel3", _schwefel, [420.97] * 3, -500, 500)
    yield Multimodal("styblinski_tang5", _styblinski_tang, [-2.9035] * 5, -5, 5)
    yield Multimodal("michalewicz4", _michalewicz, [2.203, 1.571, 1.285, 1.923], 0, pi)
    yield Multimodal("atoms", _atoms, [1, 0, 0, 1, 1, 1], -2, 2)
    yield from (_peaks(2, 30), _peaks(4, 20), _peaks(6, 10), _fletcher_powell(5))
