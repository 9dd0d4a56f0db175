"""The runs of a study, and the measures taken from them."""

import math
from collections.abc import Iterable
from typing import Literal, TypeAlias

import numpy as np

from dfo_engine._types import Vector
from dfo_engine.benchmark.run import Run, rounds_per_gradient
from dfo_engine.benchmark.tables import format_table

TOLERANCE = 1e-4  # the paper's tau
UNSOLVED_BUDGETS = 2  # a problem that is not solved counts as this many budgets
FIT_SHARE = 0.01  # a fit must also be this close to the best cost, however bad its start was
EXACT_FIT = 1e-10  # unless the gap is this share of the first one, as where the best cost is zero
FALSE_SHARE = 0.01  # a success is false if more than this share of the whole decrease was left,
FALSE_NOISES = 3  # and more than this many times the noise

Unit: TypeAlias = Literal["cost", "gradients", "rounds"]
Profile: TypeAlias = dict[str, tuple[Vector, Vector]]


class Study:
    """The result of `run_study`.

    A run solves its problem once ``f0 - f >= (1 - tol) * (f0 - f_best)``, where f is a true value
    and f_best the lowest that any solver of the study reached. If none improved on the start,
    none has solved it. The cost of a fit must also be within 1% of f_best, or else within 1e-10
    of the first gap.

    Attributes
    ----------
    solvers, problems : list of str
        The labels of the solvers, and the problems that all of them have run.
    runs : dict
        The `Run` of each ``(solver, problem)``.
    left_out : list of str
        The solvers that were not run because they take no bounds.
    """

    def __init__(
        self, runs: Iterable[Run], solvers: Iterable[str], left_out: Iterable[str] = ()
    ) -> None:
        found = {(run.solver, run.problem): run for run in runs}
        self.solvers = list(solvers)
        self.left_out = list(left_out)
        self.problems = [
            problem
            for problem in dict.fromkeys(problem for _, problem in found)
            if all((solver, problem) in found for solver in self.solvers)
        ]
        self.runs = {(s, p): found[s, p] for p in self.problems for s in self.solvers}

    def __repr__(self) -> str:
        return f"<Study of {', '.join(self.solvers)} on {len(self.problems)} problems>"

    def select(
        self, solvers: Iterable[str] | None = None, problems: Iterable[str] | None = None
    ) -> "Study":
        """Return the study of some solvers or problems; f_best is then the best among those."""
        solvers = self.solvers if solvers is None else list(solvers)
        problems = self.problems if problems is None else list(problems)
        if unknown := {*solvers} - {*self.solvers} | {*problems} - {*self.problems}:
            raise ValueError(f"{sorted(unknown)} are not in this study; see .solvers, .problems.")
        return Study((self.runs[s, p] for p in problems for s in solvers), solvers, self.left_out)

    def costs(self, tol: float = TOLERANCE, by: Unit = "cost") -> dict[str, Vector]:
        """Return what each solver spent to solve each of `problems`; inf where it did not.

        Parameters
        ----------
        tol : float
            The tolerance of the test.
        by : {"cost", "gradients", "rounds"}
            The unit. "gradients" is evaluations / (n + 1). "cost" is rounds / ceil((n + 1) /
            workers), which is the same on one worker.
        """
        check_tolerance(tol)
        if by not in ("cost", "gradients", "rounds"):
            raise ValueError(f"by is {by!r}; choose from 'cost', 'gradients', 'rounds'.")
        return {
            s: np.array([self._cost(self.runs[s, p], tol, by) for p in self.problems])
            for s in self.solvers
        }

    def _cost(self, run: Run, tol: float, by: Unit) -> float:
        return _spent(run, min(self.runs[s, run.problem].best for s in self.solvers), tol, by)

    def solved(self, tol: float = TOLERANCE) -> dict[str, int]:
        """Return the number of problems that each solver solved."""
        return {s: int(np.isfinite(costs).sum()) for s, costs in self.costs(tol).items()}

    def mean_cost(self, tol: float = TOLERANCE) -> dict[str, float]:
        """Return each solver's geometric mean cost; unsolved counts as twice the budget."""
        if not self.problems:
            return dict.fromkeys(self.solvers, math.nan)
        unsolved = UNSOLVED_BUDGETS * next(iter(self.runs.values())).budget
        return {s: _geometric_mean(np.minimum(c, unsolved)) for s, c in self.costs(tol).items()}

    def stopping_costs(self, tol: float = TOLERANCE) -> dict[str, tuple[float, float]]:
        """Return each solver's geometric mean cost until it had its answer, and until it stopped.

        It has its answer when it passes the test against the best value of that same run.
        """
        means = {}
        for solver in self.solvers:
            runs = [self.runs[solver, problem] for problem in self.problems]
            gradients = np.array([rounds_per_gradient(run.n, run.workers) for run in runs])
            stop = np.array([max(run.n_rounds, 1) for run in runs]) / gradients
            answer = np.minimum([_spent(run, run.best, tol, "cost") for run in runs], stop)
            means[solver] = _geometric_mean(answer), _geometric_mean(stop)
        return means

    def false_successes(self) -> dict[str, list[str]]:
        """Return the problems of each solver's false successes, for those that were checked.

        A success is false if a solver of ``check_with``, started from the answer, gains more than
        1% of the whole decrease and more than three times the noise.
        """
        found: dict[str, list[str]] = {}
        for (solver, problem), run in self.runs.items():
            if run.f_answer is not None and run.f_continued is not None:
                whole = max(run.f0, run.f_answer) - run.f_continued
                allowed = max(FALSE_SHARE * whole, FALSE_NOISES * (run.noise or 0))
                false = run.f_answer - run.f_continued > allowed
                found.setdefault(solver, []).extend([problem] if false else [])
        return found

    def data_profile(self, tol: float = TOLERANCE, by: Unit = "gradients") -> Profile:
        """Return, for each solver, rising budgets and the share of problems solved within each."""
        return {solver: _cumulative(costs) for solver, costs in self.costs(tol, by).items()}

    def performance_profile(self, tol: float = TOLERANCE, by: Unit = "cost") -> Profile:
        """Return, for each solver, ratios to the cheapest solver and the share solved within."""
        costs = self.costs(tol, by)
        least = np.min(list(costs.values()), axis=0)
        least[np.isinf(least)] = 1.0  # nobody solved it, and every ratio stays infinite
        return {solver: _cumulative(spent / least) for solver, spent in costs.items()}

    def surrogate_gains(self) -> dict[str, Vector]:
        """Return the surrogate gains over the problems, for the solvers that report any."""
        gains = {s: [self.runs[s, p].surrogate_gain for p in self.problems] for s in self.solvers}
        known = {s: [gain for gain in found if gain is not None] for s, found in gains.items()}
        return {solver: np.array(found) for solver, found in known.items() if found}

    def summary(self, tol: float = TOLERANCE) -> str:
        """Return a table of the solvers, and a line for each one that raised or was left out."""
        cost, solved = self.mean_cost(tol), self.solved(tol)
        rows, notes = [], []
        for solver in self.solvers:
            runs = [self.runs[solver, problem] for problem in self.problems]
            failed = [run for run in runs if run.error]
            rows.append(
                [
                    solver,
                    f"{cost[solver]:.2f}",
                    f"{solved[solver]}/{len(runs)}",
                    sum(run.nfev for run in runs),
                    sum(run.n_rounds for run in runs),
                    len(failed),
                    f"{sum(run.seconds for run in runs):.1f}",
                ]
            )
            if failed:
                notes.append(f"{solver} raised on {failed[0].problem}: {failed[0].error}")
            if outside := sum(run.n_outside for run in runs):
                notes.append(f"{solver} evaluated {outside} points outside the bounds.")
        notes += [f"{solver} is left out: it takes no bounds." for solver in self.left_out]
        header = ["solver", "cost", "solved", "evaluations", "rounds", "errors", "seconds"]
        return "\n\n".join([format_table(header, rows), *notes])

    def cost_table(self, tol: float = TOLERANCE) -> str:
        """Return a table of each solver's cost on each problem; inf where it is unsolved."""
        costs = self.costs(tol)
        rows = [
            [p, self.runs[self.solvers[0], p].n, *(f"{costs[s][i]:.1f}" for s in self.solvers)]
            for i, p in enumerate(self.problems)
        ]
        return format_table(["problem", "n", *self.solvers], rows)


def check_tolerance(tol: float) -> None:
    """Refuse a tolerance with which the convergence test means nothing."""
    if not 0 < tol < 1:
        raise ValueError(f"tol is {tol!r}; it must lie between 0 and 1, such as 1e-4.")


def _spent(run: Run, best: float, tol: float, by: Unit) -> float:
    if best < run.f0:
        # The paper's test, rearranged so that a huge f0 does not absorb the value.
        allowed = tol * (run.f0 - best)
        if run.m is not None:
            allowed = min(allowed, max(FIT_SHARE * best, EXACT_FIT * (run.f0 - best)))
        return spent_until(run, best, allowed, by)
    return math.inf


def spent_until(run: Run, best: float, allowed: float, by: Unit) -> float:
    """Return what `run` spent until its value was within `allowed` of `best`; inf if never."""
    for evaluations, rounds, value in run.progress:
        if value - best <= allowed:
            if by == "gradients":
                return evaluations / (run.n + 1)
            return rounds / (1 if by == "rounds" else rounds_per_gradient(run.n, run.workers))
    return math.inf


def _geometric_mean(values: Vector) -> float:
    return float(np.exp(np.log(values).mean())) if len(values) else math.nan


def _cumulative(values: Vector) -> tuple[Vector, Vector]:
    steps, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    return steps, np.cumsum(counts) / max(len(values), 1)
