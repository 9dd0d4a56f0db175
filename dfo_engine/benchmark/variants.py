"""Harder forms of a test problem: another start or units, noise, rounding, failures, bounds."""

import hashlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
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
HEAVY_NOISE = 0.03  # standard deviation, as a share of the fall from the start to the minimum
INPUT_DIGITS = 4  # of the start, in the fixed format of an input file
PENALTY = 1e10  # what many models return where they fail
PENALTY_DECADES = 6  # and at least this far above the start, so that no true value is mistaken
FAILURE_MARGIN = 0.05  # of the way from the start to the minimiser; beyond it the model fails
REFERENCE_GRADIENTS = 200  # enough to locate the minimiser that a box must cut off
BOX_MARGIN = 2.0  # the other sides of a box are this many typical sizes away, out of the way


def _exact(x: Vector, value: float) -> float:
    return value


def _affine(floor: float, share: float, value: float) -> float:
    return floor + share * abs(value)


_NO_NOISE = partial(_affine, 0.0, 0.0)


@dataclass(frozen=True, eq=False)
class Instance:
    """A problem as a solver meets it: `truth` is judged, `observe(x, truth(x))` is seen.

    Both are numbers, or for a fit vectors of residuals. `noise(value)` is the standard deviation
    of what is seen where that is the true value, and `penalty` the value that stands for a failure.
    """

    truth: Callable[[Vector], Any]
    x0: Vector
    observe: Callable[[Vector, Any], Any] = _exact
    box: tuple[Vector, Vector] | None = None
    noise: Callable[[float], float] = _NO_NOISE
    penalty: float | None = None
    #: More keywords for a solver that takes them, under the names that dfo_engine gives them.
    options: Mapping[str, Any] = field(default_factory=dict)
    #: The true value that solves the problem, where that is known beforehand.
    target: float = -math.inf
    #: Tells whether a point is within a limit other than the box.
    within_limit: Callable[[Vector], bool] | None = None
    #: Poses the problem for a peer that goes on from an answer, where `checks` should not.
    restart: Callable[[Vector], "Instance"] | None = None

    def contains(self, x: Vector) -> bool:
        """Tell whether `x` can count as progress."""
        in_box = self.box is None or ((self.box[0] <= x) & (x <= self.box[1])).all()
        return bool(in_box) and (self.within_limit is None or self.within_limit(x))


def _hash(data: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(data, digest_size=6).digest(), "little")


def _uniform(x: Vector, seed: int) -> float:
    """Return a number in (0, 1) that depends on `x` and `seed` alone."""
    data = (x + 0.0).astype("<f8").tobytes()  # adding zero makes -0.0 the same point as 0.0
    return (_hash(data + b"%d" % seed) + 0.5) / 2**48


def problem_generator(name: str, seed: int) -> np.random.Generator:
    """Return random numbers that depend on a problem's name and `seed` alone."""
    return np.random.default_rng(_hash(f"{name} {seed}".encode()))


@dataclass(frozen=True, eq=False)
class Shifted:
    """An objective with its origin moved."""

    fun: Callable[[Vector], float]
    shift: Vector

    def __call__(self, x: Vector) -> float:
        return self.fun(x + self.shift)


def perturbed(problem: Problem, seed: int) -> Problem:
    """Move the start at random, which breaks its symmetries.

    A zero tells a solver nothing of its variable's size, and a small number would tell it
    something false. So a zero stays, and the problem moves under it.
    """
    generator = problem_generator(f"start of {problem.name}", seed)
    shares = generator.uniform(-START_SPREAD, START_SPREAD, problem.n)
    fun = Shifted(problem.fun, np.where(problem.x0 == 0, shares, 0.0))
    moved = Problem(problem.name, fun, problem.x0 * (1 + shares))
    return moved if math.isfinite(moved.fun(moved.x0)) else problem


def _smooth(problem: Problem, seed: int) -> Instance:
    return Instance(problem.fun, problem.x0)


def _in_units(fun: Callable[[Vector], float], units: Vector, x: Vector) -> float:
    return fun(x / units)


def _scaled(problem: Problem, seed: int) -> Instance:
    units = 10.0 ** problem_generator(problem.name, seed).uniform(
        -UNIT_DECADES, UNIT_DECADES, problem.n
    )
    return Instance(partial(_in_units, problem.fun, units), problem.x0 * units)


def _add_noise(noise: Callable[[float], float], seed: int, x: Vector, value: float) -> float:
    return value + noise(value) * NormalDist().inv_cdf(_uniform(x, seed))


def _noisy(problem: Problem, seed: int) -> Instance:
    noise = partial(_affine, 0.0, RELATIVE_NOISE)
    return Instance(problem.fun, problem.x0, partial(_add_noise, noise, seed), noise=noise)


def _heavy_noise(problem: Problem, seed: int) -> Instance:
    fall = problem.fun(problem.x0.copy()) - problem.fun(_reference_minimiser(problem))
    noise = partial(_affine, HEAVY_NOISE * fall, 0.0)
    return Instance(problem.fun, problem.x0, partial(_add_noise, noise, seed), noise=noise)


def _round(x: Vector, value: float) -> float:
    return float(f"{value:.{DIGITS}g}")


def _rounded(problem: Problem, seed: int) -> Instance:
    noise = partial(_affine, 0.0, 10.0 ** (1 - DIGITS) / math.sqrt(12))  # at its largest
    return Instance(problem.fun, problem.x0, _round, noise=noise)


def _on_grid(fun: Callable[[Vector], float], spacing: Vector, x: Vector) -> float:
    return fun(np.round(x / spacing) * spacing)


def _rounded_x(problem: Problem, seed: int) -> Instance:
    decades = np.floor(np.log10(np.where(problem.x0 == 0, 1, abs(problem.x0))))
    spacing = 10.0 ** (decades + 1 - INPUT_DIGITS)
    return Instance(partial(_on_grid, problem.fun, spacing), problem.x0)


def _fail_at_random(seed: int, x0: Vector, x: Vector, value: float) -> float:
    fails = _uniform(x, seed) < FAILURE_RATE and not np.array_equal(x, x0)
    return math.nan if fails else value


def _failing(problem: Problem, seed: int) -> Instance:
    return Instance(problem.fun, problem.x0, partial(_fail_at_random, seed, problem.x0))


def _penalise(
    seed: int, x0: Vector, axis: Vector, penalty: float, x: Vector, value: float
) -> float:
    feasible = -FAILURE_MARGIN <= (x - x0) @ axis <= 1 + FAILURE_MARGIN
    value = _fail_at_random(seed, x0, x, value)
    return value if feasible and value < penalty else penalty


def _penalties(problem: Problem, seed: int) -> Instance:
    """Fail at random, behind the start and past the minimiser, and return a huge value for it."""
    x0 = problem.x0
    travel = _reference_minimiser(problem) - x0
    units = np.maximum(np.where(x0 == 0, 1, abs(x0)), abs(travel))
    normal = travel / units**2
    axis = normal / (normal @ travel) if travel.any() else normal
    decade = math.ceil(math.log10(1 + abs(problem.fun(x0.copy()))))
    penalty = max(PENALTY, 10.0 ** (decade + PENALTY_DECADES))
    observe = partial(_penalise, seed, x0, axis, penalty)
    return Instance(problem.fun, x0, observe, penalty=penalty)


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
    "heavy-noise": _heavy_noise,
    "rounded": _rounded,
    "rounded-x": _rounded_x,
    "failing": _failing,
    "penalties": _penalties,
    "bounded": _bounded,
}
