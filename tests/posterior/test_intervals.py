"""A posterior's intervals against exact ones, and what it says when it cannot be trusted."""

import zlib

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import LinearConstraint

from dfo_engine import least_squares, load_journal
from dfo_engine.benchmark.posterior.reference import end_error

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:.*failed")

T = np.linspace(0.5, 8, 10)
ERRORS = np.random.default_rng(1).normal(size=10)
BOX = [(0, 60), (0, 3)]


def saturation(x, t=T):
    return -x[0] * np.expm1(-x[1] * t)


DATA = saturation([20, 0.3]) + ERRORS


def residuals(x):
    return saturation(x) - DATA


def sampled(fun=residuals, x0=(15, 0.4), **options):
    options = {"bounds": BOX, "absolute_sigma": True, "uncertainty": "posterior"} | options
    return least_squares(fun, x0, **options)


def exact(log_prior=lambda a, k: 0.0, of=lambda a, k: (a, k), absolute_sigma=True):
    """The 95% intervals of functions of the two parameters, by quadrature."""
    a, k = np.meshgrid(np.linspace(10, 60, 700), np.linspace(0.01, 1, 700))
    squares = np.sum(residuals([a[..., None], k[..., None]]) ** 2, axis=-1)
    logs = log_prior(a, k) - (squares / 2 if absolute_sigma else len(T) / 2 * np.log(squares))
    weights, ends = np.exp(logs - logs.max()).ravel(), []
    for values in map(np.ravel, of(a, k)):
        order = values.argsort()
        ends.append(
            np.interp([0.025, 0.975], weights[order].cumsum() / weights.sum(), values[order])
        )
    return np.array(ends)


def assert_true(fit, truth, within=0.06):
    assert fit.success and fit.posterior.reliable, fit.posterior.message
    assert end_error(fit.interval(), truth) < within


def chance(x):
    return np.random.default_rng(zlib.crc32(np.asarray(x).tobytes()))


@pytest.fixture(scope="module")
def fit():
    def with_forecasts(x):
        return residuals(x), {"late": saturation(x, 30.0), "half life": np.log(2) / x[1]}

    return sampled(with_forecasts, outputs=True)


def test_a_skewed_posterior_takes_few_runs_and_mends_the_linear_intervals(fit):
    assert_true(fit, exact())
    assert fit.posterior.nfev <= 25
    assert end_error(sampled(uncertainty="linear").interval(), exact()) > 0.12


def test_forecasts_and_the_curve_get_their_true_bands(fit):
    bands, truth = (
        fit.output_interval(),
        exact(of=lambda a, k: (-a * np.expm1(-30 * k), np.log(2) / k)),
    )
    assert end_error(np.array([bands["late"], bands["half life"]]), truth) < 0.06
    curve = exact(of=lambda a, k: [saturation([a, k], t) for t in T[::3]])
    assert end_error((fit.residual_interval() + DATA[:, None])[::3], curve) < 0.06


def test_samples_go_to_pandas(fit):
    pytest.importorskip("pandas")
    table = fit.posterior.to_dataframe()
    assert list(table) == list(fit.history.names)
    assert np.allclose(table.quantile([0.025, 0.975]).T, fit.interval())


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_samples_go_to_arviz(fit):
    pytest.importorskip("arviz")
    draws = fit.posterior.to_arviz().posterior[fit.history.names[1]]
    assert draws.dims == ("chain", "draw")
    assert float(draws.mean()) == pytest.approx(fit.posterior.samples[:, 1].mean())


def test_an_unknown_sigma_is_integrated_out():
    assert_true(sampled(absolute_sigma=False, sigma=37.0), exact(absolute_sigma=False))


def test_four_data_give_the_heavy_tails_of_students_t():
    design, y = np.vander(T[:4], 2), ERRORS[:4]
    options = {"bounds": None, "absolute_sigma": False}
    fit = sampled(lambda x: design @ x - y, [1, 1], **options)
    best, squares, *_ = np.linalg.lstsq(design, y, rcond=None)
    reach = stats.t(2).ppf(0.975) * np.sqrt(
        squares / 2 * np.linalg.inv(design.T @ design).diagonal()
    )
    assert_true(fit, best[:, None] + np.outer(reach, [-1, 1]), 0.1)


def test_a_prior_is_of_the_parameter_and_none_is_flat_in_its_logarithm():
    prior = stats.gamma(30, scale=0.007)
    fit = sampled(priors={1: prior}, log=True, bounds=[(1, 60), (0.01, 3)])
    assert_true(fit, exact(lambda a, k: prior.logpdf(k) - np.log(a)))


def test_units_and_origins_do_not_matter_nor_do_open_bounds():
    origin, unit = np.array([0, 656280.0]), np.array([1e-12, 1e-3])
    fit = sampled(lambda x: residuals((x - origin) / unit), origin + unit * [15, 0.4], bounds=None)
    assert_true(fit, origin[:, None] + unit[:, None] * exact())


def test_a_linear_inequality_cuts_the_posterior():
    fit = sampled(constraints=LinearConstraint([1, -40], ub=9))
    assert (fit.history.x @ [1, -40] <= 9 + 1e-9).all()
    assert_true(fit, exact(lambda a, k: np.where(a - 40 * k <= 9, 0, -np.inf)))


def test_an_equality_and_a_fixed_parameter_are_kept():
    total, bounds = LinearConstraint([1, 0, 1, 0], 100, 100), [*BOX, (0, 100), (7, 7)]
    fit = sampled(x0=[15, 0.4, 85, 7], bounds=bounds, constraints=total)
    assert fit.posterior.reliable and fit.interval()[3].tolist() == [7, 7]
    assert end_error(fit.interval()[:3], np.vstack([exact(), 100 - exact()[0, ::-1]])) < 0.06


def test_a_region_where_runs_fail_is_impossible():
    limit = exact()[1] @ [0.3, 0.7]
    fit = sampled(lambda x: residuals(x) * (1 if x[1] < limit else np.nan), [20, 0.2])
    assert_true(fit, exact(lambda a, k: np.where(k < limit, 0, -np.inf)), 0.1)
    assert "taken as impossible" in fit.posterior.message


def test_runs_that_fail_by_chance_cut_nothing_off():
    fit = sampled(
        lambda x: residuals(x) * (1 if chance(x).random() < 0.7 or x[0] == 15 else np.nan)
    )
    assert (fit.history.outcome[fit.history.purpose == "posterior"] != "ok").any()
    assert_true(fit, exact())


@pytest.mark.parametrize(
    "simulator",
    [
        lambda x: saturation(x) + 0.2 * chance(x).normal(size=len(T)),
        lambda x: np.array([float(f"{each:.3g}") for each in saturation(x)]),
    ],
    ids=["noisy", "three digits"],
)
def test_a_rough_simulator_gets_the_intervals_of_the_smooth_one(simulator):
    assert_true(sampled(lambda x: simulator(x) - DATA), exact(), 0.15)


def test_a_curved_valley_is_followed_to_its_ends():
    fit = sampled(
        lambda x: np.array([x[0] - 3, 10 * (x[1] - 1 - (x[0] - 3) ** 2)]), [3.5, 1.5], bounds=None
    )
    rng = np.random.default_rng(0)
    second = np.quantile(rng.normal(size=10**6) ** 2 + rng.normal(0, 0.1, 10**6), [0.025, 0.975])
    assert_true(fit, np.array([[1.04, 4.96], 1 + second]), 0.1)


def test_a_parameter_that_needs_a_bound_is_named_and_its_interval_is_open():
    start, bounds = {"top": 15, "rate": 0.4, "idle": 1}, {"idle": (0, None)}
    fit = sampled(lambda p: residuals([p["top"], p["rate"]]), start, bounds=bounds)
    assert not fit.posterior.reliable
    assert (
        "leave idle open" in fit.posterior.message and "bound or a prior" in fit.posterior.message
    )
    assert fit.interval()[2, 1] == np.inf and end_error(fit.interval()[:2], exact()) < 0.1


@pytest.mark.parametrize(("sigma", "matters"), [(2.9, True), (1.5, False)])
def test_a_distant_plateau_is_reported_if_it_holds_much_of_the_probability(sigma, matters):
    data = saturation([20, 0.7])
    rates = np.geomspace(1e-2, 1e5, 3000)
    shapes = saturation([1, rates[:, None]]) / sigma
    norms = np.sum(shapes**2, axis=1)
    logs = (shapes @ data / sigma) ** 2 / norms / 2 - np.log(norms) / 2 + np.log(rates)
    weights = np.exp(logs - logs.max())
    assert (weights[rates > 10].sum() > 0.025 * weights.sum()) == matters
    fit = sampled(lambda x: saturation(x) - data, sigma=sigma, bounds=[(0, 60), (0, 1e5)])
    assert fit.posterior.reliable != matters
    assert ("wide plateau" in fit.posterior.message) == matters


@pytest.mark.parametrize("sigma", [0.7, 0.3])
def test_a_second_mode_nearby_is_covered_or_reported(sigma):
    fit = sampled(
        lambda x: (x[0] ** 2 - 1) * T / 4 + x[1], [1.2, 0.1], sigma=sigma, bounds=[(-5, 5)] * 2
    )
    if fit.posterior.reliable:
        assert np.mean(fit.posterior.samples[:, 0] < 0) == pytest.approx(0.5, abs=0.15)
    else:
        assert "another minimum" in fit.posterior.message


def test_a_simulator_that_no_emulator_follows_is_not_called_reliable():
    best = sampled(uncertainty="linear").x

    def ragged(x):
        return residuals(x) + 2 * np.sin(300 * x[1]) * (abs(x[1] - best[1]) > 0.01)

    fit = sampled(ragged, best, max_evals=50)
    assert not fit.posterior.reliable and "log density" in fit.posterior.message


def test_data_that_are_met_exactly_say_nothing_of_their_scatter():
    fit = sampled(lambda x: residuals(x)[:2], [20, 0.3], bounds=None, absolute_sigma=False)
    assert not fit.posterior.reliable and "absolute_sigma=True" in fit.posterior.message


def test_a_larger_budget_continues_from_the_journal(tmp_path):
    calls, path = [], tmp_path / "run.jsonl"

    def counted(x):
        calls.append(x.tobytes())
        return residuals(x)

    linear = sampled(counted, journal=path, uncertainty="linear")
    short = sampled(counted, journal=path, max_evals=linear.nfev + 4)
    assert not short.posterior.reliable and "larger max_evals" in short.posterior.message
    whole = sampled(counted, journal=path)
    assert_true(whole, exact())
    assert len(calls) <= whole.nfev + 2  # each resumption may check one run
    assert np.array_equal(load_journal(path).posterior.samples, whole.posterior.samples)
