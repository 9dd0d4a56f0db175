"""Fits of a model to data: NIST's, Moré and Wild's, and calibrations of differential equations."""

import copy
import difflib
import functools

from dfo_engine.benchmark.fits import more_wild, nist, odes
from dfo_engine.benchmark.fits.problem import FitProblem

COLLECTIONS = {"nist": nist.problems, "more-wild": more_wild.problems, "ode": odes.problems}


@functools.cache
def _collection(name: str) -> dict[str, FitProblem]:
    return {problem.name: problem for problem in COLLECTIONS[name]()}


def fit_names(collection: str | None = None) -> list[str]:
    """List the names of the fits.

    Parameters
    ----------
    collection : {"nist", "more-wild", "ode"}, optional
        NIST's regressions from both starts, the problems of Moré and Wild, or differential
        equations with synthetic data, from a rough start and a better one. By default, all three.

    Returns
    -------
    list of str
        Names for `load_fit`.

    Examples
    --------
    >>> len(fit_names("nist")), len(fit_names("more-wild")), len(fit_names("ode"))
    (54, 53, 24)
    """
    if collection is None:
        return [name for each in COLLECTIONS for name in _collection(each)]
    if collection not in COLLECTIONS:
        raise ValueError(f"collection is {collection!r}; choose from {', '.join(COLLECTIONS)}.")
    return list(_collection(collection))


def load_fit(name: str) -> FitProblem:
    """Load a fresh copy of a fit.

    Parameters
    ----------
    name : str
        One of `fit_names()`.

    Returns
    -------
    FitProblem

    Examples
    --------
    >>> fit = load_fit("Misra1a-1")
    >>> fit.n, len(fit.residuals(fit.x0))
    (2, 14)
    """
    for collection in COLLECTIONS:
        if name in _collection(collection):
            return copy.deepcopy(_collection(collection)[name])
    nearest = " or ".join(map(repr, difflib.get_close_matches(str(name), fit_names())))
    hint = f" Did you mean {nearest}?" if nearest else ""
    raise ValueError(f"name is {name!r}, which is not a fit.{hint} fit_names() lists them all.")
