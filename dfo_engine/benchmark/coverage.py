"""How often 95% intervals hold the truth, and how often diagnostics warn, on synthetic data.

Each fit has fresh errors, and the models take turns. An interval that is missing or infinite counts
as a miss.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from scipy import stats
from scipy.signal import lfilter

from dfo_engine import least_squares
from dfo_engine._types import Matrix, Vector
from dfo_engine.benchmark.tables import format_table

#: The fits for each case and length, and the data in a series.
DRAWS, LENGTHS = 150, (30, 100, 300)
# The errors' standard deviation, as a share of the range of the true curve.
_SCATTER = 0.02
# Data lie between 0 and 1. The forecasts are between two data, and beyond the last.
_AHEAD = np.array([0.37, 1.25])


class Model(NamedTuple):
    """A curve, and the parameters that make the data."""

    curve: Callable[[Vector, Vector], Vector]
    truth: tuple[float, ...]


def _peak(p: Vector, t: Vector) -> Vector:
    return p[0] * np.exp(-(((656278 + 5 * t - p[1]) / p[2]) ** 2)) + p[3]


MODELS = [
    Model(lambda p, t: p[0] + p[1] * t, (3.0, 2.0)),
    Model(lambda p, t: p[0] * np.exp(-p[1] * t) + p[2], (5e-9, 4.0, 1e-9)),
    Model(lambda p, t: p[0] / (1 + np.exp(p[1] * (p[2] - t))), (2e7, 10.0, 0.5)),
    Model(lambda p, t: p[0] * t / (p[1] + t), (120.0, 0.2)),
    Model(_peak, (3e-14, 656280.5, 0.9, 1e-14)),
    Model(lambda p, t: p[0] * np.exp(-p[1] * t) * np.cos(p[2] * t), (0.4, 1.5, 11.0)),
]


class Case(NamedTuple):
    """What the fit is told, and how the errors arise."""

    options: dict[str, Any]
    #: The correlation of neighbouring errors.
    rho: float = 0.0
    #: If given, there are two series, and the second scatters so many times as much.
    ratio: float | None = None
    #: One of "absolute", "prior", "gaps", "outliers" and "growing".
    twist: str = ""


_AR, _ESTIMATE = {"errors": "autocorrelated"}, {"sigma": "estimate"}
_SAMPLED = {"uncertainty": "posterior"}
CASES = {
    "sound": Case({}),
    "sound-absolute": Case({}, ratio=1, twist="absolute"),  # on which every test is made
    "sound-prior": Case({}, twist="prior"),
    "ar-ignored": Case({}, 0.9),
    "ar": Case(_AR, 0.9),
    "ar-gaps": Case(_AR, 0.9, twist="gaps"),
    "series-ignored": Case({}, ratio=30),
    "series": Case(_ESTIMATE, ratio=30),
    "series-ar": Case(_AR | _ESTIMATE, 0.9, 30),
    "outliers-ignored": Case({}, twist="outliers"),
    "outliers": Case(_ESTIMATE | {"loss": "soft_l1"}, twist="outliers"),
    "growing-ignored": Case({}, twist="growing"),
}
#: These take some seconds a fit, so they run only if they are named.
SAMPLED_CASES = {
    f"{name}-posterior": CASES[name]._replace(options=CASES[name].options | _SAMPLED)
    for name in ("sound", "ar", "series")
}


class Score(NamedTuple):
    """The shares of intervals that hold the truth, and of fits that warn or that fail."""

    parameters: float
    curve: float
    forecasts: float
    warned: float
    failed: float


def draw(case: Case, model: Model, m: int, rng: Any) -> tuple[Any, dict[str, Any]]:
    """Return an objective with fresh data, `m` for each series, and the options of its fit."""
    t, truth, options = np.linspace(0, 1, m), np.array(model.truth), dict(case.options)
    exact = model.curve(truth, t)
    size = _SCATTER * np.ptp(exact)

    def measure(sigma: Any) -> Vector:
        shocks = rng.normal(size=m) * np.r_[1, np.full(m - 1, np.sqrt(1 - case.rho**2))]
        errors = lfilter([1], [1, -case.rho], shocks)
        if case.twist == "outliers":
            errors[rng.choice(m, max(m // 30, 1), replace=False)] += 12
        return exact + sigma * errors

    growth = 0.1 + 2 * np.abs(exact) / np.abs(exact).max() if case.twist == "growing" else 1
    first, second = measure(size * growth), measure(size * (case.ratio or 1))
    if case.twist == "gaps":
        options["sigma"] = np.where(rng.random(m) < 0.3, np.inf, 1.0)
    elif case.twist == "absolute":
        options |= {"sigma": size, "absolute_sigma": True}
    elif case.twist == "prior":  # which is as often wrong as it says
        spread = _SCATTER * truth[0] / 2
        options["priors"] = {0: stats.norm(rng.normal(truth[0], spread), spread)}

    def fun(p: Vector) -> tuple[Any, Vector]:
        values = model.curve(p, t)
        series = {"first": values - first, "second": values - second}
        return series if case.ratio else series["first"], model.curve(p, _AHEAD)

    return fun, options


def judge(case: Case, m: int, seed: int) -> Score:
    """Fit one set of data."""

    def held(ends: Matrix, truth: Vector) -> float:
        is_held = np.isfinite(ends).all(axis=1) & (ends[:, 0] <= truth) & (truth <= ends[:, 1])
        return float(is_held.mean())

    model = MODELS[seed % len(MODELS)]
    fun, options = draw(case, model, m, np.random.default_rng([m, seed]))
    truth = np.array(model.truth)
    with np.errstate(all="ignore"):
        fit = least_squares(
            fun, np.r_[1.3 * truth[0], truth[1:]], outputs=True, progress=False, **options
        )
    residuals, forecasts = fun(truth)
    flat = np.concatenate([*residuals.values()]) if case.ratio else residuals
    bands = fit.interval(), fit.residual_interval(), fit.output_interval()
    shares = map(held, bands, (truth, flat, forecasts))
    return Score._make([*shares, bool(fit.diagnostics), not fit.success])


def score(case: Case, m: int, seeds: Sequence[int], n_jobs: int = 1) -> Score:
    """Return the means over a fit for each seed."""
    scores = Parallel(n_jobs)(delayed(judge)(case, m, seed) for seed in seeds)
    return Score(*np.mean(scores, axis=0).tolist())


def report(names: Sequence[str] | None, seeds: Sequence[int], n_jobs: int = 1) -> str:
    """Return a table with a row for each case and length."""
    cases = CASES | SAMPLED_CASES
    if unknown := [name for name in names or () if name not in cases]:
        raise ValueError(f"--rows holds {unknown[0]!r}; choose from {', '.join(cases)}.")
    rows = [
        [name, m, len(seeds), *(f"{share:.1%}" for share in score(cases[name], m, seeds, n_jobs))]
        for name in names or CASES
        for m in LENGTHS
    ]
    return format_table(["case", "data", "fits", *Score._fields], rows)
