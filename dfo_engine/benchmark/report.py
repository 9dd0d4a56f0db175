"""The tables of a comparison. All presets have the same ones, under the same headings."""

from collections.abc import Iterator, Mapping, Sequence
from statistics import geometric_mean
from typing import NamedTuple, TypeAlias

import numpy as np

from dfo_engine.benchmark.fits import load_fit
from dfo_engine.benchmark.peers import PEERS, family
from dfo_engine.benchmark.results import Study
from dfo_engine.benchmark.rows import FIT_ROWS, ROWS, Row
from dfo_engine.benchmark.run import Run
from dfo_engine.benchmark.solvers import ABLATION, FIT_METHOD, METHOD
from dfo_engine.benchmark.tables import format_records, format_table

Record: TypeAlias = dict[str, object]

TIGHT_TOLERANCE = 1e-7  # shows whether a lead survives to high accuracy
CERTIFIED_ROW = "nist-defaults"
# A parameter is right within this many of its standard errors, or else to four digits.
CERTIFIED_ERRORS, CERTIFIED_SHARE = 0.05, 1e-4
STDERR_SHARE = 0.02  # a standard error is right within this share


class Outcome(NamedTuple):
    """A row and its runs. The first entrant is judged, and any second is set beside it."""

    name: str
    row: Row
    study: Study
    entrants: Sequence[str]

    def best_peers(self, tol: float) -> list[str]:
        """Return each peer's cheapest settings on the whole row, cheapest first."""
        cost, best = self.study.mean_cost(tol), dict[str, str]()
        for label in sorted({*cost} - {*self.entrants}, key=lambda label: (cost[label], label)):
            if label in self.row.peers or label in PEERS:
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
        Labels in `studies`; by default, those of dfo_engine. The ablation's columns are left
        out if it was not run.

    Returns
    -------
    str
        Tables of the costs to the target and to the stop and of the false successes, and for
        fits of the answers that agree with NIST's.
    """
    labels = {label for study in studies.values() for label in [*study.solvers, *study.left_out]}
    solver = solver or (FIT_METHOD if FIT_METHOD in labels else METHOD)
    if studies and solver not in labels:
        raise ValueError(f"solver is {solver!r}, which was not run; give its label.")
    entrants = [solver, ablation] if ablation != solver and ablation in labels else [solver]
    rows = FIT_ROWS if any(r.m for s in studies.values() for r in s.runs.values()) else ROWS
    return report([Outcome(name, rows[name], study, entrants) for name, study in studies.items()])


def report(outcomes: Sequence[Outcome]) -> str:
    """Return the tables that `comparison_table` describes, for any preset."""
    judged = [o for o in outcomes if o.study.problems and o.entrants[0] in o.study.solvers]
    rows = [outcome for outcome in judged if outcome.name != CERTIFIED_ROW]
    tables = [
        [line for outcome in rows for line in _against_the_best(outcome)],
        [line for outcome in rows for line in _where_both_solve(outcome)],
        [line for o in judged if o.name == CERTIFIED_ROW for line in _against_nist(o)],
    ]
    notes = [
        f"False successes of {label} in {name}: {', '.join(problems)}"
        for name, _, study, entrants in outcomes
        for label, problems in study.false_successes().items()
        if problems and label in entrants
    ]
    return "\n\n".join([*(format_records(lines) for lines in tables if lines), *notes])


def _against_the_best(outcome: Outcome) -> Iterator[Record]:
    name, row, study, (solver, *others) = outcome
    tests = {name: row.tol}
    if row.variant == "smooth" and row.workers == 1 and not row.only:
        tests[f"{name}, {TIGHT_TOLERANCE:g}"] = TIGHT_TOLERANCE
    for label, tol in tests.items():
        cost, solved, cells = study.mean_cost(tol), study.solved(tol), study._measures(tol)[solver]
        shown = {s: f"{cost[s]:.1f} ({solved[s]})" for s in cost}
        line: Record = {"row": label, "problems": len(study.problems)}
        line["to target (solved)"] = shown[solver]
        line["to stop"] = f"{study.stopping_costs(tol)[solver][1]:.1f}"
        line["false successes"] = cells["false successes"]
        for peer in outcome.best_peers(tol)[:1]:
            line |= {"peer": peer, "its cost": shown[peer]}
            line["ratio"] = f"{cost[solver] / cost[peer]:.2f}"
        for other in (other for other in others if other in cost):
            line |= {other: shown[other], "ratio to that": f"{cost[solver] / cost[other]:.2f}"}
        yield line


def _where_both_solve(outcome: Outcome) -> Iterator[Record]:
    """Compare evaluations with each peer that stops by itself and says whether it succeeded."""
    name, row, study, (solver, *_) = outcome
    costs = study.costs(row.tol, "rounds")
    stops = {s: np.array([max(r.n_rounds, 1) for r in study._runs(s)]) for s in study.solvers}
    for peer in (peer for peer in row.peers if peer in costs and peer != solver):
        both = np.isfinite(costs[solver] + costs[peer])
        if both.any() and any(run.success is not None for run in study._runs(peer)):
            line: Record = {"row": name, "peer": peer, "both solve": both.sum()}
            for heading, counts, chosen in [
                ("runs to target", costs, both),
                ("runs to stop", stops, both),
                ("runs to stop, on all", stops, both | True),
            ]:
                ours, its = (geometric_mean(counts[s][chosen].tolist()) for s in (solver, peer))
                line[heading] = f"{ours:.0f} / {its:.0f} = {ours / its:.2f}"
            yield line


def agrees_with_nist(run: Run) -> tuple[bool, bool]:
    """Tell whether a run's answer has the certified values, and those with the errors too."""
    certified = load_fit(run.problem).certified
    if certified is None or run.x is None:
        return False, False
    allowed = np.maximum(CERTIFIED_ERRORS * certified.stderr, CERTIFIED_SHARE * abs(certified.x))
    values = bool((abs(np.array(run.x) - certified.x) <= allowed).all())
    stderr = np.array(run.stderr, dtype=float)  # None becomes NaN
    return values, values and bool((abs(stderr / certified.stderr - 1) <= STDERR_SHARE).all())


def _against_nist(outcome: Outcome) -> Iterator[Record]:
    _, row, study, _ = outcome
    costs, stops, measures = study.mean_cost(), study.stopping_costs(), study._measures(row.tol)
    for solver, (_, stop) in stops.items():
        values, errors = np.sum([agrees_with_nist(run) for run in study._runs(solver)], axis=0)
        yield {
            "solver": solver,
            "NIST runs": len(study.problems),
            "to target": f"{costs[solver]:.1f}",
            "false successes": measures[solver]["false successes"],
            "to stop": f"{stop:.1f}",
            "ratio": f"{stop / stops[row.peers[0]][1]:.2f}" if row.peers[0] in stops else "",
            "certified values": values,
            "and errors": errors,
        }


def run_table(outcome: Outcome) -> str:
    """Return a line for each run that returned an answer or raised."""
    _, row, study, _ = outcome
    costs, false = study.costs(row.tol, "rounds"), study.false_successes()
    lines = []
    for (solver, problem), run in study.runs.items():
        if run.x is not None or run.error:
            claim = "false" if problem in false.get(solver, ()) else "yes" if run.success else "no"
            spent = f"{costs[solver][study.problems.index(problem)]:.0f}", run.n_rounds
            values = (f"{f:.5g}" if f is not None else "" for f in (run.best, run.f_answer))
            lines.append([problem, solver, *spent, *values, "raised" if run.error else claim])
    header = ["rounds to target", "rounds to stop", "best value", "at the answer", "success"]
    return format_table(["problem", "solver", *header], lines)
