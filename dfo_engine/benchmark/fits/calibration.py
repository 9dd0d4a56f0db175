"""How a differential equation becomes a fit: its solution, and measurements made from it."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from dfo_engine._types import Matrix, Vector
from dfo_engine.benchmark.fits.problem import FitProblem

TIGHT_RTOL = 1e-10  # exact, for the purposes of a fit
LOOSE_RTOL = 1e-3  # the default of SciPy's solve_ivp and of MATLAB's ode45
ATOL_PER_RTOL = 1e-3  # as in those defaults, for states of about one
DATA_DIGITS = 4  # so that the data do not depend on the solver's last digits

Floats: TypeAlias = Sequence[float]


def to_digits(values: Vector, digits: int) -> Vector:
    """Return what is read back when `values` are printed to so many significant digits."""
    return np.array([float(f"{value:.{digits}g}") for value in values.tolist()])


@dataclass(frozen=True, eq=False)
class Calibration:
    """An initial-value problem from time 0, with the parameters that make its data."""

    name: str
    #: ``rates(t, state, parameters)``, ``initial(parameters)`` and ``measured(states, parameters)``
    rates: Callable[[float, Floats, Floats], Floats]
    initial: Callable[[Floats], Floats]
    measured: Callable[[Matrix, Floats], Matrix]
    times: Vector
    truth: Floats
    starts: tuple[Floats, ...]
    #: A measurement's standard deviation is this floor, plus this share of its value.
    noise: tuple[float | Floats, float]
    lower: float | Floats | None = None
    upper: float | Floats = np.inf
    #: The size of the smallest state that matters.
    least_state: float = 1.0

    def solve(self, rtol: float, x: Vector) -> Matrix:
        """Return the measured quantities, a row for each time; NaN if the solver gives up."""
        parameters = x.tolist()
        try:
            with warnings.catch_warnings(action="error", category=ODEintWarning):
                states = odeint(
                    lambda state, t: self.rates(t, state.tolist(), parameters),
                    self.initial(parameters),
                    np.append(0.0, self.times),
                    rtol=rtol,
                    atol=rtol * ATOL_PER_RTOL * self.least_state,
                    mxstep=2000,
                )[1:]
        except (ODEintWarning, ArithmeticError):
            states = np.full((len(self.times), len(self.initial(self.truth))), np.nan)
        return self.measured(states, parameters)

    def outputs(self, rtol: float, x: Vector) -> Vector:
        """Return the measured quantities in one vector."""
        return self.solve(rtol, x).ravel()

    def problems(self, seed: int) -> Iterator[FitProblem]:
        """Yield the fit from each start, with noise drawn from `seed`."""
        n = len(self.truth)
        exact = self.solve(TIGHT_RTOL, np.array(self.truth, dtype=float))
        floor, share = self.noise
        sigma = to_digits((np.array(floor) + share * abs(exact)).ravel(), 2)
        # Unlike a Generator, RandomState gives the same numbers in every release of numpy.
        errors = sigma * np.random.RandomState(seed).standard_normal(exact.size)
        box = None
        if self.lower is not None:
            box = (np.full(n, self.lower, dtype=float), np.full(n, self.upper, dtype=float))
        for number, start in enumerate(self.starts, 1):
            yield FitProblem(
                f"{self.name}-{number}",
                partial(self.outputs, TIGHT_RTOL),
                np.array(start, dtype=float),
                to_digits(exact.ravel() + errors, DATA_DIGITS),
                sigma,
                box,
                partial(self.outputs, LOOSE_RTOL),
            )
