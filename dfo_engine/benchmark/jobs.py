"""Run solvers on cases: do the runs that a store lacks, in parallel, and keep each as it ends."""

import dataclasses
import functools
import os
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple

from joblib import Parallel, delayed
from tqdm.auto import tqdm

from dfo_engine.benchmark import store as storage
from dfo_engine.benchmark.arguments import whole
from dfo_engine.benchmark.checks import checked
from dfo_engine.benchmark.fingerprint import fingerprint
from dfo_engine.benchmark.peers import never_claims
from dfo_engine.benchmark.run import Run, Solver, execute
from dfo_engine.benchmark.variants import Instance


class Case(NamedTuple):
    """A problem in one form. `key` holds all that decides what ``pose()`` returns.

    A case is posed only if a run of it is missing, since some variants must solve it first.
    """

    name: str
    n: int
    seed: int
    pose: Callable[[], Instance]
    key: object


def count_workers(workers: int | str, n: int) -> int:
    """Return the number that `workers` stands for on a problem of n variables."""
    if not isinstance(workers, str):
        return whole("workers", workers, 1)
    match = re.fullmatch(r"([1-9]\d*)|n\+1|([1-9]\d*)\*?\(n\+1\)", workers.replace(" ", ""))
    if match is None:
        raise ValueError(f"workers is {workers!r}; give a number, 'n+1' or the like of '4(n+1)'.")
    return int(match[1]) if match[1] else int(match[2] or 1) * (n + 1)


def run_cases(
    solvers: Mapping[str, Solver],
    cases: Sequence[Case],
    variant: str,
    *,
    budget: int = 100,
    workers: int | str = 1,
    checkers: Sequence[Solver] = (),
    store: str | os.PathLike[str] | None = None,
    stored_only: bool = False,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> list[Run]:
    """Return the run of each solver on each case. The options are those of `run_study`."""
    if stored_only and store is None:
        raise ValueError("stored_only is set but store is None; name the store to read.")
    budget, jobs = whole("budget", budget, 1), list(product(range(len(cases)), solvers))
    counts = [count_workers(workers, case.n) for case in cases]
    folder = None if store is None else Path(store).expanduser()
    runs: dict[tuple[int, str], Run] = {}
    if folder is not None:
        if not stored_only:
            folder.mkdir(parents=True, exist_ok=True)
        of_case = [fingerprint([case.seed, case.key]) for case in cases]
        of_solver = {
            label: fingerprint([solver, [] if never_claims(solver) else list(checkers)])
            for label, solver in solvers.items()
        }
        settings = storage.FORMAT, budget
        keys = {
            (i, label): fingerprint([settings, counts[i], of_case[i], of_solver[label]])[:32]
            for i, label in jobs
        }
        for job in jobs:
            if (run := storage.load(folder, keys[job])) is not None:
                runs[job] = dataclasses.replace(run, solver=job[1], variant=variant)
    pose = functools.lru_cache(1)(lambda i: cases[i].pose())

    def task(i: int, label: str) -> object:
        labels = {"solver": label, "problem": cases[i].name, "variant": variant}
        arguments = solvers[label], checkers, pose(i), counts[i], budget
        return delayed(_run)((i, label), *arguments, seed=cases[i].seed, **labels)

    if missing := [] if stored_only else [job for job in jobs if job not in runs]:
        parallel = Parallel(n_jobs, return_as="generator_unordered", batch_size=1, max_nbytes=None)
        hidden = None if progress is None else not progress
        with tqdm(desc=variant, total=len(missing), unit="run", disable=hidden) as bar:
            for job, finished in parallel(task(*job) for job in missing):
                if folder is not None:
                    storage.save(folder, keys[job], finished)
                runs[job] = finished
                bar.update()
        _warn_of_errors([runs[job] for job in missing])
    return [runs[job] for job in jobs if job in runs]


def _run(
    job: object,
    solver: Solver,
    checkers: Sequence[Solver],
    instance: Instance,
    /,
    *args: int,
    **labels: object,
) -> tuple[object, Run]:
    return job, checked(execute(solver, instance, *args, **labels), instance, checkers)


def _warn_of_errors(runs: list[Run]) -> None:
    if failed := [run for run in runs if run.error]:
        first = failed[0]
        warnings.warn(
            f"{len(failed)} of {len(runs)} runs ended in an exception, and keep what they had "
            f"reached. The first is {first.solver} on {first.problem}: {first.error}",
            RuntimeWarning,
            stacklevel=4,
        )
