"""OPM problems whose terms couple all the variables, or a wide band of them.

The formulas are those of the OPM collection (Gratton and Toint, 2021), also where it departs from
the textbook problem of the same name. Indices in docstrings count from 1.
"""

from functools import partial

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from dfo_engine._types import Vector
from dfo_engine.benchmark.problems.problem import Problem


def _one_to(n: int) -> Vector:
    return np.arange(1, n + 1, dtype=np.float64)


def arglina(x: Vector) -> float:
    """Linear least squares of full rank, with 2n residuals."""
    n = len(x)
    shift = x.sum() / n + 1
    r = x - shift
    return float(r @ r + n * shift**2)


def arglinb(x: Vector) -> float:
    """Linear least squares of rank one, with 2n residuals."""
    n = len(x)
    r = _one_to(2 * n) * (_one_to(n) @ x) - 1
    return float(r @ r)


def arglinc(x: Vector) -> float:
    """Linear least squares of rank one, with the outer rows and columns zero."""
    n = len(x)
    r = _one_to(2 * n - 2) * (_one_to(n)[1:-1] @ x[1:-1]) - 1
    return float(r @ r + 2)


def argtrig(x: Vector) -> float:
    """The trigonometric equations; OPM subtracts i (1 - cos x_i) where the textbook adds it."""
    n, cos = len(x), np.cos(x)
    r = n - cos.sum() - _one_to(n) * (1 - cos) - np.sin(x)
    return float(r @ r)


def brownal(x: Vector) -> float:
    """Brown's almost linear equations."""
    r = x[:-1] + x.sum() - (len(x) + 1)
    return float(r @ r + (1 - x.prod()) ** 2)


def chandheu(x: Vector) -> float:
    """Chandrasekhar's H-equation; OPM has n x_i where the textbook has x_i - 1."""
    n = len(x)
    i = _one_to(n)
    r = x * (n - 0.5 / n * i * ((1 / np.add.outer(i, i)) @ x))
    return float(r @ r)


def chebyqad(x: Vector) -> float:
    """The errors of equal-weight quadrature at the nodes x on shifted Chebyshev polynomials."""
    n = len(x)
    r = chebvander(2 * x - 1, n)[:, 1:].sum(axis=0) / n
    r[1::2] += 1 / (np.arange(2, n + 1, 2) ** 2 - 1)  # the odd degrees integrate to zero
    return float(r @ r)


def curly(x: Vector, band: int) -> float:
    """A double well in the sum of each variable and the `band` that follow it."""
    sums = np.convolve(x, np.ones(band + 1))[band:]
    return float(np.sum(sums * (sums * (sums**2 - 20) - 0.1)))


def scurly(x: Vector, band: int) -> float:
    """`curly` in badly scaled variables."""
    return curly(_curly_scales(len(x)) * x, band)


def _curly_scales(n: int) -> Vector:
    return np.exp(np.arange(n) / (n - 1) * 12)


def _curly_start(n: int) -> Vector:
    return 1e-4 * _one_to(n) / (n + 1)


def hilbert(x: Vector) -> float:
    """The quadratic form of the Hilbert matrix."""
    i = _one_to(len(x))
    return float(0.5 * x @ (1 / np.add.outer(i, i - 1)) @ x)


def integreq(x: Vector) -> float:
    """A discretised integral equation; OPM leaves the mesh width out of the quadrature."""
    t = _one_to(len(x)) / (len(x) + 1)
    green = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    r = x + 0.5 * green @ (x + t + 1) ** 3
    return float(r @ r)


def mancino(x: Vector) -> float:
    """Mancino's equations, with first powers of the sine and cosine."""
    n = len(x)
    i = _one_to(n)
    v = np.sqrt(x**2 + np.divide.outer(i, i))
    angle = np.log(v)
    coupling = v * (np.sin(angle) + np.cos(angle))
    np.fill_diagonal(coupling, 0)
    r = coupling.sum(axis=1) + 14 * n * x + (i - n / 2) ** 3
    return float(r @ r)


def _ncb_windows(x: Vector) -> float:
    """The term of the NCB problems that sums over every run of 20 consecutive variables."""
    window = np.ones(20)
    linear = np.convolve(x, window, "valid")
    rational = np.convolve(x / (1 + x**2), window, "valid")
    return float(np.sum(10 * rational**2 / _one_to(len(linear)) - 0.2 * linear))


def ncb20(x: Vector, weight: float) -> float:
    """A banded function with negative curvature; `weight` scales the term in the last ten."""
    tail = x[-10:]
    coupling = np.sum(x[:10] * x[10:20] * tail + 2 * tail**2)
    return float(2 * (len(x) + 1) + _ncb_windows(x[:-1]) + np.sum(x**4) + weight * coupling)


def ncb20b(x: Vector) -> float:
    """`ncb20` without the coupling term and with a steeper quartic."""
    return float(2 * len(x) + _ncb_windows(x) + 100 * np.sum(x**4))


def penalty1(x: Vector) -> float:
    """The first penalty function: a weak pull towards one, against a sphere."""
    return float(1e-5 * np.sum((x - 1) ** 2) + (x @ x - 0.25) ** 2)


def penalty2(x: Vector) -> float:
    """The second penalty function; OPM's indices run one lower than the textbook's."""
    i = _one_to(len(x))
    growth = np.exp(x / 10)
    pairs = growth[:-1] + growth[1:] - np.exp(i[:-1] / 10) - np.exp((i[:-1] - 1) / 10)
    singles = growth[:-1] - np.exp(-0.1)
    ellipsoid = i[::-1] @ x**2 - 1
    return float(1e-5 * (pairs @ pairs + singles @ singles) + ellipsoid**2 + (x[0] - 0.2) ** 2)


def penalty3(x: Vector) -> float:
    """The third penalty function, of Gill, Murray and Pitfield."""
    n = len(x)
    r = np.sum((x[:-2] + 2 * x[1:-1] + 10 * x[2:] - 1) ** 2)
    s = np.sum((2 * x[:-2] + x[1:-1] - 3) ** 2)
    weak = 1 + r * np.exp(x[-1]) + s * np.exp(x[-2]) + r * s
    return float(1e-3 * weak + np.sum((x**2 - n) ** 2) + np.sum((x[: n // 2] - 1) ** 2))


def powr(x: Vector) -> float:
    """Oren's power function: the square of a diagonal quadratic."""
    return float((_one_to(len(x)) @ x**2) ** 2)


def sensors(x: Vector) -> float:
    """Sensor placement; OPM squares each row's sum where the textbook squares each term."""
    sin = np.sin(x)
    rows = sin * (np.sin(np.subtract.outer(x, x)) @ sin)
    return float(-(rows @ rows))


def vardim(x: Vector) -> float:
    """The variably dimensioned function."""
    r = x - 1
    weighted = _one_to(len(x)) @ r
    return float(r @ r + weighted**2 + weighted**4)


_NODES = _one_to(10) / 11

PROBLEMS: list[Problem] = [
    Problem("arglina", arglina, np.ones(10)),
    Problem("arglinb", arglinb, np.ones(10)),
    Problem("arglinc", arglinc, np.ones(10)),
    Problem("argtrig", argtrig, np.ones(10)),
    Problem("brownal", brownal, np.full(10, 0.5)),
    Problem("chandheu", chandheu, np.ones(57)),
    Problem("chebyqad", chebyqad, _NODES),
    Problem("curly10", partial(curly, band=10), _curly_start(30)),
    Problem("curly20", partial(curly, band=20), _curly_start(30)),
    Problem("curly30", partial(curly, band=30), _curly_start(40)),
    Problem("hilbert", hilbert, np.full(10, -3.0)),
    Problem("integreq", integreq, _NODES * (_NODES - 1)),
    Problem("mancino", mancino, np.full(10, 0.1)),
    Problem("ncb20", partial(ncb20, weight=1e4), np.repeat([0.0, 1.0], [20, 10])),
    Problem("ncb20b", ncb20b, np.zeros(21)),
    Problem("ncb20c", partial(ncb20, weight=1e2), np.repeat([0.0, 1.0], [20, 10])),
    Problem("penalty1", penalty1, _one_to(10)),
    Problem("penalty2", penalty2, np.full(10, 0.5)),
    Problem("penalty3", penalty3, np.zeros(10)),
    Problem("powr", powr, np.ones(10)),
    # OPM scales the start of scurly10 alone.
    Problem("scurly10", partial(scurly, band=10), _curly_scales(30) * _curly_start(30)),
    Problem("scurly20", partial(scurly, band=20), _curly_start(30)),
    Problem("scurly30", partial(scurly, band=30), _curly_start(30)),
    Problem("sensors", sensors, _one_to(10) / 10),
    Problem("vardim", vardim, 1 - _one_to(10) / 10),
]
