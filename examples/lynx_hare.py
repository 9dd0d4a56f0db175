"""Calibrate the Lotka-Volterra model to the Hudson's Bay Company's pelt counts, in parallel.

python examples/lynx_hare.py              # the fit, its intervals and a forecast
python examples/lynx_hare.py --workers 1  # the fewest evaluations
python examples/lynx_hare.py --paper      # the paper's method, with and without surrogates
"""

import argparse
import warnings

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import ODEintWarning, odeint

from dfo_engine import least_squares, minimize

Array = NDArray[np.float64]

# Thousands of pelts traded by the Hudson's Bay Company.
YEARS = np.arange(1900, 1921)
# fmt: off
HARE = [30.0, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22.0, 25.4, 27.1,
        40.3, 57.0, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7]
LYNX = [4.0, 6.1, 9.8, 35.2, 59.4, 41.7, 19.0, 13.0, 8.3, 9.1, 7.4,
        8.0, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.6]
# fmt: on
PELTS = np.column_stack([HARE, LYNX])
START = {"a": 0.5, "b": 0.02, "c": 0.9, "d": 0.03, "H0": 30.0, "L0": 4.0}
SPECIES, FUTURE = ("hare", "lynx"), np.arange(1921, 1931)
POSTERIOR = {
    "bounds": {name: (value / 4, value * 4) for name, value in START.items()},
    "log": True,
    "outputs": True,
    "errors": "autocorrelated",
    "uncertainty": "posterior",
}


def simulate(parameters: Array, years: Array = YEARS) -> Array:
    """Solve H' = aH - bHL, L' = -cL + dHL from 1900 on; NaN if the solver gives up."""
    a, b, c, d, *populations = parameters

    def rates(state: Array, _: float) -> tuple[float, float]:
        hare, lynx = state
        return a * hare - b * hare * lynx, -c * lynx + d * hare * lynx

    with warnings.catch_warnings(action="error", category=ODEintWarning), np.errstate(all="ignore"):
        try:
            return odeint(rates, populations, years - YEARS[0], rtol=1e-10, atol=1e-10)
        except ODEintWarning:
            return np.full((len(years), 2), np.nan)


def residuals(parameters: dict[str, float]) -> Array:
    """Return model minus data, for each year and species."""
    return simulate(np.array([parameters[name] for name in START])) - PELTS


def with_forecast(parameters: dict[str, float]) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return each species' relative errors, which suit counts, and its next ten years."""
    pelts = simulate(np.array([parameters[name] for name in START]), np.r_[YEARS, FUTURE])
    with np.errstate(all="ignore"):
        errors, future = np.log(pelts[: len(YEARS)] / PELTS), pelts[len(YEARS) :]
    return dict(zip(SPECIES, errors.T, strict=True)), dict(zip(SPECIES, future.T, strict=True))


def squared_error(parameters: Array) -> float:
    """Return the sum of squared errors over both species."""
    return float(np.sum((simulate(parameters) - PELTS) ** 2))


def log_error(logs: Array) -> float:
    """Return the error in units that suit the paper's method, which does no scaling of its own."""
    with np.errstate(over="ignore"):
        return squared_error(np.exp(logs)) / 1000


def calibrate(workers: int) -> None:
    """Fit the model and print the report, and then forecast."""
    bounds = dict.fromkeys(START, (0, None))
    fit = least_squares(residuals, START, bounds=bounds, workers=workers)
    print(fit.report())
    print("\nyear   hare  model   lynx  model")
    for year, seen, fitted in zip(YEARS, PELTS, simulate(fit.x), strict=True):
        print(f"{year} {seen[0]:6.1f} {fitted[0]:6.1f} {seen[1]:6.1f} {fitted[1]:6.1f}")
    forecast(fit.params, workers)


def forecast(start: dict[str, float], workers: int) -> None:
    """Sample the posterior, allowing for errors that persist from one year to the next."""
    fit = least_squares(with_forecast, start, workers=workers, **POSTERIOR)
    print(f"\nWith relative, autocorrelated errors, and the posterior:\n\n{fit.report()}")
    print("\nyear   hare  95% band       lynx  95% band")
    bands = fit.output_interval(0.95)
    for k, year in enumerate(FUTURE):
        cells = ((fit.outputs[name][k], *bands[name][k]) for name in SPECIES)
        print(year, *("{:6.1f} {:5.1f} to {:5.1f}".format(*each) for each in cells))


def compare_surrogates(workers: int) -> None:
    """Print what the paper's method reaches in 700 evaluations."""
    x0 = np.log(list(START.values()))
    for surrogate in (None, "rbf", "mlp"):
        result = minimize(
            log_error,
            x0,
            method="gradient-descent",
            surrogate=surrogate,
            max_evals=700,
            workers=workers,
        )
        print(
            f"surrogate={surrogate!s:4}  error {1000 * result.fun:.2f}  "
            f"rounds {result.n_rounds}  surrogate gain {result.surrogate_gain:.2f}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--workers", type=int, default=4, help="evaluations at once (default: 4)")
    parser.add_argument("--paper", action="store_true", help="run the paper's method instead")
    options = parser.parse_args()
    (compare_surrogates if options.paper else calibrate)(options.workers)
