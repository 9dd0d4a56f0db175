"""The argument ``sigma``: what the user knows of the errors of the data."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from dfo_engine import _checks
from dfo_engine._types import Matrix, Vector
from dfo_engine.fit.layout import UNNAMED, Layout, Part

ESTIMATE = "estimate"
# A covariance matrix may be unsymmetric by this share of its correlations, from rounding.
_SYMMETRIC = 1e-8


class Weights(NamedTuple):
    """What sigma comes to for each residual."""

    #: The divisors; infinite for a datum that is left out.
    sigma: Vector
    #: The rows that have a covariance matrix, each with its lower Cholesky factor.
    factors: list[tuple[slice, Matrix]]


class Sigma:
    """Standard deviations or a covariance matrix, for all residuals or for one series."""

    def __init__(self, given: Any, label: str = "sigma") -> None:
        masked = np.ma.asarray(given)  # which also finds the masks in a list of arrays
        flat = _checks.vector(label, np.ravel(masked.data) if masked.ndim > 1 else masked.data)
        flat[np.ma.getmaskarray(masked).ravel()] = np.inf
        #: Flattened, and infinite for a datum that is left out.
        self.values, self.shape, self._label = flat, masked.shape, label
        #: Whether it may be a covariance matrix, which the number of residuals decides.
        self.is_square = masked.ndim == 2 and 1 < self.shape[0] == self.shape[1]
        self.factor = _cholesky(flat.reshape(self.shape)) if self.is_square else None
        if self.factor is None:
            self._require_positive()

    def weights(self, part: Part, source: str) -> Weights:
        """Return the weights of a series, or raise if they are not of its size."""
        k = self.shape[0] if self.is_square else 0
        if self.is_square and k in (part.data, part.size):
            if self.factor is None:
                raise ValueError(
                    f"{self._label} has shape {self.shape}, which for {k} residuals means a "
                    "covariance matrix, but it is not finite, symmetric and positive definite."
                )
            starts = range(0, part.size, k)  # both parts of complex data have the same matrix
            return Weights(np.ones(part.size), [(slice(j, j + k), self.factor) for j in starts])
        # An axis of length 1 changes no order, and what is flat has been put in order by the user.
        ours, theirs = ([k for k in shape if k > 1] for shape in (self.shape, part.shape))
        is_flat = len(theirs) <= 1 and len(self.values) == part.data
        if len(ours) > 1 and ours != theirs and not is_flat:
            advice = "Pass sigma.T." if ours[::-1] == theirs else "It is not broadcast."
            raise ValueError(
                f"{self._label} has shape {self.shape} but {source} residuals of shape "
                f"{part.shape}; give sigma the shape of the residuals. {advice}"
            )
        if len(self.values) not in (1, part.data, part.size):
            raise ValueError(
                f"{self._label} has length {len(self.values)} but {source} {part.data} residuals; "
                "give one standard deviation for each, or one for all."
            )
        self._require_positive()
        return Weights(np.resize(self.values, part.size), [])

    def _require_positive(self) -> None:
        what = "a positive standard deviation, or else infinite or masked to leave its datum out"
        what += (
            ". As a covariance matrix, it must be symmetric and positive definite" * self.is_square
        )
        _checks.require_all(self._label, self.values, self.values > 0, what)


class Sigmas:
    """The whole argument: one `Sigma`, "estimate", or either for each series by name."""

    def __init__(self, given: Any) -> None:
        self.is_by_series = isinstance(given, Mapping)
        named = given if self.is_by_series else {UNNAMED: 1.0 if given is None else given}
        #: None where it is to be estimated.
        self.entries = {
            str(name): _read(each, f"sigma[{name!r}]" if self.is_by_series else "sigma")
            for name, each in named.items()
        }
        self.is_default = given is None
        self.estimates = None in self.entries.values()
        self.known = [each for each in self.entries.values() if each is not None]
        if not self.estimates and all(np.isinf(each.values).all() for each in self.known):
            raise ValueError(
                "sigma is empty, or infinite or masked throughout, which leaves no data to fit; "
                "give at least one datum a finite sigma."
            )

    def is_estimated(self, name: str) -> bool:
        """Say whether the sigma of a series is to be estimated."""
        return self.entries[name if self.is_by_series else UNNAMED] is None

    def weights(self, layout: Layout, source: str) -> Weights:
        """Return the weights of all residuals, with 1 for a sigma that is to be estimated."""
        stretches = list(layout.stretches())
        if not self.is_by_series:
            whole = Part(UNNAMED, (layout.size,)) if layout.is_named else layout.parts[0]
            stretches = [(whole, slice(0, layout.size))]
        elif not layout.is_named:
            raise ValueError(
                f"sigma names series, but {source} one array; return a dict of arrays, such as "
                f"{{{next(iter(self.entries))!r}: model - data}}."
            )
        elif self.entries.keys() != set(names := [part.name for part in layout.parts]):
            raise ValueError(
                f"sigma names {list(self.entries)}, but {source} the series {names}; give each a "
                f'sigma or "{ESTIMATE}".'
            )
        sigma, factors = np.ones(layout.size), []
        for part, rows in stretches:
            if (entry := self.entries[part.name]) is not None:
                sigma[rows], own = entry.weights(part, source)
                factors += [(slice(rows.start + s.start, rows.start + s.stop), f) for s, f in own]
        return Weights(sigma, factors)


def _read(given: Any, label: str) -> Sigma | None:
    if not isinstance(given, str):
        return Sigma(given, label)
    if given != ESTIMATE:
        raise TypeError(f'{label} is {given!r}; it must be real numbers, or "{ESTIMATE}".')
    return None


def _cholesky(matrix: Matrix) -> Matrix | None:
    """Return the lower factor of a covariance matrix; None if it is none."""
    if np.isfinite(matrix).all():
        sizes = np.sqrt(np.abs(matrix.diagonal()))
        if (np.abs(matrix - matrix.T) <= _SYMMETRIC * np.outer(sizes, sizes)).all():
            with suppress(np.linalg.LinAlgError):
                return np.asarray(np.linalg.cholesky(matrix), dtype=np.float64)
    return None
