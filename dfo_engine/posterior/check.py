"""The test of an emulator against runs that it had not seen."""

import numpy as np

from dfo_engine._types import Matrix, Vector

# An error in the log density may be this large, and larger by this share of its fall in the tails.
_TOLERANCE, _IN_TAILS = 0.5, 0.1
# No single error may be above this many tolerances.
_WORST = 2.5
# The test takes this many more runs than there are parameters.
_SPARE = 4
# This share of the samples may have at most this multiple of the greatest variance that was tested,
# or a variance that is next to none.
_COVERED, _LESS_SURE, _CERTAIN = 0.98, 2.0, 1e-4
# Under noise, the emulator's own error in the log density must average out to this for each
# parameter, which shifts its interval by about as many standard deviations.
_AVERAGED = 0.25


class Check:
    """The errors of the latest fresh runs. An energy is minus the logarithm of the density."""

    def __init__(self, n: int) -> None:
        #: How many runs in a row must agree.
        self.needed, self._averaged = n + _SPARE, _AVERAGED * np.sqrt(n + 1)
        #: The standard deviation that the simulator's noise gives an energy, once it is measured.
        self.noise: float | None = None
        self._errors, self._tolerances, self._variances = np.empty((3, 0))

    def record(self, true: Vector, predicted: Vector, variances: Vector, typical: float) -> None:
        """Add a batch's energies and the emulator's variances; the median energy is `typical`."""
        kept = max(self.needed, len(true))
        fall = np.maximum(np.fmin(true, predicted) - typical, 0)
        self._errors = np.r_[self._errors, np.nan_to_num(true - predicted, nan=np.inf)][-kept:]
        self._tolerances = np.r_[self._tolerances, _TOLERANCE + _IN_TAILS * fall][-kept:]
        self._variances = np.r_[self._variances, variances][-kept:]

    @property
    def tolerance_factors(self) -> Vector:
        """The factor by which each of the latest runs may err more, for lying far in the tails."""
        return self._tolerances / _TOLERANCE

    @property
    def error(self) -> float:
        """The root mean square of the errors."""
        return float(np.sqrt(np.mean(self._errors**2)))

    def shortfall(self, variances: Vector, nugget: float) -> str | None:
        """Return why the emulator is not borne out, given its variances at samples and in a run."""
        if len(self._errors) < self.needed:
            return f"only {len(self._errors)} fresh runs have tested the emulator, of {self.needed}"
        noise = self.noise or 0.0
        shares = self._errors / np.hypot(self._tolerances, 1.2 * noise + noise**2 / 2)
        if not (np.mean(shares**2) < 1 and np.abs(shares).max() < _WORST):
            return (
                f"the latest fresh runs differ from the emulator by {self.error:.2g} in log density"
            )
        if np.quantile(variances, _COVERED) > _LESS_SURE * self._variances.max() + _CERTAIN:
            return "the chains have reached places that are less known than any that were tested"
        if (
            noise > _TOLERANCE
            and not noise * np.sqrt(np.median(variances) / nugget) < self._averaged
        ):
            return f"the simulator's noise of {noise:.2g} in log density has not averaged out"
        return None


def least_known(covariance: Matrix, groups: list[Matrix], count: int) -> list[int]:
    """Choose candidates one by one, each with the most variance that the others leave.

    The first come from the `groups`, which are masks of the candidates, one from each that no
    earlier choice is in.
    """
    chosen: list[int] = []
    variances, columns = covariance.diagonal().copy(), np.empty((len(covariance), 0))
    for _ in range(count):
        groups = [group for group in groups if group.any() and not group[chosen].any()]
        allowed = np.any(groups, axis=0) if groups else np.ones(len(variances), bool)
        allowed[chosen] = False
        chosen.append(best := int(np.argmax(np.where(allowed, variances, -np.inf))))
        if variances[best] > 0:
            column = (covariance[best] - columns @ columns[best]) / np.sqrt(variances[best])
            variances, columns = variances - column**2, np.c_[columns, column]
    return chosen
