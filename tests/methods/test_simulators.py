"""Fits of real simulators: adaptive solvers, sloppy models, flaky runs and many outputs."""

import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import LinearConstraint, NonlinearConstraint
from sklearn.kernel_ridge import KernelRidge

from dfo_engine import Status, least_squares, minimize
from dfo_engine.methods.trust.estimation import model
from dfo_engine.space.grid import Grid, Precision

pytestmark = pytest.mark.filterwarnings("ignore:.*evaluations? failed")

T = np.linspace(0, 6, 36)
ERRORS = 0.02 * np.random.default_rng(3).normal(size=len(T))
START = np.array([1.5, 0.3, 0.4])


def decay(p):
    return p[0] * np.exp(-p[1] * T) + p[2] - (3 * np.exp(-0.8 * T) + 1 + ERRORS)


BEST = least_squares(decay, START)


def flaky(fun, rate, seed):
    rng, calls = np.random.default_rng(seed), itertools.count()
    return lambda x: np.nan if next(calls) and rng.random() < rate else fun(x)


@pytest.mark.parametrize("rtol", [1e-5, 1e-6, 1e-8])
def test_an_adaptive_solver_costs_few_runs_and_keeps_the_error_bars(rtol):
    def simulate(p, rtol):
        def rates(t, y):
            return [-p[0] * y[0] / (p[1] + y[0]), p[0] * y[0] / (p[1] + y[0]) - p[2] * y[1]]

        return solve_ivp(rates, T[[0, -1]], [2, 0], "BDF", T, rtol=rtol, atol=rtol / 100).y[1]

    data = simulate([1.2, 0.7, 0.5], 1e-10) + ERRORS / 4
    exact, fit = (
        least_squares(lambda p, rtol: simulate(p, rtol) - data, [0.8, 1.1, 0.3], (each,))
        for each in (1e-11, rtol)
    )
    assert fit.success
    assert (np.abs(fit.x - exact.x) < 0.1 * exact.stderr).all()
    assert fit.stderr == pytest.approx(exact.stderr, rel=0.05)
    assert fit.history.fun[4] < fit.history.fun[0] / 2  # the first differences were good
    assert fit.nfev < 60


@pytest.mark.parametrize("noise", [0, 1e-6])
def test_a_sloppy_fit_succeeds_names_each_group_once_and_gives_the_other_errors(noise):
    rng = np.random.default_rng(0)

    def fun(p):
        rate = p["on"] * p["bound"] / p["off"]
        return decay([p["dose"] + p["extra"], rate, p["floor"]]) + rng.normal(0, noise, len(T))

    start = {"dose": 1, "extra": 0.5, "on": 1, "bound": 0.6, "off": 2, "floor": 0.4}
    fit = least_squares(fun, start)
    assert fit.success and fit.cost == pytest.approx(BEST.cost, rel=1e-3)
    assert fit.stderr == pytest.approx([np.inf] * 5 + [BEST.stderr[2]], rel=0.03)
    report = fit.report()
    assert report.count("only determined together") == 2
    assert "together with bound, off" in report and report.count("see on") == 2


@pytest.mark.parametrize("workers", [1, 4])
@pytest.mark.parametrize("rate", [0.3, 0.6])
def test_failures_at_random_are_no_edge(rate, workers):
    fits = [
        least_squares(flaky(decay, rate, seed), START, workers=workers, evaluator="serial")
        for seed in range(15)
    ]
    assert sum(fit.success for fit in fits) >= 14
    assert all(fit.cost == pytest.approx(BEST.cost, rel=1e-3) for fit in fits if fit.success)


@pytest.mark.parametrize("seed", range(8))
def test_failures_at_random_under_constraints(seed):
    fun = flaky(lambda x: (x.sum(), [x @ x]), 0.5, seed)
    result = minimize(fun, [1, 0.5], output_bounds=[(None, 1)])
    assert result.success and result.fun == pytest.approx(-(2**0.5), abs=1e-4)


def test_a_point_on_a_grid_that_failed_is_run_again():
    seen = set()

    def fun(x):  # every point but the start fails the first time
        is_new = x.tobytes() not in seen
        seen.add(x.tobytes())
        return np.nan if is_new and len(seen) > 1 else decay(x)

    fun.grid = Grid([Precision(decimals=6)] * 3)
    fit = least_squares(fun, START)
    assert fit.success and fit.cost == pytest.approx(BEST.cost, rel=1e-3)


@pytest.mark.filterwarnings("ignore:The journal")
def test_a_run_that_stalled_at_failures_tries_them_again_on_resuming(tmp_path):
    def run(edge):
        def fun(x):
            return (x.sum(), [x @ x]) if x[1] > edge else np.nan

        return minimize(fun, [1, 0.5], output_bounds=[(None, 1)], journal=tmp_path / "run.jsonl")

    sick, mended = run(0.0), run(-9.0)
    assert sick.status == Status.STALLED and "fail, mainly along x" in sick.message
    assert mended.success and mended.fun == pytest.approx(-(2**0.5), abs=1e-4)
    assert mended.n_from_journal == sick.nfev


class TestConstrainedFit:
    LIMIT = NonlinearConstraint(lambda p: p[0] * p[2], -np.inf, 2.5)

    def test_it_stops_in_standard_errors(self):
        fit = least_squares(decay, START, constraints=self.LIMIT, tol=0.05)
        assert fit.active and "below 0.05 standard errors" in fit.message

    def test_it_takes_the_users_regressor(self, recwarn):
        ridge = KernelRidge(1e-8, kernel="poly", degree=2)
        fit = least_squares(decay, START, constraints=self.LIMIT, surrogate=ridge)
        default = least_squares(decay, START, constraints=self.LIMIT)
        assert fit.success and fit.cost == pytest.approx(default.cost, rel=1e-4)
        assert "surrogate" in fit.history.purpose and not recwarn
        assert not np.array_equal(fit.x, default.x)

    def test_it_takes_logarithms(self):
        def fun(p):  # linear in the logarithms, so that one step is enough
            return np.log(p[0]) + np.log(p[1]) * T - 0.3 + 0.2 * T - ERRORS

        limit = LinearConstraint([1, 1], ub=50)
        fit = least_squares(fun, [1, 1], bounds=[(1e-9, None)] * 2, constraints=limit)
        assert fit.history.fun[3] == pytest.approx(fit.cost, rel=1e-6)


def test_a_tall_fit_takes_the_steps_that_all_its_residuals_would_give(monkeypatch):
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(3000, 5)) / 3
    data = np.exp(mixing @ rng.normal(size=5)) + 0.01 * rng.normal(size=3000)
    reduced = least_squares(lambda x: np.exp(mixing @ x) - data, np.ones(5))
    monkeypatch.setattr(model, "_TALL", np.inf)
    whole = least_squares(lambda x: np.exp(mixing @ x) - data, np.ones(5))
    assert reduced.success and reduced.history.x[:12] == pytest.approx(whole.history.x[:12], 1e-4)
    assert not np.array_equal(reduced.history.x[:12], whole.history.x[:12])
    assert reduced.stderr == pytest.approx(whole.stderr, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_an_equality_is_met_far_below_relative_noise_that_vanishes_there(seed):
    random = np.random.default_rng(seed)

    def balance(x):
        return 1e3 * (np.sin(x[0]) + x[1] - 1)

    def fun(x):
        return np.array([5 + x @ x, balance(x)]) * (1 + 1e-3 * random.normal(size=2))

    result = minimize(lambda x: np.split(fun(x), 2), [2.0, 1.0], output_bounds=[(0, 0)])
    assert result.success and abs(balance(result.x)) < 1e-4
