"""Problems 71 to 118 of Hock and Schittkowski (1981), most of them from practice.

The optima of 106, 111 and 112 are the lower ones that were found after the book.
"""

import numpy as np
from numpy import cos, exp, log, sin, sqrt

from dfo_engine._types import Vector
from dfo_engine.benchmark.constrained.problem import INF, Outcome, problem

# Colville's data, for problem 86 and its dual, 117.
_COLVILLE_A = np.array(
    [
        [-16, 2, 0, 1, 0],
        [0, -2, 0, 4, 2],
        [-3.5, 0, 2, 0, 0],
        [0, -2, 0, -4, -1],
        [0, -9, -2, 1, -2.8],
        [2, 0, -4, 0, 0],
        [-1, -1, -1, -1, -1],
        [-1, -2, -3, -2, -1],
        [1, 2, 3, 4, 5],
        [1, 1, 1, 1, 1],
    ]
)
_COLVILLE_B = np.array([-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1])
_COLVILLE_C = np.array(
    [
        [30, -20, -10, 32, -10],
        [-20, 39, -6, -31, 32],
        [-10, -6, 10, -6, -10],
        [32, -31, -6, 39, -20],
        [-10, 32, -10, -20, 30],
    ]
)
_COLVILLE_D = np.array([4, 8, 10, 6, 2])
_COLVILLE_E = np.array([-15, -27, -36, -18, -12])


def _equilibrium(moles: Vector) -> Outcome:
    """Return the free energy of ten compounds, and the balances of their three elements."""
    energies = -np.array(
        [6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179]
    )
    atoms = np.array(
        [
            [1, 2, 2, 0, 0, 1, 0, 0, 0, 1],
            [0, 0, 0, 1, 2, 1, 1, 0, 0, 0],
            [0, 0, 1, 0, 0, 0, 1, 1, 2, 1],
        ]
    )
    return moles @ (energies + log(moles / moles.sum())), atoms @ moles - [2, 1, 1]


@problem([1, 5, 5, 1], 17.0140173, lower=1, upper=5, equalities=1)
def hs71(x1: float, x2: float, x3: float, x4: float) -> Outcome:
    return x1 * x4 * (x1 + x2 + x3) + x3, [
        x1**2 + x2**2 + x3**2 + x4**2 - 40,
        x1 * x2 * x3 * x4 - 25,
    ]


@problem([1, 1, 1, 1], 727.67937, lower=0.001, upper=[4e5, 3e5, 2e5, 1e5])
def hs72(x1: float, x2: float, x3: float, x4: float) -> Outcome:
    return 1 + x1 + x2 + x3 + x4, [
        0.0401 - 4 / x1 - 2.25 / x2 - 1 / x3 - 0.25 / x4,
        0.010085 - 0.16 / x1 - 0.36 / x2 - 0.64 / x3 - 0.64 / x4,
    ]


@problem([1, 1, 1, 1], 29.894378, lower=0, equalities=1, linear=range(2))
def hs73(x1: float, x2: float, x3: float, x4: float) -> Outcome:
    spread = sqrt(0.28 * x1**2 + 0.19 * x2**2 + 20.5 * x3**2 + 0.62 * x4**2)
    return 24.55 * x1 + 26.75 * x2 + 39 * x3 + 40.5 * x4, [
        x1 + x2 + x3 + x4 - 1,
        2.3 * x1 + 5.6 * x2 + 11.1 * x3 + 1.3 * x4 - 5,
        12 * x1 + 11.9 * x2 + 41.8 * x3 + 52.1 * x4 - 21 - 1.645 * spread,
    ]


@problem(
    [0, 0, 0, 0],
    5126.4981,
    lower=[0, 0, -0.55, -0.55],
    upper=[1200, 1200, 0.55, 0.55],
    limits=[(0, 0)] * 3 + [(-0.55, 0.55)],
    linear=[3],
)
def hs74(x1: float, x2: float, x3: float, x4: float) -> Outcome:
    return 3 * x1 + 1e-6 * x1**3 + 2 * x2 + 2e-6 / 3 * x2**3, [
        1000 * (sin(-x3 - 0.25) + sin(-x4 - 0.25)) + 894.8 - x1,
        1000 * (sin(x3 - 0.25) + sin(x3 - x4 - 0.25)) + 894.8 - x2,
        1000 * (sin(x4 - 0.25) + sin(x4 - x3 - 0.25)) + 1294.8,
        x4 - x3,
    ]


@problem([0.5] * 4, -103 / 22, lower=0, linear=range(3))
def hs76(x1: float, x2: float, x3: float, x4: float) -> Outcome:
    f = x1**2 + x2**2 / 2 + x3**2 + x4**2 / 2 - x1 * x3 + x3 * x4 - x1 - 3 * x2 + x3 - x4
    return f, [5 - x1 - 2 * x2 - x3 - x4, 4 - 3 * x1 - x2 - 2 * x3 + x4, x2 + 4 * x3 - 1.5]


@problem([2] * 5, 0.24150513, equalities=2)
def hs77(*x: float) -> Outcome:
    x1, x2, x3, x4, x5 = x
    f = (x1 - 1) ** 2 + (x1 - x2) ** 2 + (x3 - 1) ** 2 + (x4 - 1) ** 4 + (x5 - 1) ** 6
    return f, [x1**2 * x4 + sin(x4 - x5) - 2 * sqrt(2), x2 + x3**4 * x4**2 - 8 - sqrt(2)]


@problem([-2, 1.5, 2, -1, -1], -2.91970041, equalities=3)
def hs78(*x: float) -> Outcome:
    x1, x2, x3, x4, x5 = x
    return x1 * x2 * x3 * x4 * x5, [np.dot(x, x) - 10, x2 * x3 - 5 * x4 * x5, x1**3 + x2**3 + 1]


@problem([2] * 5, 0.0787768209, equalities=3)
def hs79(*x: float) -> Outcome:
    x1, x2, x3, x4, x5 = x
    f = (x1 - 1) ** 2 + (x1 - x2) ** 2 + (x2 - x3) ** 2 + (x3 - x4) ** 4 + (x4 - x5) ** 4
    return f, [x1 + x2**2 + x3**3 - 2 - 3 * sqrt(2), x2 - x3**2 + x4 + 2 - 2 * sqrt(2), x1 * x5 - 2]


@problem(
    [-2, 2, 2, -1, -1],
    0.0539498478,
    lower=[-2.3] * 2 + [-3.2] * 3,
    upper=[2.3] * 2 + [3.2] * 3,
    equalities=3,
)
def hs80(*x: float) -> Outcome:
    product, outputs = hs78.formula(*x)
    return exp(product), outputs


@problem(
    [78, 33, 27, 27, 27],
    -30665.53867,
    lower=[78, 33, 27, 27, 27],
    upper=[102, 45, 45, 45, 45],
    limits=[(0, 92), (90, 110), (20, 25)],
)
def hs83(*x: float) -> Outcome:
    x1, x2, x3, x4, x5 = x
    return 5.3578547 * x3**2 + 0.8356891 * x1 * x5 + 37.293239 * x1 - 40792.141, [
        85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5,
        80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2,
        9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4,
    ]


@problem(
    [2.52, 2, 37.5, 9.25, 6.8],
    -5280335.133,
    lower=[0, 1.2, 20, 9, 6.5],
    upper=[1000, 2.4, 60, 9.3, 7],
    limits=[(0, 294000), (0, 294000), (0, 277200)],
)
def hs84(*x: float) -> Outcome:
    x1, x2, x3, x4, x5 = x
    weights = [
        [-8720288.849, 150512.5253, -156.6950325, 476470.3222, 729482.8271],
        [-145421.402, 2931.1506, -40.427932, 5106.192, 15711.36],
        [-155011.1084, 4360.53352, 12.9492344, 10236.884, 13176.786],
        [-326669.5104, 7390.68412, -27.8986976, 16643.076, 30988.146],
    ]
    profit, *outputs = x1 * np.dot(weights, [1, x2, x3, x4, x5])
    return 24345 - profit, outputs


@problem([0, 0, 0, 0, 1], -32.34867897, lower=0, linear=range(10))
def hs86(*x: float) -> Outcome:
    z = np.array(x)
    return _COLVILLE_E @ z + z @ _COLVILLE_C @ z + _COLVILLE_D @ z**3, _COLVILLE_A @ z - _COLVILLE_B


@problem([5.54, 4.4, 12.02, 11.82, 0.702, 0.852], 135.075961, lower=0)
def hs93(*x: float) -> Outcome:
    x1, x2, x3, x4, x5, x6 = x
    first, second = x1 * x4 * (x1 + x2 + x3), x2 * x3 * (x1 + 1.57 * x2 + x4)
    f = (0.0204 + 0.0607 * x5**2) * first + (0.0187 + 0.0437 * x6**2) * second
    return f, [np.prod(x) / 1000 - 2.07, 1 - 0.00062 * x5**2 * first - 0.00058 * x6**2 * second]


@problem(
    [0] * 6,
    0.015619514,
    lower=0,
    upper=[0.31, 0.046, 0.068, 0.042, 0.028, 0.0134],
    limits=[(4.97, None), (-1.88, None), (-29.08, None), (-78.02, None)],
)
def hs95(*x: float) -> Outcome:
    x1, x2, x3, x4, x5, x6 = x
    linear: list[list[float]] = [
        [17.1, 38.2, 204.2, 212.3, 623.4, 1495.5],
        [17.9, 36.8, 113.9, 169.7, 337.8, 1385.2],
        [0, -273, 0, -70, -819, 0],
        [159.9, -311, 0, 587, 391, 2198],
    ]
    products = [
        -169 * x1 * x3 - 3580 * x3 * x5 - 3810 * x4 * x5 - 18500 * x4 * x6 - 24300 * x5 * x6,
        -139 * x1 * x3 - 2450 * x4 * x5 - 16600 * x4 * x6 - 17200 * x5 * x6,
        26000 * x4 * x5,
        -14000 * x1 * x6,
    ]
    f = 4.3 * x1 + 31.8 * x2 + 63.3 * x3 + 15.8 * x4 + 68.5 * x5 + 4.7 * x6
    return f, np.dot(linear, x) + products


@problem([0.5] * 7, -831079892, lower=0, upper=1.58, limits=[(1e5, 1e5), (1e3, 1e3)])
def hs99(*x: float) -> Outcome:
    thrusts, durations = [50, 50, 75, 75, 75, 100, 100], [25, 25, 50, 50, 50, 90, 90]
    speed = climb = height = 0.0
    for angle, thrust, duration in zip(x, thrusts, durations, strict=True):
        lift = thrust * sin(angle) - 32
        speed += thrust * cos(angle) * duration
        height += (climb + lift * duration / 2) * duration
        climb += lift * duration
    return -(speed**2), [height, climb]


@problem([1, 2, 0, 4, 0, 1, 1], 680.6300573)
def hs100(*x: float) -> Outcome:
    x1, x2, x3, x4, x5, x6, x7 = x
    f = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6
    f += 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7
    return f, [
        127 - 2 * x1**2 - 3 * x2**4 - x3 - 4 * x4**2 - 5 * x5,
        282 - 7 * x1 - 3 * x2 - 10 * x3**2 - x4 + x5,
        196 - 23 * x1 - x2**2 - 6 * x6**2 + 8 * x7,
        -4 * x1**2 - x2**2 + 3 * x1 * x2 - 2 * x3**2 - 5 * x6 + 11 * x7,
    ]


@problem(
    [6, 3, 0.4, 0.2, 6, 6, 1, 0.5],
    3.9511634396,
    lower=0.1,
    upper=10,
    limits=[(0, None)] * 4 + [(1, 4.2)],
)
def hs104(*x: float) -> Outcome:
    x1, x2, x3, x4, x5, x6, x7, x8 = x
    f = 0.4 * ((x1 / x7) ** 0.67 + (x2 / x8) ** 0.67) + 10 - x1 - x2
    return f, [
        1 - 0.0588 * x5 * x7 - 0.1 * x1,
        1 - 0.0588 * x6 * x8 - 0.1 * x1 - 0.1 * x2,
        1 - (4 * x3 + 2 * x3**-0.71) / x5 - 0.0588 * x3**-1.3 * x7,
        1 - (4 * x4 + 2 * x4**-0.71) / x6 - 0.0588 * x4**-1.3 * x8,
        f,
    ]


@problem(
    [5000, 5000, 5000, 200, 350, 150, 225, 425],
    7049.24802,
    lower=[100, 1000, 1000] + [10] * 5,
    upper=[10000] * 3 + [1000] * 5,
    linear=range(3),
)
def hs106(*x: float) -> Outcome:
    x1, x2, x3, x4, x5, x6, x7, x8 = x
    return x1 + x2 + x3, [
        1 - 0.0025 * (x4 + x6),
        1 - 0.0025 * (x5 + x7 - x4),
        1 - 0.01 * (x8 - x5),
        x1 * x6 - 833.33252 * x4 - 100 * x1 + 83333.333,
        x2 * x7 - 1250 * x5 - x2 * x4 + 1250 * x4,
        x3 * x8 - 1250000 - x3 * x5 + 2500 * x5,
    ]


@problem(
    [0.8, 0.8, 0.2, 0.2, 1.0454, 1.0454, 1.0454, 0, 0],
    5055.011803,
    lower=[0, 0, -INF, -INF] + [0.90909] * 3 + [-INF] * 2,
    upper=[INF] * 4 + [1.0909] * 3 + [INF] * 2,
    equalities=6,
)
def hs107(*x: float) -> Outcome:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    # The balance of real and reactive power at three buses, joined by equal lines.
    voltages = np.array([x5, x6, x7]) * exp(1j * np.array([0, x8, x9]))
    admittance = 48.4 / 50.176 * (sin(0.25) - 1j * cos(0.25))
    sent = voltages * np.conj(admittance * (3 * voltages - voltages.sum()))
    balance = sent - np.array(
        [x1 - 0.4 + (x3 - 0.2) * 1j, x2 - 0.4 + (x4 - 0.2) * 1j, 0.337j - 0.8]
    )
    return 3000 * x1 + 1000 * x1**3 + 2000 * x2 + 666.667 * x2**3, [*balance.real, *balance.imag]


@problem([1] * 9, -sqrt(0.75), lower=[-INF] * 8 + [0])
def hs108(*x: float) -> Outcome:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    areas = [x1 * x4 - x2 * x3, x3 * x9, -x5 * x9, x5 * x8 - x6 * x7]
    chords = [(x3, x4), (x9, 0), (x5, x6), (x1, x2 - x9), (x1 - x5, x2 - x6)]
    chords += [(x1 - x7, x2 - x8), (x3 - x5, x4 - x6), (x3 - x7, x4 - x8), (x7, x8 - x9)]
    return -sum(areas) / 2, [1 - across**2 - up**2 for across, up in chords] + areas


@problem([-2.3] * 10, -47.76109086, lower=-100, upper=100, equalities=3)
def hs111(*x: float) -> Outcome:
    return _equilibrium(exp(x))


@problem([0.1] * 10, -47.76109086, lower=1e-6, equalities=3, linear=range(3))
def hs112(*x: float) -> Outcome:
    return _equilibrium(np.array(x))


@problem([2, 3, 5, 5, 1, 2, 7, 3, 6, 10], 24.3062091, linear=range(3))
def hs113(*x: float) -> Outcome:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    f = (
        x1**2
        + x2**2
        + x1 * x2
        - 14 * x1
        - 16 * x2
        + (x3 - 10) ** 2
        + 4 * (x4 - 5) ** 2
        + (x5 - 3) ** 2
    )
    f += (
        2 * (x6 - 1) ** 2
        + 5 * x7**2
        + 7 * (x8 - 11) ** 2
        + 2 * (x9 - 10) ** 2
        + (x10 - 7) ** 2
        + 45
    )
    return f, [
        105 - 4 * x1 - 5 * x2 + 3 * x7 - 9 * x8,
        -10 * x1 + 8 * x2 + 17 * x7 - 2 * x8,
        8 * x1 - 2 * x2 - 5 * x9 + 2 * x10 + 12,
        120 - 3 * (x1 - 2) ** 2 - 4 * (x2 - 3) ** 2 - 2 * x3**2 + 7 * x4,
        40 - 5 * x1**2 - 8 * x2 - (x3 - 6) ** 2 + 2 * x4,
        30 - (x1 - 8) ** 2 / 2 - 2 * (x2 - 4) ** 2 - 3 * x5**2 + x6,
        -(x1**2) - 2 * (x2 - 2) ** 2 + 2 * x1 * x2 - 14 * x5 + 6 * x6,
        3 * x1 - 6 * x2 - 12 * (x9 - 8) ** 2 + 7 * x10,
    ]


@problem(
    [1745, 12000, 110, 3048, 1974, 89.2, 92.8, 8, 3.6, 145],
    -1768.80696,
    lower=[1e-5] * 5 + [85, 90, 3, 1.2, 145],
    upper=[2000, 16000, 120, 5000, 2000, 93, 95, 12, 4, 162],
    equalities=3,
    linear=[0, 3, 4, 5, 6],
)
def hs114(*x: float) -> Outcome:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    regressions = [
        (35.82 - 0.222 * x10, x9, 0.9),
        (3 * x7 - 133, x10, 0.99),
        (x1 * (1.12 + 0.13167 * x8 - 0.00667 * x8**2), x4, 0.99),
        (57.425 + 1.098 * x8 - 0.038 * x8**2 + 0.325 * x6, x7, 0.99),
    ]
    outputs = [1.22 * x4 - x1 - x5, 98000 * x3 / (x4 * x9 + 1000 * x3) - x6, (x2 + x5) / x1 - x8]
    for predicted, actual, share in regressions:
        outputs += [predicted - share * actual, actual / share - predicted]
    return 5.04 * x1 + 0.035 * x2 + 10 * x3 + 3.36 * x5 - 0.063 * x4 * x7, outputs


@problem(
    [0.5, 0.8, 0.9, 0.1, 0.14, 0.5, 489, 80, 650, 450, 150, 150, 150],
    97.588409,
    lower=[0.1, 0.1, 0.1, 1e-4, 0.1, 0.1, 0.1, 0.1, 500, 0.1, 1, 1e-4, 1e-4],
    upper=[1, 1, 1, 0.1, 0.9, 0.9, 1000, 1000, 1000, 500, 150, 150, 150],
    limits=[(50, 250)] + [(0, None)] * 13,
    linear=range(4),
)
def hs116(*x: float) -> Outcome:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, x13 = x
    f = x11 + x12 + x13
    stages = [(x1, x4, x8, x11), (x2, x5, x9, x12), (x3, x6, x10, x13)]
    return f, [
        f,
        x3 - x2,
        x2 - x1,
        1 - 0.002 * (x7 - x8),
        *(area - flow * (1.262626 - 1.231059 * rich) for rich, _, flow, area in stages),
        *(
            lean * (1 - 0.975 * rich) - 0.03475 * rich + 0.00975 * rich**2
            for rich, lean, *_ in stages
        ),
        (x5 - x4) * x7 + (x4 - x1) * x8,
        1 - 0.002 * (x2 * x9 + x5 * x8 - x1 * x8 - x6 * x9) - x5 - x6,
        x2 * x9 - x3 * x10 - x6 * x9 - 500 * (x2 - x6) + x2 * x10,
        x2 - 0.9 - 0.002 * x10 * (x2 - x3),
    ]


@problem([*[0.001] * 6, 60, *[0.001] * 8], 32.34867897, lower=0)
def hs117(*x: float) -> Outcome:
    prices, z = np.array(x[:10]), np.array(x[10:])
    f = z @ _COLVILLE_C @ z + 2 * _COLVILLE_D @ z**3 - _COLVILLE_B @ prices
    return f, 2 * _COLVILLE_C @ z + 3 * _COLVILLE_D * z**2 + _COLVILLE_E - prices @ _COLVILLE_A


@problem(
    [20, 55, 15] + [20, 60, 20] * 4,
    664.82045,
    lower=[8, 43, 3] + [0] * 12,
    upper=[21, 57, 16] + [90, 120, 60] * 4,
    limits=[(-7, 6), (-7, 7), (-7, 6)] * 4 + [(demand, None) for demand in (60, 50, 70, 85, 100)],
    linear=range(17),
)
def hs118(*x: float) -> Outcome:
    plan = np.reshape(x, (5, 3))
    f = np.sum(plan @ [2.3, 1.7, 2.2] + plan**2 @ [1e-4, 1e-4, 1.5e-4])
    return f, [*np.diff(plan, axis=0).ravel(), *plan.sum(axis=1)]
