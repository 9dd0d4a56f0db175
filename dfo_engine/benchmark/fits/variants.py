"""The forms that a fit takes: exact, printed to a few digits, or from a loose solver."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dfo_engine._types import Vector
from dfo_engine.benchmark.fits.calibration import to_digits
from dfo_engine.benchmark.fits.problem import FitProblem
from dfo_engine.benchmark.variants import START_SPREAD, Instance, problem_generator

OUTPUT_DIGITS = 4  # a table in a simulator's report


def _start(problem: FitProblem, seed: int) -> Vector:
    """Return the problem's own start for seed 0, and else one nearby. A zero stays zero."""
    if seed == 0:
        return problem.x0
    shares = problem_generator(problem.name, seed).uniform(-START_SPREAD, START_SPREAD, problem.n)
    return np.clip(problem.x0 * (1 + shares), *problem.box or (-np.inf, np.inf))


def _exact(problem: FitProblem, seed: int) -> Instance:
    return Instance(problem.residuals, _start(problem, seed), box=problem.box)


def _print_outputs(problem: FitProblem, x: Vector, residuals: Vector) -> Vector:
    outputs = problem.data + problem.sigma * residuals
    return (to_digits(outputs, OUTPUT_DIGITS) - problem.data) / problem.sigma


def _printed(problem: FitProblem, seed: int) -> Instance:
    observe = partial(_print_outputs, problem)
    return Instance(problem.residuals, _start(problem, seed), observe, problem.box)


def _solve_loosely(problem: FitProblem, x: Vector, residuals: Vector) -> Vector:
    assert problem.loose_model is not None
    return (problem.loose_model(x) - problem.data) / problem.sigma


def _loose(problem: FitProblem, seed: int) -> Instance:
    if problem.loose_model is None:
        raise ValueError(
            f"variant is 'loose-solver', but {problem.name!r} has no loose_model; "
            "choose from fit_names('ode')."
        )
    observe = partial(_solve_loosely, problem)
    return Instance(problem.residuals, _start(problem, seed), observe, problem.box)


FIT_VARIANTS: dict[str, Callable[[FitProblem, int], Instance]] = {
    "smooth": _exact,
    "4-digits": _printed,
    "loose-solver": _loose,
}
