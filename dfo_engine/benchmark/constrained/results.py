"""The measures and tables of the comparison under constraints."""

from collections.abc import Iterable, Mapping

import numpy as np

from dfo_engine.benchmark.constrained.peers import PEERS
from dfo_engine.benchmark.constrained.variants import Posed
from dfo_engine.benchmark.peers import family
from dfo_engine.benchmark.results import FALSE_SHARE, TOLERANCE, Study, Unit, spent_until
from dfo_engine.benchmark.run import Run
from dfo_engine.benchmark.tables import format_table

FALSE_VIOLATION = 10  # tolerances; a success that violates a constraint by more is false


class ConstrainedStudy(Study):
    """One row. The values of its runs are the errors of `Posed`, and solved means at most `tol`.

    The first solver is the one that is judged.
    """

    def __init__(
        self, runs: Iterable[Run], solvers: Iterable[str], posed: Mapping[str, Posed], tol: float
    ) -> None:
        super().__init__(runs, solvers)
        self.posed, self.tol = posed, tol

    def _cost(self, run: Run, tol: float, by: Unit) -> float:
        return spent_until(run, 0, tol, by)

    def _is_false(self, run: Run) -> bool:
        if run.x is None or run.f_answer is None or run.f_continued is None:
            return bool(run.success)  # with no answer, or one at which the problem fails
        violation = self.posed[run.problem].error_parts(np.array(run.x))[1]
        return (
            violation > FALSE_VIOLATION * self.tol or run.f_answer - run.f_continued > FALSE_SHARE
        )

    def false_successes(self) -> dict[str, list[str]]:
        """Return each solver's successes that are infeasible, or from which a peer gains 1%."""
        return {
            s: [p for p in self.problems if self._is_false(self.runs[s, p])] for s in self.solvers
        }

    def best_peers(self) -> list[str]:
        """Return each peer's cheapest settings, cheapest first, but for the first solver."""
        cost, best = self.mean_cost(self.tol), dict[str, str]()
        for label in sorted(cost, key=cost.__getitem__):
            if label != self.solvers[0] and family(label) in PEERS:
                best.setdefault(family(label), label)
        return list(best.values())

    def cost_table(self, tol: float = TOLERANCE) -> str:
        """Return the costs of the first solver and the best peers, and that solver's answers."""
        solver, costs = self.solvers[0], self.costs(tol)
        labels = [solver, *self.best_peers()]
        lines = []
        for index, name in enumerate(self.problems):
            run, problem = self.runs[solver, name], self.posed[name].problem
            line = [name, run.n, *(f"{costs[label][index]:.1f}" for label in labels)]
            ending = "false" if self._is_false(run) else "success" if run.success else "no success"
            line += [f"{run.nfev / (run.n + 1):.1f}", "error" if run.error else ending]
            if run.x is None:
                lines.append([*line, "", ""])
                continue
            value, outputs = problem.fun(np.array(run.x))
            left = (value - problem.optimum) / problem.gap
            lines.append([*line, f"{problem.excess(outputs).max():.0e}", f"{left:.0e}"])
        header = ["problem", "n", *labels, "gradients spent", "ending", "violation", "gap left"]
        return format_table(header, lines)


def verdict(studies: Mapping[str, ConstrainedStudy], solver: str) -> str:
    """Set `solver` against the best peer of each row, and name its false successes."""
    lines, notes = [], []
    for name, study in studies.items():
        cost, solved = study.mean_cost(study.tol), study.solved(study.tol)
        shown = {label: f"{cost[label]:.1f} ({solved[label]})" for label in cost}
        runs = [study.runs[solver, problem] for problem in study.problems]
        false = study.false_successes()[solver]
        line = [name, len(runs), shown[solver]]
        if peers := study.best_peers():
            line += [peers[0], shown[peers[0]], f"{cost[solver] / cost[peers[0]]:.2f}"]
            line.append(max(solved[label] for label in cost if family(label) in PEERS))
        line += [""] * (7 - len(line))
        line.append(f"{study.stopping_costs(study.tol)[solver][1]:.1f}")
        line.append(sum(run.f_answer is not None and run.f_answer <= study.tol for run in runs))
        lines.append([*line, f"{len(false)} of {sum(bool(run.success) for run in runs)}"])
        if false:
            notes.append(f"False successes of {solver} in {name}: {', '.join(false)}")
    header = ["row", "problems", "cost (solved)", "peer", "its cost", "ratio"]
    header += ["most solved by a peer", "to the stop", "right answers", "false successes"]
    return "\n\n".join([format_table(header, lines), *notes])
