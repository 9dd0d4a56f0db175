"""The `constraints` preset: dfo_engine against its peers, on problems with constraints."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult

import dfo_engine
from dfo_engine._types import Vector
from dfo_engine.benchmark import store as storage
from dfo_engine.benchmark.checks import CHECK_BUDGET
from dfo_engine.benchmark.comparison import known
from dfo_engine.benchmark.constrained import PROBLEMS
from dfo_engine.benchmark.constrained.peers import PEERS, load_peer
from dfo_engine.benchmark.constrained.problem import ConstrainedProblem
from dfo_engine.benchmark.constrained.results import ConstrainedStudy
from dfo_engine.benchmark.constrained.rows import ROWS, Row
from dfo_engine.benchmark.constrained.variants import Posed, Variant
from dfo_engine.benchmark.fingerprint import fingerprint
from dfo_engine.benchmark.jobs import Job, finish
from dfo_engine.benchmark.objective import BudgetSpent, CountedObjective
from dfo_engine.benchmark.peers import family
from dfo_engine.benchmark.results import FALSE_SHARE
from dfo_engine.benchmark.run import Run, Solver, execute, solver_keywords
from dfo_engine.benchmark.study import count_workers, whole

METHOD = "dfo_engine"
_OWN: dict[str, dict[str, Any]] = {METHOD: {}, "no-surrogate": {"surrogate": None}}
#: These go on from a success, on the exact problem. COBYLA's first steps get it off a saddle.
CHECKERS = ("slsqp", "slsqp/slope", "cobyla/radius=0.01")


def _ask_and_tell(
    options: dict[str, Any],
    fun: CountedObjective,
    x0: Vector,
    max_evals: int,
    workers: int,
    bounds: Bounds,
    output_bounds: list[tuple[float, float]],
    constraints: LinearConstraint | None,
) -> OptimizeResult:
    limits: dict[str, Any] = {
        "output_bounds": output_bounds or None,
        "constraints": constraints or (),
    }
    run = dfo_engine.Optimizer(
        x0, max_evals=max_evals, bounds=bounds, workers=workers, **limits, **options
    )
    with suppress(BudgetSpent):  # the rounds can run out before the evaluations do
        while not run.done:
            seen = fun.batch(run.ask())
            run.tell([(row[0], row[1:]) for row in seen] if output_bounds else seen[:, 0])
    return run.result()


def _resolve(solver: Solver | str, row: Row) -> Solver:
    if not isinstance(solver, str):
        return solver
    if solver in _OWN:
        return partial(_ask_and_tell, _OWN[solver])
    known("solvers", [family(solver)], [*PEERS] if "/" in solver else [*_OWN, *PEERS])
    return load_peer(solver, row.tol)


def _with_limits(
    solver: Solver,
    problem: ConstrainedProblem,
    start: Vector,
    fun: CountedObjective,
    _: Vector,
    max_evals: int,
    workers: int,
) -> object:
    measured = ~problem.linear
    keywords = solver_keywords(
        solver,
        max_evals=max_evals,
        workers=workers,
        bounds=Bounds(*np.array(problem.box)),
        output_bounds=list(zip(problem.low[measured], problem.high[measured], strict=True)),
        constraints=problem.linear_constraint(),
    )
    return solver(fun, start.copy(), **keywords)


def _execute(
    solver: Solver, posed: Posed, workers: int, budget: int, tol: float, /, **labels: Any
) -> Run:
    """Run `solver`, and if it claims a success far from the optimum, let the checkers go on."""
    problem = posed.problem
    entrant = partial(_with_limits, solver, problem, problem.x0)
    run = execute(entrant, posed.instance(), workers, budget, **labels)
    if not run.success or run.x is None or run.f_answer is None:
        return run
    reached = [run.f_answer]
    if run.f_answer > FALSE_SHARE:
        exact = Posed(problem, Variant(), posed.seed)
        instance = dataclasses.replace(posed.instance(), observe=exact.observe)
        for name in CHECKERS:
            checker = partial(_with_limits, load_peer(name, tol), problem, np.array(run.x))
            progress = execute(checker, instance, 1, CHECK_BUDGET, **labels).progress
            reached.append(progress[-1][2] if progress else math.inf)
    return dataclasses.replace(run, f_continued=min(reached))


def _run_row(
    name: str,
    solvers: Mapping[str, Solver],
    problems: list[ConstrainedProblem],
    budget: int,
    seed: int,
    **options: Any,
) -> ConstrainedStudy:
    row, jobs = ROWS[name], []
    digests = {label: fingerprint(solver) for label, solver in solvers.items()}
    if not row.told:
        problems = [dataclasses.replace(p, linear=p.linear & False) for p in problems]
    posed = {problem.name: Posed(problem, row.variant, seed) for problem in problems}
    for problem in problems:
        settings = (posed[problem.name], count_workers(row.workers, problem.n), budget, row.tol)
        common = fingerprint([storage.FORMAT, settings])
        for label, solver in solvers.items():
            labels = {"solver": label, "problem": problem.name, "variant": name, "seed": seed}
            task: Callable[[], Callable[[], Run]] = partial(
                partial, _execute, solver, *settings, **labels
            )
            jobs.append(Job(fingerprint([common, digests[label]])[:32], label, task))
    return ConstrainedStudy(finish(jobs, name, **options), solvers, posed, row.tol)


def run_constrained_comparison(
    solvers: Mapping[str, Solver | str] | Iterable[str] = (METHOD,),
    problems: Iterable[ConstrainedProblem] | None = None,
    *,
    rows: Iterable[str] | None = None,
    peers: Iterable[str] | None = None,
    budget: int = 100,
    seed: int = 0,
    **options: Any,
) -> dict[str, ConstrainedStudy]:
    """Run solvers beside the peers in each regime. The arguments are as in `run_comparison`."""
    budget, seed = whole("budget", budget, 1), whole("seed", seed, 0)
    chosen = sorted(PROBLEMS.values() if problems is None else problems, key=lambda p: p.n)
    given = dict(solvers) if isinstance(solvers, Mapping) else {name: name for name in solvers}
    asked, studies = known("peers", peers, list(PEERS)), {}
    for name in known("rows", rows, list(ROWS)):
        row = ROWS[name]
        rivals = {peer: peer for peer in row.peers if family(peer) in asked}
        entrants = {label: _resolve(each, row) for label, each in (given | rivals).items()}
        studies[name] = _run_row(name, entrants, chosen, budget, seed, **options)
    return studies
