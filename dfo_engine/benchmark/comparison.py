"""Run a preset: some solvers beside the peers, row by row."""

import warnings
from collections.abc import Iterable
from importlib.util import find_spec
from typing import Any

from dfo_engine.benchmark.arguments import known, whole
from dfo_engine.benchmark.fits.problem import FitProblem
from dfo_engine.benchmark.peers import family, load_peer
from dfo_engine.benchmark.presets import PRESETS, Preset
from dfo_engine.benchmark.problems.problem import Problem
from dfo_engine.benchmark.results import Study
from dfo_engine.benchmark.rows import ROWS, Row
from dfo_engine.benchmark.solvers import ABLATION, FIT_METHOD, METHOD, Solvers, named_solvers


def run_comparison(
    solvers: Solvers = (METHOD, ABLATION),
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
    preset = PRESETS["default"]
    return compare(preset, solvers, preset.load(problems), rows=rows, peers=peers, **options)


def run_fit_comparison(
    solvers: Solvers = (FIT_METHOD, ABLATION),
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
    preset = PRESETS["fits"]
    return compare(preset, solvers, preset.load(problems), rows=rows, peers=peers, **options)


def compare(
    preset: Preset,
    solvers: Solvers | None,
    problems: Any,
    *,
    rows: Iterable[str] | None = None,
    peers: Iterable[str] | None = None,
    budget: int | None = None,
    seed: int = 0,
    **options: Any,
) -> dict[str, Study]:
    """Run rows of a preset on its loaded `problems`; without `solvers`, with the preset's own."""
    budget = whole("budget", preset.budget if budget is None else budget, 1)
    groups = [row.group for row in preset.rows.values() if row.group]
    chosen = known("rows", rows, [*preset.rows, *groups])
    settings = [peer for row in preset.rows.values() for peer in row.peers]
    asked = None if peers is None else known("peers", peers, [*map(family, settings), *settings])
    if asked is None and "tranquilo" in map(family, settings) and not find_spec("tranquilo"):
        warnings.warn("tranquilo is left out; to add it, run: pip install tranquilo", stacklevel=3)
        asked = [peer for peer in settings if family(peer) != "tranquilo"]
    options["seed"], studies = whole("seed", seed, 0), {}
    table = {n: r for each in chosen for n, r in preset.rows.items() if each in (n, r.group)}
    for name, row in table.items():
        row = row._replace(peers=_rivals(row, asked))
        given = (row.solvers or preset.solvers) if solvers is None else solvers
        entrants = named_solvers(given, preset.peers)
        entrants |= {peer: load_peer(peer, preset.peers) for peer in row.peers}
        options |= {"budget": budget * row.budgets, "workers": row.workers}
        if (study := preset.run(row, entrants, problems, **options)) is not None:
            studies[name] = study
    return studies


def _rivals(row: Row, asked: list[str] | None) -> tuple[str, ...]:
    """Return the row's peers. A minimiser that is asked for and has no settings runs without."""
    if asked is None:
        return row.peers
    rivals = [peer for peer in row.peers if peer in asked or family(peer) in asked]
    if row.workers == 1 and row in ROWS.values():
        serial = {family(peer) for peer in ROWS["smooth-small" if row.max_n else "smooth"].peers}
        rivals += [name for name in asked if name in serial - {*map(family, rivals)}]
    return tuple(rivals)
