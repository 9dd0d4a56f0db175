"""`run_study`: any solvers on any problems or fits, in one variant."""

import dataclasses
import math
import os
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from dfo_engine.benchmark.arguments import whole
from dfo_engine.benchmark.fingerprint import fingerprint
from dfo_engine.benchmark.fits import load_fit
from dfo_engine.benchmark.fits.problem import FitProblem
from dfo_engine.benchmark.fits.variants import FIT_VARIANTS
from dfo_engine.benchmark.jobs import Case, run_cases
from dfo_engine.benchmark.problems import load_problem, problem_names
from dfo_engine.benchmark.problems.problem import Problem
from dfo_engine.benchmark.results import Study
from dfo_engine.benchmark.run import Solver, solver_keywords
from dfo_engine.benchmark.solvers import Solvers, named_solvers
from dfo_engine.benchmark.variants import VARIANTS, Instance, Shifted

AnyProblem: TypeAlias = Problem | FitProblem


def run_study(
    solvers: Solvers,
    problems: Iterable[AnyProblem | str] | None = None,
    *,
    variant: str = "smooth",
    budget: int = 100,
    workers: int | str = 1,
    seed: int = 0,
    check_with: Iterable[Solver | str] = (),
    store: str | os.PathLike[str] | None = None,
    stored_only: bool = False,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> Study:
    """Run every solver on every problem, smallest problems first.

    Parameters
    ----------
    solvers : mapping or iterable
        Solvers by label, or a list of them. A solver is a name from `solver_names`, or any
        callable ``solver(fun, x0)``; it is also given those of ``max_evals``, ``bounds`` and
        ``workers`` that it takes. One without ``bounds`` is left out if there are any.
    problems : iterable of str, Problem or FitProblem, optional
        By default, the whole OPM collection.
    variant : str
        The form that the problems take: "smooth", "scaled", "noisy", "heavy-noise", "rounded",
        "rounded-x", "failing", "penalties" or "bounded"; for fits, "smooth", "4-digits" or
        "loose-solver".
    budget : int
        In simplex gradients: a run may take ``budget * ceil((n + 1) / workers)`` rounds.
    workers : int or str
        The evaluations that count as one round: a number, ``"n+1"``, or a multiple such as
        ``"4(n+1)"``. Only the counting changes; no process is started.
    seed : int
        Seeds the variant. Any but 0 also perturbs the start of a fit.
    check_with : iterable, optional
        Solvers that go on from each answer that is called a success; see `Study.false_successes`.
    store : path, optional
        A directory that keeps each finished run. A run found there is not repeated.
    stored_only : bool
        Run nothing, and report on the problems that the store holds for every solver.
    n_jobs : int
        The processes that share the runs; -1 for one a core.
    progress : bool, optional
        Whether to show a progress bar; by default, only in a terminal.

    Returns
    -------
    Study

    Examples
    --------
    >>> study = run_study(["l-bfgs-b", "nelder-mead"], ["rosenbr", "beale"])
    >>> study.solved()["l-bfgs-b"]
    2
    """
    chosen = resolve_problems(problems)
    pose, seed = _variant(variant, chosen), whole("seed", seed, 0)
    entrants = named_solvers(solvers)
    checkers = list(named_solvers(check_with).values()) if check_with else []
    bounded = variant == "bounded" or any(getattr(problem, "box", None) for problem in chosen)
    left_out = [
        label
        for label, solver in entrants.items()
        if bounded and not solver_keywords(solver, bounds=None)
    ]
    if len(left_out) == len(entrants):
        raise ValueError(
            f"There are bounds, but none of {left_out} takes bounds; add a solver that does."
        )
    entrants = {label: solver for label, solver in entrants.items() if label not in left_out}
    code = fingerprint(pose)
    runs = run_cases(
        entrants,
        [Case(p.name, p.n, seed, partial(pose, p, seed), [code, _key(p)]) for p in chosen],
        variant,
        budget=budget,
        workers=workers,
        checkers=checkers,
        store=store,
        stored_only=stored_only,
        n_jobs=n_jobs,
        progress=progress,
    )
    return Study(runs, entrants, left_out)


def _variant(name: str, problems: list[AnyProblem]) -> Callable[[Any, int], Instance]:
    fits = [isinstance(problem, FitProblem) for problem in problems]
    if any(fits) and not all(fits):
        fit, other = (problems[fits.index(kind)].name for kind in (True, False))
        raise ValueError(f"problems holds the fit {fit!r} and also {other!r}; run them apart.")
    variants = FIT_VARIANTS if all(fits) else VARIANTS
    if name not in variants:
        raise ValueError(
            f"variant is {name!r}; for these problems, choose from {', '.join(variants)}."
        )
    return variants[name]


def load_any(name: str) -> AnyProblem:
    """Load an OPM problem or a fit. The name of a fit has a hyphen, and no other has."""
    return load_fit(name) if "-" in name else load_problem(name)


def resolve_problems(
    problems: Iterable[AnyProblem | str] | None, load: Callable[[str], AnyProblem] = load_any
) -> list[Any]:
    """Load the problems that are given by name, and sort all by size."""
    if problems is None:
        problems = problem_names()
    if isinstance(problems, str | AnyProblem):
        problems = [problems]
    chosen = [load(item) if isinstance(item, str) else item for item in problems]
    if not chosen:
        raise ValueError("problems is empty; give at least one name or Problem.")
    seen = set()
    for problem in chosen:
        if not isinstance(problem, AnyProblem):
            raise TypeError(f"problems holds {problem!r}; give names or Problem(name, fun, x0).")
        if problem.name in seen:
            raise ValueError(f"problems holds {problem.name!r} twice; each needs its own name.")
        seen.add(problem.name)
    chosen = [dataclasses.replace(p, x0=np.array(p.x0, dtype=float, ndmin=1)) for p in chosen]
    chosen = [_strict_fit(p) if isinstance(p, FitProblem) else p for p in chosen]
    return sorted(chosen, key=lambda problem: problem.n)


def _strict_fit(fit: FitProblem) -> FitProblem:
    """Check a fit at its start, and give it a pair of bounds for each parameter."""
    if (shape := np.shape(fit.residuals(fit.x0))) == () or len(shape) > 1:
        raise ValueError(f"Fit {fit.name!r} has residuals of shape {shape}; they must be a vector.")
    if fit.box is None:
        return fit
    lower, upper = (np.full(fit.n, side, dtype=float) for side in fit.box)
    if not ((lower <= fit.x0) & (fit.x0 <= upper)).all():
        raise ValueError(f"Fit {fit.name!r} starts outside its box; give box=(lower, upper).")
    return dataclasses.replace(fit, box=(lower, upper))


def _key(problem: AnyProblem) -> object:
    """Return what tells a problem from others in a store."""
    f0 = float(problem.fun(problem.x0.copy()))
    if not math.isfinite(f0):
        raise ValueError(f"Problem {problem.name!r} is {f0} at x0; give it a finite start.")
    if isinstance(problem, FitProblem):
        parts = [problem.model, problem.loose_model, problem.data, problem.sigma, problem.box]
        return [problem.name, problem.x0, parts]
    # The seed decides the shift of a perturbed problem, and f0 shows it. The collection's formulas
    # are fixed, however they are written.
    formula = problem.fun.fun if isinstance(problem.fun, Shifted) else problem.fun
    fixed = problem.name in problem_names() and formula == load_problem(problem.name).fun
    return [problem.name, problem.x0, f"{f0:.10g}", None if fixed else problem.fun]
