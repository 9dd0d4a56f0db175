"""The part of a run that follows its fit, if it is to have a posterior."""

from collections.abc import Sequence

import numpy as np

from dfo_engine._resources import one_blas_thread
from dfo_engine._status import Ending, Status
from dfo_engine._types import Matrix
from dfo_engine.fit.uncertainty import Jacobian
from dfo_engine.posterior import Calibration, Inference, Posterior
from dfo_engine.results.fit import Fit, describe_fit
from dfo_engine.results.history import Entry
from dfo_engine.results.intervals import Forecasts
from dfo_engine.results.ledger import POSTERIOR, Ledger
from dfo_engine.search.runner import Request
from dfo_engine.space.search_space import SearchSpace


class Sampling:
    """Drives the posterior's generator, from the ledger of a fit that has converged."""

    def __init__(
        self,
        fit: Fit,
        ledger: Ledger,
        space: SearchSpace,
        jacobian: Jacobian,
        workers: int,
        seed: int,
    ) -> None:
        assert ledger.misfit is not None
        self._ledger, self._forecasts, misfit = ledger, Forecasts(ledger), ledger.misfit
        _, points, entries = zip(*ledger.rows(), strict=True)
        spreads = describe_fit(fit, ledger, jacobian, None)._spreads
        calibration = Calibration(
            space=space,
            x=ledger.best_x,
            jacobian=jacobian.matrix[: len(misfit.left_out)],
            output_jacobian=spreads.slopes if spreads else None,
            points=np.array(points),
            costs=np.array([each.fun if each.outcome == "ok" else np.nan for each in entries]),
            read=lambda place: self._read(entries[place]),
            blocks=misfit.assumed(),
            priors=misfit.priors.distributions,
            unweigh=misfit.unweigh,
        )
        with one_blas_thread():  # so that a journal's replay agrees to the last bit
            self._inference = Inference(calibration, workers=workers, seed=seed)
        self._steps = self._inference.steps()

    def send(self, entries: Sequence[Entry] | None) -> Request | Ending:
        """Give it the runs of its last batch, and return the next."""
        runs = [self._read(entry) for entry in entries or ()]
        answers = tuple(np.array(each) for each in zip(*runs, strict=True)) or None
        try:
            with one_blas_thread():
                points = np.array(self._steps.send(answers))  # type: ignore[arg-type]
        except StopIteration:
            return Ending(Status.CONVERGED, "")
        return Request(points, [POSTERIOR] * len(points))

    def result(self) -> Posterior:
        """Return the posterior as it stands."""
        with one_blas_thread():
            return self._inference.result()

    def _read(self, entry: Entry) -> tuple[Matrix, Matrix]:
        residuals = self._ledger.residuals(entry.row if entry.outcome == "ok" else None)
        return residuals, self._forecasts.of(entry) * (1.0 if entry.outcome == "ok" else np.nan)
