"""The result of a run, put together from its ledger and its searches."""

from typing import Any

from scipy.optimize import OptimizeResult

from dfo_engine._status import Ending
from dfo_engine.multistart.interleaver import Interleaver
from dfo_engine.multistart.summary import Summary
from dfo_engine.results.fit import Jacobian, describe_fit
from dfo_engine.results.ledger import Ledger
from dfo_engine.results.listing import fields_of
from dfo_engine.results.setting import Setting
from dfo_engine.search import conclusion
from dfo_engine.search.runner import Runner
from dfo_engine.space.search_space import SearchSpace


class Reporter:
    """Makes a run's result, before its end or after."""

    def __init__(
        self, ledger: Ledger, runner: Runner | Interleaver, space: SearchSpace, setting: Setting
    ) -> None:
        self._ledger, self._runner, self._space, self._setting = ledger, runner, space, setting
        self._summary: Summary | None = None
        #: How many evaluations an earlier call made.
        self.n_from_journal = 0

    def settle(self, ending: Ending) -> Ending:
        """Choose the point to report, and return the ending that is true of it."""
        runner = self._runner
        if not isinstance(runner, Interleaver):
            return conclusion.conclude(ending, self._ledger, runner.space, runner.context)
        self._summary = Summary(runner, self._ledger, ending)
        return self._summary.ending or ending

    def whole(self, ending: Ending | None) -> OptimizeResult:
        """Return the result, with a fit's error bars."""
        result, space, misfit = self.plain(ending), self._space, self._ledger.misfit
        if misfit is None:
            return result
        jacobian = self.jacobian(ending)
        return describe_fit(result, misfit, space.x0, space.lower, space.upper, jacobian)

    def plain(self, ending: Ending | None) -> OptimizeResult:
        """Return the fields that every run has."""
        runner = self._runner
        return self._ledger.result(
            ending,
            runner.iterations,
            surrogate_gain=runner.surrogate_gain,
            noise=runner.context.noise,
            **conclusion.estimate(self._ledger, runner.space, runner.context),
            **self._minima(),
            n_from_journal=self.n_from_journal,
            **self._setting.of_result(),
        )

    def jacobian(self, ending: Ending | None) -> Jacobian | None:
        """Return the Jacobian of the search that is reported."""
        own = ending if self._summary is None else self._summary.own_ending
        return conclusion.jacobian(own, self._ledger, self._runner.space, self._runner.context)

    def _minima(self) -> dict[str, Any]:
        if not isinstance(self._runner, Interleaver):
            return fields_of(None, None, None, is_fit=False)
        records = (self._summary or Summary(self._runner, self._ledger, None)).records()
        return fields_of(*records, self._space.names.listed, self._ledger.misfit is not None)
