"""Twelve calibrations of differential equations, each from a rough start and a better one.

The equations are textbook models. The parameters, the data and the starts are synthetic.
"""

import math
from collections.abc import Iterator

import numpy as np

from dfo_engine.benchmark.fits.calibration import Calibration, Floats
from dfo_engine.benchmark.fits.problem import FitProblem


def _epidemic(t: float, y: Floats, p: Floats) -> Floats:
    """SEIR in a town of 50,000, where contacts are cut around day 30."""
    susceptible, exposed, infectious = y
    contacts, onset, recovery, cut, _ = p
    infections = contacts * (1 - cut * (1 + math.tanh((t - 30) / 3)) / 2) * infectious
    infections *= susceptible / 5e4
    return -infections, infections - onset * exposed, onset * exposed - recovery * infectious


def _drug(t: float, y: Floats, p: Floats) -> Floats:
    """An oral dose in two compartments, with an elimination that saturates."""
    gut, blood, tissue = y
    uptake, most, half, volume, outward, back = p
    exchange = outward * blood - back * tissue
    return -uptake * gut, uptake * gut - exchange - most * blood / (half * volume + blood), exchange


def _fermenter(t: float, y: Floats, p: Floats) -> Floats:
    """Monod growth in a batch, with a product by Luedeking and Piret's law."""
    cells, sugar, _ = y
    fastest, half, cell_yield, death, with_growth, at_rest, _ = p
    growth = fastest * cells * sugar / (half + abs(sugar))
    return growth - death * cells, -growth / cell_yield, with_growth * growth + at_rest * cells


def _robertson(t: float, y: Floats, p: Floats) -> Floats:
    """Robertson's stiff reactions, with rate constants nine decades apart."""
    a, b, c = y
    net, pairing = p[0] * a - p[2] * b * c, p[1] * b * b
    return -net, net - pairing, pairing


def _neuron(t: float, y: Floats, p: Floats) -> Floats:
    """FitzHugh and Nagumo's spikes."""
    voltage, recovery = y
    a, b, c = p[:3]
    return c * (voltage - voltage**3 / 3 + recovery), (a - voltage - b * recovery) / c


def _spring(t: float, y: Floats, p: Floats) -> Floats:
    """Duffing's hardening spring, released and then driven."""
    place, speed = y
    damping, stiffness, hardening, force = p[:4]
    spring = stiffness * place + hardening * place**3
    return speed, force * math.cos(1.1 * t) - damping * speed - spring


def _furnace(t: float, y: Floats, p: Floats) -> Floats:
    """A heated core in a wall that loses heat by convection and radiation, in SI units."""
    core, wall = y
    core_capacity, wall_capacity, conductance, convection, radiation = p
    heating = 1000 * (1 - math.tanh((t - 3600) / 60))
    flow = conductance * (core - wall)
    loss = convection * (wall - 293) + radiation * (wall**4 - 293**4)
    return (heating - flow) / core_capacity, (flow - loss) / wall_capacity


def _pinene(t: float, y: Floats, p: Floats) -> Floats:
    """The five first-order steps by which alpha-pinene isomerises, in minutes."""
    pinene, _, ocimene, _, dimer = y
    pairing = p[3] * ocimene - p[4] * dimer
    formed = p[1] * pinene - p[2] * ocimene - pairing
    return -(p[0] + p[1]) * pinene, p[0] * pinene, formed, p[2] * ocimene, pairing


def _virus(t: float, y: Floats, p: Floats) -> Floats:
    """An acute infection that runs out of target cells."""
    targets, infected, virus = y
    infectivity, death, production, clearance, _ = p
    infections = infectivity * targets * virus
    return -infections, infections - death * infected, production * infected - clearance * virus


def _glucose(t: float, y: Floats, p: Floats) -> Floats:
    """Bergman's minimal model, after an injection of glucose."""
    glucose, action = y
    effectiveness, decay, sensitivity, _, basal = p
    insulin = 110 * math.exp(-t / 18)
    uptake = effectiveness * (glucose - basal) + action * glucose
    return -uptake, decay * (sensitivity * insulin - action)


def _ramp(t: float, y: Floats, p: Floats) -> Floats:
    """A to B to C under a rising temperature, with Arrhenius' strongly correlated constants."""
    thermal = 8.314e-3 * (320 + t)  # kJ/mol
    first = math.exp(p[0] - p[1] / thermal) * y[0]
    return -first, first - math.exp(p[2] - p[3] / thermal) * y[1]


def _cascade(t: float, y: Floats, p: Floats) -> Floats:
    """Three kinases, each switched on by the one before, with feedback from the last."""
    a, b, c = y
    signal = math.exp(-p[6] * t) / (1 + p[7] * c)
    return (
        p[0] * signal * (1 - a) - p[1] * a,
        p[2] * a * (1 - b) - p[3] * b,
        p[4] * b * (1 - c) - p[5] * c,
    )


_CALIBRATIONS = [
    Calibration(
        "epidemic",
        _epidemic,
        initial=lambda p: (5e4, p[4], p[4]),
        measured=lambda y, p: np.column_stack([p[1] * y[:, 1], y[:, 2]]),
        times=np.arange(3.0, 91, 3),
        truth=(0.62, 0.27, 0.18, 0.65, 6),
        starts=((1, 0.5, 0.1, 0.3, 1), (0.5, 0.2, 0.2, 0.5, 10)),
        noise=(3, 0.08),
        lower=0,
        upper=(5, 2, 2, 1, 1000),
    ),
    Calibration(
        "drug",
        _drug,
        initial=lambda p: (500, 0, 0),
        measured=lambda y, p: y[:, 1] / p[3],
        times=np.array([0.1, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 36, 48]),
        truth=(1.1, 42, 3.5, 28, 0.45, 0.16),
        starts=((3, 10, 1, 100, 0.1, 0.1), (0.7, 60, 5, 20, 0.3, 0.3)),
        noise=(0.01, 0.03),
        lower=1e-3,
    ),
    Calibration(
        "fermenter",
        _fermenter,
        initial=lambda p: (p[6], 20, 0),
        measured=lambda y, p: y,
        times=np.arange(1.5, 31, 1.5),
        truth=(0.38, 2.2, 0.46, 0.025, 0.7, 0.012, 0.12),
        starts=((0.2, 0.5, 0.8, 0, 0.2, 0, 0.5), (0.5, 3, 0.4, 0.01, 1, 0.02, 0.1)),
        noise=((0.05, 0.2, 0.1), 0.03),
        lower=0,
    ),
    Calibration(
        "robertson",
        _robertson,
        initial=lambda p: (1, 0, 0),
        measured=lambda y, p: y * [1, 1e4, 1],
        times=np.logspace(-3, 3, 13),
        truth=(0.04, 3e7, 1e4),
        starts=((0.5, 1e6, 1e3), (0.02, 1e8, 3e4)),
        noise=(0.005, 0.02),
        lower=(1e-4, 1e3, 1),
        least_state=1e-4,
    ),
    Calibration(
        "neuron",
        _neuron,
        initial=lambda p: p[3:],
        measured=lambda y, p: y,
        times=np.arange(0.4, 12.1, 0.4),
        truth=(0.2, 0.2, 3, -1, 1),
        starts=((0, 0.6, 1.5, -0.5, 0.5), (0.3, 0.1, 2.5, -1.2, 0.8)),
        noise=(0.1, 0),
    ),
    Calibration(
        "spring",
        _spring,
        initial=lambda p: (p[4], 0),
        measured=lambda y, p: y[:, 0] + p[5],
        times=np.arange(0.25, 15.1, 0.25),
        truth=(0.35, 2.4, 0.6, 0.8, 1.5, -0.12),
        starts=((1, 1.5, 0, 0.3, 1, 0), (0.2, 3, 0.3, 1, 1.3, 0)),
        noise=(0.03, 0),
    ),
    Calibration(
        "furnace",
        _furnace,
        initial=lambda p: (293, 293),
        measured=lambda y, p: y,
        times=np.arange(300.0, 9001, 300),
        truth=(3200, 9500, 7.5, 2.1, 6e-9),
        starts=((1e3, 3e4, 20, 10, 1e-9), (5e3, 7e3, 5, 3, 1e-8)),
        noise=(2, 0),
        lower=(100, 100, 0, 0, 0),
    ),
    Calibration(
        "pinene",
        _pinene,
        initial=lambda p: (100, 0, 0, 0, 0),
        measured=lambda y, p: y,
        times=np.array([1200.0, 3000, 5000, 8000, 11000, 15000, 23000, 36000]),
        truth=(6e-5, 3e-5, 2e-5, 2.7e-4, 4e-5),
        starts=((1e-3,) * 5, (1e-4,) * 5),
        noise=(0.6, 0),
        lower=0,
    ),
    Calibration(
        "virus",
        _virus,
        initial=lambda p: (4e8, 0, p[4]),
        measured=lambda y, p: np.log10(np.maximum(y[:, 1:], 0) + 1),
        times=np.arange(0.5, 8.1, 0.5),
        truth=(2.7e-5, 2.5, 0.012, 5, 0.1),
        starts=((1e-5, 1, 0.1, 1, 1), (4e-5, 3, 0.01, 3, 0.3)),
        noise=(0.2, 0),
        lower=(1e-9, 0.01, 1e-5, 0.01, 1e-4),
        upper=(1e-2, 100, 10, 100, 1e3),
        least_state=0.1,
    ),
    Calibration(
        "glucose",
        _glucose,
        initial=lambda p: (p[3], 0),
        measured=lambda y, p: y[:, 0],
        times=np.r_[2:20:2, 20:60:5, 60:181:15].astype(float),
        truth=(0.022, 0.035, 6e-4, 285, 90),
        starts=((0.1, 0.1, 1e-4, 200, 70), (0.03, 0.02, 1e-3, 300, 100)),
        noise=(0, 0.015),
        lower=0,
        least_state=0.01,
    ),
    Calibration(
        "ramp",
        _ramp,
        initial=lambda p: (1, 0),
        measured=lambda y, p: y,
        times=np.arange(4.0, 101, 4),
        truth=(17.5, 62, 22, 81),
        starts=((10, 40, 10, 50), (20, 68, 20, 72)),
        noise=(0.015, 0),
    ),
    Calibration(
        "cascade",
        _cascade,
        initial=lambda p: (0, 0, 0),
        measured=lambda y, p: y * p[8:],
        times=np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 25, 30, 40, 50]),
        truth=(1.8, 0.5, 1.1, 0.35, 0.6, 0.15, 0.09, 4, 120, 850, 40),
        starts=(
            (1, 1, 1, 1, 1, 1, 0.1, 1, 100, 1000, 100),
            (1, 0.3, 2, 0.5, 0.4, 0.2, 0.05, 2, 150, 700, 50),
        ),
        noise=((0.5, 4, 0.2), 0.03),
        lower=1e-3,
    ),
]


def problems() -> Iterator[FitProblem]:
    """Yield the 24 runs; "drug-1" is that calibration from its rough start."""
    for seed, calibration in enumerate(_CALIBRATIONS):
        yield from calibration.problems(seed)
