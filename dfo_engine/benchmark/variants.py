"""Harder forms of a test problem: other units, noise, rounding, failures and bounds."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np
import scipy.optimize

from dfo_engine._types import Vector
from dfo_engine.benchmark.problems.problem import Problem

START_SPREAD = 0.1  # a perturbed start is within this share of the standard one
UNIT_DECADES = 3  # units range from a thousandth to a thousand times the problem's own
RELATIVE_NOISE = 1e-3  # standard deviation; typical of a Monte Carlo or adaptive-grid output
DIGITS = 6  # what C's %g prints
FAILURE_RATE = 0.05  # at n = 16, more than half of all stencils then hold a failure
REFERENCE_GRADIENTS = 200  # enough to locate the minimiser that a box must cut off
BOX_MARGIN = 2.0  # the other sides of a box are this many typical sizes away, out of the way


def _exact(x: Vector, value: float) -> float:
    return value


@dataclass(frozen=True, eq=False)
class Instance:
    """A problem as a solver meets it: `truth` is judged, `observe(x, truth(x))` is seen.

    Both are numbers, or for a fit vectors of residuals.
    """

    truth: Callable[[Vector], Any]
    x0: Vector
    observe: Callable[[Vector, Any], Any] = _exact
    box: tuple[Vector, Vector] | None = None


def _hash(data: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(data, digest_size=6).digest(), "little")


def _uniform(x: Vector, seed: int) -> float:
    """Return a number in (0, 1) that depends on `x` and `seed` alone."""
    data = (x + 0.0).astype("<f8").tobytes()  # adding zero makes -0.0 the same point as 0.0
    return (_hash(data + b"%d" % seed) + 0.5) / 2**48


def problem_generator(name: str, seed: int) -> np.random.Generator:
    """Return random numbers that depend on a problem's name and `seed` alone."""
    return np.random.default_rng(_hash(f"{name} {seed}".encode()))


def _smooth(problem: Problem, seed: int) -> Instance:
    return Instance(problem.fun, problem.x0)


def _in_units(fun: Callable[[Vector], float], units: Vector, x: Vector) -> float:
    return fun(x / units)


def _scaled(problem: Problem, seed: int) -> Instance:
    units = 10.0 ** problem_generator(problem.name, seed).uniform(
        -UNIT_DECADES, UNIT_DECADES, problem.n
    )
    return Instance(partial(_in_units, problem.fun, units), problem.x0 * units)


def _add_noise(seed: int, x: Vector, value: float) -> float:
    return value * (1 + RELATIVE_NOISE * NormalDist().inv_cdf(_uniform(x, seed)))


def _noisy(problem: Problem, seed: int) -> Instance:
    return Instance(problem.fun, problem.x0, partial(_add_noise, seed))


def _round(x: Vector, value: float) -> float:
    return float(f"{value:.{DIGITS}g}")


def _rounded(problem: Problem, seed: int) -> Instance:
    return Instance(problem.fun, problem.x0, _round)


def _fail_at_random(seed: int, x0: Vector, x: Vector, value: float) -> float:
    fails = _uniform(x, seed) < FAILURE_RATE and not np.array_equal(x, x0)
    return math.nan if fails else value


def _failing(problem: Problem, seed: int) -> Instance:
    return Instance(problem.fun, problem.x0, partial(_fail_at_random, seed, problem.x0))


def _reference_minimiser(problem: Problem) -> Vector:
    """Return the best point of a long run of L-BFGS-B, continued by Nelder-Mead."""
    best_x, best = np.array(problem.x0, dtype=float), math.inf

    def watched(x: Vector) -> float:
        nonlocal best_x, best
        value = problem.fun(x.copy())
        if not math.isfinite(value):
            return math.inf
        if value < best:
            best_x, best = x.copy(), value
        return value

    budget = REFERENCE_GRADIENTS * (problem.n + 1)
    options = {"maxfun": budget, "ftol": 0, "gtol": 0}
    with np.errstate(all="ignore"):
        scipy.optimize.minimize(watched, best_x, method="L-BFGS-B", options=options)
        scipy.optimize.minimize(watched, best_x, method="Nelder-Mead", options={"maxfev": budget})
    return best_x


def _bounded(problem: Problem, seed: int) -> Instance:
    """Stop half of the variables that travel halfway between x0 and the minimiser."""
    x0, target = problem.x0, _reference_minimiser(problem)
    travel = target - x0
    margin = BOX_MARGIN * np.maximum(np.maximum(abs(travel), abs(x0)), 1.0)
    lower, upper = np.minimum(x0, target) - margin, np.maximum(x0, target) + margin
    # A variable that starts at its optimum moves by rounding only, and cannot be cut off.
    moving = np.flatnonzero(abs(travel) > 1e-3 * abs(travel).max())
    for j in problem_generator(problem.name, seed).permutation(moving)[: (len(moving) + 1) // 2]:
        (upper if travel[j] > 0 else lower)[j] = x0[j] + travel[j] / 2
    return Instance(problem.fun, x0, box=(lower, upper))


VARIANTS: dict[str, Callable[[Problem, int], Instance]] = {
    "smooth": _smooth,
    "scaled": _scaled,
    "noisy": _noisy,
    "rounded": _rounded,
    "failing": _failing,
    "bounded": _bounded,
}
