"""The 134 unconstrained test problems of the OPM collection, at their default dimensions.

The formulas and numbers are those of S. Gratton and Ph. L. Toint, "OPM, a collection of
Optimization Problems in Matlab" (2021), https://github.com/gratton7/OPM. Many problems differ from
the textbook or CUTEst problem of the same name; these follow OPM. Fixed variables are held at their
bounds and removed.
"""

import difflib
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dfo_engine.benchmark.problems import (
    chained,
    data_fitting,
    dense,
    dixmaan,
    engineering,
    equations,
    grids,
    matrix,
    small,
)
from dfo_engine.benchmark.problems.problem import Problem

__all__ = ["Problem", "load_problem", "problem_names"]

_FAMILIES = (chained, data_fitting, dense, dixmaan, engineering, equations, grids, matrix, small)
_PROBLEMS: dict[str, Problem] = {
    problem.name: problem for family in _FAMILIES for problem in family.PROBLEMS
}


@dataclass(frozen=True)
class _Objective:
    """A problem's formula, safe to call at any point. It holds only a name, so it pickles."""

    name: str

    def __call__(self, x: ArrayLike) -> float:
        problem = _PROBLEMS[self.name]
        point = np.asarray(x, dtype=np.float64)
        if point.shape != problem.x0.shape:
            raise ValueError(
                f"x has shape {point.shape}; {self.name} takes a flat sequence "
                f"of {problem.n} numbers."
            )
        with np.errstate(all="ignore"):
            return float(problem.fun(point))


def problem_names(max_n: int | None = None) -> list[str]:
    """List the names of the OPM problems.

    Parameters
    ----------
    max_n : int, optional
        Keep only the problems with at most this many free variables.

    Returns
    -------
    list of str
        Names for `load_problem`, in alphabetical order.

    Examples
    --------
    >>> len(problem_names()), len(problem_names(max_n=16))
    (134, 115)
    """
    return sorted(
        name for name, problem in _PROBLEMS.items() if max_n is None or problem.n <= max_n
    )


def load_problem(name: str) -> Problem:
    """Load a problem of the OPM collection (Gratton and Toint, 2021).

    Parameters
    ----------
    name : str
        One of `problem_names()`.

    Returns
    -------
    Problem
        Its `name`, its dimension `n`, a fresh copy of its start `x0`, and its objective `fun`.
        `fun` can be pickled, takes any sequence of `n` numbers and returns a float. On overflow
        or outside its domain it returns inf or NaN, without a warning.

    Raises
    ------
    ValueError
        If no problem has this name.

    Examples
    --------
    >>> problem = load_problem("rosenbr")
    >>> problem.n, problem.fun([1, 1])
    (2, 0.0)
    """
    if not isinstance(name, str):
        raise TypeError(f"name is {name!r}; it must be one string from problem_names().")
    if name not in _PROBLEMS:
        nearest = " or ".join(map(repr, difflib.get_close_matches(name.lower(), _PROBLEMS)))
        hint = f" Did you mean {nearest}?" if nearest else ""
        raise ValueError(
            f"name is {name!r}, which is not an OPM problem.{hint} problem_names() lists them all."
        )
    return Problem(name, _Objective(name), np.array(_PROBLEMS[name].x0, dtype=np.float64))
