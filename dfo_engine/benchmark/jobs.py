"""Do the runs that a store lacks, in parallel, and keep each as it finishes."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from joblib import Parallel, delayed
from tqdm.auto import tqdm

from dfo_engine.benchmark import store as storage
from dfo_engine.benchmark.run import Run


class Job(NamedTuple):
    """One run: its key in a store, its solver's label, and ``prepare()``, which returns its task.

    Only a run that is not stored is prepared.
    """

    key: str
    solver: str
    prepare: Callable[[], Callable[[], Run]]


def finish(
    jobs: Sequence[Job],
    title: str,
    *,
    store: str | os.PathLike[str] | None = None,
    stored_only: bool = False,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> list[Run]:
    """Return the runs in the order of `jobs`. The options are those of `run_study`."""
    if stored_only and store is None:
        raise ValueError("stored_only is set but store is None; name the store to read.")
    folder = None if store is None else Path(store).expanduser()
    runs: dict[int, Run] = {}
    if folder is not None:
        if not stored_only:
            folder.mkdir(parents=True, exist_ok=True)
        for index, job in enumerate(jobs):
            if (run := storage.load(folder, job.key)) is not None:
                runs[index] = dataclasses.replace(run, solver=job.solver)
    missing = [] if stored_only else [index for index in range(len(jobs)) if index not in runs]
    if missing:
        tasks = (delayed(_numbered)(index, jobs[index].prepare()) for index in missing)
        parallel = Parallel(n_jobs, return_as="generator_unordered", batch_size=1, max_nbytes=None)
        hidden = None if progress is None else not progress
        with tqdm(desc=title, total=len(missing), unit="run", disable=hidden) as bar:
            for index, finished in parallel(tasks):
                if folder is not None:
                    storage.save(folder, jobs[index].key, finished)
                runs[index] = finished
                bar.update()
        _warn_of_errors([runs[index] for index in missing])
    return [runs[index] for index in sorted(runs)]


def _numbered(index: int, task: Callable[[], Run]) -> tuple[int, Run]:
    return index, task()


def _warn_of_errors(runs: list[Run]) -> None:
    if failed := [run for run in runs if run.error]:
        first = failed[0]
        warnings.warn(
            f"{len(failed)} of {len(runs)} runs ended in an exception, and keep what they had "
            f"reached. The first is {first.solver} on {first.problem}: {first.error}",
            RuntimeWarning,
            stacklevel=4,
        )
