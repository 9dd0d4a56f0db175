"""What a stretch of a fit's residuals stands for."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from dfo_engine._types import Vector
from dfo_engine.fit.layout import Layout, Part
from dfo_engine.fit.sigma import ESTIMATE, Sigmas


class Series(NamedTuple):
    """Measurements that a program's output is compared with."""

    name: str
    #: What they were measured along, and where; without a name, the positions count from 1.
    along: str | None
    positions: Vector
    data: Vector
    #: The standard deviation of each, relative if `log`; None if it is not known.
    sigma: Vector | None
    #: Whether a residual is the logarithm of a ratio, and not a difference.
    log: bool
    #: How many rows of the data were skipped for want of a value.
    n_missing: int = 0
    #: Whether the fit is to estimate one sigma for it.
    is_estimated: bool = False
    #: The experiment that it belongs to, if the study has several.
    experiment: str | None = None
    #: Whether the positions are dates, as days since 1970-01-01, which is how Matplotlib counts.
    is_dated: bool = False

    def simulated(self, residuals: Vector) -> Vector:
        """Return the outputs that have these residuals, which are not divided by sigma."""
        with np.errstate(over="ignore"):
            return self.data * np.exp(residuals) if self.log else self.data + residuals

    def residuals(self, simulated: Vector) -> Vector:
        """Undo `simulated`."""
        with np.errstate(all="ignore"):
            return np.log(simulated / self.data) if self.log else simulated - self.data

    def to_json(self) -> dict[str, Any]:
        """Return the fields, with lists for arrays."""
        fields = self._asdict()
        for name in ("is_estimated", "experiment", "is_dated"):  # which older lines lack
            if not fields[name]:
                del fields[name]
        return {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in fields.items()}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        """Undo `to_json`."""
        read: dict[str, Any] = {
            k: np.array(v) if isinstance(v, list) else v for k, v in fields.items()
        }
        return cls(**read)


def by_series(series: Sequence[Series], residuals: Vector) -> Iterator[tuple[Series, Vector]]:
    """Yield each series with its part of a vector of residuals."""
    ends = np.cumsum([len(each.data) for each in series])
    return zip(series, np.split(residuals, ends[:-1]), strict=True)


def sigma_of(series: Sequence[Series]) -> Vector | None:
    """Return the sigma of each residual, with 1 for a series that has none; None if none has."""
    if all(each.sigma is None for each in series):
        return None
    return np.concatenate([np.ones_like(s.data) if s.sigma is None else s.sigma for s in series])


def with_sigma(series: Sequence[Series], sigma: Any) -> tuple[list[Series], Any]:
    """Return the series under the argument `sigma` of their fit, and that argument in full."""
    names = [each.name for each in series]
    if not (sigma is None or isinstance(sigma, str | Mapping)):
        raise ValueError(
            "sigma is given beside a fun with compare; give each series its own, there or here by "
            "its name."
        )
    given = dict.fromkeys(names, sigma) if isinstance(sigma, str) else dict(sigma or {})
    if not (given or any(each.is_estimated for each in series)):
        return list(series), sigma_of(series)
    if len(set(names)) < len(names):
        raise ValueError(
            f"The series are called {names}; to have a sigma by name, name each apart."
        )
    for each in series:
        own = 1.0 if each.sigma is None else each.sigma
        given.setdefault(each.name, ESTIMATE if each.is_estimated else own)
    sigmas, layout = Sigmas(given), layout_of(series)
    assert layout is not None
    changed = (
        each._replace(sigma=None if is_estimated else own, is_estimated=is_estimated)
        for each, own in by_series(series, sigmas.weights(layout, "fun has").sigma)
        for is_estimated in [sigmas.is_estimated(each.name)]
    )
    return list(changed), given


def layout_of(series: Sequence[Series]) -> Layout | None:
    """Return how the series divide the residuals; None if there are none."""
    parts = tuple(Part(each.name, each.data.shape, False, each.positions) for each in series)
    return Layout(parts, True) if parts else None


def residuals_of(fit: Any) -> Vector:
    """Return the residuals at the best point of a fit with series, not divided by their sigma."""
    if "residuals" in fit:
        return fit.residuals
    sigma = sigma_of(fit.series)  # as a release pickled it
    return fit.fun if sigma is None else fit.fun * sigma
