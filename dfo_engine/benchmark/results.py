"""The runs of a benchmark, and the measures taken from them."""

import math
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from dfo_engine._types import Vector
from dfo_engine.benchmark.run import Run, rounds_per_gradient
from dfo_engine.benchmark.tables import format_records, format_table

TOLERANCE = 1e-4  # the paper's tau
UNSOLVED_BUDGETS = 2  # a problem that is not solved counts as this many budgets
FIT_SHARE = 0.01  # a fit must also be this close to the best cost, however bad its start was
EXACT_FIT = 1e-10  # unless the gap is this share of the first one, as where the best cost is zero
FALSE_SHARE = 0.01  # a success is false if more than this share of the whole decrease was left,
FALSE_NOISES = 3  # and more than this many times the noise

Unit: TypeAlias = Literal["cost", "gradients", "rounds"]
Profile: TypeAlias = dict[str, tuple[Vector, Vector]]


def _leaves_a_share_of_the_decrease(run: Run) -> bool | None:
    if run.f_answer is None or run.f_continued is None:
        return None
    whole = max(run.f0, run.f_answer) - run.f_continued
    allowed = FALSE_SHARE * whole
    if run.m is not None:  # a bad start makes a fit's decrease as large as it likes
        allowed = min(allowed, max(FIT_SHARE * run.f_answer, EXACT_FIT * whole))
    return run.f_answer - run.f_continued > max(allowed, FALSE_NOISES * (run.noise or 0))


class Criteria(NamedTuple):
    """How runs are judged."""

    #: The true value that solves each problem. Without them, the test is that of `Study`.
    targets: Mapping[str, float] | None = None
    #: Tells whether a run's success is false; None if it claimed none, or was not checked.
    is_false: Callable[[Run], bool | None] = _leaves_a_share_of_the_decrease


class Study:
    """The result of `run_study`.

    A run solves its problem once ``f0 - f >= (1 - tol) * (f0 - f_best)``, where f is a true value
    and f_best the lowest that any of its solvers reached. If none improved on the start,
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

    # The defaults serve the pickles of earlier releases.
    _criteria = Criteria()
    _notes: tuple[str, ...] = ()

    def __init__(
        self,
        runs: Iterable[Run],
        solvers: Iterable[str],
        left_out: Iterable[str] = (),
        criteria: Criteria = _criteria,
        notes: Iterable[str] = (),
    ) -> None:
        self._criteria, self._notes = criteria, tuple(notes)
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
        """Return the runs of some solvers or problems; f_best is then the best among those."""
        solvers = self.solvers if solvers is None else list(solvers)
        problems = self.problems if problems is None else list(problems)
        if unknown := {*solvers} - {*self.solvers} | {*problems} - {*self.problems}:
            raise ValueError(f"{sorted(unknown)} were not run; see .solvers, .problems.")
        runs = (self.runs[s, p] for p in problems for s in solvers)
        return Study(runs, solvers, self.left_out, self._criteria, self._notes)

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
        tests = {problem: self._test(problem, tol) for problem in self.problems}
        return {
            s: np.array([_spent(self.runs[s, p], test, by) for p, test in tests.items()])
            for s in self.solvers
        }

    def _runs(self, solver: str) -> list[Run]:
        return [self.runs[solver, problem] for problem in self.problems]

    def _test(self, problem: str, tol: float) -> Callable[[float], bool]:
        """Return the test that a true value must pass to solve `problem`."""
        if (targets := self._criteria.targets) is not None:
            return lambda value: value <= targets[problem]
        runs = [self.runs[solver, problem] for solver in self.solvers]
        return _near(min(runs, key=lambda run: run.best), tol)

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
            runs = self._runs(solver)
            gradients = np.array([rounds_per_gradient(run.n, run.workers) for run in runs])
            stop = np.array([max(run.n_rounds, 1) for run in runs]) / gradients
            answer = np.minimum([_spent(run, _near(run, tol), "cost") for run in runs], stop)
            means[solver] = _geometric_mean(answer), _geometric_mean(stop)
        return means

    def false_successes(self) -> dict[str, list[str]]:
        """Return the problems of each solver's false successes, for those that were checked.

        A success is false if a solver of ``check_with``, started from the answer, gains more than
        1% of the whole decrease, or of a fit's cost, and more than three times the noise.
        """
        found: dict[str, list[str]] = {}
        for (solver, problem), run in self.runs.items():
            if (false := self._criteria.is_false(run)) is not None:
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

    def _measures(self, tol: float) -> dict[str, dict[str, str]]:
        """Return each solver's cells, under the headings that every table uses."""
        costs, means, stops = self.costs(tol), self.mean_cost(tol), self.stopping_costs(tol)
        tests, measures = [self._test(problem, tol) for problem in self.problems], {}
        for solver in self.solvers:
            runs, solved = self._runs(solver), np.isfinite(costs[solver])
            answered = any(run.x is not None for run in runs)
            values = [math.nan if run.f_answer is None else run.f_answer for run in runs]
            verdicts = [v for v in map(self._criteria.is_false, runs) if v is not None]
            denied = solved & np.array([run.success is False for run in runs], dtype=bool)
            cut_short = self._criteria.targets is not None and not answered  # as a peer then is
            answer, stop = stops[solver]
            measures[solver] = {
                "to target": f"{means[solver]:.2f}",
                "solved": f"{solved.sum()}/{len(runs)}",
                "to stop": "" if cut_short else f"{stop:.2f}",
                "false successes": f"{sum(verdicts)} of {len(verdicts)}" * answered,
                "denied successes": f"{denied.sum()}" * answered,
                "right answers": f"{sum(map(operator.call, tests, values))}" * answered,
                "after the answer": "" if cut_short else f"{1 - answer / stop:.0%}",
            }
        return measures

    def summary(self, tol: float = TOLERANCE) -> str:
        """Return a table of the solvers, and a line for each one that raised or was left out."""
        rows, notes = [], []
        for solver, cells in self._measures(tol).items():
            runs = self._runs(solver)
            failed = [run for run in runs if run.error]
            totals = {
                "evaluations": sum(run.nfev for run in runs),
                "rounds": sum(run.n_rounds for run in runs),
                "errors": len(failed),
                "seconds": f"{sum(run.seconds for run in runs):.1f}",
            }
            rows.append({"solver": solver, **cells, **totals})
            if failed:
                notes.append(f"{solver} raised on {failed[0].problem}: {failed[0].error}")
            if outside := sum(run.n_outside for run in runs):
                notes.append(f"{solver} evaluated {outside} points outside the bounds.")
        notes += [f"{solver} is left out: it takes no bounds." for solver in self.left_out]
        return "\n\n".join([format_records(rows), *notes, *self._notes])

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


def _near(best: Run, tol: float) -> Callable[[float], bool]:
    """Return the paper's test against a run, rearranged so that a huge f0 absorbs no value."""
    decrease = best.f0 - best.best
    allowed = tol * decrease
    if best.m is not None:
        allowed = min(allowed, max(FIT_SHARE * best.best, EXACT_FIT * decrease))
    return lambda value: decrease > 0 and value - best.best <= allowed


def _spent(run: Run, test: Callable[[float], bool], by: Unit) -> float:
    """Return what `run` spent until its value passed `test`; inf if it never did."""
    for evaluations, rounds, value in run.progress:
        if test(value):
            if by == "gradients":
                return evaluations / (run.n + 1)
            return rounds / (1 if by == "rounds" else rounds_per_gradient(run.n, run.workers))
    return math.inf


def _geometric_mean(values: Vector) -> float:
    return float(np.exp(np.log(values).mean())) if len(values) else math.nan


def _cumulative(values: Vector) -> tuple[Vector, Vector]:
    steps, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    return steps, np.cumsum(counts) / max(len(values), 1)
