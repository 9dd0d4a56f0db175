"""Problems 6 to 66 of Hock and Schittkowski (1981), with their starts and optima.

The book's answer to 47 is a saddle with the value 0; the optimum here is the minimum beyond it.
"""

from numpy import arcsin, cos, exp, log, pi, sin, sqrt

from dfo_engine.benchmark.constrained.problem import INF, Outcome, problem


def _rosenbrock(x1: float, x2: float) -> float:
    return 100 * (x2 - x1**2) ** 2 + (1 - x1) ** 2


@problem([-1.2, 1], 0, equalities=1)
def hs6(x1: float, x2: float) -> Outcome:
    return (1 - x1) ** 2, [10 * (x2 - x1**2)]


@problem([2, 2], -sqrt(3), equalities=1)
def hs7(x1: float, x2: float) -> Outcome:
    return log(1 + x1**2) - x2, [(1 + x1**2) ** 2 + x2**2 - 4]


@problem([0, 0], -0.5, equalities=1, linear=[0])
def hs9(x1: float, x2: float) -> Outcome:
    return sin(pi * x1 / 12) * cos(pi * x2 / 16), [4 * x1 - 3 * x2]


@problem([-10, 10], -1)
def hs10(x1: float, x2: float) -> Outcome:
    return x1 - x2, [1 - 3 * x1**2 + 2 * x1 * x2 - x2**2]


@problem([4.9, 0.1], -8.498464223)
def hs11(x1: float, x2: float) -> Outcome:
    return (x1 - 5) ** 2 + x2**2 - 25, [x2 - x1**2]


@problem([0, 0], -30)
def hs12(x1: float, x2: float) -> Outcome:
    return x1**2 / 2 + x2**2 - x1 * x2 - 7 * x1 - 7 * x2, [25 - 4 * x1**2 - x2**2]


@problem([-2, -2], 1, lower=0)
def hs13(x1: float, x2: float) -> Outcome:
    return (x1 - 2) ** 2 + x2**2, [(1 - x1) ** 3 - x2]


@problem([2, 2], 9 - 2.875 * sqrt(7), equalities=1, linear=[0])
def hs14(x1: float, x2: float) -> Outcome:
    return (x1 - 2) ** 2 + (x2 - 1) ** 2, [x1 - 2 * x2 + 1, 1 - x1**2 / 4 - x2**2]


@problem([-2, 1], 306.5, upper=[0.5, INF])
def hs15(x1: float, x2: float) -> Outcome:
    return _rosenbrock(x1, x2), [x1 * x2 - 1, x1 + x2**2]


@problem([-2, 1], 0.25, lower=[-0.5, -INF], upper=[0.5, 1])
def hs16(x1: float, x2: float) -> Outcome:
    return _rosenbrock(x1, x2), [x1 + x2**2, x1**2 + x2]


@problem([-2, 1], 1, lower=[-0.5, -INF], upper=[0.5, 1])
def hs17(x1: float, x2: float) -> Outcome:
    return _rosenbrock(x1, x2), [x2**2 - x1, x1**2 - x2]


@problem([2, 2], 5, lower=[2, 0], upper=50)
def hs18(x1: float, x2: float) -> Outcome:
    return x1**2 / 100 + x2**2, [x1 * x2 - 25, x1**2 + x2**2 - 25]


@problem([20.1, 5.84], -6961.81388, lower=[13, 0], upper=100)
def hs19(x1: float, x2: float) -> Outcome:
    rings = [(x1 - 5) ** 2 + (x2 - 5) ** 2 - 100, 82.81 - (x2 - 5) ** 2 - (x1 - 6) ** 2]
    return (x1 - 10) ** 3 + (x2 - 20) ** 3, rings


@problem([-2, 1], 81.5 - 25 * sqrt(3), lower=[-0.5, -INF], upper=[0.5, INF])
def hs20(x1: float, x2: float) -> Outcome:
    return _rosenbrock(x1, x2), [x1 + x2**2, x1**2 + x2, x1**2 + x2**2 - 1]


@problem([-1, -1], -99.96, lower=[2, -50], upper=50, linear=[0])
def hs21(x1: float, x2: float) -> Outcome:
    return x1**2 / 100 + x2**2 - 100, [10 * x1 - x2 - 10]


@problem([2, 2], 1, linear=[0])
def hs22(x1: float, x2: float) -> Outcome:
    return (x1 - 2) ** 2 + (x2 - 1) ** 2, [2 - x1 - x2, x2 - x1**2]


@problem([3, 1], 2, lower=-50, upper=50, linear=[0])
def hs23(x1: float, x2: float) -> Outcome:
    f = x1**2 + x2**2
    return f, [x1 + x2 - 1, f - 1, 9 * x1**2 + x2**2 - 9, x1**2 - x2, x2**2 - x1]


@problem([1, 0.5], -1, lower=0, linear=range(3))
def hs24(x1: float, x2: float) -> Outcome:
    root = sqrt(3)
    return ((x1 - 3) ** 2 - 9) * x2**3 / (27 * root), [
        x1 / root - x2,
        x1 + root * x2,
        6 - x1 - root * x2,
    ]


@problem([-2.6, 2, 2], 0, equalities=1)
def hs26(x1: float, x2: float, x3: float) -> Outcome:
    return (x1 - x2) ** 2 + (x2 - x3) ** 4, [(1 + x2**2) * x1 + x3**4 - 3]


@problem([2, 2, 2], 0.04, equalities=1)
def hs27(x1: float, x2: float, x3: float) -> Outcome:
    return (x1 - 1) ** 2 / 100 + (x2 - x1**2) ** 2, [x1 + x3**2 + 1]


@problem([-4, 1, 1], 0, equalities=1, linear=[0])
def hs28(x1: float, x2: float, x3: float) -> Outcome:
    return (x1 + x2) ** 2 + (x2 + x3) ** 2, [x1 + 2 * x2 + 3 * x3 - 1]


@problem([1, 1, 1], -16 * sqrt(2))
def hs29(x1: float, x2: float, x3: float) -> Outcome:
    return -x1 * x2 * x3, [48 - x1**2 - 2 * x2**2 - 4 * x3**2]


@problem([1, 1, 1], 1, lower=[1, -10, -10], upper=10)
def hs30(x1: float, x2: float, x3: float) -> Outcome:
    return x1**2 + x2**2 + x3**2, [x1**2 + x2**2 - 1]


@problem([1, 1, 1], 6, lower=[-10, 1, -10], upper=[10, 10, 1])
def hs31(x1: float, x2: float, x3: float) -> Outcome:
    return 9 * x1**2 + x2**2 + 9 * x3**2, [x1 * x2 - 1]


@problem([0.1, 0.7, 0.2], 1, lower=0, equalities=1, linear=[0])
def hs32(x1: float, x2: float, x3: float) -> Outcome:
    return (x1 + 3 * x2 + x3) ** 2 + 4 * (x1 - x2) ** 2, [
        1 - x1 - x2 - x3,
        6 * x2 + 4 * x3 - x1**3 - 3,
    ]


@problem([0, 0, 3], sqrt(2) - 6, lower=0, upper=[INF, INF, 5])
def hs33(x1: float, x2: float, x3: float) -> Outcome:
    return (x1 - 1) * (x1 - 2) * (x1 - 3) + x3, [x3**2 - x1**2 - x2**2, x1**2 + x2**2 + x3**2 - 4]


@problem([0, 1.05, 2.9], -log(log(10)), lower=0, upper=[100, 100, 10])
def hs34(x1: float, x2: float, x3: float) -> Outcome:
    return -x1, [x2 - exp(x1), x3 - exp(x2)]


@problem([0.5, 0.5, 0.5], 1 / 9, lower=0, linear=[0])
def hs35(x1: float, x2: float, x3: float) -> Outcome:
    f = 9 - 8 * x1 - 6 * x2 - 4 * x3 + 2 * x1 * (x1 + x2 + x3) + 2 * x2**2 + x3**2
    return f, [3 - x1 - x2 - 2 * x3]


@problem([10, 10, 10], -3300, lower=0, upper=[20, 11, 42], linear=[0])
def hs36(x1: float, x2: float, x3: float) -> Outcome:
    return -x1 * x2 * x3, [72 - x1 - 2 * x2 - 2 * x3]


@problem([10, 10, 10], -3456, lower=0, upper=42, limits=[(0, 72)], linear=[0])
def hs37(x1: float, x2: float, x3: float) -> Outcome:
    return -x1 * x2 * x3, [x1 + 2 * x2 + 2 * x3]


@problem([2, 2, 2, 2], -1, equalities=2)
def hs39(x1: float, x2: float, x3: float, x4: float) -> Outcome:
    return -x1, [x2 - x1**3 - x3**2, x1**2 - x2 - x4**2]


@problem([0.8] * 4, -0.25, equalities=3)
def hs40(x1: float, x2: float, x3: float, x4: float) -> Outcome:
    return -x1 * x2 * x3 * x4, [x1**3 + x2**2 - 1, x1**2 * x4 - x3, x4**2 - x2]


@problem([2, 2, 2, 2], 52 / 27, lower=0, upper=[1, 1, 1, 2], equalities=1, linear=[0])
def hs41(x1: float, x2: float, x3: float, x4: float) -> Outcome:
    return 2 - x1 * x2 * x3, [x1 + 2 * x2 + 2 * x3 - x4]


@problem([1, 1, 1, 1], 28 - 10 * sqrt(2), equalities=2, linear=[0])
def hs42(x1: float, x2: float, x3: float, x4: float) -> Outcome:
    return (x1 - 1) ** 2 + (x2 - 2) ** 2 + (x3 - 3) ** 2 + (x4 - 4) ** 2, [
        x1 - 2,
        x3**2 + x4**2 - 2,
    ]


@problem([0, 0, 0, 0], -44)
def hs43(x1: float, x2: float, x3: float, x4: float) -> Outcome:
    return x1**2 + x2**2 + 2 * x3**2 + x4**2 - 5 * x1 - 5 * x2 - 21 * x3 + 7 * x4, [
        8 - x1**2 - x2**2 - x3**2 - x4**2 - x1 + x2 - x3 + x4,
        10 - x1**2 - 2 * x2**2 - x3**2 - 2 * x4**2 + x1 + x4,
        5 - 2 * x1**2 - x2**2 - x3**2 - 2 * x1 + x2 + x4,
    ]


@problem([0, 0, 0, 0], -15, lower=0, linear=range(6))
def hs44(x1: float, x2: float, x3: float, x4: float) -> Outcome:
    first = [8 - x1 - 2 * x2, 12 - 4 * x1 - x2, 12 - 3 * x1 - 4 * x2]
    second = [8 - 2 * x3 - x4, 8 - x3 - 2 * x4, 5 - x3 - x4]
    return x1 - x2 - x3 + (x1 - x2) * (x4 - x3), first + second


@problem([sqrt(0.5), 1.75, 0.5, 2, 2], 0, equalities=2)
def hs46(*x: float) -> Outcome:
    x1, x2, x3, x4, x5 = x
    f = (x1 - x2) ** 2 + (x3 - 1) ** 2 + (x4 - 1) ** 4 + (x5 - 1) ** 6
    return f, [x1**2 * x4 + sin(x4 - x5) - 1, x2 + x3**4 * x4**2 - 2]


@problem([2, sqrt(2), -1, 2 - sqrt(2), 0.5], -0.026714183, equalities=3)
def hs47(*x: float) -> Outcome:
    x1, x2, x3, x4, x5 = x
    f = (x1 - x2) ** 2 + (x2 - x3) ** 3 + (x3 - x4) ** 4 + (x4 - x5) ** 4
    return f, [x1 + x2**2 + x3**3 - 3, x2 - x3**2 + x4 - 1, x1 * x5 - 1]


@problem([3, 5, -3, 2, -2], 0, equalities=2, linear=range(2))
def hs48(*x: float) -> Outcome:
    x1, x2, x3, x4, x5 = x
    return (x1 - 1) ** 2 + (x2 - x3) ** 2 + (x4 - x5) ** 2, [sum(x) - 5, x3 - 2 * (x4 + x5) + 3]


@problem([10, 7, 2, -3, 0.8], 0, equalities=2, linear=range(2))
def hs49(*x: float) -> Outcome:
    x1, x2, x3, x4, x5 = x
    f = (x1 - x2) ** 2 + (x3 - 1) ** 2 + (x4 - 1) ** 4 + (x5 - 1) ** 6
    return f, [x1 + x2 + x3 + 4 * x4 - 7, x3 + 5 * x5 - 6]


@problem([35, -31, 11, 5, -5], 0, equalities=3, linear=range(3))
def hs50(*x: float) -> Outcome:
    x1, x2, x3, x4, x5 = x
    f = (x1 - x2) ** 2 + (x2 - x3) ** 2 + (x3 - x4) ** 4 + (x4 - x5) ** 2
    return f, [x[i] + 2 * x[i + 1] + 3 * x[i + 2] - 6 for i in range(3)]


@problem([2] * 5, 1859 / 349, equalities=3, linear=range(3))
def hs52(*x: float) -> Outcome:
    x1, x2, x3, x4, x5 = x
    f = (4 * x1 - x2) ** 2 + (x2 + x3 - 2) ** 2 + (x4 - 1) ** 2 + (x5 - 1) ** 2
    return f, [x1 + 3 * x2, x3 + x4 - 2 * x5, x2 - x5]


@problem([1, 1, 1, *[arcsin(sqrt(1 / 4.2))] * 3, arcsin(sqrt(5 / 7.2))], -3.456, equalities=4)
def hs56(*x: float) -> Outcome:
    x1, x2, x3, x4, x5, x6, x7 = x
    sides = [x1 - 4.2 * sin(x4) ** 2, x2 - 4.2 * sin(x5) ** 2, x3 - 4.2 * sin(x6) ** 2]
    return -x1 * x2 * x3, [*sides, x1 + 2 * x2 + 2 * x3 - 7.2 * sin(x7) ** 2]


@problem([2, 2, 2], 0.03256820025, lower=-10, upper=10, equalities=1)
def hs60(x1: float, x2: float, x3: float) -> Outcome:
    return (x1 - 1) ** 2 + (x1 - x2) ** 2 + (x2 - x3) ** 4, [
        x1 * (1 + x2**2) + x3**4 - 4 - 3 * sqrt(2)
    ]


@problem([0, 0, 0], -143.6461422, equalities=2)
def hs61(x1: float, x2: float, x3: float) -> Outcome:
    f = 4 * x1**2 + 2 * x2**2 + 2 * x3**2 - 33 * x1 + 16 * x2 - 24 * x3
    return f, [3 * x1 - 2 * x2**2 - 7, 4 * x1 - x3**2 - 11]


@problem([0.7, 0.2, 0.1], -26272.51448, lower=0, upper=1, equalities=1, linear=[0])
def hs62(x1: float, x2: float, x3: float) -> Outcome:
    first = 255 * log((x1 + x2 + x3 + 0.03) / (0.09 * x1 + x2 + x3 + 0.03))
    second = 280 * log((x2 + x3 + 0.03) / (0.07 * x2 + x3 + 0.03))
    third = 290 * log((x3 + 0.03) / (0.13 * x3 + 0.03))
    return -32.174 * (first + second + third), [x1 + x2 + x3 - 1]


@problem([2, 2, 2], 961.7151721, lower=0, equalities=2, linear=[0])
def hs63(x1: float, x2: float, x3: float) -> Outcome:
    f = 1000 - x1**2 - 2 * x2**2 - x3**2 - x1 * x2 - x1 * x3
    return f, [8 * x1 + 14 * x2 + 7 * x3 - 56, x1**2 + x2**2 + x3**2 - 25]


@problem([1, 1, 1], 6299.842428, lower=1e-5)
def hs64(x1: float, x2: float, x3: float) -> Outcome:
    f = 5 * x1 + 50000 / x1 + 20 * x2 + 72000 / x2 + 10 * x3 + 144000 / x3
    return f, [1 - 4 / x1 - 32 / x2 - 120 / x3]


@problem([-5, 5, 0], 0.9535288567, lower=[-4.5, -4.5, -5], upper=[4.5, 4.5, 5])
def hs65(x1: float, x2: float, x3: float) -> Outcome:
    return (x1 - x2) ** 2 + (x1 + x2 - 10) ** 2 / 9 + (x3 - 5) ** 2, [48 - x1**2 - x2**2 - x3**2]


@problem([0, 1.05, 2.9], 0.5181632741, lower=0, upper=[100, 100, 10])
def hs66(x1: float, x2: float, x3: float) -> Outcome:
    return 0.2 * x3 - 0.8 * x1, [x2 - exp(x1), x3 - exp(x2)]
