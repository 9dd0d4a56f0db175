"""The answer and verdict of `minimize`, whatever the units, the origin and the start."""

from collections import Counter

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from dfo_engine import least_squares, minimize
from dfo_engine.benchmark.disguises import draw, minimize_squares

pytestmark = pytest.mark.filterwarnings("ignore:overflow", "ignore:.*evaluation failed")

T = np.linspace(0, 8, 48)
ERRORS = np.random.default_rng(7).normal(size=len(T))


def bump(t, height, place, width, floor):
    return floor + height * np.exp(-(((t - place) / width) ** 2))


def fading(t, amount, rate, floor):
    return floor + amount * np.exp(-rate * t)


def fit_curve(model, t, truth, start, scatter, **options):
    """Return the result, and its value over that of the true curve, which the best is below."""
    data = model(t, *truth) + scatter * ERRORS

    def squares(p):
        return np.sum((model(t, *p) - data) ** 2)

    result = minimize(squares, start, evaluator="serial", **options)
    return result, result.fun / squares(truth)


# With a limit, a first step can carry a narrow feature out of the data, as it does in draw 5006.
@pytest.mark.parametrize(("form", "most_false"), [("unlimited", 0), ("disguised", 1)])
def test_disguised_curves_are_minimised(form, most_false):
    draws = [draw(seed) for seed in range(5000, 5026)]
    verdicts = Counter(each.verdict(each.solve(form, minimize_squares), form) for each in draws)
    assert verdicts["false success"] <= most_false
    assert verdicts["right"] >= 0.9 * len(draws)


@pytest.mark.parametrize("workers", [1, 4])
@pytest.mark.parametrize("size", [1e-15, 1e-6, 1e5, 1e14])
def test_amplitudes_of_one_reach_data_of_any_size(size, workers):
    truth = [4 * size, 0.5, size]
    result, value = fit_curve(fading, T, truth, [1, 0.6, 1], size / 50, workers=workers)
    assert result.success and value < 1


@pytest.mark.parametrize("size", [1e-13, 1e-7, 1e4])
def test_an_answer_in_other_units_than_its_start_is_checked_from_there(size):
    result, value = fit_curve(fading, T, [4 * size, 0.5, size], [0.7, 0.6, 0.7], size / 50)
    assert result.success and value < 1


@pytest.mark.parametrize("origin", [300, 2e3, 7e4])
@pytest.mark.parametrize("is_reached", [False, True])
def test_a_far_place_is_found_under_a_constraint(origin, is_reached):
    limit = NonlinearConstraint(lambda p: p[0] ** 2, -np.inf, 1e4)
    if is_reached:  # the true curve is the best that it allows, but for the errors
        limit = LinearConstraint([[1, 0, 0, 1]], 5, 5)
    truth, start = [4, origin + 4, 1, 1], [3.7, origin + 4.2, 1.2, 1.3]
    result, value = fit_curve(bump, origin + T, truth, start, 0.04, constraints=limit)
    assert result.success and value < 1
    assert not result.noise


def test_a_start_of_one_that_is_right_costs_no_restart(caplog):
    with caplog.at_level("DEBUG", "dfo_engine"):
        result = minimize(lambda x: np.sum((x - [1.3, 0.8]) ** 4) + x[0] * x[1], [1.0, 1.0])
    events = Counter(record.event for record in caplog.records)
    assert result.success and events["line"] > 2 and not events["restart"]


@pytest.mark.parametrize(
    "options", [{}, {"workers": 6}, {"constraints": NonlinearConstraint(np.prod, -1e9, 1e9)}]
)
@pytest.mark.parametrize("digits", [5, 17])
@pytest.mark.parametrize("rate", [2.4, 2.9, 3.4])
def test_the_decrease_from_a_bad_start_does_not_loosen_the_verdict(rate, digits, options):
    data = fading(T, 2, -0.25, 0) + 0.05 * ERRORS

    def squares(p):
        return float(f"{np.sum((fading(T, *p, 0) - data) ** 2):.{digits}g}")

    result = minimize(squares, [1.7, -rate], evaluator="serial", **options)
    assert result.fun <= squares([2, -0.25])
    assert result.success or "constraints" in options  # in a narrow valley that may be denied


@pytest.mark.parametrize("seed", [5005, 10326, 10349, 10363])
def test_a_narrow_feature_passes_neither_for_noise_nor_for_a_minimum(seed):
    case = draw(seed)
    assert case.verdict(case.solve(fitter=minimize_squares)) == "right"


@pytest.mark.parametrize("units", [(1e9, 1e9), (1e12, 1)])
def test_a_start_at_zero_finds_its_units_under_a_constraint_too(units):
    limit = NonlinearConstraint(lambda x: np.sum(x / units), -np.inf, 1)
    result = minimize(lambda x: np.sum((x / units - [1, 2]) ** 2), [0, 0], constraints=limit)
    assert result.success and result.x / units == pytest.approx([0, 1], abs=1e-4)


@pytest.mark.parametrize("options", [{}, {"constraints": NonlinearConstraint(np.prod, -1e9, 1e9)}])
def test_a_fit_that_is_searched_as_one_number_is_begun_again_too(options):
    data = fading(T, 4e-9, 0.5, 1e-9) + 2e-11 * ERRORS
    fit = least_squares(
        lambda p: fading(T, *p) - data, [1, 0.6, 1], method="quasi-newton", **options
    )
    assert fit.success and fit.cost < np.sum((2e-11 * ERRORS) ** 2) / 2


FAR_LIMIT = {"constraints": NonlinearConstraint(lambda x: x @ x, -np.inf, 1e20)}


@pytest.mark.parametrize("options", [{}, FAR_LIMIT])
@pytest.mark.parametrize("place", [-210.0, -95.0])
def test_a_peak_that_stays_outside_the_data_is_no_success(place, options):
    data = bump(T, 2, 4, 1, 1) + 0.05 * ERRORS

    def squares(p):
        return np.sum((bump(T, *p) - data) ** 2)

    result = minimize(squares, [1.4, place, 1.7, 0.3], max_evals=400, **options)
    assert not result.success
    assert "plateau, where fun does not change with x0, x1, x2." in result.message


@pytest.mark.filterwarnings("error:.*looks like a penalty")
@pytest.mark.parametrize("options", [{}, FAR_LIMIT])
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: 1 + (x[0] - 2) ** 2,
        lambda x: 1 + (x[0] - 2) ** 2 + x[1] ** 4,
        lambda x: (x[0] - 2) ** 2 + max(x[1] - 5, 0) ** 2,
    ],
    ids=["unused", "quartic", "dead zone at 0"],
)
def test_a_variable_without_a_slope_does_not_spoil_a_true_minimum(fun, options):
    result = minimize(fun, [0.5, 0.0], **options)
    assert result.success and result.x[0] == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize("n", [2, 8])
@pytest.mark.parametrize("start", [0.0, 0.1234567])
def test_a_simulator_that_reads_four_decimals_costs_few_points_on_one_stair(n, start):
    def bowl(x):
        return np.sum(np.sqrt(np.arange(2, n + 2)) * (np.round(x, 4) - np.sqrt(2)) ** 2)

    x0 = np.full(n, start)
    result = minimize(bowl, x0, f_target=1e-4 * bowl(x0), evaluator="serial")
    repeated = result.nfev - len(set(result.history.fun))
    assert result.success and repeated <= 4


def test_the_start_and_its_differences_take_the_fewest_rounds():
    options = {"workers": 8, "evaluator": "serial", "max_evals": 11}
    result = minimize(lambda x: np.sum((x - np.sqrt(2)) ** 2), np.linspace(2.1, 2.9, 10), **options)
    assert list(result.history.to_dataframe().groupby("round").size()) == [8, 3]
