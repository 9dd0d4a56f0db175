"""From what a user passes as `priors` to checked distributions, and the bounds that they imply."""

import reprlib
from typing import Any

import numpy as np

from dfo_engine._types import Vector
from dfo_engine.fit.priors import Priors, require_distribution
from dfo_engine.space.names import Names


def read_priors(
    priors: Any, names: Names, x0: Vector, lower: Vector, upper: Vector
) -> tuple[Priors, Vector, Vector]:
    """Return the priors of the parameters that are not fixed, and the bounds within them."""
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
    if (outside := (x0 < low) | (x0 > high)).any():
        j = int(np.argmax(outside))
        ends = ", ".join(f"{end:g}" for end in found[j].support())
        raise ValueError(
            f"{names.entry('x0', j)} is {x0[j]}, which its prior all but rules out. Start inside "
            f"({ends}), for example at the prior's median, {found[j].ppf(0.5):g}."
        )
    return free, np.maximum(lower, low), np.minimum(upper, high)
