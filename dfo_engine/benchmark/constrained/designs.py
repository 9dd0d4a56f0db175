"""Design problems from the engineering literature, with the best published values.

Sizes that the sources make discrete are continuous here. The sources give no starts, so each is a
round guess, feasible or not. Outputs keep their own units where the source states them so.
"""

import numpy as np
from numpy import pi, sqrt

from dfo_engine.benchmark.constrained.problem import Limit, Outcome, problem


def _at_most(*highs: float) -> list[Limit]:
    return [(None, high) for high in highs]


@problem(
    [0.5, 5, 5, 0.5],
    1.72485237,
    lower=[0.125, 0.1, 0.1, 0.1],
    upper=[2, 10, 10, 2],
    limits=[*_at_most(13600, 30000, 0.25, 5, 0), (6000, None)],
    linear=[4],
)
def welded_beam(weld: float, length: float, height: float, width: float) -> Outcome:
    """The cost of a welded cantilever, under shear, bending, deflection and buckling."""
    load, span, young, shear_modulus = 6000, 14, 30e6, 12e6
    reach = (weld + height) / 2
    radius = np.hypot(length / 2, reach)
    direct = load / (sqrt(2) * weld * length)
    torsion = direct * (span + length / 2) * radius / (2 * (length**2 / 12 + reach**2))
    shear = sqrt(direct**2 + direct * torsion * length / radius + torsion**2)
    bending = 6 * load * span / (width * height**2)
    deflection = 4 * load * span**3 / (young * height**3 * width)
    buckling = 4.013 * young * height * width**3 / (6 * span**2)
    buckling *= 1 - height / (2 * span) * sqrt(young / (4 * shear_modulus))
    bar = 0.04811 * height * width * (span + length)
    outputs = [shear, bending, deflection, 0.10471 * weld**2 + bar, weld - width, buckling]
    return 1.10471 * weld**2 * length + bar, outputs


@problem(
    [1, 1, 50, 100],
    5885.33277,
    lower=[0.0625, 0.0625, 10, 10],
    upper=[6.1875, 6.1875, 200, 200],
    limits=[(0, None), (0, None), (1296000, None)],
    linear=range(2),
)
def pressure_vessel(shell: float, head: float, radius: float, length: float) -> Outcome:
    """The cost of a cylinder with round heads that holds a given volume."""
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    cost += shell**2 * (3.1661 * length + 19.84 * radius)
    volume = pi * radius**2 * (length + 4 / 3 * radius)
    return cost, [shell - 0.0193 * radius, head - 0.00954 * radius, volume]


@problem(
    [0.1, 0.5, 10],
    0.0126652328,
    lower=[0.05, 0.25, 2],
    upper=[2, 1.3, 15],
    limits=[(1, None), (None, 1), (1, None), (None, 1.5)],
    linear=[3],
)
def spring(wire: float, coil: float, turns: float) -> Outcome:
    """The weight of a coil spring, under deflection, shear, surge frequency and diameter."""
    deflection = coil**3 * turns / (71785 * wire**4)
    shear = coil * (4 * coil - wire) / (12566 * wire**3 * (coil - wire)) + 1 / (5108 * wire**2)
    surge = 140.45 * wire / (coil**2 * turns)
    return (turns + 2) * coil * wire**2, [deflection, shear, surge, wire + coil]


@problem(
    [3, 0.75, 22, 8, 8, 3.5, 5.25],
    2994.471066,
    lower=[2.6, 0.7, 17, 7.3, 7.3, 2.9, 5],
    upper=[3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5],
    limits=[*_at_most(1, 1, 1, 1, 1100, 850, 40), (5, 12), (1.9, None), (1.9, None)],
    linear=[8, 9],
)
def speed_reducer(*x: float) -> Outcome:
    """The weight of Golinski's gearbox, under the stresses of its teeth and shafts."""
    face, module, teeth = x[:3]
    lengths, shafts = np.array(x[3:5]), np.array(x[5:])
    pinion = module * teeth
    weight = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    weight += shafts**2 @ (7.4777 * shafts + 0.7854 * lengths - 1.508 * face)
    deflections = 1.93 * lengths**3 / (pinion * shafts**4)
    stresses = sqrt((745 * lengths / pinion) ** 2 + [16.9e6, 157.5e6]) / (0.1 * shafts**3)
    tooth = [27 / (face * module * pinion), 397.5 / (face * pinion**2)]
    clearances = lengths - [1.5, 1.1] * shafts
    return weight, [*tooth, *deflections, *stresses, pinion, face / module, *clearances]


@problem([0.5, 0.5], 263.8958434, lower=0.001, upper=1, limits=_at_most(2, 2, 2))
def three_bar_truss(outer: float, middle: float) -> Outcome:
    """The volume of Nowacki's symmetric truss, under the stress in each bar."""
    stiffness = sqrt(2) * outer**2 + 2 * outer * middle
    stresses = [
        (sqrt(2) * outer + middle) / stiffness,
        middle / stiffness,
        1 / (outer + sqrt(2) * middle),
    ]
    return 100 * (2 * sqrt(2) * outer + middle), 2 * np.array(stresses)


def _ten_bars(areas: tuple[float, ...]) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the weight (lb), stresses (ksi) and displacements (in) of the ten-bar cantilever."""
    nodes = 360.0 * np.array(
        [[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]]
    )  # the last two are held
    bars = [(4, 2), (2, 0), (5, 3), (3, 1), (2, 3), (0, 1), (4, 3), (5, 2), (2, 1), (3, 0)]
    ends = np.array([np.eye(6)[end] - np.eye(6)[start] for start, end in bars])
    spans = ends @ nodes
    lengths = np.linalg.norm(spans, axis=1)
    strains = (ends[:, :4, None] * spans[:, None]).reshape(10, 8) / lengths[:, None] ** 2
    young, loads = 1e4, [0, 0, 0, -100, 0, 0, 0, -100]
    displacements = np.linalg.solve(young * strains.T * (lengths * areas) @ strains, loads)
    return 0.1 * lengths @ areas, young * strains @ displacements, displacements


@problem([10] * 10, 1593.18, lower=0.1, upper=35, limits=[(-25, 25)] * 10)
def ten_bar_stress(*areas: float) -> Outcome:
    """The weight of the ten-bar truss, under stress limits alone."""
    return _ten_bars(areas)[:2]


@problem([10] * 10, 5060.85, lower=0.1, upper=35, limits=[(-25, 25)] * 10 + [(-2, 2)] * 8)
def ten_bar_truss(*areas: float) -> Outcome:
    """The same with limits on the displacements. It has another minimum, at 5076.67."""
    weight, stresses, displacements = _ten_bars(areas)
    return weight, [*stresses, *displacements]


@problem([5] * 5, 1.339956, lower=0.01, upper=100, limits=_at_most(1))
def hollow_cantilever(*sides: float) -> Outcome:
    """The weight of Svanberg's beam of five square tubes, under the deflection of its tip."""
    return 0.0624 * sum(sides), [np.dot([61, 37, 19, 7, 1], np.power(sides, -3))]


@problem([8, 0.5], 26.5313, lower=[2, 0.2], upper=[14, 0.8], limits=[(None, 500), (0, None)])
def tubular_column(diameter: float, wall: float) -> Outcome:
    """The cost of Rao's column, under yield and buckling."""
    stress = 2500 / (pi * diameter * wall)
    buckling = pi**2 * 0.85e6 * (diameter**2 + wall**2) / (8 * 250**2)
    return 9.82 * diameter * wall + 2 * diameter, [stress, buckling - stress]


@problem(
    [50, 30, 2, 2],
    0.0130741,
    lower=[10, 10, 0.9, 0.9],
    upper=[80, 50, 5, 5],
    limits=_at_most(300, 16),
)
def i_beam(height: float, width: float, web: float, flange: float) -> Outcome:
    """The deflection of an I-beam, under its area and bending stress."""
    inner = height - 2 * flange
    strong = web * inner**3 + 2 * width * flange * (4 * flange**2 + 3 * height * inner)
    weak = inner * web**3 + 2 * flange * width**3
    stress = 180000 * height / strong + 15000 * width / weak
    return 60000 / strong, [2 * width * flange + web * inner, stress]


@problem(
    [50, 30, 60, 2], 6.842958, lower=[1, 1, 1, 1.05], upper=[100, 100, 100, 5], linear=[2, 3, 4]
)
def bulkhead(width: float, depth: float, length: float, plate: float) -> Outcome:
    """The weight of a tanker's corrugated bulkhead, under its modulus and moment of inertia."""
    pitch = width + sqrt(abs(length**2 - depth**2))
    modulus = plate * depth * (0.4 * width + length / 6) - 8.94 * pitch
    inertia = plate * depth**2 * (0.2 * width + length / 12) - 2.2 * (8.94 * pitch) ** (4 / 3)
    thick_enough = [plate - 0.0156 * side - 0.15 for side in (width, length)]
    return 5.885 * plate * (width + length) / pitch, [
        modulus,
        inertia,
        *thick_enough,
        length - depth,
    ]


@problem(
    [5] * 5 + [40] * 5,
    65419.5,
    lower=[1] * 5 + [5] * 5,
    upper=100,
    limits=_at_most(*[14000] * 5, 2.5, *[0] * 5),
    linear=range(6, 11),
)
def stepped_cantilever(*x: float) -> Outcome:
    """The volume of Vanderplaats's beam of five blocks, under stress, deflection and aspect."""
    widths, heights = np.array(x[:5]), np.array(x[5:])
    load, young, step = 50000, 2e7, 100
    stresses = 6 * load * step * np.arange(5, 0, -1) / (widths * heights**2)
    tip = 4 * load * step**3 / young * np.sum([61, 37, 19, 7, 1] / (widths * heights**3))
    return step * widths @ heights, [*stresses, tip, *(heights - 20 * widths)]
