"""Twelve textbook models with made-up data, whose posteriors are skewed, curved or bounded.

Each curve takes columns of parameters, so that a long Markov chain can afford it.
"""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dfo_engine._types import Matrix, Vector


@dataclass(frozen=True, eq=False)
class Model:
    """A curve, the places where it is measured, and what is known before the fit."""

    name: str
    curve: Callable[..., Matrix]
    places: Vector
    sigma: float
    #: The true value, the lower bound and the upper bound of each parameter.
    table: Sequence[tuple[float, float, float]]
    #: The parameters that are searched in logarithms, and so have log-uniform priors.
    log: Sequence[int] = ()
    absolute_sigma: bool = True
    #: Of the data, the start and the solvers.
    seed: int = 0

    @cached_property
    def data(self) -> Vector:
        """The true curve with normal errors."""
        errors = self._rng(0).normal(size=len(self.places))
        return self.curve(self.places, *self.columns[0, :, None, None])[0] + self.sigma * errors

    @property
    def n(self) -> int:
        """The number of parameters."""
        return len(self.table)

    @property
    def columns(self) -> Matrix:
        """The true values, the lower bounds and the upper bounds."""
        return np.array(self.table, dtype=float).T

    def residuals(self, x: Matrix) -> Matrix:
        """Return the curve minus the data, for one point or for rows of them."""
        with np.errstate(all="ignore"):
            rows = self.curve(self.places, *np.atleast_2d(x).T[..., None]) - self.data
        return rows if np.ndim(x) == 2 else rows[0]

    def searched(self, x: Matrix) -> Matrix:
        """Map points to the variables in which the prior is flat."""
        mapped = np.array(x, dtype=float)
        with np.errstate(divide="ignore"):
            mapped[..., self.log] = np.log(mapped[..., self.log])
        return mapped

    def natural(self, z: Matrix) -> Matrix:
        """Undo `searched`."""
        mapped = np.array(z, dtype=float)
        mapped[..., self.log] = np.exp(mapped[..., self.log])
        return mapped

    def energy(self, z: Matrix) -> Vector:
        """Return minus the log posterior of rows of searched variables, within the bounds."""
        squares = np.sum((self.residuals(self.natural(z)) / self.sigma) ** 2, axis=-1)
        return squares / 2 if self.absolute_sigma else len(self.places) / 2 * np.log(squares)

    def arguments(self) -> dict[str, Any]:
        """Return the arguments of `least_squares`, with a start up to 25% from the truth."""
        truth, lower, upper = self.columns
        start = truth * 1.25 ** self._rng(1).uniform(-1, 1, len(truth))
        return {
            "fun": self.residuals,
            "x0": np.clip(start, lower, upper),
            "bounds": list(zip(lower, upper, strict=True)),
            "log": list(self.log),
            "sigma": self.sigma,
            "absolute_sigma": self.absolute_sigma,
            "random_state": self.seed,
            "progress": False,
        }

    def _rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([zlib.crc32(self.name.encode()), self.seed, stream])


def _epidemic(days: Vector, contacts: Any, recovery: Any, seeds: Any, reported: Any) -> Matrix:
    """The reported cases of an SIR model in daily steps, among 1,000 people."""
    well, ill, cases = 1000 - seeds, seeds, []
    for _ in days:
        new = -well * np.expm1(-contacts * ill / 1000)
        well, ill = well - new, ill * np.exp(-recovery) + new
        cases.append(reported * new)
    return np.hstack(cases)


def _oral_dose(t: Vector, uptake: Any, clearance: Any, volume: Any, out: Any, back: Any) -> Matrix:
    """The logarithm of a drug's concentration in the first of two compartments."""
    total, product = clearance / volume + out + back, clearance / volume * back
    fast = (total + np.sqrt(total**2 - 4 * product)) / 2
    rates = uptake, fast, product / fast
    terms = (
        (back - a) / ((b - a) * (c - a)) * np.exp(-a * t)
        for a, b, c in (rates[k:] + rates[:k] for k in range(3))
    )
    return np.log(100 * uptake / volume * sum(terms))


def _impedance(signed: Vector, series: Any, *arcs: Any) -> Matrix:
    """Two depressed arcs: the real part at positive frequencies, the imaginary at negative."""
    z = series + sum(r / (1 + (1j * abs(signed) * t) ** a) for r, t, a in (arcs[:3], arcs[3:]))
    return np.where(signed > 0, z.real, z.imag)


def _spectrum(x: Vector, level: Any, *peaks: Any) -> Matrix:
    lines = (peaks[k : k + 3] for k in range(0, len(peaks), 3))
    return level + sum(a * np.exp(-(((x - at) / width) ** 2) / 2) for a, at, width in lines)


def _retention(head: Vector, dry: Any, wet: Any, alpha: Any, n: Any) -> Matrix:
    """Van Genuchten's water content of a soil."""
    return dry + (wet - dry) * (1 + (alpha * head) ** n) ** (1 / n - 1)


def _ring_down(t: Vector, *p: Any) -> Matrix:
    waves = (a * np.exp(-d * t) * np.cos(w * t + phase) for a, d, w, phase in (p[:4], p[4:]))
    return sum(waves, np.zeros_like(t))


_FREQUENCIES = np.geomspace(0.03, 3000, 20)
# fmt: off
MODELS = (
    Model("oxygen demand", lambda t, a, k: -a * np.expm1(-k * t), np.arange(1.0, 9), 1.2,
          [(20, 0, 60), (0.3, 0, 3)]),
    Model("enzyme", lambda s, most, half: most * s / (half + s), np.linspace(0.2, 3, 10), 0.04,
          [(1.5, 0.1, 20), (3, 0.05, 50)], log=[0, 1], absolute_sigma=False),
    Model("power law", lambda x, a, b, c: a * x**b + c, np.linspace(1, 6, 15), 0.35,
          [(2, 0, 10), (0.9, 0, 3), (0.5, 0, 10)]),
    Model("logistic growth", lambda t, top, rate, first: top / (1 + (top / first - 1)
          * np.exp(-rate * t)), np.linspace(0, 9, 14), 2.5,
          [(100, 20, 500), (0.55, 0.05, 3), (2, 0.01, 20)], log=[2], absolute_sigma=False),
    Model("dose response", lambda c, low, high, half, hill: low + (high - low)
          / (1 + (half / c) ** hill), np.geomspace(0.03, 10, 16), 4,
          [(2, 0, 50), (95, 50, 150), (2, 0.01, 100), (1.2, 0.2, 6)], log=[2]),
    Model("soil", _retention, np.geomspace(3, 3000, 14), 0.012,
          [(0.03, 0, 0.25), (0.43, 0.3, 0.6), (0.03, 0.001, 1), (1.45, 1.05, 4)], log=[2]),
    Model("epidemic", _epidemic, np.arange(40.0), 1.5,
          [(0.55, 0.1, 2), (0.2, 0.02, 1), (2, 0.05, 50), (0.6, 0.1, 1)], log=[2]),
    Model("two decays", lambda t, a, k, b, q, c: a * np.exp(-k * t) + b * np.exp(-q * t) + c,
          np.linspace(0, 10, 40), 0.12,
          [(3, 0, 10), (1.8, 0.9, 10), (2, 0, 10), (0.35, 0.02, 0.9), (0.05, 0, 1)], log=[1, 3]),
    Model("oral dose", _oral_dose, np.geomspace(0.1, 36, 20), 0.1,
          [(3, 1.5, 20), (2, 0.2, 20), (10, 1, 100), (0.4, 0.02, 1), (0.2, 0.01, 1)],
          log=[0, 1, 2, 3, 4], absolute_sigma=False),
    Model("impedance", _impedance, np.r_[_FREQUENCIES, -_FREQUENCIES], 2.0,
          [(10, 0, 50), (30, 1, 200), (0.01, 1e-4, 0.08), (0.85, 0.4, 1),
           (50, 1, 200), (0.6, 0.08, 50), (0.97, 0.4, 1)], log=[2, 5]),
    Model("ring-down", _ring_down, np.linspace(0, 6, 90), 0.12,
          [(2, 0, 6), (0.5, 0, 3), (3, 2, 4.5), (0.4, -2, 2),
           (1, 0, 6), (0.9, 0, 3), (6, 4.5, 9), (-0.5, -2, 2)], absolute_sigma=False),
    Model("three peaks", _spectrum, np.linspace(-6, 6, 120), 0.08,
          [(0.2, -1, 1), (2, 0, 5), (-2, -4, -1), (0.8, 0.2, 2), (1, 0, 5), (0.1, -1, 1),
           (0.7, 0.2, 2), (1.5, 0, 5), (2.2, 1, 4), (0.9, 0.2, 2)]),
)
# fmt: on
