"""A constrained problem as a solver meets it, and the one number by which a point is judged."""

import dataclasses
import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds

from dfo_engine._types import Vector
from dfo_engine.benchmark.constrained.problem import ConstrainedProblem
from dfo_engine.benchmark.results import FALSE_SHARE, TOLERANCE
from dfo_engine.benchmark.run import Run
from dfo_engine.benchmark.variants import FAILURE_RATE, RELATIVE_NOISE, Instance, problem_generator

FALSE_VIOLATION = 10  # tolerances; a success that violates a constraint by more is false
VIOLATION_UNIT = 0.1  # so that an error of 1e-4 allows a violation of 1e-5
NOISY_TOLERANCE = 1e-3  # a gradient from differences of such noisy values has two digits at best
NOISES = 2  # standard deviations; closer than that, only luck tells a point from the optimum


class Variant(NamedTuple):
    """What disturbs f and the outputs.

    The noise of an output has the standard deviation ``noise * max(abs(output), floor)``, and that
    of f ``noise * abs(f)``. A share `failures` of the points gives NaN. Unless `told`, linear
    constraints are measured like any other output.
    """

    noise: float = 0.0
    floor: float = 0.0
    failures: float = 0.0
    told: bool = True


VARIANTS = {
    "exact": Variant(),
    "all-outputs": Variant(told=False),
    "noisy": Variant(RELATIVE_NOISE),
    "noisy-limits": Variant(RELATIVE_NOISE, floor=1.0),  # the noise remains where a limit is zero
    "failing": Variant(failures=FAILURE_RATE),
}


class Posed:
    """A problem in one variant. The true values of its runs are errors, and `tol` solves it."""

    def __init__(
        self, problem: ConstrainedProblem, name: str, seed: int, tol: float = TOLERANCE
    ) -> None:
        variant = VARIANTS[name]
        problem = dataclasses.replace(problem, linear=problem.linear & variant.told)
        self.problem, self.seed, self.tol = problem, seed, tol
        self.variant = variant._replace(told=True)  # so that equal problems share their stored runs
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

    def observe(self, x: Vector, error: float, exactly: bool = False) -> Vector:
        """Return f and then the measured outputs, as a solver sees them."""
        problem, variant = self.problem, self.variant
        value, outputs = problem.fun(x)
        seen = np.r_[value, outputs[~problem.linear]]
        if exactly or not (variant.noise or variant.failures):
            return seen
        generator = problem_generator((x + 0.0).astype("<f8").tobytes().hex(), self.seed)
        if generator.random() < variant.failures and not np.array_equal(x, problem.x0):
            return seen * math.nan
        sizes = np.r_[abs(value), np.maximum(abs(seen[1:]), variant.floor)]
        return seen + variant.noise * sizes * generator.standard_normal(len(seen))

    def instance(self) -> Instance:
        """Return what `execute` takes. The box is only an option, since `error` judges it."""
        problem, measured = self.problem, ~self.problem.linear
        options = {
            "bounds": Bounds(*np.array(problem.box)),
            "output_bounds": list(zip(problem.low[measured], problem.high[measured], strict=True)),
            "constraints": problem.linear_constraint(),
        }
        pose = partial(Instance, self.error, options=options, target=self.tol)
        restart = partial(pose, observe=partial(self.observe, exactly=True))
        return pose(problem.x0, self.observe, restart=restart)

    def is_false(self, run: Run) -> bool | None:
        """Tell whether a success is infeasible, or a peer gained a share of the gap from it."""
        if not run.success:
            return None
        if run.f_answer is None or run.f_continued is None:
            return True  # the problem fails at the answer
        infeasible = self.error_parts(np.array(run.x))[1] > FALSE_VIOLATION * self.tol
        return infeasible or run.f_answer - run.f_continued > FALSE_SHARE
