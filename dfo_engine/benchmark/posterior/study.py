"""Each way to an interval on each model: its runs beyond the fit, and the error of its ends."""

import json
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from dfo_engine import least_squares
from dfo_engine._extras import require
from dfo_engine._resources import one_blas_thread
from dfo_engine._types import Matrix
from dfo_engine.benchmark.posterior.models import MODELS, Model
from dfo_engine.benchmark.posterior.reference import end_error, true_intervals
from dfo_engine.benchmark.tables import format_table
from dfo_engine.space.names import suggest

#: The data sets of each model, by default.
DRAWS = 3


class Answer(NamedTuple):
    """The 95% intervals, the runs that they took after the fit, and whether they claim to hold."""

    intervals: Matrix
    runs: int
    claimed: bool


class Score(NamedTuple):
    """The same, with the error of the worst end in place of the intervals."""

    error: float
    runs: int
    claimed: bool


def _linear(model: Model) -> Answer:
    return Answer(least_squares(**model.arguments()).interval(0.95), 0, True)


def _posterior(model: Model) -> Answer:
    arguments: dict[str, Any] = model.arguments() | {"uncertainty": "posterior"}
    if (posterior := (fit := least_squares(**arguments)).posterior) is None:
        return Answer(fit.interval(0.95), 0, False)
    return Answer(posterior.interval(0.95), posterior.nfev, posterior.reliable)


def _pyvbmc(model: Model) -> Answer:
    """Start at our fit, in our variables, with a plausible box of one standard error around it."""
    pyvbmc, fit = require("pyvbmc", "vbmc"), least_squares(**model.arguments())
    _, lower, upper = model.searched(model.columns)
    jacobian = fit.jac * np.where(np.isin(np.arange(len(lower)), model.log), fit.x, 1.0)
    variance, width = 1.0 if model.absolute_sigma else fit.reduced_chi_square, upper - lower
    covariance = np.linalg.inv(jacobian.T @ jacobian / variance + np.diag(12 / width**2))
    errors = np.sqrt(covariance.diagonal())
    mode = np.clip(model.searched(fit.x), lower + errors / 4, upper - errors / 4)
    plausible = np.clip([mode - errors, mode + errors], lower + errors / 8, upper - errors / 8)
    np.random.seed(model.seed)  # noqa: NPY002, since PyVBMC draws from the global generator
    box = (row[None] for row in (mode, lower, upper, *plausible))
    vbmc = pyvbmc.VBMC(lambda z: -model.energy(np.atleast_2d(z))[0], *box, {"display": "off"})
    fitted, results = vbmc.optimize()
    ends = model.natural(np.quantile(fitted.sample(100_000)[0], [0.025, 0.975], axis=0)).T
    return Answer(ends, int(results["func_count"]), bool(results["success_flag"]))


SOLVERS = {"linear": _linear, "posterior": _posterior, "pyvbmc": _pyvbmc}


def _stored(store: Path | None, label: str, model: Model, make: Callable[[], Any]) -> Any:
    """Return what is slow to make, and does not depend on the code under test."""
    if store is None:
        return make()
    key = zlib.crc32(repr((model.data.tolist(), model.table, model.log)).encode())
    path = Path(store, f"{model.name}-{key:08x}.{label}.json")
    with suppress(FileNotFoundError, ValueError):  # what was cut short is made again
        return json.loads(path.read_text(encoding="utf-8"))
    made = make()
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(made, default=np.ndarray.tolist), encoding="utf-8")
    return made


def _score(solver: str, model: Model, store: Path | None) -> Score:
    truth, _ = _stored(store, "chains", model, lambda: true_intervals(model))
    kept = store if solver == "pyvbmc" else None
    intervals, runs, claimed = _stored(kept, solver, model, lambda: SOLVERS[solver](model))
    return Score(end_error(np.array(intervals), np.array(truth)), runs, claimed)


def choose_models(names: Sequence[str] | None) -> list[Model]:
    """Return the models of these names, or all."""
    known = {model.name: model for model in MODELS}
    if unknown := [name for name in names or () if name not in known]:
        raise ValueError(f"problems holds {unknown[0]!r}. {suggest(unknown[0], list(known))}")
    return [known[name] for name in names or known]


def run_posteriors(
    solvers: Sequence[str], models: Sequence[Model], seeds: Sequence[int], store: Path | None
) -> dict[Model, dict[str, list[Score]]]:
    """Score each solver on the data of each seed. A `store` keeps the chains and PyVBMC's runs."""
    if unknown := [solver for solver in solvers if solver not in SOLVERS]:
        raise ValueError(f"solvers holds {unknown[0]!r}; choose from {', '.join(SOLVERS)}.")
    with one_blas_thread():
        return {
            model: {
                solver: [_score(solver, replace(model, seed=seed), store) for seed in seeds]
                for solver in solvers
            }
            for model in tqdm(models, unit="model", disable=None)
        }


def report(scores: dict[Model, dict[str, list[Score]]]) -> str:
    """Return a table with each model's worst error and typical runs, and a summary of all."""
    solvers = list(next(iter(scores.values())))
    every = [[score for own in scores.values() for score in own[solver]] for solver in solvers]

    def cells(groups: Iterable[list[Score]], of_errors: Any, of_runs: Any) -> Iterator[object]:
        for errors, runs, claims in (zip(*group, strict=True) for group in groups):
            yield f"{of_errors(errors):.2f}" + "*" * (of_errors is max and not all(claims))
            yield round(of_runs([each for each in runs if each])) if any(runs) else 0

    rows = [
        [model.name, model.n, *cells(own.values(), max, geometric_mean)]
        for model, own in scores.items()
    ]
    rows += [
        ["median, geometric mean", "", *cells(every, median, geometric_mean)],
        ["worst", "", *cells(every, max, max)],
    ]
    header = ["model", "n", *(word for solver in solvers for word in (solver, "runs"))]
    doubts = (
        f"{solver} {sum(not each.claimed for each in own)} of {len(own)}"
        for solver, own in zip(solvers, every, strict=True)
    )
    return (
        f"{format_table(header, rows)}\n\nAn error is that of the worst end of a 95% interval, "
        "over the true width. Runs are those after the fit.\nA model's row has the worst error of "
        f"its data sets. * marks a doubt that the solver stated: {', '.join(doubts)}."
    )
