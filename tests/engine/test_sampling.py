"""A posterior is part of its fit's run: the same workers, budget, journal and progress bar."""

import os
import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import LinearConstraint, NonlinearConstraint

from dfo_engine import Optimizer, Status, least_squares, load_journal
from dfo_engine.evaluators import DaskEvaluator, JoblibEvaluator

T = np.linspace(0, 4, 16)
DATA = 3 * np.exp(-0.7 * T) + 0.1 * np.random.default_rng(0).normal(size=16)
START = {"a": 1.0, "k": 1.0}
SAMPLED = {"uncertainty": "posterior", "outputs": True}


def make_decay():
    def decay(p):
        return p["a"] * np.exp(-p["k"] * T) - DATA, {"late": p["a"] * np.exp(-6 * p["k"])}

    return decay


decay = make_decay()  # a closure, which reaches a worker by value


@pytest.fixture(scope="module")
def whole():
    return least_squares(decay, START, **SAMPLED)


def assert_same_posterior(one, other):
    np.testing.assert_array_equal(one.history.x, other.history.x)
    assert one.posterior.to_json() == other.posterior.to_json()
    assert one.report() == other.report()


def test_it_follows_the_fit_and_leaves_that_as_it_was(whole):
    linear, posterior = least_squares(decay, START, outputs=True), whole.posterior
    assert linear.posterior is None and whole.success and posterior.reliable
    assert (whole.params, whole.cost) == (linear.params, linear.cost)
    assert list(whole.history.purpose[linear.nfev :]) == ["posterior"] * posterior.nfev
    np.testing.assert_allclose(
        whole.interval(), np.quantile(posterior.samples, [0.025, 0.975], 0).T
    )
    residuals, outputs = decay(dict(zip("ak", posterior.samples.T[..., None], strict=True)))
    for band, values in [
        (whole.residual_interval(), residuals),
        (whole.output_interval()["late"][None], outputs["late"]),
    ]:
        true = np.quantile(values, [0.025, 0.975], axis=0).T
        assert (np.abs(band - true) < 0.05 * np.ptp(true, axis=1)[:, None]).all()
    assert_same_posterior(pickle.loads(pickle.dumps(whole)), whole)


def test_a_finished_journal_pays_only_for_new_runs_and_a_larger_budget_continues(whole, path):
    fitted = least_squares(decay, START, outputs=True, journal=path).nfev
    short = least_squares(decay, START, journal=path, max_evals=fitted + 3, **SAMPLED)
    assert (short.n_from_journal, short.nfev) == (fitted, fitted + 3)
    assert short.success and not short.posterior.reliable
    assert "not reliable" in short.message and "max_evals" in short.report()
    assert_same_posterior(load_journal(path), short)
    longer = least_squares(decay, START, journal=path, **SAMPLED)
    assert longer.n_from_journal == fitted + 3
    assert_same_posterior(longer, whole)
    assert_same_posterior(load_journal(path), whole)
    size = path.stat().st_size
    assert least_squares(decay, START, journal=path, **SAMPLED).n_from_journal == whole.nfev
    assert path.stat().st_size == size


def test_other_workers_do_not_pay_for_the_finished_fit_again(path):
    fitted = least_squares(decay, START, outputs=True, journal=path)
    with Optimizer(START, residuals=True, journal=path, workers=4, **SAMPLED) as run:
        run.tell([decay(p) for p in run.ask()])
        fit = run.result()
    assert fit.params == fitted.params
    assert list(fit.history.purpose[fitted.nfev :]) == ["posterior"] * 4


def test_an_interrupt_keeps_the_fit_and_says_so(whole):
    last = whole.history.x[-2].tolist()

    def interrupted(p):
        if list(p.values()) == last:
            raise KeyboardInterrupt
        return decay(p)

    with pytest.warns(RuntimeWarning, match="interrupted"):
        fit = least_squares(interrupted, START, **SAMPLED)
    assert fit.status == Status.INTERRUPTED and "had converged" in fit.message
    np.testing.assert_array_equal(fit.stderr, whole.stderr)
    assert not fit.posterior.reliable


def test_a_fit_that_did_not_converge_says_why_it_has_none():
    fit = least_squares(decay, START, max_evals=4, **SAMPLED)
    assert fit.posterior is None and "no posterior" in fit.message


def test_ask_and_tell_make_the_same_run(whole):
    run = Optimizer(START, residuals=True, **SAMPLED)
    while not run.done:
        run.tell([decay(p) for p in run.ask()])
    assert_same_posterior(run.result(), whole)


@pytest.mark.parametrize("kind", ["joblib", "dask"])
def test_its_runs_fill_the_fits_workers(kind):
    def located(p):
        residuals, outputs = decay(p)
        if os.getpid() == parent:
            raise RuntimeError("run in the caller's process")
        return residuals, outputs

    parent = os.getpid()
    if kind == "joblib":
        fit = least_squares(located, START, evaluator=JoblibEvaluator(2), **SAMPLED)
    else:
        distributed = pytest.importorskip("distributed")
        options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
        with distributed.Client(host="127.0.0.1", **options) as client:
            fit = least_squares(located, START, evaluator=DaskEvaluator(client), **SAMPLED)
    rounds = fit.history.round[fit.history.purpose == "posterior"]
    assert fit.posterior.reliable and fit.n_failed == 0
    assert set(np.unique(rounds, return_counts=True)[1]) == {2}


def test_the_progress_bar_counts_its_runs_and_names_it(whole, capsys):
    least_squares(decay, START, progress=True, **SAMPLED)
    last = capsys.readouterr().err.split("\r")[-1]
    assert last.startswith("posterior") and f"{whole.nfev}/{whole.nfev}" in last


def test_it_heeds_priors_series_limits_and_data_that_are_left_out():
    means = np.array([[1.0, 1.4, 0.9, 7.0], [2.2, 1.7, 2.0, 2.1]])

    def fun(p):
        return {"low": p[0] - means[0], "high": p[1] * p[2] - means[1]}, p

    fit = least_squares(
        fun,
        [1.0, 3.0, 1.0],
        sigma={"low": [0.3, 0.3, 0.3, np.inf], "high": "estimate"},
        priors={0: stats.norm(0.5, 0.3)},
        bounds=[(None, None), (0, 9), (1, 1)],
        constraints=LinearConstraint([0, 1, 0], lb=2),
        **SAMPLED,
    )
    low, high = stats.norm(0.95, 0.15), stats.t(3, 2, stats.sem(means[1]))
    assert fit.posterior.reliable
    assert fit.interval(0.8) == pytest.approx(
        np.array([low.interval(0.8), high.ppf([0.55, 0.95]), [1, 1]]), abs=0.025
    )
    assert fit.residual_interval(0.8)[3] + 7 == pytest.approx(low.interval(0.8), abs=0.025)


@pytest.mark.parametrize("uncertainty", ["linear", "posterior"])
def test_a_minimum_of_like_cost_is_mentioned(uncertainty):
    def mirrored(p):
        return p[0] ** 2 * np.exp(-0.7 * T) - DATA

    fit = least_squares(mirrored, [1.0], starts=[[1.0], [-1.0]], uncertainty=uncertainty)
    assert "1 of like cost" in fit.report() and np.ptp(np.sign(fit.interval())) == 0
    assert uncertainty == "linear" or "another minimum" in fit.posterior.message


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"loss": "soft_l1"}, "normal errors"),
        ({"output_bounds": {"late": (0, 1)}}, "no output_bounds"),
        ({"constraints": NonlinearConstraint(pytest.fail, 0, 1)}, "nonlinear"),
        ({"constraints": LinearConstraint([1, 1], 2, 2), "log": True}, "equality"),
        ({"bounds": {"a": (1, 1), "k": (1, 1)}}, "leave free"),
        ({"method": "quasi-newton"}, "gauss-newton"),
        ({"f_target": 1}, "f_target"),
        ({"uncertainty": "mcmc"}, "posterior"),
    ],
)
def test_what_it_does_not_support_is_refused_before_the_first_run(options, words, path):
    with pytest.raises(ValueError, match=words):
        least_squares(pytest.fail, START, journal=path, **SAMPLED | options)
    assert not path.exists()
