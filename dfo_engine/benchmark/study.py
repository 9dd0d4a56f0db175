"""Run solvers on problems, in parallel, and keep each run as it finishes."""

import dataclasses
import hashlib
import math
import numbers
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from tqdm.auto import tqdm

from dfo_engine.benchmark import store as storage
from dfo_engine.benchmark.fingerprint import fingerprint
from dfo_engine.benchmark.problems import load_problem, problem_names
from dfo_engine.benchmark.problems.problem import Problem
from dfo_engine.benchmark.results import Study
from dfo_engine.benchmark.run import Run, Solver, execute, solver_keywords
from dfo_engine.benchmark.solvers import named_solvers
from dfo_engine.benchmark.variants import VARIANTS


class _Job(NamedTuple):
    key: str
    solver: str
    problem: Problem
    workers: int


def run_study(
    solvers: Mapping[str, Solver | str] | Iterable[Solver | str],
    problems: Iterable[Problem | str] | None = None,
    *,
    variant: str = "smooth",
    budget: int = 100,
    workers: int | str = 1,
    seed: int = 0,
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
        ``workers`` that it takes. One without ``bounds`` is left out of the bounded variant.
    problems : iterable of str or Problem, optional
        By default, the whole OPM collection.
    variant : {"smooth", "scaled", "noisy", "rounded", "failing", "bounded"}
        The form that the problems take.
    budget : int
        In simplex gradients: a run may take ``budget * ceil((n + 1) / workers)`` rounds.
    workers : int or str
        The evaluations that count as one round: a number, ``"n+1"``, or a multiple such as
        ``"4(n+1)"``. Only the counting changes; no process is started.
    seed : int
        Seeds the variant.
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
    if variant not in VARIANTS:
        raise ValueError(f"variant is {variant!r}; choose from {', '.join(VARIANTS)}.")
    budget, seed = _whole("budget", budget, 1), _whole("seed", seed, 0)
    if stored_only and store is None:
        raise ValueError("stored_only is set but store is None; name the store to read.")
    entrants = named_solvers(solvers)
    left_out = [
        label
        for label, solver in entrants.items()
        if variant == "bounded" and not solver_keywords(solver, bounds=None)
    ]
    if len(left_out) == len(entrants):
        raise ValueError(
            f"variant is 'bounded', but none of {left_out} takes bounds; add a solver that does."
        )
    entrants = {label: solver for label, solver in entrants.items() if label not in left_out}
    chosen = resolve_problems(problems)
    folder = None if store is None else Path(store).expanduser()
    jobs = list(_plan(entrants, chosen, workers, (variant, budget, seed), folder is not None))

    runs: dict[int, Run] = {}
    if folder is not None:
        if not stored_only:
            folder.mkdir(parents=True, exist_ok=True)
        for index, job in enumerate(jobs):
            if (run := storage.load(folder, job.key)) is not None:
                runs[index] = dataclasses.replace(run, solver=job.solver)
    missing = [] if stored_only else [index for index in range(len(jobs)) if index not in runs]

    def tasks() -> Iterator[Any]:
        problem = None
        for index in missing:
            job = jobs[index]
            if job.problem is not problem:
                problem, instance = job.problem, VARIANTS[variant](job.problem, seed)
            labels = {"solver": job.solver, "problem": job.problem.name, "variant": variant}
            yield delayed(_execute_numbered)(
                index, entrants[job.solver], instance, job.workers, budget, seed=seed, **labels
            )

    if missing:
        parallel = Parallel(n_jobs, return_as="generator_unordered", batch_size=1, max_nbytes=None)
        hidden = None if progress is None else not progress
        with tqdm(desc=variant, total=len(missing), unit="run", disable=hidden) as bar:
            for index, finished in parallel(tasks()):
                if folder is not None:
                    storage.save(folder, jobs[index].key, finished)
                runs[index] = finished
                bar.update()
        _warn_of_errors([runs[index] for index in missing])
    return Study([runs[index] for index in sorted(runs)], list(entrants), left_out)


def _execute_numbered(index: int, *args: Any, **labels: Any) -> tuple[int, Run]:
    return index, execute(*args, **labels)


def _whole(name: str, value: object, least: int) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} is {value!r}; it must be a whole number, at least {least}.")
    return int(value)


def _count_workers(workers: int | str, n: int) -> int:
    if not isinstance(workers, str):
        return _whole("workers", workers, 1)
    match = re.fullmatch(r"([1-9]\d*)|n\+1|([1-9]\d*)\*?\(n\+1\)", workers.replace(" ", ""))
    if match is None:
        raise ValueError(f"workers is {workers!r}; give a number, 'n+1' or the like of '4(n+1)'.")
    return int(match[1]) if match[1] else int(match[2] or 1) * (n + 1)


def resolve_problems(problems: Iterable[Problem | str] | None) -> list[Problem]:
    """Load the problems that are given by name, and sort all by size."""
    if problems is None:
        problems = problem_names()
    if isinstance(problems, str | Problem):
        problems = [problems]
    chosen = [load_problem(item) if isinstance(item, str) else item for item in problems]
    if not chosen:
        raise ValueError("problems is empty; give at least one name or Problem.")
    seen = set()
    for problem in chosen:
        if not isinstance(problem, Problem):
            raise TypeError(f"problems holds {problem!r}; give names or Problem(name, fun, x0).")
        if problem.name in seen:
            raise ValueError(f"problems holds {problem.name!r} twice; each needs its own name.")
        seen.add(problem.name)
    chosen = [dataclasses.replace(p, x0=np.array(p.x0, dtype=float, ndmin=1)) for p in chosen]
    return sorted(chosen, key=lambda problem: problem.n)


def _describe_problem(problem: Problem, with_code: bool) -> object:
    f0 = float(problem.fun(problem.x0.copy()))
    if not math.isfinite(f0):
        raise ValueError(f"Problem {problem.name!r} is {f0} at x0; give it a finite start.")
    if problem.name in problem_names() and problem.fun == load_problem(problem.name).fun:
        with_code = False  # the collection's formulas are fixed, however they are written
    return [problem.name, problem.x0, f"{f0:.10g}", problem.fun if with_code else None]


def _plan(
    solvers: Mapping[str, Solver],
    problems: list[Problem],
    workers: int | str,
    settings: tuple[str, int, int],
    keyed: bool,
) -> Iterator[_Job]:
    """List the runs, each with a key to everything that decides its outcome."""
    common = fingerprint([storage.FORMAT, settings, VARIANTS[settings[0]]])
    digests = {label: fingerprint(solver) if keyed else "" for label, solver in solvers.items()}
    for problem in problems:
        count = _count_workers(workers, problem.n)
        described = fingerprint(_describe_problem(problem, keyed))
        for label, digest in digests.items():
            key = hashlib.sha256(f"{common} {described} {count} {digest}".encode()).hexdigest()
            yield _Job(key[:32], label, problem, count)


def _warn_of_errors(runs: list[Run]) -> None:
    if failed := [run for run in runs if run.error]:
        first = failed[0]
        warnings.warn(
            f"{len(failed)} of {len(runs)} runs ended in an exception, and keep what they had "
            f"reached. The first is {first.solver} on {first.problem}: {first.error}",
            RuntimeWarning,
            stacklevel=3,
        )
