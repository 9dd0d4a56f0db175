"""The `default` preset: the default method against its peers, regime by regime."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from dfo_engine.benchmark.problems.problem import Problem
from dfo_engine.benchmark.results import TOLERANCE, Study
from dfo_engine.benchmark.run import Solver
from dfo_engine.benchmark.solvers import named_solvers
from dfo_engine.benchmark.study import resolve_problems, run_study
from dfo_engine.benchmark.tables import format_table

SMALL = 16  # beyond this many variables COBYQA takes minutes a problem
TIGHT_TOLERANCE = 1e-7  # shows whether a lead survives to high accuracy
METHOD, ABLATION = "quasi-newton", "no-surrogate"

_SERIAL = ("l-bfgs-b", "bfgs", "nelder-mead", "newuoa", "bobyqa", "cma-es")
_SERIAL_SMALL = (*_SERIAL, "cobyqa")
_PARALLEL = ("l-bfgs-b", "l-bfgs-b-one-round")


class Row(NamedTuple):
    """One regime, and the cost ratio that the default method aims at in it."""

    target: float
    peers: tuple[str, ...]
    variant: str = "smooth"
    max_n: int | None = None
    workers: int | str = 1
    #: The peer to compare with; None for the cheapest.
    against: str | None = None


ROWS = {
    "smooth": Row(0.70, _SERIAL),
    "smooth-small": Row(0.70, _SERIAL_SMALL, max_n=SMALL),
    "scaled": Row(0.25, _SERIAL_SMALL, "scaled", SMALL),
    "noisy": Row(0.70, _SERIAL_SMALL, "noisy", SMALL),
    "rounded": Row(0.80, _SERIAL_SMALL, "rounded", SMALL),
    "failing": Row(0.35, _SERIAL_SMALL, "failing", SMALL),
    "bounded": Row(0.80, _SERIAL_SMALL, "bounded", SMALL),
    "workers-4": Row(0.70, _PARALLEL, workers=4, against="l-bfgs-b"),
    "workers-8": Row(0.70, _PARALLEL, workers=8, against="l-bfgs-b"),
    "stencils-1": Row(0.90, _PARALLEL, workers="n+1", against="l-bfgs-b-one-round"),
    "stencils-4": Row(0.65, _PARALLEL, workers="4(n+1)", against="l-bfgs-b-one-round"),
    "stencils-8": Row(0.55, _PARALLEL, workers="8(n+1)", against="l-bfgs-b-one-round"),
}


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
        As in `run_study`. A row that is limited to small problems skips the others.
    rows : iterable of str, optional
        The regimes to run; by default, all.
    peers : iterable of str, optional
        Keep only these of each row's peers. A row with none left is skipped.
    **options
        `run_study`'s ``budget``, ``seed``, ``store``, ``stored_only``, ``n_jobs``, ``progress``.

    Returns
    -------
    dict
        The `Study` of each row, for `comparison_table`.
    """
    rows = _known("rows", rows, list(ROWS))
    peers = _known("peers", peers, [*_SERIAL_SMALL, "l-bfgs-b-one-round"])
    entrants, chosen = named_solvers(solvers), resolve_problems(problems)
    studies = {}
    for name in rows:
        row = ROWS[name]
        fitting = [problem for problem in chosen if problem.n <= (row.max_n or problem.n)]
        rivals = {peer: peer for peer in row.peers if peer in peers}
        if fitting and rivals:
            studies[name] = run_study(
                {**entrants, **rivals}, fitting, variant=row.variant, workers=row.workers, **options
            )
    return studies


def _known(argument: str, names: Iterable[str] | None, choices: list[str]) -> list[str]:
    names = choices if names is None else [names] if isinstance(names, str) else list(names)
    if unknown := [name for name in names if name not in choices]:
        raise ValueError(f"{argument} holds {unknown[0]!r}; choose from {', '.join(choices)}.")
    return names


def comparison_table(
    studies: Mapping[str, Study], solver: str = METHOD, ablation: str = ABLATION
) -> str:
    """Set one solver against the best peer of each row, and against its own ablation.

    Parameters
    ----------
    studies : mapping
        From `run_comparison`.
    solver, ablation : str
        Labels in the studies. The ablation's columns are left out if it was not run.

    Returns
    -------
    str
        A table. A row is met if the cost ratio is within its target and the solver solves as
        many problems as the peer.
    """
    if studies and not any(solver in [*s.solvers, *s.left_out] for s in studies.values()):
        raise ValueError(f"solver is {solver!r}, which these studies did not run; give its label.")
    ablated = ablation != solver and any(ablation in s.solvers for s in studies.values())
    lines = []
    for name, study in studies.items():
        row = ROWS[name]
        rivals = [peer for peer in row.peers if peer in study.solvers]
        if not (study.problems and rivals and solver in study.solvers):
            continue
        tests = [(name, TOLERANCE, row.target)]
        if row.variant == "smooth" and row.workers == 1:
            tests.append((f"{name}, {TIGHT_TOLERANCE:g}", TIGHT_TOLERANCE, 1.0))
        for label, tol, target in tests:
            cost, solved = study.mean_cost(tol), study.solved(tol)
            peer = row.against if row.against in rivals else min(rivals, key=cost.__getitem__)
            ratio = cost[solver] / cost[peer]
            met = ratio <= target and solved[solver] >= solved[peer]
            line = [label, len(study.problems), f"{cost[solver]:.1f} ({solved[solver]})", peer]
            line += [f"{cost[peer]:.1f} ({solved[peer]})", f"{ratio:.2f}", f"{target:.2f}"]
            line.append("yes" if met else "no")
            if ablated and ablation in cost:
                line.append(f"{cost[ablation]:.1f} ({solved[ablation]})")
                line.append(f"{cost[solver] / cost[ablation]:.2f}")
            elif ablated:
                line += ["", ""]
            lines.append(line)
    header = ["row", "problems", "cost (solved)", "peer", "its cost", "ratio", "target", "met"]
    return format_table([*header, ablation, "ratio"] if ablated else header, lines)
