"""Running solvers on the multimodal problems, and keeping the runs."""

import math
import time
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from dfo_engine import least_squares, minimize
from dfo_engine._types import Vector
from dfo_engine.benchmark.fingerprint import fingerprint
from dfo_engine.benchmark.jobs import Job, finish
from dfo_engine.benchmark.multimodal.problem import Case, Multimodal
from dfo_engine.benchmark.objective import BudgetSpent, merit
from dfo_engine.benchmark.run import Run
from dfo_engine.benchmark.store import FORMAT

Solver = Callable[[Case], Any]


def engine(starts: int | None, stencils: int, case: Case) -> Any:
    """Run dfo_engine with no option but `starts`, on `stencils` (n + 1) workers, or on one."""
    return (least_squares if case.is_fit else minimize)(
        case.fun,
        case.x0,
        bounds=np.column_stack([case.lower, case.upper]),
        log=case.log,
        starts=starts,
        evaluator="serial",
        workers=stencils * (len(case.x0) + 1) or 1,
        progress=False,
        random_state=case.seed,
    )


def execute(label: str, solver: Solver, problem: Multimodal, seed: int, budget: int) -> Run:
    """Run a solver until it finds the global minimum or has spent `budget` simplex gradients.

    With a budget of 0 it runs to its own end. ``progress`` has the first evaluation, if any, that
    found the minimum.
    """
    case, target = problem.case(seed), problem.target
    found: list[tuple[int, int, float]] = []
    nfev, result, error = 0, None, None

    def counted(x: Vector) -> Any:
        nonlocal nfev
        if budget and (found or nfev == budget * (problem.n + 1)):
            raise BudgetSpent
        nfev += 1
        outcome = case.fun(x)
        if not found and merit(outcome) <= target:
            found.append((nfev, nfev, merit(outcome)))
        return outcome

    began = time.perf_counter()
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            result = solver(case._replace(fun=counted))
        except BudgetSpent:
            pass
        except Exception as exception:
            error = f"{type(exception).__name__}: {exception}"
    if getattr(getattr(result, "status", None), "name", "") == "INTERRUPTED":
        raise KeyboardInterrupt
    return Run(
        solver=label,
        problem=problem.name,
        variant="multimodal",
        n=problem.n,
        workers=1,
        budget=budget,
        seed=seed,
        f0=merit(case.fun(case.x0)),
        progress=tuple(found),
        nfev=nfev,
        n_rounds=getattr(result, "n_rounds", nfev),
        n_outside=0,
        seconds=time.perf_counter() - began,
        surrogate_gain=None,
        error=error,
        success=getattr(result, "success", None),
    )


def run_all(
    solvers: Mapping[str, Solver],
    problems: Sequence[Multimodal],
    seeds: Sequence[int],
    budget: int,
    **options: Any,
) -> dict[str, list[Run]]:
    """Return each solver's runs on the cases that all have run; `options` are `finish`'s."""
    digests = {label: fingerprint([solver, FORMAT]) for label, solver in solvers.items()}
    jobs = []
    for problem, seed in product(problems, seeds):
        case = problem.case(seed)
        shown = [f"{value:.8g}" for value in (merit(case.fun(case.x0)), problem.target, *case.x0)]
        for label, solver in solvers.items():
            key = fingerprint([digests[label], shown, seed, budget])[:32]
            prepare = partial(partial, execute, label, solver, problem, seed, budget)
            jobs.append(Job(key, label, prepare))
    runs = finish(jobs, "starts", **options)
    counts = Counter((run.problem, run.seed) for run in runs)
    if not (runs := [run for run in runs if counts[run.problem, run.seed] == len(solvers)]):
        raise ValueError("The store holds no complete problem for these settings; run the study.")
    return {label: [run for run in runs if run.solver == label] for label in solvers}


def cost(runs: Sequence[Run]) -> float:
    """Return the geometric mean of the simplex gradients to the minimum; a miss is two budgets."""
    each = [run.progress[0][0] / (run.n + 1) if run.progress else 2 * run.budget for run in runs]
    return math.exp(np.mean(np.log(each)))
