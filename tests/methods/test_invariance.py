"""A fit's answer and verdict, whatever its units, its origin, its start and its idle limits."""

from collections import Counter

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_array_equal
from scipy.optimize import LinearConstraint, NonlinearConstraint

from dfo_engine import Status, least_squares
from dfo_engine.benchmark import load_fit
from dfo_engine.benchmark.disguises import cost_ratio, draw, minimize_squares, run_disguises
from dfo_engine.benchmark.fits.variants import FIT_VARIANTS

pytestmark = pytest.mark.filterwarnings("ignore:overflow", "ignore:.*evaluation failed")

T = np.linspace(0, 8, 48)
ERRORS = np.random.default_rng(7).normal(size=len(T))


def bump(t, height, place, width, floor):
    return floor + height * np.exp(-(((t - place) / width) ** 2))


def fading(t, amount, rate, floor=0):
    return floor + amount * np.exp(-rate * t)


def polynomial(t, *factors):
    return np.polyval(factors, t)


def pair(t, left, first, right, second, width):
    return bump(t, left, first, width, 0) + bump(t, right, second, width, 0)


def fit_curve(model, t, truth, start, scatter, **options):
    """Return the fit, and its cost over that of the true curve, which the best fit is below."""
    data = model(t, *truth) + scatter * ERRORS
    fit = least_squares(lambda p: model(t, *p) - data, start, evaluator="serial", **options)
    return fit, fit.cost / (np.sum((scatter * ERRORS) ** 2) / 2)


@pytest.fixture(scope="module")
def trials():
    return run_disguises(range(5000, 5104), n_jobs=1, progress=False)


def test_disguised_curves_are_fitted_as_plain_ones_are(trials):
    fair, ones = ([t for t in trials if t.draw.ones == side] for side in (False, True))
    assert not any("false success" in t.verdicts.values() for t in trials)
    assert Counter(t.verdicts["disguised"] for t in fair)["right"] >= 0.97 * len(fair)
    assert Counter(t.verdicts["disguised"] for t in ones)["right"] >= 0.9 * len(ones)
    assert cost_ratio(fair) < 1.3
    assert cost_ratio(ones) < 2
    unreached = [t for t in trials if t.limit_unreached]
    assert len(unreached) > len(trials) / 2
    assert cost_ratio(unreached, "disguised", "unlimited") < 1.05
    assert not any(t.limit_changed_answer for t in unreached)


def test_a_step_that_is_lost_in_rounding_is_not_repeated_for_ever():
    problem = load_fit("Lanczos1-1")
    fit = least_squares(problem.residuals, problem.x0, max_evals=400)
    assert fit.success and fit.stderr == pytest.approx(problem.certified.stderr, rel=0.02)


def test_steps_towards_a_root_at_zero_end_long_before_they_underflow():
    fit = least_squares(lambda x: [x[0], 10 * (x[1] - x[0] ** 2)], [0.5, 0.5], absolute_sigma=True)
    assert fit.success and fit.cost == 0 and fit.nfev < 25


@pytest.mark.parametrize("digits", [5, 6, None])
@pytest.mark.parametrize("start", [[241.65, 5.43e-4], [240, 5.48e-4], [235.5, 5.595e-4]])
def test_slight_noise_does_not_shrink_the_units_of_a_start_near_the_answer(start, digits):
    problem, rng = load_fit("Misra1a-2"), np.random.default_rng(0)

    def residuals(x):
        values = problem.model(x)
        if digits is None:
            return values * rng.normal(1, 1e-5, len(values)) - problem.data
        return [float(f"{value:.{digits}g}") for value in values] - problem.data

    fit = least_squares(residuals, start)
    assert fit.success and 2 * problem.fun(fit.x) < 1.02 * problem.certified.sum_of_squares
    assert fit.stderr == pytest.approx(problem.certified.stderr, rel=0.1)


@pytest.mark.parametrize("seed", [373, 927, 10773, 11085, 11883, 12339, 12573, 13139, 13885])
def test_a_narrow_feature_does_not_pass_for_noise(seed):
    case = draw(seed)
    fit = case.solve()
    assert (case.verdict(fit), fit.noise) == ("right", 0)


@pytest.mark.parametrize("seed", [11971, 13661])
def test_amplitudes_that_rounding_hides_are_found_before_a_place_runs_off(seed):
    case = draw(seed)
    assert case.verdict(case.solve()) == "right"


def test_a_model_that_crawls_gets_a_new_jacobian():
    case = draw(11959)
    assert case.verdict(case.solve(max_evals=100)) == "right"


def test_a_faint_peak_that_a_step_carries_out_of_the_data_is_brought_back():
    fit = draw(10649).solve()
    assert fit.jac.any(axis=0).all()


def test_a_difference_that_is_far_too_long_is_not_kept_under_rounding():
    problem = load_fit("MGH17-1")
    printed = FIT_VARIANTS["4-digits"](problem, 0)
    fit = least_squares(lambda x: printed.observe(x, printed.truth(x)), problem.x0)
    assert fit.cost < 0.52  # 0.55 is the cost of a constant and the first datum alone


def test_a_lower_point_is_followed_whatever_it_was_run_for():
    def solver(*args, **options):
        fit = least_squares(*args, **options)
        assert fit.cost <= 1.01 * np.nanmin(fit.history.fun)
        return fit

    (trial,) = run_disguises([379], solver, n_jobs=1, progress=False)
    assert {"false success", "failure"}.isdisjoint(trial.verdicts.values())


@pytest.mark.parametrize("workers", [1, 6])
@pytest.mark.parametrize(
    ("model", "t", "truth", "start", "scatter"),
    [
        pytest.param(fading, T, [5e4, 0.5, 4e3], [1, 1, 1], 200, id="counts from ones"),
        pytest.param(fading, T, [4e-12, 0.5, 1e-12], [1, 1, 1], 2e-14, id="currents from ones"),
        pytest.param(fading, T, [2e22, 0.5, 1e21], [1, 1, 1], 1e20, id="hidden by rounding"),
        pytest.param(fading, 5 * T, [2e4, -0.06], [1, -1], 400, id="growth from ones"),
        pytest.param(bump, T, [7e8, 4, 1, 3e8], [1, 3.8, 1.2, 1], 1e7, id="height of 1"),
        pytest.param(polynomial, T, [3e14, 6e14], [1, 1], 1e13, id="large line"),
        pytest.param(
            bump, 589592 + T / 8, [4, 589592.5, 0.1, 1], [3, 589592.46, 0.13, 0.7], 0.04, id="far"
        ),
        pytest.param(
            bump, 2.46e6 + T / 40, [-0.02, 2460000.1, 0.03, 1], [-0.03, 2460000.11, 0.04, 1], 3e-4
        ),
        pytest.param(polynomial, 1.8e12 + 5e4 * T, [2e-6, 15 - 3.6e6], [1, 1], 0.02, id="clock"),
        pytest.param(polynomial, 1990 + 3 * T, np.poly([1992, 2001, 2011]), [1] * 4, 3, id="years"),
    ],
)
def test_everyday_curves_in_their_own_units(model, t, truth, start, scatter, workers):
    fit, cost = fit_curve(model, t, truth, start, scatter, workers=workers)
    assert fit.success and cost < 1


@pytest.mark.parametrize("size", [1e-13, 1e13])
def test_amplitudes_of_one_with_bounds_at_zero(size):
    bounds = [(0, None)] * 3
    fit, cost = fit_curve(fading, T, [size, 0.5, size / 4], [1, 1, 1], size / 200, bounds=bounds)
    assert fit.success and cost < 1


def test_a_far_place_is_found_in_outputs_of_five_digits():
    def printed(t, *p):
        return np.array([float(f"{value:.5g}") for value in bump(t, *p)])

    fit, cost = fit_curve(printed, 3e5 + T, [4, 300004, 1, 1], [3, 300004.3, 1.3, 0.7], 0.04)
    assert fit.success and cost < 1
    assert 1e-6 < fit.noise < 1e-4


def test_peaks_far_from_zero_are_kept_in_order():
    truth, start = [8, 70002.5, 5, 70005.5, 0.9], [6, 70002.2, 6, 70005.8, 1.2]
    order = LinearConstraint([[0, 1, 0, -1, 0]], ub=0)
    fit, cost = fit_curve(pair, 7e4 + T, truth, start, 0.05, constraints=order)
    assert fit.success and cost < 1


@pytest.mark.parametrize(
    "limit",
    [LinearConstraint([[0, 1, 0]], ub=500), NonlinearConstraint(lambda p: p[1] ** 2, -np.inf, 1e6)],
)
def test_a_limit_out_of_reach_changes_no_evaluation(limit):
    free, limited = (
        fit_curve(fading, T, [4e-8, 0.5, 1e-8], [1, 1, 1], 2e-10, constraints=each)[0]
        for each in (None, limit)
    )
    assert_array_equal(limited.history.x, free.history.x)
    assert limited.message == free.message and limited.stderr == pytest.approx(free.stderr)


@pytest.mark.parametrize("start", [302.1, 303.4, 304.9, 306.3])
def test_a_jump_at_an_unknown_time_is_found_or_named(start):
    data = np.where(T < 3.7, 2, 5) + 0.1 * ERRORS
    fit = least_squares(
        lambda p: np.where(p["when"] > 300 + T, p["before"], p["after"]) - data,
        {"when": start, "before": 2.4, "after": 4.5},
    )
    assert fit.status == Status.STALLED and "when" in fit.message


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "l1"])
@pytest.mark.parametrize("fill", [1e4, 1e8, 1e10, 1e12, 1e15, 9.97e36])
def test_one_huge_residual_hides_nothing_under_a_robust_loss(loss, fill):
    data = fading(T, 5, 0.5) + 0.04 * ERRORS
    spoilt = np.where(T[9] == T, fill, data)
    fit = least_squares(lambda p: fading(T, *p) - spoilt, [1, 0.1], loss=loss, f_scale=0.1)
    clean = scipy.optimize.curve_fit(fading, T, data, [5, 0.5])[0]
    assert fit.success
    assert fit.x == pytest.approx(clean, rel=0.02)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("is_limited", [False, True])
@pytest.mark.parametrize("solver", [least_squares, minimize_squares])
@pytest.mark.parametrize("size", [1e-145, 1e-100, 1e-60, 1e60, 1e80, 1e150])
def test_costs_at_the_ends_of_the_floats_give_no_false_success(size, solver, is_limited):
    data = fading(T, 3, 0.7, 0) + 0.01 * np.sin(9 * T)
    limit = {"constraints": NonlinearConstraint(np.prod, -np.inf, 2)} if is_limited else {}
    usual, result = (
        solver(lambda p, s=s: s * (fading(T, *p, 0) - data), [2, 1], **limit) for s in (1, size)
    )
    if result.success or 1e-70 < size < 1e70:
        assert result.success and result.x == pytest.approx(usual.x, rel=1e-3)
    else:
        assert "flow" in result.message
