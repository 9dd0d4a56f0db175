"""Models of a heart dipole, a distillation column, a circuit and a beam, from the OPM collection.

All depart from the models they are named after. The departures are kept on purpose, because
published results rest on them.
"""

import numpy as np

from dfo_engine._types import Vector
from dfo_engine.benchmark.problems.problem import Problem


def _sum_of_squares(residuals: Vector) -> float:
    return float(np.vdot(residuals, residuals))


_HEART6_MEASURED = np.array([-1.826, -0.754, -4.839, -3.259, -14.023, 15.467])


def heart6ls(x: Vector) -> float:
    """The heart dipole equations with the two linear ones eliminated.

    The second, fourth and sixth moments differ from the usual ones by a sign or a variable.
    """
    a, c, t, u, v, w = x
    b, d = -0.816 - a, -0.017 - c
    tv2, uw2 = t**2 - v**2, u**2 - w**2
    t3, v3 = t * (t**2 - 3 * v**2), v * (v**2 - 3 * t**2)
    u3, w3 = u * (u**2 - 3 * w**2), w * (w**2 - 3 * u**2)
    moments = [
        a * t + b * u - c * v - d * w,
        a * v + b * w - c * t - d * u,
        a * tv2 - 2 * c * t * v + b * uw2 - 2 * d * u * w,
        c * tv2 + 2 * a * t * v + d * uw2 + 2 * b * u * v,
        a * t3 + c * v3 + b * u3 + d * w3,
        c * t3 - a * t3 + d * u3 - b * w3,
    ]
    return _sum_of_squares(np.array(moments) - _HEART6_MEASURED)


_HEART8_MEASURED = np.array([-0.69, -0.044, -1.57, -1.31, -2.65, 2.0, -12.6, 9.48])


def heart8ls(x: Vector) -> float:
    """The heart dipole equations, with plain products in place of the last two cubic moments."""
    a, b, c, d, t, u, v, w = x
    tv2, uw2 = t**2 - v**2, u**2 - w**2
    moments = [
        a + b,
        c + d,
        a * t + b * u - c * v - d * w,
        a * v + b * w + c * t + d * u,
        a * tv2 - 2 * c * t * v + b * uw2 - 2 * d * u * w,
        c * tv2 + 2 * a * t * v + d * uw2 + 2 * b * u * w,
        (a + c) * t * v + (b + d) * u * w,
        (c - a) * t * v + (d - b) * u * w,
    ]
    return _sum_of_squares(np.array(moments) - _HEART8_MEASURED)


# The column separates three hydrocarbons over 20 stages, counted from 0 at the reboiler.
_ANTOINE_A = np.array([9.647, 9.953, 9.466])
_ANTOINE_B = np.array([-2998.0, -3448.1, -3347.25])
_ANTOINE_C = np.array([230.66, 235.88, 215.31])
_LIQUID_HEAT_CAPACITY = np.array([37.6, 48.2, 45.4])
_VAPOUR_HEAT_CAPACITY = np.array([24.2, 35.6, 31.9])
_LATENT_HEAT = np.array([8425.0, 9395.0, 10466.0])
_BOTTOMS, _DISTILLATE, _REBOILER_HEAT = 40.0, 60.0, 2.5e6
_FEED_STAGE, _FEED_TEMPERATURE = 9, 100.0
_FEED_HEAT = _FEED_TEMPERATURE * float(np.array([30.0, 30.0, 40.0]) @ _LIQUID_HEAT_CAPACITY)
# Liquid flowing from stage i + 1 down to stage i, less the vapour that rises past it.
_NET_DOWNFLOW = np.where(np.arange(19) < _FEED_STAGE, _BOTTOMS, -_DISTILLATE)
_INNER_STAGES = np.arange(1, 19)
# In an inner stage's mass balances OPM picks the Antoine constants by stage, not by component.
_INNER_CONSTANTS = (_INNER_STAGES - 1) % 3
_COLUMN_FRACTIONS = np.array([
    0, 0.3, 0.1, 0, 0.3, 0.9, 0.01, 0.3, 0.9, 0.02, 0.4, 0.8, 0.05, 0.4, 0.8, 0.07, 0.45, 0.8,
    0.09, 0.5, 0.7, 0.1, 0.5, 0.7, 0.15, 0.5, 0.6, 0.2, 0.5, 0.6, 0.25, 0.6, 0.5, 0.3, 0.6, 0.5,
    0.35, 0.6, 0.5, 0.4, 0.6, 0.4, 0.4, 0.7, 0.4, 0.42, 0.7, 0.3, 0.45, 0.75, 0.3, 0.45, 0.75,
    0.2, 0.5, 0.8, 0.1, 0.5, 0.8, 0,
])  # fmt: skip
_COLUMN_START = np.concatenate([_COLUMN_FRACTIONS, np.full(20, 100.0), np.full(19, 300.0)])


def _column(x: Vector, feed_heat: float) -> float:
    """Sum the weighted squares of the column's mass, equilibrium and heat balances."""
    liquid, temperature, upflow = x[:60].reshape(20, 3), x[60:80, None], x[80:, None]
    volatility = np.exp(_ANTOINE_A + _ANTOINE_B / (_ANTOINE_C + temperature))
    vapour = volatility * liquid

    reboiler = _BOTTOMS * liquid[0] - (upflow[0] + _BOTTOMS) * liquid[1] - upflow[0] * vapour[0]
    condenser = liquid[19] + vapour[18]
    below = volatility[_INNER_STAGES - 1, _INNER_CONSTANTS, None] * liquid[:-2]
    here = volatility[_INNER_STAGES, _INNER_CONSTANTS, None] * liquid[1:-1]
    inner = upflow[:-1] * (liquid[1:-1] - below) + upflow[1:] * (here - liquid[2:])
    equilibrium = vapour.sum(axis=1) - 1

    vapour_heat = (vapour * (_LATENT_HEAT + _VAPOUR_HEAT_CAPACITY * temperature)).sum(axis=1)
    liquid_heat = (liquid * temperature) @ _LIQUID_HEAT_CAPACITY
    rising_heat = x[80:] * vapour_heat[:-1] - (x[80:] + _NET_DOWNFLOW) * liquid_heat[1:]
    # OPM's heat of the bottoms takes two mole fractions, where physics has one and a temperature.
    bottoms_heat = _BOTTOMS * liquid[0, 0] * liquid[0, 2] * _LIQUID_HEAT_CAPACITY.sum()
    heat = rising_heat.copy()
    heat[1:] -= rising_heat[:-1]
    heat[0] += bottoms_heat - _REBOILER_HEAT
    heat[_FEED_STAGE] -= feed_heat

    return (
        1e-4 * (_sum_of_squares(reboiler) + _sum_of_squares(inner))
        + _sum_of_squares(condenser)
        + _sum_of_squares(equilibrium)
        + 1e-10 * _sum_of_squares(heat)
    )


def hydc20ls(x: Vector) -> float:
    """Fletcher's distillation column: 60 mole fractions, 20 temperatures and 19 vapour flows."""
    return _column(x, _FEED_HEAT)


def shydc20ls(x: Vector) -> float:
    """`hydc20ls` without its feed."""
    return _column(x, 0.0)


_TRIGGER_INPUT = 0.322866124
_G1, _G2, _G3, _G4, _G5, _G6, _G7, _G8, _G9 = 1 / np.array(
    [1e4, 39, 51, 10, 25.5, 1, 0.62, 13, 0.201]
)
# Currents into six nodes from seven voltages. OPM couples nodes by G - 1, where physics has -G.
_TRIGGER_CONDUCTANCE = np.array(
    [
        [_G1 + _G2 + _G3, _G2 - 1, _G1 - 1, 0, 0, 0, _G2],
        [_G2 - 1, _G2, 0, 0, 0, _G4 - 1, 0],
        [_G1 - 1, 0, _G1 + _G5, _G5 - 1, 0, 0, 0],
        [0, 0, _G5 - 1, _G5 + _G6 + _G7, _G6 - 1, 0, 0],
        [0, 0, 0, _G6 - 1, _G6 + _G8, _G8 - 1, 0],
        [0, _G4 - 1, 0, 0, _G8 - 1, _G4 + _G8 + _G9, 0],
    ]
)


def trigger(x: Vector) -> float:
    """A trigger circuit of two diodes and an amplifier, with its first voltage held fixed."""
    voltage = np.append(_TRIGGER_INPUT, x)
    current = _TRIGGER_CONDUCTANCE @ voltage
    current[[1, 4]] += 5.6e-8 * np.exp(25 * (voltage[[1, 4]] - 1))
    current[5] += 7.65 * np.arctan(1962 * (voltage[2] - voltage[0]))
    return _sum_of_squares(current)


_BEAM_POSITION = np.array([
    39.1722, 53.9707, 47.9829, 12.5925, 16.5414, 18.9548, 27.7168, 31.9201, 45.683, 22.2524,
    33.9805, 6.8425, 35.1677, 33.5682, 43.3659, 13.3835, 25.7273, 21.023, 10.9755, 1.5323,
    45.4416, 14.5431, 22.4313, 29.0144, 25.2675, 15.5095, 9.6297, 8.3009, 30.8694, 43.3299,
])  # fmt: skip
_BEAM_VELOCITY = np.array([
    -1.2026, 1.7053, 0.541, 1.1477, 1.2447, 0.9428, -0.136, -0.7542, -0.3396, 0.7057, -0.8509,
    -0.1201, -1.2193, -1.0448, -0.7723, 0.4342, 0.1154, 0.2868, 0.3558, -0.509, -0.0842, 0.6021,
    0.1197, -0.1827, 0.1806, 0.5395, 0.2072, 0.1466, -0.2672, -0.3038,
])  # fmt: skip
_BEAM_ANGLE = np.array([
    2.5736, 2.7078, 2.6613, 2.0374, 2.1553, 2.2195, 2.4077, 2.4772, 2.6409, 2.2981, 2.5073,
    1.838, 2.5236, 2.5015, 2.6186, 0.4947, 0.6062, 0.5588, 0.4772, 0.4184, 0.9051, 0.5035,
    0.5723, 0.6437, 0.6013, 0.5111, 0.4679, 0.459, 0.6666, 0.863,
])  # fmt: skip


def vibrbeam(x: Vector) -> float:
    """Fit a wave with a cubic phase to the velocities of a vibrating beam.

    OPM's amplitude is the plain sum of the first four variables, not a cubic in the position.
    """
    s = _BEAM_POSITION
    phase = x[4] + s * (x[5] + s * (x[6] + s * x[7])) - _BEAM_ANGLE
    return _sum_of_squares(x[:4].sum() * np.cos(phase) - _BEAM_VELOCITY)


PROBLEMS: list[Problem] = [
    Problem("heart6ls", heart6ls, np.array([0.0, 0.0, 1.0, 1.0, 1.0, 1.0])),
    Problem("heart8ls", heart8ls, np.array([0.0, 1.0, 0.0, 1.0, 1.0, 1.0, 1.0, 1.0])),
    Problem("hydc20ls", hydc20ls, _COLUMN_START),
    Problem("shydc20ls", shydc20ls, _COLUMN_START),
    Problem("trigger", trigger, np.array([0.2, 0.6, 0.2, 0.2, 0.6, 9.6])),
    Problem("vibrbeam", vibrbeam, np.array([-3.5, 1.0, 0.0, 0.0, 1.7, 0.0, 0.0, 0.0])),
]
