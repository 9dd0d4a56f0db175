"""Priors in the fit and in its linear intervals."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar

from dfo_engine import least_squares, load_journal

DATA = np.array([2.3, 1.6, 2.9, 2.2, 1.8, 2.7, 2.4, 2.1])
KNOWN = {"sigma": 0.5, "absolute_sigma": True}


def mean(p):
    return p[0] - DATA


@pytest.mark.parametrize("unit", [1, 1e-12, 1e9])
def test_a_normal_prior_gives_the_conjugate_answer_in_any_unit(unit):
    prior = stats.norm(1.5 * unit, 0.2 * unit)
    fit = least_squares(lambda p: mean(p / unit), [unit], priors={0: prior}, **KNOWN)
    precision = len(DATA) / 0.25 + 25
    exact = stats.norm((DATA.sum() / 0.25 + 1.5 * 25) / precision, precision**-0.5)
    assert fit.success and fit.stderr[0] / unit == pytest.approx(exact.std(), rel=1e-4)
    assert fit.interval()[0] / unit == pytest.approx(exact.interval(0.95), abs=2e-3)
    (score,) = fit.prior_scores.values()
    assert len(fit.fun) == 8 and 2 * fit.cost == pytest.approx(fit.fun @ fit.fun + score**2)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_without_an_absolute_sigma_the_data_count_as_their_scatter_says(unit):
    fit = least_squares(lambda p: unit * mean(p), [1.0], priors={0: stats.norm(1.5, 0.2)})
    weight = len(DATA) * fit.dof / np.sum(mean(fit.x) ** 2)
    assert fit.x[0] == pytest.approx((weight * DATA.mean() + 1.5 * 25) / (weight + 25), abs=0.04)


@pytest.mark.parametrize("log", [False, True])
def test_the_fit_is_the_mode_over_the_priors_normal_score(log):
    prior = stats.lognorm(0.3, scale=1.2)
    best = minimize_scalar(lambda u: np.sum(mean([1.2 * np.exp(u)]) ** 2) / 0.25 + u**2 / 0.09)
    fit = least_squares(mean, [1.0], priors={0: prior}, log=log, **KNOWN)
    assert fit.x[0] == pytest.approx(1.2 * np.exp(best.x), abs=3e-3)


@pytest.mark.parametrize(
    "prior", [stats.loguniform(1e-8, 1e3), stats.t(3, 5e6, 1e5), stats.gamma(2, scale=3)]
)
def test_a_parameter_that_the_data_do_not_touch_keeps_its_priors_interval(prior):
    fit = least_squares(mean, [1.0, 1.0], priors={1: prior})
    assert fit.interval()[1] == pytest.approx(prior.interval(0.95), rel=0.01)
    assert fit.x[0] == pytest.approx(DATA.mean(), abs=2e-3)


@pytest.mark.parametrize("prior", [stats.gamma(4, scale=1e-4), stats.beta(2, 5), stats.expon(3)])
def test_a_start_that_the_prior_rules_out_moves_to_its_median(prior):
    with pytest.warns(RuntimeWarning, match="starts at the prior's median"):
        fit = least_squares(mean, [1.0, 1.0], priors={1: prior}, **KNOWN)
    assert fit.success and fit.history.x[0, 1] == pytest.approx(prior.median())
    assert (prior.pdf(fit.history.x[:, 1]) > 0).all()


def test_a_robust_loss_does_not_discount_a_prior():
    options = {"priors": {0: stats.norm(-3, 0.1)}, "loss": "cauchy"}
    assert least_squares(mean, [2.0], **options, **KNOWN).x[0] == pytest.approx(-3, abs=0.1)


def test_a_prior_that_the_data_contradict_is_named():
    fit = least_squares(
        lambda p: p["k"] - DATA, {"k": 1}, priors={"k": stats.norm(0, 0.2)}, **KNOWN
    )
    assert any("contradict the prior of k" in each for each in fit.diagnostics)


def test_priors_go_by_name_or_index_and_leave_a_fixed_parameter_alone():
    start, prior = {"a": 1.0, "b": 1.0}, stats.norm(1.5, 0.2)
    fits = [
        least_squares(lambda p: p["a"] * p["b"] - DATA, start, priors=priors, bounds={"b": (1, 1)})
        for priors in (pd.Series({"a": prior}), {0: prior, "b": stats.norm(9, 0.1)})
    ]
    assert fits[0].params == fits[1].params and fits[0].cost == fits[1].cost


def test_a_journal_and_a_pickle_keep_the_priors(path):
    fit = least_squares(mean, [1.0], priors={0: stats.gamma(a=30, scale=0.06)}, journal=path)
    for other in (load_journal(path), pickle.loads(pickle.dumps(fit))):
        assert other.report() == fit.report() and "Priors:" in other.report()


def test_a_prior_that_a_journal_cannot_hold_costs_only_the_loaded_error_bars(path):
    prior = stats.rv_histogram(([1, 3, 1], [0.0, 1, 2, 3]))()
    fit = least_squares(mean, [1.0], priors={0: prior}, journal=path)
    loaded = load_journal(path)
    assert loaded.x == fit.x and fit.no_errors is None and "prior" in loaded.no_errors


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"priors": [stats.norm()]}, "give a dict"),
        ({"priors": {"rat": stats.norm()}}, "rate"),
        ({"priors": {"rate": stats.norm}}, "frozen"),
        ({"priors": {"rate": (2, 1)}}, "frozen"),
        ({"priors": {"rate": stats.poisson(3)}}, "continuous"),
        ({"priors": {"rate": stats.norm(1, -1)}}, "positive scale"),
        ({"priors": {"rate": stats.norm(), 0: stats.norm()}}, "twice"),
        ({"priors": {"rate": stats.uniform(5, 1)}, "bounds": {"rate": (0, 2)}}, "rules out all"),
        ({"priors": {"rate": stats.norm()}, "loss": "l1"}, "soft_l1"),
    ],
)
def test_bad_priors_are_refused_before_the_first_run(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        least_squares(pytest.fail, {"rate": 1.0}, **options)
