"""The tables of a comparison: cost against the best peer, false successes, and stopping."""

from collections.abc import Iterator, Mapping

import numpy as np

from dfo_engine.benchmark.comparison import ABLATION, FIT_METHOD, METHOD
from dfo_engine.benchmark.fits import load_fit
from dfo_engine.benchmark.peers import PEERS, family
from dfo_engine.benchmark.results import Study
from dfo_engine.benchmark.rows import FIT_ROWS, ROWS, Row
from dfo_engine.benchmark.run import Run
from dfo_engine.benchmark.tables import format_table

TIGHT_TOLERANCE = 1e-7  # shows whether a lead survives to high accuracy
CERTIFIED_ROW = "nist-defaults"
# A parameter is right within this many of its standard errors, or else to four digits.
CERTIFIED_ERRORS, CERTIFIED_SHARE = 0.05, 1e-4
STDERR_SHARE = 0.02  # a standard error is right within this share


def row_of(name: str, study: Study) -> Row:
    """Return the row that `study` ran."""
    return (FIT_ROWS if any(run.m for run in study.runs.values()) else ROWS)[name]


def best_settings(row: Row, study: Study, tol: float, entrants: list[str]) -> list[str]:
    """Return each peer's cheapest settings on the whole row, cheapest first."""
    cost, best = study.mean_cost(tol), dict[str, str]()
    for label in sorted({*study.solvers} - {*entrants}, key=lambda label: (cost[label], label)):
        if label in row.peers or label in PEERS:
            best.setdefault(family(label), label)
    return list(best.values())


def comparison_table(
    studies: Mapping[str, Study], solver: str | None = None, ablation: str = ABLATION
) -> str:
    """Set one solver against the best peer of each row, and against its own ablation.

    Parameters
    ----------
    studies : mapping
        From `run_comparison` or `run_fit_comparison`.
    solver, ablation : str
        Labels in the studies; by default, those of dfo_engine. The ablation's columns are left
        out if it was not run.

    Returns
    -------
    str
        Tables of the costs and false successes, of what is spent until the answer and until the
        stop, and for fits of the answers that agree with NIST's.
    """
    labels = {label for study in studies.values() for label in [*study.solvers, *study.left_out]}
    solver = solver or (FIT_METHOD if FIT_METHOD in labels else METHOD)
    if studies and solver not in labels:
        raise ValueError(f"solver is {solver!r}, which these studies did not run; give its label.")
    entrants = [solver, ablation] if ablation != solver and ablation in labels else [solver]
    rows = {name: s for name, s in studies.items() if s.problems and solver in s.solvers}
    certified = rows.pop(CERTIFIED_ROW, None)
    parts = []
    if rows or certified is None:
        parts += [_cost_table(rows, entrants), _stop_table(rows, entrants)]
    if certified is not None:
        parts.append(_certified_table(certified))
    parts += [
        f"False successes of {label} in {name}: {', '.join(problems)}"
        for name, study in studies.items()
        for label, problems in study.false_successes().items()
        if problems and label in entrants
    ]
    return "\n\n".join(parts)


def _tests(name: str, row: Row) -> Iterator[tuple[str, float]]:
    yield name, row.tol
    if row.variant == "smooth" and row.workers == 1 and not row.fits:
        yield f"{name}, {TIGHT_TOLERANCE:g}", TIGHT_TOLERANCE


def _cost_table(studies: Mapping[str, Study], entrants: list[str]) -> str:
    solver, *ablations = entrants
    lines = []
    for name, study in studies.items():
        row = row_of(name, study)
        for label, tol in _tests(name, row):
            if not (rivals := best_settings(row, study, tol, entrants)):
                continue
            peer, cost, solved = rivals[0], study.mean_cost(tol), study.solved(tol)
            shown = {s: f"{cost[s]:.1f} ({solved[s]})" for s in cost}
            line = [label, len(study.problems), shown[solver], peer, shown[peer]]
            line += [f"{cost[solver] / cost[peer]:.2f}", _false_share(study, solver)]
            for other in ablations:
                ratio = f"{cost[solver] / cost[other]:.2f}" if other in cost else ""
                line += [shown.get(other, ""), ratio]
            lines.append(line)
    header = ["row", "problems", "cost (solved)", "peer", "its cost", "ratio", "false successes"]
    return format_table([*header, *ablations, "ratio"] if ablations else header, lines)


def _false_share(study: Study, solver: str) -> str:
    checked = sum(study.runs[solver, p].f_continued is not None for p in study.problems)
    return f"{len(study.false_successes().get(solver, []))} of {checked}"


def _stop_table(studies: Mapping[str, Study], entrants: list[str]) -> str:
    lines = []
    for name, study in studies.items():
        costs = study.stopping_costs(row_of(name, study).tol)
        for label in (label for label in entrants if label in costs):
            answer, stop = costs[label]
            after = f"{stop - answer:.1f} ({1 - answer / stop:.0%})"
            lines.append([name, label, f"{answer:.1f}", f"{stop:.1f}", after])
    header = ["row", "solver", "cost to the answer", "to the stop", "after the answer"]
    return format_table(header, lines)


def agrees_with_nist(run: Run) -> tuple[bool, bool]:
    """Tell whether a run's answer has the certified values, and those with the errors too."""
    certified = load_fit(run.problem).certified
    if certified is None or run.x is None:
        return False, False
    allowed = np.maximum(CERTIFIED_ERRORS * certified.stderr, CERTIFIED_SHARE * abs(certified.x))
    values = bool((abs(np.array(run.x) - certified.x) <= allowed).all())
    stderr = np.array(run.stderr, dtype=float)  # None becomes NaN
    return values, values and bool((abs(stderr / certified.stderr - 1) <= STDERR_SHARE).all())


def _certified_table(study: Study) -> str:
    costs, lines = study.stopping_costs(), []
    (peer,) = FIT_ROWS[CERTIFIED_ROW].peers
    for solver, (_, stop) in costs.items():
        runs = [study.runs[solver, problem] for problem in study.problems]
        right = np.sum([agrees_with_nist(run) for run in runs], axis=0)
        ratio = f"{stop / costs[peer][1]:.2f}" if peer in costs else ""
        lines.append([solver, len(runs), f"{stop:.1f}", ratio, *right])
    header = ["solver", "NIST runs", "cost to the stop", "ratio", "certified values", "and errors"]
    return format_table(header, lines)
