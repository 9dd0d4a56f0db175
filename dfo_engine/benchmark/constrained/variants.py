"""A constrained problem as a solver meets it, and the one number by which a point is judged."""

import math
from dataclasses import dataclass

import numpy as np

from dfo_engine._types import Vector
from dfo_engine.benchmark.constrained.problem import ConstrainedProblem
from dfo_engine.benchmark.variants import RELATIVE_NOISE, Instance, problem_generator

VIOLATION_UNIT = 0.1  # so that an error of 1e-4 allows a violation of 1e-5
NOISY_TOLERANCE = 1e-3  # a gradient from differences of such noisy values has two digits at best
NOISES = 2  # standard deviations; closer than that, only luck tells a point from the optimum


@dataclass(frozen=True)
class Variant:
    """What disturbs f and the outputs.

    The noise of an output has the standard deviation ``noise * max(abs(output), floor)``, and that
    of f ``noise * abs(f)``. A share `failures` of the points gives NaN.
    """

    noise: float = 0.0
    floor: float = 0.0
    failures: float = 0.0


NOISY = Variant(RELATIVE_NOISE)
NOISY_LIMITS = Variant(RELATIVE_NOISE, floor=1.0)  # the noise remains where a limit is zero


class Posed:
    """A problem in one variant. Its linear outputs are given as a constraint, and not measured."""

    def __init__(self, problem: ConstrainedProblem, variant: Variant, seed: int) -> None:
        self.problem, self.variant, self.seed = problem, variant, seed
        limits = np.nan_to_num([problem.low, problem.high], posinf=0, neginf=0)
        share = NOISES * variant.noise / NOISY_TOLERANCE
        self._f_unit = max(problem.gap, share * abs(problem.optimum))
        noises = share * np.maximum(abs(limits), variant.floor) * ~problem.linear
        self._limit_units = np.maximum(VIOLATION_UNIT, noises)

    def error_parts(self, x: Vector) -> tuple[float, float]:
        """Return how far the true f is above the optimum, and the worst violation, in units."""
        problem = self.problem
        value, outputs = problem.fun(x)
        beyond = np.array([problem.low - outputs, outputs - problem.high]) / self._limit_units
        outside = np.array([problem.box[0] - x, x - problem.box[1]]) / VIOLATION_UNIT
        violation = float(np.max(np.r_[0, beyond.ravel(), outside.ravel()]))
        return (value - problem.optimum) / self._f_unit, violation

    def error(self, x: Vector) -> float:
        """Return the larger of the `error_parts`; NaN where the problem is not defined."""
        return float(np.max(self.error_parts(x)))

    def observe(self, x: Vector, error: float) -> Vector:
        """Return f and then the measured outputs, as a solver sees them."""
        problem, variant = self.problem, self.variant
        value, outputs = problem.fun(x)
        seen = np.r_[value, outputs[~problem.linear]]
        if not (variant.noise or variant.failures):
            return seen
        generator = problem_generator((x + 0.0).astype("<f8").tobytes().hex(), self.seed)
        if generator.random() < variant.failures and not np.array_equal(x, problem.x0):
            return seen * math.nan
        sizes = np.r_[abs(value), np.maximum(abs(seen[1:]), variant.floor)]
        return seen + variant.noise * sizes * generator.standard_normal(len(seen))

    def instance(self) -> Instance:
        """Return what `execute` takes. The box is left out, since `error` judges it."""
        return Instance(self.error, self.problem.x0, self.observe)
