"""The `default` and `fits` presets: dfo_engine against its peers, regime by regime."""

import importlib.util
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from dfo_engine.benchmark.fits import fit_names, load_fit
from dfo_engine.benchmark.fits.problem import FitProblem
from dfo_engine.benchmark.peers import PEERS, family
from dfo_engine.benchmark.problems import load_problem
from dfo_engine.benchmark.problems.problem import Problem
from dfo_engine.benchmark.results import Study
from dfo_engine.benchmark.rows import FIT_ROWS, ROWS, Row
from dfo_engine.benchmark.run import Solver
from dfo_engine.benchmark.solvers import named_solvers
from dfo_engine.benchmark.study import resolve_problems, run_study
from dfo_engine.benchmark.variants import perturbed

METHOD, FIT_METHOD, ABLATION = "quasi-newton", "dfo_engine", "no-surrogate"
CHECKERS = 2  # the first peers of a row, which are of two kinds and take little time


def run_comparison(
    solvers: Mapping[str, Solver | str] | Iterable[Solver | str] = (METHOD, ABLATION),
    problems: Iterable[Problem | str] | None = None,
    *,
    rows: Iterable[str] | None = None,
    peers: Iterable[str] | None = None,
    **options: Any,
) -> dict[str, Study]:
    """Run solvers beside the peers in each regime, as ``dfo-engine bench default`` does.

    Parameters
    ----------
    solvers, problems
        As in `run_study`. Every start is perturbed, and a row that is limited to small problems
        skips the others.
    rows : iterable of str, optional
        The regimes to run; by default, all.
    peers : iterable of str, optional
        Keep only these peers, each with the row's settings for it. A row with none is skipped.
    **options
        `run_study`'s ``budget``, ``seed``, ``store``, ``stored_only``, ``n_jobs``, ``progress``.

    Returns
    -------
    dict
        The `Study` of each row, for `comparison_table`.
    """
    chosen = [
        perturbed(p, options.get("seed", 0)) for p in resolve_problems(problems, load_problem)
    ]
    return _run_rows(ROWS, solvers, chosen, rows, peers, **options)


def run_fit_comparison(
    solvers: Mapping[str, Solver | str] | Iterable[Solver | str] = (FIT_METHOD, ABLATION),
    problems: Iterable[FitProblem | str] | None = None,
    *,
    rows: Iterable[str] | None = None,
    peers: Iterable[str] | None = None,
    **options: Any,
) -> dict[str, Study]:
    """Run solvers beside the peers on fits, as ``dfo-engine bench fits`` does.

    The parameters and the result are those of `run_comparison`. The problems are among
    `fit_names`, and each row takes those of its collections. Any ``seed`` but 0 perturbs the
    starts. tranquilo is left out, with a warning, if it is not installed.
    """
    chosen = resolve_problems(fit_names() if problems is None else problems, load_fit)
    if foreign := [problem.name for problem in chosen if problem.name not in fit_names()]:
        raise ValueError(
            f"problems holds {foreign[0]!r}, which is in no row; use run_study for it."
        )
    if peers is None and importlib.util.find_spec("tranquilo") is None:
        warnings.warn("tranquilo is left out; to add it, run: pip install tranquilo", stacklevel=2)
        peers = [
            name for name, peer in PEERS.items() if peer.needs_residuals and name != "tranquilo"
        ]
    return _run_rows(FIT_ROWS, solvers, chosen, rows, peers, **options)


def _run_rows(
    table: Mapping[str, Row],
    solvers: Mapping[str, Solver | str] | Iterable[Solver | str],
    problems: list[Any],
    rows: Iterable[str] | None,
    peers: Iterable[str] | None,
    budget: int = 100,
    **options: Any,
) -> dict[str, Study]:
    families = list(dict.fromkeys(family(peer) for row in table.values() for peer in row.peers))
    rows = known("rows", rows, list(table))
    asked = None if peers is None else known("peers", peers, families)
    entrants, studies = named_solvers(solvers), {}
    for name in rows:
        row = table[name]
        fitting = [problem for problem in problems if _belongs(problem, row)]
        if fitting and (rivals := _rivals(row, asked)):
            studies[name] = run_study(
                {**entrants, **named_solvers(rivals)},
                fitting,
                variant=row.variant,
                workers=row.workers,
                budget=budget * row.budgets,
                check_with=_checkers(row, rivals),
                **options,
            )
    return studies


def _belongs(problem: Problem | FitProblem, row: Row) -> bool:
    if row.fits:
        return any(problem.name in fit_names(collection) for collection in row.fits)
    return problem.n <= (row.max_n or problem.n)


def _rivals(row: Row, asked: list[str] | None) -> list[str]:
    """Return the row's peers. One that is asked for and has no settings there runs without any."""
    if asked is None:
        return list(row.peers)
    rivals = [peer for peer in row.peers if family(peer) in asked]
    if row.workers == 1 and not row.fits:
        serial = {family(peer) for peer in ROWS["smooth-small" if row.max_n else "smooth"].peers}
        rivals += [name for name in asked if name in serial - {*map(family, rivals)}]
    return rivals


def _checkers(row: Row, rivals: list[str]) -> list[str]:
    able = [peer for peer in rivals if row.variant != "bounded" or PEERS[family(peer)].takes_bounds]
    return able[:CHECKERS]


def known(argument: str, names: Iterable[str] | None, choices: list[str]) -> list[str]:
    """Return `names` as a list, or all the choices for None; refuse any other name."""
    names = choices if names is None else [names] if isinstance(names, str) else list(names)
    if unknown := [name for name in names if name not in choices]:
        raise ValueError(f"{argument} holds {unknown[0]!r}; choose from {', '.join(choices)}.")
    return names
