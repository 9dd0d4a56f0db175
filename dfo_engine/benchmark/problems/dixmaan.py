"""The twelve problems of Dixon and Maany, as the OPM collection (Gratton and Toint, 2021) has them.

OPM halves the quadratic term, and its cases B, F and J have 0.625 where the textbook has 0.0625.
"""

from functools import partial

import numpy as np

from dfo_engine._types import Vector
from dfo_engine.benchmark.problems.problem import Problem


def dixmaan(x: Vector, beta: float, gamma: float, power: int) -> float:
    """A diagonal quadratic plus couplings between variables 1, n/3 and 2n/3 places apart.

    `beta` weighs the nearest coupling and `gamma` the other two. The quadratic and the farthest
    coupling also carry the weights (i/n)**power, which worsen the conditioning.
    """
    n = len(x)
    third = n // 3
    weights = (np.arange(1, n + 1) / n) ** power
    squares = x**2
    near = squares[:-1] @ (x[1:] + squares[1:]) ** 2
    middle = squares[:-third] @ squares[third:] ** 2
    far = (weights[:third] * x[:third]) @ x[-third:]
    return float(1 + 0.5 * (weights @ squares) + beta * near + gamma * (middle + far))


_COUPLINGS = [(0.0, 0.125), (0.625, 0.625), (0.125, 0.125), (0.26, 0.26)]  # (beta, gamma)

PROBLEMS: list[Problem] = [
    Problem(
        f"dixmaan{case}", partial(dixmaan, beta=beta, gamma=gamma, power=power), np.full(12, 2.0)
    )
    for power, cases in enumerate(["abcd", "efgh", "ijkl"])
    for case, (beta, gamma) in zip(cases, _COUPLINGS, strict=True)
]
