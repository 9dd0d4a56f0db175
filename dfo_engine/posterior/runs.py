"""The successful runs that the emulators learn from."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dfo_engine._types import Matrix
from dfo_engine.posterior.calibration import Calibration
from dfo_engine.posterior.domain import Domain

# A run of the fit is of use within this many standard errors, if it is this far from the others.
_FAR, _APART = 30.0, 0.05
_PER_PARAMETER = 6
# So many of the fit's best runs outside the first box are kept as evidence of other minima.
_ELSEWHERE = 20


class Runs(NamedTuple):
    """A row for each run."""

    steps: Matrix
    residuals: Matrix
    outputs: Matrix

    def joined(self, more: "Runs") -> "Runs":
        """Return these runs and `more`."""
        return Runs(*(np.vstack(pair) for pair in zip(self, more, strict=True)))


def runs_of_fit(calibration: Calibration, domain: Domain, axes: Matrix) -> tuple[Runs, Runs]:
    """Return a spread of the fit's runs around its answer, and the best of those elsewhere."""
    places = _successes(calibration)
    steps = domain.steps(calibration.points[places])
    is_near, scaled = domain.holds(steps), np.linalg.solve(axes.T, steps.T).T
    distances = np.linalg.norm(scaled, axis=1)
    distances[~(is_near & (distances < _FAR))] = 0.0
    chosen: list[int] = []
    while len(chosen) < _PER_PARAMETER * len(axes) and distances.max() > _APART:
        chosen.append(int(distances.argmax()))
        distances = np.fmin(distances, np.linalg.norm(scaled - scaled[chosen[-1]], axis=1))
    others: list[int] = []
    while len(others) < _ELSEWHERE and not is_near.all():
        others.append(int(is_near.argmin()))
        is_near |= ~(np.linalg.norm(scaled - scaled[others[-1]], axis=1) > 1)
    return _read(calibration, domain, places[chosen]), _read(calibration, domain, places[others])


def answer_of(calibration: Calibration) -> tuple[Matrix, Matrix]:
    """Return the residuals and the outputs of the fit's answer."""
    places = _successes(calibration)
    distances = np.abs(calibration.points[places] - calibration.x).sum(axis=1)
    return calibration.read(int(places[distances.argmin()]))


def _successes(calibration: Calibration) -> NDArray[np.intp]:
    """Return the places of the successful runs that the space allows, the best first."""
    places = np.argsort(calibration.costs, kind="stable")
    is_allowed = np.array([calibration.space.contains(x) for x in calibration.points[places]])
    return places[np.isfinite(calibration.costs[places]) & is_allowed]


def _read(calibration: Calibration, domain: Domain, places: NDArray[np.intp]) -> Runs:
    pairs = [answer_of(calibration), *(calibration.read(int(place)) for place in places)]
    residuals, outputs = (np.array(column)[1:] for column in zip(*pairs, strict=True))
    return Runs(domain.steps(calibration.points[places]), residuals, outputs)
