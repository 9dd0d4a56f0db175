"""Evaluation of a study's experiments, each on a worker of its own and only when it must run."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeGuard

import numpy as np

from dfo_engine._outcome import Outcome
from dfo_engine._pace import Pace
from dfo_engine._types import Matrix, Vector
from dfo_engine.evaluators._objective import Objective
from dfo_engine.evaluators._wrappers import Measured, Wrapper
from dfo_engine.evaluators.base import Evaluator, Pool
from dfo_engine.external import CommandObjective
from dfo_engine.results.history import Entry
from dfo_engine.results.outputs import Outputs

#: Bytes of residuals that are remembered. Those that were used longest ago go first.
_REMEMBERED_BYTES = 1 << 28

#: An experiment's index, and the values of the parameters that it uses.
_Key: TypeAlias = tuple[int, bytes]


def has_experiments(fun: object) -> TypeGuard[CommandObjective]:
    """Tell whether one evaluation of `fun` is a run of a program for each of its experiments."""
    return isinstance(fun, CommandObjective) and fun.experiments[0].name is not None


class ByExperiment(Evaluator):
    """Hands another evaluator one experiment at a time, and puts the points together again."""

    def __init__(self, evaluator: Evaluator, fun: CommandObjective) -> None:
        self._evaluator, self._fun, self._memory = evaluator, fun, _Memory(fun)

    @property
    def workers(self) -> int:
        """How many experiments it runs at once."""
        return self._evaluator.workers

    def points_at_once(self, workers: int) -> int:
        """Return how many points keep these workers busy."""
        return max(workers // len(self._fun.experiments), 1)

    def recall(self, runs: Iterable[tuple[int, Vector, Entry]], residuals: Outputs | None) -> None:
        """Take in the successes of a journal, so that a resumed run repeats no experiment."""
        assert residuals is not None
        experiments = self._fun.experiments
        ends = np.cumsum([sum(len(c.series.data) for c in e.comparisons) for e in experiments])
        for _, x, entry in runs:
            reading, values = entry.outputs or {}, np.split(residuals[entry.row], ends[:-1])
            if all(name in reading for each in experiments for name in each.outputs):
                readings = ({name: reading[name] for name in e.outputs} for e in experiments)
                parts = zip(values, readings, strict=True)
                self._memory.add(x, [Outcome(v, "ok", entry.duration, outputs=r) for v, r in parts])

    @contextmanager
    def open(self, fun: Callable[..., Any], args: tuple[Any, ...], timeout: Any) -> Iterator[Pool]:
        """Start the workers for one run. `fun` is the objective, inside the engine's wrappers."""
        pace = timeout if isinstance(timeout, Pace) else Pace(timeout)
        with self._evaluator.open(_OneExperiment(self._fun), (), _PaceOfPoints(pace)) as pool:
            whole = Objective(fun, args)
            yield _ExperimentPool(pool, self.workers, self._fun, whole, self._memory, pace)

    def _open(self, objective: Objective, pace: Pace) -> Any:
        return self.open(*objective, pace)


class _OneExperiment(Measured):
    """What the workers call: `x` is an experiment's index, followed by the point."""

    def __init__(self, fun: CommandObjective) -> None:
        Wrapper.__init__(self, fun)

    def __call__(self, x: Vector, *args: Any) -> Any:
        return self.fun._run(int(x[0]), x[1:])  # type: ignore[attr-defined]


class _PaceOfPoints(Pace):
    """Shares a pace, but adds no run time to it, lest quick experiments time out a slow one."""

    def __init__(self, pace: Pace) -> None:
        vars(self).update(vars(pace))

    def note(self, durations: Iterable[float]) -> None:
        """Leave it to the pool, which notes the slowest experiment of each point."""


class _Memory:
    """What the experiments of successful points gave."""

    def __init__(self, fun: CommandObjective) -> None:
        self._uses = fun.uses
        self._room = _REMEMBERED_BYTES // (8 * sum(len(c.series.data) for c in fun.comparisons))
        self.points: set[bytes] = set()
        self.runs: dict[_Key, Outcome] = {}

    def keys(self, x: Vector) -> list[_Key]:
        return [(k, x[used].tobytes()) for k, used in enumerate(self._uses)]

    def add(self, x: Vector, outcomes: Sequence[Outcome]) -> None:
        self.points.add(x.tobytes())
        for key, outcome, used in zip(self.keys(x), outcomes, self._uses, strict=True):
            if not used.all():  # or no other point could share it
                self.runs[key] = self.runs.pop(key, outcome)
        while len(self.runs) > self._room * len(self._uses):
            del self.runs[next(iter(self.runs))]


@dataclass(eq=False)
class _Task:
    """One run of one experiment. It has the seed of the first of the rows that wait for it."""

    experiment: int
    rows: list[int] = field(default_factory=list)
    outcome: Outcome | None = None


class _ExperimentPool:
    def __init__(
        self,
        pool: Pool,
        workers: int,
        fun: CommandObjective,
        whole: Objective,
        memory: _Memory,
        pace: Pace,
    ) -> None:
        self._pool, self._workers, self._fun, self._whole = pool, workers, fun, whole
        self._memory, self._pace = memory, pace

    def evaluate(
        self, points: Matrix, keep_going: Callable[[], bool], seeds: Sequence[int] = ()
    ) -> Iterator[tuple[int, Outcome]]:
        """Yield (row, outcome) for each row of `points`, as soon as its experiments finish."""
        points = np.asarray(points, dtype=np.float64)
        waiting, begun = self._plan(points), set[int]()
        self._fun._begin()

        def finished(rows: Iterable[int]) -> Iterator[tuple[int, Outcome]]:
            for row in rows:
                if row in waiting and (outcome := self._outcome(points[row], waiting[row])):
                    del waiting[row]
                    yield row, outcome

        yield from finished(list(waiting))
        while waiting:
            # A point that has begun is completed, or the runs that it has had would be lost.
            is_going = keep_going()
            rows = [row for row in waiting if is_going or row in begun]
            tasks = list(dict.fromkeys(t for r in rows for t in waiting[r] if t.outcome is None))
            if self._workers == 1:  # so that a point's other experiments need not follow a failure
                tasks = tasks[:1]
            if not tasks:
                return
            jobs = np.array([[task.experiment, *points[task.rows[0]]] for task in tasks])
            own_seeds = [seeds[task.rows[0]] for task in tasks] if seeds else []
            going = keep_going if is_going else lambda: True
            for k, outcome in self._pool.evaluate(jobs, going, own_seeds):
                tasks[k].outcome = outcome
                begun.add(tasks[k].rows[0])
                yield from finished(tasks[k].rows)

    def _plan(self, points: Matrix) -> dict[int, list[_Task]]:
        """Return the tasks of each row. Rows share those that have the same inputs."""
        shared: dict[_Key, _Task] = {}
        plan, seen = {}, set()
        for row, x in enumerate(points):
            # A method that repeats a whole point is measuring noise, so that runs again.
            is_repeat = x.tobytes() in self._memory.points or x.tobytes() in seen
            seen.add(x.tobytes())
            plan[row] = [
                _Task(key[0])
                if is_repeat
                else shared.setdefault(key, _Task(key[0], outcome=self._memory.runs.get(key)))
                for key in self._memory.keys(x)
            ]
            for task in plan[row]:
                task.rows.append(row)
        return plan

    def _outcome(self, x: Vector, tasks: Sequence[_Task]) -> Outcome | None:
        """Return the first failure in the experiments' order, or the whole, once that is known."""
        parts = []
        for task in tasks:
            if task.outcome is None or task.outcome.kind != "ok":
                return task.outcome
            parts.append(task.outcome)
        joined = self._fun._join(x, [(part.value, part.outputs) for part in parts])
        outcome = self._whole._replace(fun=_returning(self._whole.fun, joined)).evaluate(x.copy())
        duration = max(part.duration for part in parts)
        if outcome.kind == "ok":
            self._memory.add(x, parts)
            self._pace.note([duration])
        tables = {key: table for part in parts for key, table in (part.tables or {}).items()}
        return outcome._replace(duration=duration, tables=tables)


def _returning(fun: Callable[..., Any], value: Any) -> Callable[..., Any]:
    """Return the wrappers of `fun` around a function that gives `value`."""
    if not isinstance(fun, Wrapper):
        return lambda *_: value
    wrapper = copy.copy(fun)
    wrapper.fun = _returning(fun.fun, value)
    return wrapper
