"""Everyday curves, in units in which every parameter is about 1."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import erf

from dfo_engine._types import Vector


class Curve(NamedTuple):
    """``formula(t, *parameters)`` on an axis, with typical values of the parameters.

    `kinds` has a letter for each parameter: "a" for an amplitude, in which the curve is linear;
    "i" for an amplitude that is the value at t = 0 of a line whose slope comes next; "p" for a
    position on the axis; "s" for any other. A formula takes complex parameters too, which gives
    the judge exact derivatives.
    """

    formula: Callable[..., Vector]
    kinds: str
    typical: tuple[float, ...]
    axis: Vector


def _bell(u: Vector) -> Vector:
    return np.exp(-(u**2) / 2)


_AROUND = np.linspace(-6, 6, 61)
_AFTER = np.linspace(0, 8, 41)
_DOSES = np.geomspace(0.05, 20, 30)

CURVES = {
    "gaussian": Curve(
        lambda t, a, c, w, b: a * _bell((t - c) / w) + b, "apsa", (3, 0.5, 1, 0.7), _AROUND
    ),
    "lorentzian-dip": Curve(
        lambda t, a, c, w, b: b - a / (1 + ((t - c) / w) ** 2), "apsa", (2, -0.5, 1, 4), _AROUND
    ),
    "two-peaks": Curve(
        lambda t, a, c, b, d, w: a * _bell((t - c) / w) + b * _bell((t - d) / w),
        "apaps",
        (3, -2, 2, 2, 0.9),
        _AROUND,
    ),
    "logistic": Curve(
        lambda t, a, c, k: a * (1 + np.tanh(k * (t - c) / 2)) / 2, "aps", (4, 0.5, 1.3), _AROUND
    ),
    "edge": Curve(
        lambda t, a, c, w, b: a * erf((t - c) / w) + b, "apsa", (2, -0.5, 1.5, 3), _AROUND
    ),
    "decay": Curve(lambda t, a, tau, b: a * np.exp(-t / tau) + b, "asa", (4, 1.5, 0.6), _AFTER),
    "two-decays": Curve(
        lambda t, a, k, b, q: a * np.exp(-k * t) + b * np.exp(-q * t),
        "asas",
        (4, 2.5, 2, 0.3),
        _AFTER,
    ),
    "saturation": Curve(lambda t, a, k: a * t / (k + t), "as", (3, 1.5), _DOSES),
    "hill": Curve(
        lambda t, a, k, h, b: a / (1 + (k / t) ** h) + b, "assa", (3, 1.2, 1.8, 0.5), _DOSES
    ),
    "ringing": Curve(
        lambda t, a, c, f, k: a * np.exp(-k * abs(t)) * np.sin(f * (t - c)),
        "apss",
        (3, 0.5, 1.2, 0.3),
        _AROUND,
    ),
    "power-law": Curve(lambda t, a, q: a * t**q, "as", (2, 0.6), _DOSES),
    "parabola": Curve(lambda t, a, c, b: a * (t - c) ** 2 + b, "apa", (0.3, 0.5, 2), _AROUND),
    "line": Curve(lambda t, b, a: b + a * t, "ia", (2, 0.6), _AROUND),
}
