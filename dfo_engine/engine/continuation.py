"""How a run goes on from evaluations that its method did not ask for.

An earlier answer to the same problem stands. One to a slightly different problem is where the
search begins, and a start that the user has moved into another valley gets a search of its own.
"""

import copy
import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import is_dataclass
from itertools import islice, pairwise
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.linalg import norm

from dfo_engine._options import Options
from dfo_engine._status import Ending, Status
from dfo_engine._types import Matrix, Vector
from dfo_engine.engine.scorer import Scorer
from dfo_engine.journal.lines import read_jacobian
from dfo_engine.journal.warm_start import WarmStart, checksum, mean_weight
from dfo_engine.methods import GaussNewton
from dfo_engine.methods.earlier import Earlier, Runs, Solution
from dfo_engine.methods.trust.endings import FAILING
from dfo_engine.multistart.interleaver import Interleaver
from dfo_engine.results.history import Entry
from dfo_engine.results.ledger import POSTERIOR, Ledger
from dfo_engine.search import conclusion
from dfo_engine.search.runner import Request, Runner

_T = TypeVar("_T")
Steps: TypeAlias = Generator[Request, Sequence[Entry], _T]
Records: TypeAlias = tuple[list[dict[str, Any]], list[dict[str, Any]]]

# A method is shown this many times n + 1 of the runs nearest to its start.
_NEAREST = 10
# Outputs are straight between two points if they leave the line by less than this share of it.
_STRAIGHT = 0.15
# Values differ if they are this many times the noise apart; a best value is partly luck.
_NOISE = 6.0
# They must also differ by this share of the run's decrease, and a fit's costs by the second.
_DIGITS, _FIT_DIGITS = 1e-7, 1e-16
# A solution within this share of its size from a bound may have been held by it.
_HELD = 0.01
# Other minima stay behind if their lead is this many times what the change let the best one gain.
_LEAD = 10.0
# A Jacobian predicts over this many units, but not along directions that are this much weaker.
_NEAR, _WEAK = 0.5, 1e-5
# The purposes of runs that lie beside an iterate.
_BESIDE = ("difference", "sensitivity", "noise", "check", POSTERIOR)


def options_digest(options: Options, method: Any) -> str:
    """Return a checksum of the options that decide when a search is done; "" if none can tell."""
    if not is_dataclass(method):
        return ""
    starts, seed = options.starts, options.random_state
    if hasattr(starts, "iloc"):  # a DataFrame prints only its ends, and few digits
        starts = starts.to_dict()
    with np.printoptions(threshold=2**31, precision=17):
        given = [method, options.tol, options.noise, starts, None if starts is None else seed]
        return checksum(repr(given))


class Continuation:
    """Asks for the points of a run that finds evaluations in its ledger.

    `first` would search if there were none, and `one` is the pattern of a single search. `today`
    has the `digest_of` the problem and the `options_digest`.
    """

    def __init__(
        self,
        warm_start: WarmStart,
        today: tuple[str, str],
        ledger: Ledger,
        scorer: Scorer,
        one: Runner,
        first: Runner | Interleaver,
    ) -> None:
        self._warm_start, (self._problem, self._options) = warm_start, today
        self._ledger, self._scorer, self._one, self._first = ledger, scorer, one, first
        self._space, self._end = one.space, warm_start.end
        self._rows = [(x, entry) for _, x, entry in ledger.rows() if entry.outcome == "ok"]
        #: The search under way, and the iterations of those before it.
        self.runner: Runner | Interleaver = one
        self.iterations = 0
        #: The minima and the searches of the earlier run, if they stand for this one's.
        self.records: Records | None = None
        self._steps = self._go_on()

    def send(self, entries: Sequence[Entry] | None) -> Request | Ending:
        """Take the evaluations of the last batch, and return the next batch."""
        try:
            return self._steps.send(entries)  # type: ignore[arg-type]
        except StopIteration as stop:
            return stop.value

    def _go_on(self) -> Steps[Ending]:
        ledger, space, has_starts = self._ledger, self._space, self._first is not self._one
        start = yield from self._starting_point()
        if start is None:
            return (yield from self._search_all())
        if (yield from self._is_elsewhere(start)):
            if has_starts:
                return (yield from self._search_all())
            ending = yield from self._search(space.x0)
            if self._value(start) >= self._value(self._reached()) - self._slack(start):
                return ending
        if self._is_answer(start) and (yield from self._is_confirmed(start)):
            return self._end_as_before(start)
        if has_starts and not self._keeps_minima():
            return (yield from self._search_all())
        before = self._value(start)
        if ledger.feasible and ledger.best_fun < before - self._slack(start):
            start = self._best_iterate()
        ending = yield from self._search(start, self._solution())
        if has_starts:
            lead = ledger.best_fun + _LEAD * (before - ledger.best_fun)
            if any(self._value(np.array(each["x"])) < lead for each in self._end["minima"][1:]):
                return (yield from self._search_all())
            self.records = copy.deepcopy((self._end["minima"], self._end["searches"]))
        return ending

    def _starting_point(self) -> Steps[Vector | None]:
        """Return the earlier answer as today's bounds allow it, or else the best point."""
        ledger, space, misfit = self._ledger, self._space, self._ledger.misfit
        start = None
        if self._warm_start.has_converged or ("x" in self._end and ledger.best is None):
            lower, upper = self._warm_start.bounds()
            start = np.array(self._end["x"])
            start = np.where((lower == upper) | (space.log & (start <= 0)), space.x0, start)
            if not space.contains(start):
                start = space.allowed(self._within_bounds(start)[None])[0]
            yield from self._evaluate([start], "trial")
        if misfit is not None and misfit.adapts:
            rows = (entry for _, _, entry in ledger.rows() if entry.outcome == "ok")
            if entry := (start is not None and ledger.find(start)) or next(rows, None):
                ledger.balance(entry)
        ledger.review(None)
        if start is not None and self._value(start) < math.inf:
            return start
        if ledger.best is not None and misfit is not None and misfit.adapts:
            ledger.balance(ledger.best)
        return None if ledger.best is None else self._best_iterate()

    def _within_bounds(self, x: Vector) -> Vector:
        """Clip a fit's solution, and let the other variables make up for it if that is not far."""
        space, found = self._space, read_jacobian(self._end)
        clipped = np.clip(x, space.lower, space.upper)
        if found is None or "units" not in self._end or not np.isfinite(found.matrix).all():
            return clipped
        units = np.array(self._end["units"])
        slopes = found.matrix * units * (clipped == x) * space.free
        step = np.linalg.lstsq(slopes, found.matrix @ (x - clipped), rcond=_WEAK)[0]
        moved = clipped + step * units * slopes.any(axis=0)
        return moved if np.abs(step).max() < _NEAR and (moved > 0)[space.log].all() else clipped

    def _best_iterate(self) -> Vector:
        """Return the best point, or for Gauss and Newton the centre of its stencil."""
        best = self._ledger.best_x
        if not isinstance(self._one.method, GaussNewton):
            return best
        centres = (x for x, entry in self._rows if entry.purpose not in _BESIDE)
        beside = (x for x in centres if np.count_nonzero(x != best) <= 1)
        return min(filter(self._space.contains, beside), key=self._value, default=best)

    def _is_elsewhere(self, start: Vector) -> Steps[bool]:
        """Say whether x0 is new, and may lead to another minimum than the earlier start did."""
        space, (lower, upper) = self._space, self._warm_start.bounds()
        if list(self._warm_start.x0) == space.given.tolist():
            return False
        x0, old = space.x0, np.where(lower == upper, space.x0, self._warm_start.x0)
        old = space.allowed(np.clip(old, lower, upper)[None])[0]
        if np.array_equal(np.where(lower == upper, x0, old), x0) or np.array_equal(x0, start):
            return False
        yield from self._evaluate([x0], "start")
        here = self._outputs(x0)
        near = min(
            start, old, key=lambda x: np.nan_to_num(norm(self._outputs(x) - here), nan=np.inf)
        )

        def between(end: Vector, shares: Sequence[float]) -> Steps[Matrix]:
            ends = space.to_method(np.array([x0, end]))
            points = space.to_user(ends[0] + np.outer(shares, ends[1] - ends[0]))
            yield from self._evaluate(points, "check")
            return points

        shares = [0.5] if len(here) > 2 else [0.25, 0.5]  # one number may be straight by chance
        rise, noise = self._outputs(near) - here, self._warm_start.noise(self._ledger.misfit) or 0.0
        inner = np.array(list(map(self._outputs, (yield from between(near, shares)))))
        allowed = _STRAIGHT * norm(rise) + _NOISE * noise * math.sqrt(len(here))
        if (norm(inner - here - np.outer(shares, rise), axis=1) <= allowed).all():
            return False
        if (limits := self._one.context.limits) is not None and len(limits.low):
            return True  # the cost does not show what limits lie between them
        values = list(
            map(self._value, [x0, *(yield from between(start, [0.25, 0.5, 0.75])), start])
        )
        slopes = [b - a for a, b in pairwise(values) if not abs(b - a) <= self._slack(start)]
        return math.inf in values or any(a > 0 > b for a, b in pairwise(slopes))

    def _is_answer(self, start: Vector) -> bool:
        """Say whether the earlier run converged at `start`, on the problem that is posed now."""
        space, (lower, upper), end = self._space, self._warm_start.bounds(), self._end
        if not self._warm_start.has_converged or start.tolist() != end["x"]:
            return False
        misfit = self._ledger.misfit
        if (
            misfit
            and "options" in end
            and (misfit.loss.name == "callable" or misfit.priors.has_unrecorded)
        ):
            return False  # no digest shows whether such a function is the same
        near = _HELD * np.maximum(np.abs(start), np.abs(start - self._warm_start.x0))
        is_freed = (space.lower < lower) & (start - lower <= near)
        is_freed |= (space.upper > upper) & (upper - start <= near)
        return (
            self._warm_start.problem == self._problem
            and not is_freed.any()
            and (self._first is self._one or self._keeps_minima())
            and ("minima" in end) == (self._first is not self._one)
            and end.get("options", self._options) == self._options
            and not (self._ledger.feasible and self._is_beaten(start))
        )

    def _keeps_minima(self) -> bool:
        """Say whether the earlier run had the same starts, within bounds that were no narrower."""
        space, (lower, upper), end = self._space, self._warm_start.bounds(), self._end
        assert isinstance(self._first, Interleaver)
        return (
            self._warm_start.has_converged
            and len(end.get("searches", ())) == self._first.count
            and end.get("options", self._options) == self._options
            and bool(((lower <= space.lower) & (space.upper <= upper)).all())
            and space.contains(np.array(end["x"]))
        )

    def _is_confirmed(self, start: Vector) -> Steps[bool]:
        """Look for a lower point, if the earlier run may have had a laxer method or tolerance.

        Two gradients' worth of runs show a slope, or a unit that was far from right.
        """
        if self._end.get("options"):
            return True
        left = 2 * int(self._space.free.sum()) + 1

        def may_go_on(request: Request) -> bool:
            nonlocal left
            left -= len(request.points)
            return left >= 0 and not self._is_beaten(start)

        self._begin(start, workers=1)
        ending = yield from self._follow(may_go_on)
        has_stalled = self._ledger.misfit is not None and ending.status == Status.STALLED
        return not (has_stalled or self._is_beaten(start))

    def _end_as_before(self, start: Vector) -> Ending:
        """End as the earlier run did."""
        end, ledger, misfit, factor = self._end, self._ledger, self._ledger.misfit, 1.0
        if misfit is not None and misfit.adapts:
            misfit.rescale(dict(end.get("scales", ())))
            ledger.rescore()
        elif misfit is not None:
            factor = mean_weight(misfit) / self._warm_start.weight
        runner = self._begin(start)
        conclusion.restore(end, read_jacobian(end), factor, runner.space, runner.context)
        ledger.prefer(start)
        self.iterations = end["nit"]
        if "minima" in end:
            self.records = copy.deepcopy((end["minima"], end["searches"]))
        return Ending(Status.CONVERGED, end["message"].partition(" The posterior ")[0])

    def _solution(self) -> Solution | None:
        """Return what a fit may take over from the earlier one, if that knew its units."""
        space, end, misfit = self._one.space, self._end, self._ledger.misfit
        if misfit is None or misfit.loss.kinked or "units" not in end or FAILING in end["message"]:
            return None
        x = np.array(end["x"])
        if self._value(x) == math.inf or (end["noise"] and not self._noise()):
            return None
        units = np.array(end["units"])[space.free] * space.slopes(x)
        return Solution(self._runs_near(x, lambda _: True), units)

    def _noise(self) -> float:
        """Return a fit's noise; 0 under limits on outputs, whose own noise is not recorded."""
        limits, misfit = self._one.context.limits, self._ledger.misfit
        is_whole = misfit is not None and (limits is None or not len(limits.low))
        return (self._warm_start.noise(misfit) or 0.0) * is_whole

    def _search(self, start: Vector, solution: Solution | None = None) -> Steps[Ending]:
        self._begin(start, solution)
        return (yield from self._follow())

    def _search_all(self) -> Steps[Ending]:
        """Search from x0, or from each start, as if nothing were known but the best point."""
        ledger = self._ledger
        self.iterations, self.runner = self.iterations + self.runner.iterations, self._first
        best = None if ledger.best is None else (ledger.best_x, ledger.best_fun)
        self._first.start(*self._scorer.known(best))
        return (yield from self._follow())

    def _begin(
        self, start: Vector, solution: Solution | None = None, workers: int | None = None
    ) -> Runner:
        """Start a search at an evaluated point."""
        runner, space = self._one.centred(start, workers), self._space
        runner.start(*self._scorer.known((start, self._value(start))))

        def moved(runs: Runs) -> Runs:
            return runs._replace(points=runner.space.to_method(runs.points))

        runner.context.earlier = Earlier(
            runner.space.to_method(space.x0),
            moved(self._runs_near(start, space.contains)),
            self._noise(),
            solution and solution._replace(runs=moved(solution.runs)),
        )
        self.iterations, self.runner = self.iterations + self.runner.iterations, runner
        return runner

    def _follow(self, may_go_on: Callable[[Request], bool] = bool) -> Steps[Ending]:
        """Pass the batches of the search under way on, and their evaluations back."""
        answer = self.runner.send(None)
        while isinstance(answer, Request) and may_go_on(answer):
            answer = self.runner.send(*self._scorer.answers(answer.points, (yield answer)))
        return answer if isinstance(answer, Ending) else Ending(Status.MAX_EVALS, "")

    def _reached(self) -> Vector:
        """Return where the latest search has ended."""
        solution, space = self.runner.context.solution, self.runner.space
        return self._ledger.best_x if solution is None else space.to_user(solution[None])[0]

    def _evaluate(self, points: Any, purpose: str) -> Steps[None]:
        if new := [x for x in points if self._ledger.find(x) is None]:
            yield Request(np.array(new), [purpose] * len(new))

    def _runs_near(self, x: Vector, is_wanted: Callable[[Vector], bool]) -> Runs:
        """Return the run at `x`, and the nearest with its values of the fixed parameters."""
        space, entry = self._space, self._ledger.find(x)
        assert entry is not None
        points = np.array([x, *(point for point, _ in self._rows)])
        sizes = np.array(self._end.get("units", 0 * x))
        sizes = np.where(sizes > 0, sizes, np.maximum(np.abs(x), np.abs(space.x0)))
        distances = norm((points - x) / np.where(sizes > 0, sizes, 1.0), axis=1)
        is_usable = (points == x)[:, ~space.free].all(axis=1) & (points > 0)[:, space.log].all(
            axis=1
        )
        order = (k for k in np.argsort(distances, kind="stable") if distances[k] and is_usable[k])
        wanted = (k for k in order if is_wanted(points[k]))
        rows = list(islice(wanted, _NEAREST * (int(space.free.sum()) + 1)))
        runs = self._read(points[[0, *rows]], [entry, *(self._rows[k - 1][1] for k in rows)])
        return Runs(*(each[~np.isnan(runs.values)] for each in runs))

    def _read(self, points: Matrix, entries: Sequence[Entry]) -> Runs:
        values, residuals, limited = self._scorer.answers(points, entries)
        outputs = values[:, None] if residuals is None else residuals
        if limited is not None and (limits := self._one.context.limits) is not None:
            outputs = np.hstack([outputs, limited[:, : len(limits.low)]])
        return Runs(points, values, outputs)

    def _outputs(self, x: Vector) -> Vector:
        """Return the outputs at a point; NaN unless it has been evaluated with success."""
        entry = self._ledger.find(x)
        success = entry or next(each for each in self._ledger.entries if each.outcome == "ok")
        return self._read(x[None], [success]).outputs[0] * (1.0 if entry else np.nan)

    def _value(self, x: Vector) -> float:
        entry = self._ledger.find(x)
        value = math.nan if entry is None else float(self._read(x[None], [entry]).values[0])
        return math.inf if math.isnan(value) else value

    def _is_beaten(self, x: Vector) -> bool:
        return self._ledger.best_fun < self._value(x) - self._slack(x)

    def _slack(self, x: Vector) -> float:
        """Return the difference from the value at `x` that means nothing."""
        value, misfit = self._value(x), self._ledger.misfit
        noise, tol = self._warm_start.noise(misfit) or 0.0, self._one.context.tol or 0.0
        first = next(entry.fun for entry in self._ledger.entries if entry.outcome == "ok")
        if misfit is None:
            return _NOISE * noise + max(_DIGITS, 10 * tol) * abs(first - value)
        m = np.count_nonzero(~misfit.left_out)
        unit = value / max(m - self._space.free.sum(), 1)  # of chi-square
        noise *= math.sqrt(2 * value + m * noise**2)
        return _NOISE * noise + max(0.5, tol**2) * unit + _FIT_DIGITS * first
