"""From what a user passes as `priors` to checked distributions, and the bounds that they imply."""

import reprlib
from typing import Any

import numpy as np

from dfo_engine._types import Vector
from dfo_engine._warn import warn
from dfo_engine.fit.priors import FARTHEST, Priors, require_distribution, score
from dfo_engine.space.names import Names


def read_priors(
    priors: Any, names: Names, x0: Vector, lower: Vector, upper: Vector
) -> tuple[Priors, Vector, Vector, Vector]:
    """Return the priors of the parameters that are not fixed, and a start and bounds in them."""
    if not hasattr(priors, "items"):
        raise TypeError(
            f"priors is {reprlib.repr(priors)}; give a dict of distributions by name or index, "
            "such as {0: scipy.stats.norm(2, 1)}."
        )
    n, found = len(x0), dict[int, Any]()
    for key, prior in priors.items():
        (j,) = np.flatnonzero(names.mask("priors", [key], n)).tolist()
        require_distribution(label := names.entry("priors", j), prior)
        if j in found:
            raise ValueError(f"{label} is given twice; give each parameter one prior.")
        found[j] = prior
    free = Priors({j: prior for j, prior in found.items() if lower[j] < upper[j]})
    low, high = free.support(n)
    low, high, x0 = np.maximum(lower, low), np.minimum(upper, high), x0.copy()
    for j, prior in free.distributions.items():
        if not low[j] < high[j]:
            raise ValueError(
                f"{names.entry('priors', j)} rules out all that lies within the parameter's "
                f"bounds, [{lower[j]}, {upper[j]}]. Change the prior or the bounds."
            )
        if not (low[j] <= x0[j] <= high[j] and abs(score(prior, x0[j])) < FARTHEST):
            middle = prior.ppf(prior.cdf(np.array([low[j], high[j]])).mean())
            given, x0[j] = x0[j], np.clip(middle if np.isfinite(middle) else x0[j], low[j], high[j])
            warn(
                f"{names.entry('x0', j)} is {given}, which its prior all but rules out; the run "
                f"starts at the prior's median, {x0[j]:g}."
            )
    return free, x0, low, high
