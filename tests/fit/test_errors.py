"""Named series, estimated sigmas, covariance matrices and errors that persist."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

from dfo_engine import least_squares, load_journal
from dfo_engine.fit.layout import APART, Part

T = np.linspace(0, 4, 60)


def decay(t, a, k):
    return a * np.exp(-k * t)


def persisting(rho, m=60):
    return rho ** np.abs(np.subtract.outer(np.arange(m), np.arange(m)))


def errors(rho=0.0, m=60, seed=0):
    return np.linalg.cholesky(persisting(rho, m)) @ np.random.default_rng(seed).normal(size=m)


FINE, COARSE = decay(T, 3, 0.7) + 0.01 * errors(), decay(T, 3, 0.7) + errors(seed=1)


def both(p, unit=1.0):
    return {"fine": decay(T, *p) - FINE, "coarse": pd.Series(unit * (decay(T, *p) - COARSE))}


def test_named_series_are_the_fit_of_their_concatenation_in_any_order():
    def shuffled(p):
        return dict(sorted(both(p).items(), reverse=bool(p[0] < 2)))

    fit = least_squares(shuffled, [1.0, 1.0], sigma={"coarse": 1, "fine": np.full(60, 0.01)})
    sigma = np.repeat([0.01, 1], 60)
    plain = least_squares(lambda p: np.concatenate([*both(p).values()]), [1.0, 1.0], sigma=sigma)
    np.testing.assert_array_equal(fit.history.x, plain.history.x)
    np.testing.assert_array_equal(fit.residuals[fit.series_rows["coarse"]], both(fit.x)["coarse"])


@pytest.mark.parametrize("unit", [1, 1e-10, 1e10])
@pytest.mark.parametrize("sigma", ["estimate", {"fine": 0.01, "coarse": "estimate"}])
def test_estimated_sigmas_give_the_fit_that_the_true_ones_give(sigma, unit):
    fit = least_squares(both, [1.0, 1.0], (unit,), sigma=sigma)
    true = least_squares(both, [1.0, 1.0], sigma={"fine": 0.01, "coarse": 1}, absolute_sigma=True)
    assert fit.success and fit.sigma["coarse"] / unit == pytest.approx(
        errors(seed=1).std(), rel=0.05
    )
    assert (np.abs(fit.x - true.x) < 0.2 * true.stderr).all()
    assert fit.stderr == pytest.approx(true.stderr, rel=0.15)


def test_a_robust_loss_estimates_a_sigma_that_outliers_do_not_inflate():
    def spoilt(p):
        return {"fine": both(p)["fine"] + 5 * (np.arange(60) % 20 == 7)}

    fit = least_squares(spoilt, [1.0, 1.0], sigma="estimate", loss="soft_l1")
    assert fit.sigma["fine"] == pytest.approx(0.01, rel=0.3)
    assert fit.x == pytest.approx([3, 0.7], rel=0.01)


def test_exact_data_and_a_lone_datum_do_not_break_the_estimate():
    def fun(p):
        return {"exact": decay(T, *p) - decay(T, 3, 0.7), "lone": p[0] - 3.2, **both(p)}

    fit = least_squares(fun, [1.0, 1.0], sigma="estimate")
    assert fit.success and fit.x == pytest.approx([3, 0.7], rel=1e-6)


@pytest.mark.parametrize("absolute", [False, True])
def test_a_covariance_matrix_means_what_it_does_in_curve_fit(absolute, path):
    data = decay(T, 3, 0.7) + 0.05 * errors(0.8)
    options = {"sigma": 0.01 * persisting(0.8), "absolute_sigma": absolute}
    x, covariance = curve_fit(decay, T, data, [1, 1], **options)
    fit = least_squares(lambda p: decay(T, *p) - data, [1.0, 1.0], journal=path, **options)
    assert (np.abs(fit.x - x) < 0.02 * fit.stderr).all()
    assert fit.covariance == pytest.approx(covariance, rel=0.01)
    assert np.ptp(fit.residual_interval()[0]) == pytest.approx(np.ptp(fit.interval()[0]), rel=1e-3)
    assert load_journal(path).report() == fit.report()


def test_each_series_has_its_own_autocorrelation_and_the_error_bars_follow(path):
    smooth, rough = errors(0.9, 1000), errors(0, 1000, 1)

    def fun(p):
        return {"smooth": p[0] - smooth, "rough": p[1] - rough}

    options = {"errors": "autocorrelated", "sigma": "estimate", "journal": path}
    fit = least_squares(fun, [1.0, 1.0], **options)
    assert fit.autocorrelation == pytest.approx({"smooth": 0.9, "rough": 0}, abs=0.07)
    assert fit.stderr == pytest.approx(np.sqrt([19e-3, 1e-3]), rel=0.25)
    assert fit.diagnostics == [] and load_journal(path).report() == fit.report()


def test_the_correlation_decays_across_data_that_are_left_out():
    data, sigma = errors(0.9, 2000), np.where(np.arange(2000) % 5, np.inf, 1.0)
    fit = least_squares(lambda p: p[0] - data, [1.0], sigma=sigma, errors="autocorrelated")
    assert fit.autocorrelation["residuals"] == pytest.approx(0.9, abs=0.03)  # and not 0.9 ** 5


def test_neighbours_lie_along_the_positions_and_never_in_another_row():
    rows, gaps = Part("h", (5,), False, np.array([3.0, 1, 2, 13, 4])).in_order(np.ones(5, bool))
    assert rows.tolist() == [1, 2, 0, 4, 3] and gaps.tolist() == [1, 1, 1, 9]
    rows, gaps = Part("h", (3, 2)).in_order(np.ones(6, bool))
    assert rows.tolist() == [0, 2, 4, 1, 3, 5] and gaps.tolist() == [1, 1, APART, 1, 1]


def test_a_series_may_be_complex_or_have_data_left_out():
    def fun(p):
        gappy = np.where(np.arange(60) == 4, np.nan, both(p)["fine"])
        return {"z": both(p)["coarse"] * (1 + 1j), "gappy": gappy}

    sigma = {"z": "estimate", "gappy": np.ma.masked_array(np.full(60, 0.01), np.arange(60) == 4)}
    fit = least_squares(fun, [1.0, 1.0], sigma=sigma, errors="autocorrelated")
    assert fit.success and fit.dof == 120 + 59 - 2
    assert np.flatnonzero(np.isnan(fit.residual_interval()[:, 0])).tolist() == [124]


def test_a_journal_of_named_series_resumes_to_the_same_fit(path, assert_same_run):
    least_squares(both, [1.0, 1.0], sigma="estimate", journal=path, max_evals=9)
    resumed = least_squares(both, [1.0, 1.0], sigma="estimate", journal=path)
    assert resumed.n_from_journal == 9
    assert_same_run(resumed, least_squares(both, [1.0, 1.0], sigma="estimate"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sigma": "auto"}, '"estimate"'),
        ({"sigma": {"fine": 1}}, "give each a sigma"),
        ({"sigma": {"fine": -1, "coarse": 1}}, r"sigma\['fine'\]"),
        ({"sigma": {"fine": [1, 2], "coarse": 1}}, "length 2"),
        ({"sigma": np.ones((120, 120))}, "positive definite"),
        ({"sigma": np.eye(120), "errors": "autocorrelated"}, "says already"),
        ({"errors": "ar1"}, "autocorrelated"),
        ({"sigma": "estimate", "method": "quasi-newton"}, "gauss-newton"),
    ],
)
def test_a_bad_error_model_is_explained(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        least_squares(both, [1.0, 1.0], **options)


def test_series_that_change_between_points_are_explained():
    with pytest.raises(ValueError, match="same series at every point"):
        least_squares(lambda p: {"a" if p[0] == 1 else "b": p[0] - FINE}, [1.0])


def test_a_short_series_that_persists_gets_intervals_of_a_useful_width():
    true = 2 * 1.96 * np.sqrt(persisting(0.9).mean())
    fits = (
        least_squares(np.subtract, [1.0], (errors(0.9, seed=seed),), errors="autocorrelated")
        for seed in range(9)
    )
    assert 0.8 < np.median([np.ptp(fit.interval()) for fit in fits]) / true < 3
