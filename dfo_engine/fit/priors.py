"""What is known of the parameters before the fit, as further residuals."""

import reprlib
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from scipy.special import ndtri_exp

from dfo_engine._types import Vector

# A prior's residual is infinite at the end of its support, so the bound lies inside by this tail,
# or by this share of the end's own size if rounding would lose less.
_TAIL, _ROUNDING = 1e-100, 1e-13
# The residual where even the logarithm of a tail underflows. It is beyond that of any such bound.
_FARTHEST = 1e3


class Priors:
    """Frozen SciPy distributions, by the index of their parameter.

    The residual of each is the normal score of its parameter, ``norm.ppf(prior.cdf(x))``.
    """

    def __init__(self, distributions: Mapping[int, Any]) -> None:
        self.distributions = dict(sorted(distributions.items()))

    def __len__(self) -> int:
        return len(self.distributions)

    @property
    def has_unrecorded(self) -> bool:
        """Whether one stands for a prior that a journal could not hold."""
        return any(isinstance(each, Unrecorded) for each in self.distributions.values())

    def scores(self, x: Vector) -> Vector:
        """Return the residuals at a point."""
        scores = np.empty(len(self))
        with np.errstate(all="ignore"):
            for k, (j, prior) in enumerate(self.distributions.items()):
                below, above = prior.logcdf(x[j]), prior.logsf(x[j])
                scores[k] = ndtri_exp(below) if below < above else -ndtri_exp(above)
        return np.nan_to_num(scores, posinf=_FARTHEST, neginf=-_FARTHEST)

    def support(self, n: int) -> tuple[Vector, Vector]:
        """Return the bounds within which each residual is finite."""
        lower, upper = np.full(n, -np.inf), np.full(n, np.inf)
        for j, prior in self.distributions.items():
            low, high = prior.support()
            with np.errstate(all="ignore"):
                if np.isfinite(low):
                    lower[j] = np.fmax(prior.ppf(_TAIL), low + max(_ROUNDING * abs(low), _TAIL))
                if np.isfinite(high):
                    upper[j] = np.fmin(prior.isf(_TAIL), high - max(_ROUNDING * abs(high), _TAIL))
        return lower, upper

    def to_json(self) -> list[dict[str, Any]]:
        """Return each as a journal holds it; one that SciPy does not have by name gets none."""
        from scipy import stats  # slow to import

        def fields(j: int, prior: Any) -> dict[str, Any]:
            family = getattr(prior, "dist", None)
            name = getattr(family, "name", "")
            if family is None or type(getattr(stats, name, None)) is not type(family):
                return {"index": j, "name": None}
            # As text, since JSON has no infinity.
            args = [repr(float(each)) for each in prior.args]
            keywords = {key: repr(float(each)) for key, each in prior.kwds.items()}
            return {"index": j, "name": name, "args": args, "keywords": keywords}

        return [fields(*item) for item in self.distributions.items()]

    @classmethod
    def from_json(cls, listed: list[dict[str, Any]]) -> Self:
        """Undo `to_json`. A prior without a name becomes `Unrecorded`."""
        from scipy import stats

        def prior(fields: dict[str, Any]) -> Any:
            family = getattr(stats, fields["name"] or "", None)
            if not isinstance(family, stats.rv_continuous):
                return Unrecorded()
            keywords = {key: float(each) for key, each in fields["keywords"].items()}
            return family(*map(float, fields["args"]), **keywords)

        return cls({fields["index"]: prior(fields) for fields in listed})


class Unrecorded:
    """Stands for a prior that a journal could not hold. Its residual is 0."""

    def logcdf(self, x: float) -> float:
        """Put every value at the median."""
        return float(np.log(0.5))

    logsf = logcdf


def require_distribution(label: str, prior: Any) -> None:
    """Raise unless `prior` is a frozen, continuous distribution of one variable."""
    methods = ("logcdf", "logsf", "logpdf", "ppf", "isf", "support")
    # A family can be called, to freeze it.
    if callable(prior) or not all(hasattr(prior, name) for name in methods):
        raise TypeError(
            f"{label} is {reprlib.repr(prior)}; it must be a frozen, continuous SciPy "
            "distribution, such as scipy.stats.norm(2, 1). Call a family to freeze it."
        )
    with np.errstate(all="ignore"):
        median = prior.ppf(0.5)
    if np.ndim(median) or not np.isfinite(median):
        raise ValueError(
            f"{label} has the median {median}; give it one valid number for each of its "
            "parameters, with a positive scale."
        )
