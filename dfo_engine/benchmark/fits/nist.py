"""NIST's 27 reference problems for nonlinear regression, each from its two starts.

The models, data, starts and certified values are those of the Statistical Reference Datasets of the
National Institute of Standards and Technology, https://www.itl.nist.gov/div898/strd/.
"""

import json
from collections.abc import Callable, Iterator
from functools import partial
from importlib.resources import files

import numpy as np
from numpy.polynomial.polynomial import polyval

from dfo_engine._types import Vector
from dfo_engine.benchmark.fits.problem import Certificate, FitProblem


def _saturation(x: Vector, b: Vector) -> Vector:
    return b[0] * (1 - np.exp(-b[1] * x))


def _chwirut(x: Vector, b: Vector) -> Vector:
    return np.exp(-b[0] * x) / (b[1] + b[2] * x)


def _enso(x: Vector, b: Vector) -> Vector:
    """The year, and two cycles of unknown period."""
    angles = 2 * np.pi * x[:, None] / np.array([12, b[3], b[6]])
    return b[0] + np.cos(angles) @ b[1::3] + np.sin(angles) @ b[2::3]


def _two_peaks(x: Vector, b: Vector) -> Vector:
    peaks = np.exp(-(((x[:, None] - b[3::3]) / b[4::3]) ** 2)) @ b[2::3]
    return b[0] * np.exp(-b[1] * x) + peaks


def _rational(x: Vector, b: Vector) -> Vector:
    """A ratio of polynomials of equal degree, of which the lower starts with 1."""
    split = len(b) // 2 + 1
    return polyval(x, b[:split]) / (1 + x * polyval(x, b[split:]))


def _three_decays(x: Vector, b: Vector) -> Vector:
    return np.exp(-x[:, None] * b[1::2]) @ b[::2]


_MODELS: dict[str, Callable[..., Vector]] = {
    "Bennett5": lambda x, b: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda x, b: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda x, b: b[0] / b[1] * np.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _two_peaks,
    "Gauss2": _two_peaks,
    "Gauss3": _two_peaks,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _three_decays,
    "Lanczos2": _three_decays,
    "Lanczos3": _three_decays,
    "MGH09": lambda x, b: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda x, b: b[0] * np.exp(b[1] / (x + b[2])),
    "MGH17": lambda x, b: b[0] + b[1] * np.exp(-x * b[3]) + b[2] * np.exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda x, b: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda x, b: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda x, b: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda x, x2, b: b[0] - b[1] * x * np.exp(-b[2] * x2),
    "Rat42": lambda x, b: b[0] / (1 + np.exp(b[1] - b[2] * x)),
    "Rat43": lambda x, b: b[0] / (1 + np.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda x, b: b[0] - b[1] * x - np.arctan(b[2] / (x - b[3])) / np.pi,
    "Thurber": _rational,
}


def problems() -> Iterator[FitProblem]:
    """Yield the 54 runs; "Misra1a-1" is that problem from NIST's first, and farther, start."""
    text = files("dfo_engine.benchmark.fits").joinpath("nist.json").read_text(encoding="utf-8")
    for name, entry in json.loads(text)["datasets"].items():
        predictors = [np.array(entry[key]) for key in ("x", "x2") if key in entry]
        model = partial(_MODELS[name], *predictors)
        answer = Certificate(np.array(entry["certified"]), np.array(entry["stderr"]), entry["rss"])
        for number, start in enumerate(entry["starts"], 1):
            yield FitProblem(
                f"{name}-{number}", model, np.array(start), np.array(entry["y"]), certified=answer
            )
