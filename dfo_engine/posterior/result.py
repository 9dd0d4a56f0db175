"""The posterior as the user gets it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import ndtr, ndtri

from dfo_engine import _checks
from dfo_engine._extras import require
from dfo_engine._packing import pack, unpack
from dfo_engine._types import Matrix

# Bands are kept at these normal scores, which include those of the 68, 90, 95 and 99% intervals.
_SCORES = np.array([-3.3, -2.576, -1.96, -1.645, -1, 0, 1, 1.645, 1.96, 2.576, 3.3])
# So many numbers are sorted at once, and at most so many in all.
_AT_ONCE, _IN_ALL = 2**21, 2**27
_LEAST_SAMPLES = 1000
_ARRAYS = ("samples", "_limits", "_residuals", "_outputs")


@dataclass(frozen=True, repr=False, eq=False)
class Posterior:
    """What the data and the priors say of the parameters: ``fit.posterior``."""

    #: The ``(k, n)`` samples, in the parameters' own units.
    samples: Matrix
    #: The name of each parameter.
    names: tuple[str, ...]
    #: Whether fresh runs bore out the emulator that was sampled, and the chains mixed.
    reliable: bool
    #: What bore it out; or why it is not reliable, and what would help.
    message: str
    #: The runs that it took after the fit.
    nfev: int
    #: The ``(n, 2)`` ends of every interval that the data leave open; NaN for the others.
    _limits: Matrix
    #: The quantiles of the residuals and of the outputs, a row for each of the scores.
    _residuals: Matrix
    _outputs: Matrix

    def __repr__(self) -> str:
        return f"<Posterior of {len(self.samples)} samples. {self.message}>"

    def interval(self, level: float = 0.95) -> Matrix:
        """Return the ``(n, 2)`` intervals that leave equal shares of the samples on either side."""
        ends = np.quantile(self.samples, _tails(level), axis=0).T
        return np.where(np.isnan(self._limits), ends, self._limits)

    def residual_interval(self, level: float = 0.95) -> Matrix:
        """Return the ``(m, 2)`` band of the residuals, without the measurements' own errors."""
        return _band(self._residuals, level)

    def output_interval(self, level: float = 0.95) -> Matrix:
        """Return the ``(p, 2)`` band of the flattened outputs."""
        return _band(self._outputs, level)

    def to_dataframe(self) -> Any:
        """Return the samples as a pandas DataFrame, with a column for each parameter."""
        pandas = require("pandas", "pandas")
        return pandas.DataFrame(self.samples, columns=list(self.names)).rename_axis("sample")

    def to_arviz(self) -> Any:
        """Return the samples for ArviZ, whose four chains are successive quarters of them."""
        arviz = require("arviz", "arviz")
        chains = self.samples[: len(self.samples) // 4 * 4].reshape(4, -1, len(self.names))
        draws = {name: chains[..., j] for j, name in enumerate(self.names)}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=draws)
        return arviz.from_dict({"posterior": draws})

    def summary(self) -> dict[str, Any]:
        """Return the fields that are no arrays, as plain JSON."""
        fields = {"reliable": self.reliable, "message": self.message, "nfev": self.nfev}
        return {"names": list(self.names), **fields}

    def to_json(self) -> dict[str, Any]:
        """Return all fields; an array is its shape and its little-endian doubles in base 64."""
        fields = self.summary()
        for name in _ARRAYS:
            array = getattr(self, name)
            fields[name.lstrip("_")] = {"shape": list(array.shape), "base64": pack(array)}
        return fields

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        """Undo `to_json`."""
        samples, *others = (
            unpack(each["base64"]).reshape(each["shape"])
            for each in (fields[name.lstrip("_")] for name in _ARRAYS)
        )
        names, verdict = tuple(fields["names"]), (fields["reliable"], fields["message"])
        return cls(samples, names, *verdict, fields["nfev"], *others)


def quantiles_of(weights: Matrix, basis: Matrix) -> Matrix:
    """Return the quantiles that a posterior keeps of each column of ``weights @ basis``."""
    count = max(_IN_ALL // max(basis.shape[1], 1), _LEAST_SAMPLES)
    weights = weights[:: max(len(weights) // count, 1)]
    places = np.round(ndtr(_SCORES) * (len(weights) - 1)).astype(int)
    table, width = np.empty((len(_SCORES), basis.shape[1])), _AT_ONCE // len(weights)
    for first in range(0, basis.shape[1], width):
        part = np.s_[:, first : first + width]
        table[part] = np.sort(basis[part].T @ weights.T)[:, places].T
    return table


def _tails(level: float) -> tuple[float, float]:
    _checks.level(level)
    return (1 - level) / 2, (1 + level) / 2


def _band(table: Matrix, level: float) -> Matrix:
    scores = ndtri(_tails(level))
    above = np.clip(np.searchsorted(_SCORES, scores), 1, len(_SCORES) - 1)
    shares = (scores - _SCORES[above - 1]) / (_SCORES[above] - _SCORES[above - 1])
    return table[above - 1].T + shares * (table[above] - table[above - 1]).T
