"""Least-squares fits of a model to data, as the OPM collection defines them.

Several depart from the textbook problem of the same name. The departures are kept on purpose,
because published results rest on them.
"""

import numpy as np

from dfo_engine._types import Vector
from dfo_engine.benchmark.problems.problem import Problem


def _sum_of_squares(residuals: Vector) -> float:
    return float(residuals @ residuals)


_ARGAUSS_T = 0.5 * (8 - np.arange(1, 16))
_ARGAUSS_Y = np.array([
    0.0009, 0.0044, 0.0175, 0.054, 0.1295, 0.242, 0.3521, 0.3989, 0.3521, 0.242, 0.1295, 0.054,
    0.0175, 0.0044, 0.009,
])  # fmt: skip


def argauss(x: Vector) -> float:
    """Fit a Gaussian bell. The last observation is 0.009, where symmetry gives 0.0009."""
    height, precision, centre = x
    return _sum_of_squares(
        height * np.exp(-0.5 * precision * (_ARGAUSS_T - centre) ** 2) - _ARGAUSS_Y
    )


_BARD_U = np.arange(1.0, 16.0)
_BARD_V = 16 - _BARD_U
_BARD_W = np.minimum(_BARD_U, _BARD_V)
_BARD_Y = np.array([
    0.14, 0.18, 0.22, 0.25, 0.29, 0.32, 0.35, 0.39, 0.37, 0.58, 0.73, 0.16, 1.34, 2.1, 4.39,
])  # fmt: skip


def bard(x: Vector) -> float:
    """Bard's rational fit. The twelfth observation is 0.16, not the usual 0.96."""
    return _sum_of_squares(x[0] + _BARD_U / (x[1] * _BARD_V + x[2] * _BARD_W) - _BARD_Y)


_BIGGS_T = np.arange(1, 14) / 10
_BIGGS_Y = np.exp(-_BIGGS_T) - 5 * np.exp(-10 * _BIGGS_T) + 3 * np.exp(-4 * _BIGGS_T)


def biggs5(x: Vector) -> float:
    """`biggs6` with its last variable held at 3."""
    return biggs6(np.append(x, 3.0))


def biggs6(x: Vector) -> float:
    """Biggs' fit of three exponentials. OPM counts the whole sum once per observation."""
    t = _BIGGS_T
    model = x[2] * np.exp(-x[0] * t) - x[3] * np.exp(-x[1] * t) + x[5] * np.exp(-x[4] * t)
    return len(t) * _sum_of_squares(model - _BIGGS_Y)


_BOX_T = np.arange(1, 11) / 10
_BOX_Y = np.exp(-_BOX_T) - np.exp(-10 * _BOX_T)


def box2(x: Vector) -> float:
    """`box3` with its last variable held at 1."""
    return box3(np.append(x, 1.0))


def box3(x: Vector) -> float:
    """Box's fit of a difference of two exponentials."""
    return _sum_of_squares(np.exp(-x[0] * _BOX_T) - np.exp(-x[1] * _BOX_T) - x[2] * _BOX_Y)


_BROWNDEN_T = np.arange(1, 21) / 5


def brownden(x: Vector) -> float:
    """Brown and Dennis' function, whose residuals stay large at the minimiser."""
    t = _BROWNDEN_T
    return _sum_of_squares(
        (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2
    )


# OPM reads the 29th observation, "0 .24", as two numbers, so the later ones come a place late.
_DECONVU_Y = np.array([
    0, 0, 0.0016, 0.0054, 0.0702, 0.1876, 0.332, 0.764, 0.932, 0.812, 0.3464, 0.2064, 0.083,
    0.034, 0.06179999, 1.2, 1.8, 2.4, 9, 2.4, 1.801, 1.325, 0.0762, 0.2104, 0.268, 0.552, 0.996,
    0.36, 0, 0.24, 0.151, 0.0248, 0.2432, 0.3602, 0.48, 1.8, 0.48, 0.36, 0.264, 0.006,
])  # fmt: skip
_DECONVU_KERNEL_START = [0.01, 0.02, 0.4, 0.6, 0.8, 3.0, 0.8, 0.6, 0.44, 0.01, 0.01]


def deconvu(x: Vector) -> float:
    """Recover a signal of 40 samples and a kernel of 11 from their convolution."""
    signal, kernel = x[:40], x[40:]
    return _sum_of_squares(np.convolve(signal, kernel)[:40] - _DECONVU_Y)


_EXPFIT_T = 0.25 * np.arange(1, 11)


def expfit(x: Vector) -> float:
    """Fit one exponential. OPM subtracts no observations, so the target is zero."""
    return _sum_of_squares(x[0] * np.exp(x[1] * _EXPFIT_T))


_GULF_T = 0.01 * np.arange(1, 100)
_GULF_Y = 25 + (-50 * np.log(_GULF_T)) ** (2 / 3)


def gulf(x: Vector) -> float:
    """The Gulf Research and Development function, with 99 observations."""
    return _sum_of_squares(np.exp(-(np.abs(_GULF_Y - x[1]) ** x[2]) / x[0]) - _GULF_T)


def himm32(x: Vector) -> float:
    """Himmelblau's problem 32. OPM fits the first of its seven observations only."""
    a, b, c, d = x
    return ((a**2 + b**2 + c**2) / (7.391 * (1 + d**2)) - 1) ** 2


_JENSMP_T = np.arange(1.0, 11.0)


def jensmp(x: Vector) -> float:
    """Jennrich and Sampson's fit of two exponentials to a line."""
    t = _JENSMP_T
    return _sum_of_squares(2 + 2 * t - np.exp(t * x[0]) - np.exp(t * x[1]))


def kowosb(x: Vector) -> float:
    """Kowalik and Osborne's enzyme model. OPM fits the first of its eleven observations only."""
    a, b, c, d = x
    return (a * (16 + 4 * b) / (16 + 4 * c + d) - 0.1957) ** 2


_MEYER3_T = 45 + 5 * np.arange(1.0, 17.0)
_MEYER3_Y = np.array([
    34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147, 4427, 3820,
    3307, 2872,
])  # fmt: skip


def meyer3(x: Vector) -> float:
    """Meyer's fit of a thermistor's resistance against temperature."""
    return _sum_of_squares(x[0] * np.exp(x[1] / (_MEYER3_T + x[2])) - _MEYER3_Y)


_OSBORNEA_T = 10 * np.arange(33.0)
_OSBORNEA_Y = np.array([
    0.844, 0.908, 0.932, 0.936, 0.925, 0.908, 0.881, 0.85, 0.818, 0.784, 0.751, 0.718, 0.685,
    0.658, 0.628, 0.603, 0.58, 0.558, 0.538, 0.522, 0.506, 0.49, 0.478, 0.467, 0.457, 0.448,
    0.438, 0.431, 0.424, 0.42, 0.414, 0.411, 0.406,
])  # fmt: skip


def osbornea(x: Vector) -> float:
    """Osborne's fit of a constant and two exponentials."""
    t = _OSBORNEA_T
    return _sum_of_squares(x[0] + x[1] * np.exp(-t * x[3]) + x[2] * np.exp(-t * x[4]) - _OSBORNEA_Y)


_OSBORNEB_T = np.arange(65) / 10
OSBORNEB_Y = np.array([
    1.366, 1.191, 1.112, 1.013, 0.991, 0.885, 0.831, 0.847, 0.786, 0.725, 0.746, 0.679, 0.608,
    0.655, 0.616, 0.606, 0.602, 0.626, 0.651, 0.724, 0.649, 0.649, 0.694, 0.644, 0.624, 0.661,
    0.612, 0.558, 0.533, 0.495, 0.5, 0.423, 0.395, 0.375, 0.372, 0.391, 0.396, 0.405, 0.428,
    0.429, 0.523, 0.562, 0.607, 0.653, 0.672, 0.708, 0.633, 0.668, 0.645, 0.632, 0.591, 0.559,
    0.597, 0.625, 0.739, 0.71, 0.729, 0.72, 0.636, 0.581, 0.428, 0.292, 0.162, 0.098, 0.054,
])  # fmt: skip


def osborneb_model(x: Vector) -> Vector:
    """Three Gaussian peaks on an exponential background."""
    heights, precisions, centres = x[1:4], x[5:8], x[8:]
    peaks = np.exp(-precisions * (_OSBORNEB_T[:, None] - centres) ** 2) @ heights
    return x[0] * np.exp(-_OSBORNEB_T * x[4]) + peaks


def osborneb(x: Vector) -> float:
    """Osborne's second fit."""
    return _sum_of_squares(osborneb_model(x) - OSBORNEB_Y)


_WATSON_T = np.arange(1, 30)[:, None] / 29
_WATSON_DEGREES = np.arange(12)
_WATSON_POWERS = _WATSON_T**_WATSON_DEGREES
_WATSON_SLOPES = _WATSON_DEGREES * _WATSON_T ** (_WATSON_DEGREES - 1)


def watson(x: Vector) -> float:
    """Watson's fit of a polynomial p to the differential equation p' = p^2 + 1, p(0) = 0."""
    residuals = _WATSON_SLOPES @ x - (_WATSON_POWERS @ x) ** 2 - 1
    return _sum_of_squares(residuals) + x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2


_YFITU_T = np.arange(17) / 16
_YFITU_Y = np.array([
    21.158931, 17.591719, 14.046854, 10.519732, 7.0058392, 3.5007293, 0, -3.5007293, -7.0058392,
    -10.519732, -14.046854, -17.591719, -21.158931, -24.753206, -28.379405, -32.042552,
    -35.747869,
])  # fmt: skip


def yfitu(x: Vector) -> float:
    """Fit the two end angles and the distance of a sweep to 17 positions on a line."""
    first, last, distance = x
    return _sum_of_squares(distance * np.tan(first * (1 - _YFITU_T) + last * _YFITU_T) - _YFITU_Y)


PROBLEMS: list[Problem] = [
    Problem("argauss", argauss, np.array([0.4, 1.0, 0.0])),
    Problem("bard", bard, np.array([1.0, 1.0, 1.0])),
    Problem("biggs5", biggs5, np.array([1.0, 2.0, 1.0, 1.0, 1.0])),
    Problem("biggs6", biggs6, np.array([1.0, 2.0, 1.0, 1.0, 1.0, 1.0])),
    Problem("box2", box2, np.array([0.0, 10.0])),
    Problem("box3", box3, np.array([0.0, 10.0, 20.0])),
    Problem("brownden", brownden, np.array([25.0, 5.0, -5.0, -1.0])),
    Problem("deconvu", deconvu, np.append(np.zeros(40), _DECONVU_KERNEL_START)),
    Problem("expfit", expfit, np.array([1.0, -1.0])),
    Problem("gulf", gulf, np.array([5.0, 2.5, 0.15])),
    Problem("himm32", himm32, np.array([2.7, 90.0, 1500.0, 10.0])),
    Problem("jensmp", jensmp, np.array([0.3, 0.4])),
    Problem("kowosb", kowosb, np.array([0.25, 0.39, 415.0, 0.39])),  # the usual start has 0.415
    Problem("meyer3", meyer3, np.array([0.02, 4000.0, 250.0])),
    Problem("osbornea", osbornea, np.array([0.5, 1.5, -1.0, 0.01, 0.02])),
    Problem(
        "osborneb", osborneb, np.array([1.3, 0.65, 0.65, 0.7, 0.6, 3.0, 5.0, 7.0, 2.0, 4.5, 5.5])
    ),
    Problem("watson", watson, np.zeros(12)),
    Problem("yfitu", yfitu, np.array([0.6, -0.6, 20.0])),
]
