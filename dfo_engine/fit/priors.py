"""What is known of the parameters before the fit, as further residuals."""

import reprlib
import warnings
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from scipy.special import ndtr, ndtri_exp

from dfo_engine._types import Vector

# A prior's residual is infinite at the end of its support, so the bound lies inside by this tail,
# or by this share of the end's own size if rounding would lose less.
_TAIL, _ROUNDING = 1e-100, 1e-13
# The residual where even the logarithm of a tail underflows. It is beyond that of any such bound.
FARTHEST = 1e3
# An interval's ends are looked for at these standard errors from the fit, and these scores.
_STEPS, _SCORES = np.geomspace(0.05, 1e4, 150), np.linspace(-7, 7, 281)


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
        return np.array([score(prior, x[j]) for j, prior in self.distributions.items()], float)

    def support(self, n: int) -> tuple[Vector, Vector]:
        """Return the bounds within which each residual is finite."""
        lower, upper = np.full(n, -np.inf), np.full(n, np.inf)
        for j, prior in self.distributions.items():
            low, high = prior.support()
            with warnings.catch_warnings(action="ignore"):  # so far out, a quantile may be rough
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


def score(prior: Any, values: Any) -> Any:
    """Return the normal scores of values, from the nearer tail so that no digit is lost."""
    with np.errstate(all="ignore"):
        below, above = prior.logcdf(values), prior.logsf(values)
        scores = np.where(below < above, ndtri_exp(below), -ndtri_exp(above))
    return np.nan_to_num(scores, posinf=FARTHEST, neginf=-FARTHEST)


def profile(
    prior: Any, x: float, stderr: float, slope: float, step: float, is_log: bool
) -> tuple[Vector, Vector]:
    """Return how many standard errors from the fit some values of a parameter lie, and the values.

    The data are taken as linear in the searched variable, but the prior as it is. Its tangent, of
    this `slope`, would miss decades of a skewed prior that the data add little to. `step` leads
    from `x` to the minimum of the linear problem.
    """
    to_searched, unit = (np.log, stderr / x) if is_log else (np.asarray, stderr)
    with np.errstate(all="ignore"):
        near = to_searched(x) + unit * np.r_[-_STEPS, 0, _STEPS]
        values = np.unique(np.r_[np.exp(near) if is_log else near, prior.ppf(ndtr(_SCORES))])
        values = values[np.isfinite(to_searched(values))]
        steps, tangent = (to_searched(values) - to_searched(x)) / unit, slope * stderr
        excess = score(prior, values) ** 2 - (score(prior, x) + tangent * steps) ** 2
        rises = steps * (steps - 2 * step / stderr) + excess / max(tangent**2, 1.0)
    roots = np.sqrt(np.maximum(rises, 0.0))
    below, above = roots[steps < 0][::-1], roots[steps >= 0]
    return np.r_[-np.maximum.accumulate(below)[::-1], np.maximum.accumulate(above)], values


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
