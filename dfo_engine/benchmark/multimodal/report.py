"""The study behind ``dfo-engine bench starts``, and its tables."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from dfo_engine.benchmark.multimodal import fits, functions
from dfo_engine.benchmark.multimodal.peers import PEERS
from dfo_engine.benchmark.multimodal.study import Solver, cost, engine, run_all
from dfo_engine.benchmark.run import Run
from dfo_engine.benchmark.tables import format_table

PROBLEMS = {each.name: each for each in (*functions.problems(), *fits.problems())}
ROWS = ("evaluations", "rounds")
#: The default budget, in simplex gradients.
BUDGET = 500

# Each problem is run in so many forms; the runs for the rounds go to their end, so are fewer.
_SEEDS, _ROUND_SEEDS = 5, 2
_STARTS, _PARALLEL_STARTS = (16, 64), 16


def _chosen(option: str, names: Sequence[str] | None, known: Sequence[str]) -> list[str]:
    if unknown := [name for name in names or () if name not in known]:
        raise ValueError(f"{option} holds {unknown[0]!r}; choose from {', '.join(known)}.")
    return list(names or known)


def report(
    problems: Sequence[str] | None,
    max_n: int | None,
    rows: Sequence[str] | None,
    peers: Sequence[str] | None,
    budget: int,
    seed: int,
    **options: Any,
) -> tuple[str, list[str]]:
    """Run the study, and return its summary and its table by problem; `options` are `finish`'s."""
    if budget < 1 or seed < 0:
        raise ValueError(f"budget is {budget} and seed is {seed}; give at least 1 and at least 0.")
    chosen = [PROBLEMS[name] for name in _chosen("problems", problems, list(PROBLEMS))]
    if not (chosen := [each for each in chosen if max_n is None or each.n <= max_n]):
        raise ValueError(f"max_n is {max_n}, which leaves no problem; raise it.")
    solvers: dict[str, Solver] = {f"starts={k}": partial(engine, k, 0) for k in _STARTS}
    solvers |= {name: PEERS[name] for name in _chosen("peers", peers, list(PEERS))}
    rows, summary, by_problem = _chosen("rows", rows, ROWS), [], []
    if "evaluations" in rows:
        runs = run_all(solvers, chosen, range(seed, seed + _SEEDS), budget, **options)
        summary.append(_costs(runs))
        by_problem.append(_costs_by_problem(runs))
    if "rounds" in rows:
        k = _PARALLEL_STARTS
        pair = {
            "one start on n + 1": partial(engine, None, 1),
            f"{k} starts on {k}(n + 1)": partial(engine, k, k),
        }
        summary.append(
            _rounds(run_all(pair, chosen, range(seed, seed + _ROUND_SEEDS), 0, **options))
        )
    return "\n\n".join(summary), by_problem


def _cell(runs: Sequence[Run]) -> str:
    return f"{cost(runs):.1f} ({_found(runs)})" if runs else ""


def _found(runs: Sequence[Run]) -> int:
    return sum(bool(run.progress) for run in runs)


def _kinds(runs: Sequence[Run]) -> list[list[Run]]:
    """Return all runs, those of one number, and the fits."""
    return [list(runs), *([r for r in runs if PROBLEMS[r.problem].is_fit == k] for k in (0, 1))]


def _costs(runs: Mapping[str, Sequence[Run]]) -> str:
    best = min(cost(each) for label, each in runs.items() if label in PEERS)
    titles = zip(("All", "One number", "Fits"), _kinds(next(iter(runs.values()))), strict=True)
    return format_table(
        ["Solver", *(f"{title}, of {len(each)}" for title, each in titles), "Over the best peer"],
        ([label, *map(_cell, _kinds(r)), f"{cost(r) / best:.2f}"] for label, r in runs.items()),
    )


def _costs_by_problem(runs: Mapping[str, Sequence[Run]]) -> str:
    names = dict.fromkeys(run.problem for run in next(iter(runs.values())))
    cells = (
        [name, *(_cell([run for run in each if run.problem == name]) for each in runs.values())]
        for name in names
    )
    return format_table(["Problem", *runs], cells)


def _rounds(runs: Mapping[str, Sequence[Run]]) -> str:
    def mean(each: Sequence[Run]) -> float:
        return math.exp(np.mean(np.log([run.n_rounds for run in each])))

    first = next(iter(runs.values()))
    return format_table(
        ["Starts and workers", "Rounds to the end", "Ratio", f"Global minima, of {len(first)}"],
        ([k, f"{mean(r):.1f}", f"{mean(r) / mean(first):.2f}", _found(r)] for k, r in runs.items()),
    )
