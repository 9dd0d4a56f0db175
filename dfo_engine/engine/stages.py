"""The stages of a run: its searches, further ones under better weights, and a posterior."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dfo_engine._options import Options
from dfo_engine._status import Ending, Status
from dfo_engine._types import Matrix, Vector
from dfo_engine.engine.continuation import Continuation, Records, options_digest
from dfo_engine.engine.sampling import Sampling
from dfo_engine.engine.scorer import Scorer
from dfo_engine.fit.uncertainty import Jacobian, reweigh
from dfo_engine.journal.warm_start import WarmStart
from dfo_engine.methods import GaussNewton
from dfo_engine.multistart.interleaver import Interleaver
from dfo_engine.multistart.summary import Summary
from dfo_engine.posterior import Posterior, require_supported
from dfo_engine.results.fit import Fit, with_bounds
from dfo_engine.results.history import Entry
from dfo_engine.results.ledger import Ledger
from dfo_engine.results.listing import fields_of
from dfo_engine.results.result import Result
from dfo_engine.search import conclusion
from dfo_engine.search.runner import Request, Runner
from dfo_engine.space.constraints import Constraints
from dfo_engine.space.search_space import SearchSpace

# A fit is searched again under new weights at most so often.
_REFITS = 12
_UNSETTLED = Ending(
    Status.STALLED,
    "Stalled: the estimates of the data's scatter did not settle. Give sigma as numbers, with "
    "absolute_sigma=True if there are priors.",
)
# What ends a posterior early, and takes nothing from the success of its fit.
_LIMITS = (Status.MAX_EVALS, Status.MAX_TIME, Status.FAILURES, Status.STALLED)


class Stages:
    """Asks for the points of one stage after another, and says what they have come to."""

    def __init__(
        self,
        options: Options,
        space: SearchSpace,
        workers: int,
        ledger: Ledger,
        scorer: Scorer,
        constraints: Constraints | None,
    ) -> None:
        self._space, self._workers, self._ledger, self._scorer = space, workers, ledger, scorer
        misfit, self._samples = ledger.misfit, options.uncertainty == "posterior"
        self._adapts = misfit is not None and misfit.adapts
        loss = None if misfit is None else misfit.loss
        self._one = one = Runner(space, options, workers, loss, constraints)
        if misfit is not None and self._samples:
            require_supported(space, misfit.loss, constraints)
        if (self._samples or self._adapts) and not isinstance(one.method, GaussNewton):
            raise ValueError(
                'method must be "gauss-newton" for uncertainty="posterior", sigma="estimate", or '
                "priors without absolute_sigma, which need its Jacobian. Leave method out."
            )
        starts = options.starts
        self._first = one if starts is None else Interleaver(one, starts, workers, constraints)
        #: How many searches there are to be, and whether the user gave `starts`.
        self.searches = self._first.count if isinstance(self._first, Interleaver) else 1
        self.has_starts, self.seed = starts is not None, one.seed
        self._options = options_digest(options, one.method)
        self._reset()

    def _reset(self) -> None:
        self._runner: Runner | Interleaver = self._first
        self._earlier_iterations = 0
        self._continuation: Continuation | None = None
        #: How the reported search has ended, and how the fit had when the posterior began.
        self._own: Ending | None = None
        self._fitted: Ending | None = None
        #: The minima and the searches, once they have ended, and what became of the starts.
        self._records: Records | None = None
        self._account = ""
        #: Where each search under earlier weights ended.
        self._visited: list[Vector] = []
        #: The factor on each residual since the Jacobian was measured.
        self._factors: Vector | None = None
        self._sampling: Sampling | None = None

    @property
    def iterations(self) -> int:
        """The iterations of all searches."""
        return self._earlier_iterations + self._runner.iterations

    def start(self, warm_start: WarmStart, problem: str) -> None:
        """Begin afresh from the ledger's evaluations, on the problem that has this digest."""
        self._reset()
        self._one.start(None)
        today, books = (problem, self._options), (self._ledger, self._scorer)
        self._continuation = Continuation(warm_start, today, *books, self._one, self._first)

    def send(self, points: Matrix, entries: Sequence[Entry] | None) -> Request | Ending:
        """Take the evaluations of the last batch, and return the next batch."""
        if self._sampling is not None:
            return self._sampling.send(entries)
        if (continuation := self._continuation) is not None:
            answer = continuation.send(entries)
            self._runner, self._records = continuation.runner, continuation.records
            self._earlier_iterations = continuation.iterations
        else:
            answers = (None,) if entries is None else self._scorer.answers(points, entries)
            answer = self._runner.send(*answers)
        self.review()
        if isinstance(answer, Request) or not (self._adapts or self._samples):
            return answer
        ending = self._conclude(answer)
        has_ended = ending.status in (Status.CONVERGED, Status.STALLED)
        if self._adapts and has_ended and self._reweigh(ending):
            return self._refit() if len(self._visited) <= _REFITS else _UNSETTLED
        jacobian = self.jacobian()
        if not (self._samples and ending.status == Status.CONVERGED and jacobian is not None):
            return answer
        self._fitted = ending
        fit = self._as_fit(ending)
        self._sampling = Sampling(
            fit, self._ledger, self._space, jacobian, self._workers, self.seed
        )
        return self._sampling.send(None)

    def review(self) -> None:
        """Bring the best point up to date, until the fit has settled on one."""
        if self._sampling is None:
            limits = self._runner.context.limits
            self._ledger.review(None if limits is None else limits.tolerance)

    def settle(self, ending: Ending) -> Ending:
        """Choose the point to report, and return the ending that is true of the whole run."""
        if self._fitted is None or (posterior := self.posterior()) is None:
            status, message = self._conclude(ending)
            return Ending(
                status,
                message + " There is no posterior, as the fit did not converge." * self._samples,
            )
        if ending.status not in (Status.CONVERGED, *_LIMITS):
            return Ending(ending.status, f"{ending.message} The fit had converged before that.")
        message = self._fitted.message
        if ending.status != Status.CONVERGED:
            message += f" The posterior was cut short. {ending.message}"
        if not posterior.reliable:
            message += " The posterior is not reliable; its message says why."
        return Ending(self._fitted.status, message)

    def result(self, ending: Ending | None, **more: Any) -> Result:
        """Return the fields that every run has."""
        runner, ledger, (minima, searches) = self._runner, self._ledger, self._minima()
        return ledger.result(
            ending,
            self.iterations,
            surrogate_gain=runner.surrogate_gain,
            noise=runner.context.noise and runner.context.noise * self._noise_factor,
            **conclusion.estimate(ledger, runner.space, runner.context),
            **fields_of(minima, searches, self._space.names.listed, ledger.misfit is not None),
            **more,
        )

    def jacobian(self) -> Jacobian | None:
        """Return the Jacobian of the search that is reported, under today's weights."""
        runner = self._runner
        found = conclusion.jacobian(self._own, self._ledger, runner.space, runner.context)
        return found if found is None or self._factors is None else found.scaled(self._factors)

    def end_fields(self) -> dict[str, Any]:
        """Return what a later run needs, beside the result, to go on from this one."""
        units = conclusion.units(self._ledger, self._runner.space, self._runner.context)
        return {"options": self._options} | units

    def posterior(self) -> Posterior | None:
        """Return the posterior as it stands, if it has begun."""
        return None if self._sampling is None else self._sampling.result()

    @property
    def _noise_factor(self) -> float:
        return 1.0 if self._factors is None else float(np.sqrt(np.mean(self._factors**2)))

    def _as_fit(self, ending: Ending) -> Fit:
        space = self._space
        return with_bounds(self.result(ending, log=space.log), space.x0, space.lower, space.upper)

    def _conclude(self, ending: Ending) -> Ending:
        runner = self._runner
        if isinstance(runner, Interleaver):
            if self._factors is None:  # or else the costs are no longer those that it compared
                self._summary = summary = Summary(runner, self._ledger, ending)
                self._own, self._records = summary.own_ending, summary.records()
                self._account = summary.account()
            else:
                self._ledger.prefer(runner.leader.point.x)
            return self._summary.ending or ending
        self._own = conclusion.conclude(ending, self._ledger, runner.space, runner.context)
        return Ending(self._own.status, f"{self._own.message} {self._account}".rstrip())

    def _reweigh(self, ending: Ending) -> bool:
        """Take the weights that the best point calls for; say whether they need a new search."""
        ledger, misfit, jacobian = self._ledger, self._ledger.misfit, self.jacobian()
        assert misfit is not None and ledger.best is not None
        x, before = ledger.best_x, misfit.factors()
        is_repeat = bool(self._visited) and np.array_equal(x, self._visited[-1])
        self._visited.append(x)
        if self._runner is self._first and (other := self._most_likely_minimum()) is not None:
            self._visited[-1] = other
            self._balance(other)
            return True
        if jacobian is None:
            return False
        fit = self._as_fit(ending)
        scales, matters = reweigh(fit, misfit, ledger.stacked(x, ledger.best), jacobian)
        misfit.rescale(scales)
        ledger.rescore()
        ledger.prefer(x)
        self._factors = misfit.factors() / before
        return matters and not is_repeat

    def _refit(self) -> Request | Ending:
        self._earlier_iterations, self._continuation = self.iterations, None
        self._runner, self._own, self._factors = self._one, None, None
        self._runner.start(*self._scorer.known((self._visited[-1], 0.0)))
        return self.send(np.empty(0), None)

    def _balance(self, x: Vector) -> None:
        """Weigh as if the residuals at an evaluated point were the errors of the data."""
        if (entry := self._ledger.find(x)) is not None:
            self._ledger.balance(entry)

    def _most_likely_minimum(self) -> Vector | None:
        """Order the minima by their likelihood, and return the first if that is another now."""
        ledger, misfit = self._ledger, self._ledger.misfit
        if self._records is None or misfit is None or ledger.outputs is None:
            return None
        minima, searches = self._records

        def rank(k: int) -> tuple[bool, float]:
            entry = ledger.find(x := np.array(minima[k]["x"]))
            assert entry is not None and ledger.outputs is not None
            return not minima[k]["feasible"], misfit.deviance(ledger.outputs[entry.row], x)

        order = sorted(range(len(minima)), key=rank)
        minima[:] = [minima[k] for k in order]
        for each in searches:
            each["minimum"] = None if each["minimum"] is None else order.index(each["minimum"])
        self._account *= order[0] == 0
        return np.array(minima[0]["x"]) if order[0] else None

    def _minima(self) -> Records | tuple[None, None]:
        """Return the minima and the searches, with their costs under today's weights."""
        if self._records is None:
            if isinstance(self._runner, Interleaver):
                return Summary(self._runner, self._ledger, None).records()
            return None, None
        if not self._visited and isinstance(self._runner, Interleaver):
            return self._records
        ledger = self._ledger

        def rescored(record: dict[str, Any]) -> dict[str, Any]:
            entry = ledger.find(np.array(record["x"]))
            return record | {"fun": entry and entry.fun}

        minima, searches = ([rescored(each) for each in records] for records in self._records)
        status = self._own and self._own.status.name.lower()
        minima[0] |= {"x": ledger.best_x.tolist(), "fun": ledger.best_fun, "status": status}
        return minima, searches
