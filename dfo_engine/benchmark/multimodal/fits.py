"""Ten fits with several minima. The models are textbook ones; parameters and noise are made up."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy import cos, exp, pi, sin, sqrt
from scipy.integrate import ODEintWarning, odeint

from dfo_engine._types import Vector
from dfo_engine.benchmark.multimodal.problem import Multimodal

_T = np.linspace(0, 10, 60)


def _ringing(p: Vector) -> Vector:
    size, decay, frequency, phase = p
    return size * exp(-decay * _T) * sin(frequency * _T + phase)


def _two_tones(p: Vector) -> Vector:
    return p[0] * sin(p[1] * _T) + p[2] * cos(p[3] * _T)


def _spectrum(p: Vector) -> Vector:
    """A Gaussian line and a Lorentzian one."""
    return p[0] * exp(-(((_T - p[1]) / p[2]) ** 2)) + p[3] / (1 + ((_T - p[4]) / p[5]) ** 2)


def _film(p: Vector) -> Vector:
    """The reflectance of a film on silicon, from 400 to 800 nm, with Cauchy's dispersion."""
    thickness, index, dispersion = p
    wavelength = 0.4 + 0.04 * _T
    film = index + dispersion / wavelength**2
    top, bottom = (1 - film) / (1 + film), (film - 3.9) / (film + 3.9)
    echo = bottom * exp(4j * pi * film * thickness / wavelength)
    return np.abs((top + echo) / (1 + top * echo)) ** 2


def _orbit(p: Vector) -> Vector:
    """A star's radial velocity at uneven times, to first order in the eccentricity."""
    size, period, phase, eccentricity, offset = p
    angle = 2 * pi * (_T - 5 + 0.3 * sin(7 * _T)) / period + phase
    return offset + size * (cos(angle) + eccentricity * cos(2 * angle))


def _spheres(p: Vector) -> Vector:
    """The logarithm of the small-angle scattering from spheres, over a background."""
    radius, scale, background = p
    z = (0.01 + 0.02 * _T) * radius
    return np.log(scale * (3 * (sin(z) - z * cos(z)) / z**3) ** 2 + background)


def _sources(p: Vector) -> Vector:
    """The field of a source and of a weaker sink, at a grid of sensors one unit above them."""
    east, north = np.mgrid[0:10:6j, 0:10:6j].reshape(2, -1)
    near = [1 / sqrt(1 + (east - a) ** 2 + (north - b) ** 2) ** 3 for a, b in (p[1:3], p[4:6])]
    return p[0] * near[0] + p[3] * near[1]


def _arm(p: Vector) -> Vector:
    """Where the second and fourth joints of a plane arm lie, and the heading of its hand."""
    headings = np.cumsum(p)
    joints = np.cumsum(np.array([1.0, 0.8, 0.6, 0.4]) * exp(1j * headings))[[1, 3]]
    return np.concatenate([joints.real, joints.imag, [sin(headings[-1]), cos(headings[0])]])


def _chirp(p: Vector) -> Vector:
    size, centre, width, frequency, sweep = p
    t = _T - centre
    return size * exp(-((t / width) ** 2)) * cos(frequency * t + sweep * t**2)


def _predators(p: Vector) -> Vector:
    """Lotka and Volterra's equations; NaN if the solver gives up."""
    a, b, c, d = p.tolist()

    def rates(logs: Vector, _: float) -> tuple[float, float]:
        return a - b * math.exp(logs[1]), d * math.exp(logs[0]) - c

    with warnings.catch_warnings(action="error", category=ODEintWarning):
        try:
            return exp(odeint(rates, [1.0, 0.0], _T[::3], rtol=1e-9, atol=1e-9)).ravel()
        except (ODEintWarning, OverflowError):
            return np.full(40, np.nan)


def _fit(
    model: Callable[[Vector], Vector],
    sigma: float,
    parameters: Sequence[tuple[float, float, float]],
    log: Sequence[int] = (),
) -> Multimodal:
    """Make data from the `parameters`, each of which is (truth, low, high)."""
    truth, lower, upper = np.array(parameters, dtype=float).T
    exact = model(truth)
    data = exact + sigma * np.random.RandomState(0).randn(len(exact))
    name = model.__name__.lstrip("_")
    return Multimodal(name, lambda p: (model(p) - data) / sigma, truth, lower, upper, log)


def problems() -> Iterator[Multimodal]:
    """Yield the fits."""
    yield _fit(_ringing, 0.05, [(2, 0.1, 10), (0.15, 0.01, 2), (4.3, 0.5, 12), (1, -pi, pi)], [1])
    yield _fit(_two_tones, 0.1, [(1.5, 0, 4), (2.2, 0.2, 6), (1, 0, 4), (3.7, 0.2, 6)])
    line = [(2, 0.1, 5), (3, 0, 10), (0.5, 0.1, 3), (1.2, 0.1, 5), (7, 0, 10), (0.3, 0.1, 3)]
    yield _fit(_spectrum, 0.03, line, [2, 5])
    yield _fit(_film, 0.004, [(0.83, 0.05, 2), (1.46, 1.2, 2.2), (0.004, 0, 0.02)])
    star = [(3, 0.5, 10), (1.7, 0.7, 20), (0.6, -pi, pi), (0.2, 0, 0.5), (1, -5, 5)]
    yield _fit(_orbit, 0.3, star, [1])
    yield _fit(_spheres, 0.05, [(120, 10, 400), (50, 1, 1e3), (2e-3, 1e-5, 0.1)], [0, 1, 2])
    poles = [(5, -10, 10), (2.7, 0, 10), (6.6, 0, 10), (-2, -10, 10), (7.2, 0, 10), (3.1, 0, 10)]
    yield _fit(_sources, 0.02, poles)
    yield _fit(_arm, 0.01, [(angle, -pi, pi) for angle in (2.0, -1.4, 1.9, -2.1)])
    pulse = [(1, 0.1, 3), (6, 0, 10), (2, 0.5, 5), (5, 1, 9), (0.4, -1, 1)]
    yield _fit(_chirp, 0.05, pulse)
    rates = [(1.6, 0.1, 8), (0.9, 0.1, 8), (2.4, 0.1, 8), (1.1, 0.1, 8)]
    yield _fit(_predators, 0.1, rates, range(4))
