"""Which ends are one minimum, and which are not."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from dfo_engine import Status, least_squares, minimize

BOX = [(-5, 5)] * 2
HIMMELBLAU = [(3, 2), (-2.805118, 3.131313), (-3.779310, -3.283186), (3.584428, -1.848127)]
T = np.linspace(0, 1, 20)
SCATTER = 0.1 * np.random.RandomState(0).randn(20)


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def places(result):
    return np.array(sorted(each.x.tolist() for each in result.minima))


def counts(result):
    return [each.count for each in result.minima]


@pytest.mark.parametrize("workers", [1, 5, 48])
def test_equal_minima_are_each_listed_once_and_account_for_every_start(workers):
    result = minimize(
        himmelblau, [1, 1], bounds=BOX, starts=16, workers=workers, evaluator="serial"
    )
    assert result.status == Status.CONVERGED
    assert places(result) == pytest.approx(np.array(sorted(HIMMELBLAU)), abs=1e-4)
    assert sum(counts(result)) == len(result.searches) == 16
    assert np.bincount([each.minimum for each in result.searches]).tolist() == counts(result)
    values = [each.fun for each in result.minima]
    assert values == sorted(values) and values[0] == result.fun == result.history.fun.min()
    np.testing.assert_array_equal(result.minima[0].x, result.x)


@pytest.mark.parametrize("stiffness", [1, 1e4])
@pytest.mark.parametrize("centre", [0, 700])
@pytest.mark.parametrize("tilt", [0, 0.2])
def test_close_minima_in_a_wide_box_stay_apart(stiffness, centre, tilt):
    def wells(x):
        y = x[1] - centre
        return stiffness * (x[0] - 300) ** 2 + (y**2 - 1) ** 2 + tilt * y + 50

    starts = [[303, centre - 1.5], [298, centre + 1.2], [301, centre + 0.7], [320, centre - 0.6]]
    options = {"bounds": [(-1000, 1000)] * 2, "x_scale": 0.1}
    alone = [np.sign(minimize(wells, x, **options).x[1] - centre) for x in starts]
    result = minimize(wells, starts[0], starts=starts, **options)
    ends = [np.sign(result.minima[each.minimum].x[1] - centre) for each in result.searches]
    assert ends == alone and len(result.minima) == 2


def test_a_shallow_hollow_on_a_slope_is_a_minimum_of_its_own():
    def fun(x):
        return x[0] ** 2 - 0.2 * np.exp(-(((x[0] - 3) / 0.01) ** 2))

    result = minimize(fun, [1.0], starts=[[1.0], [3.0]], x_scale=1e-3)
    assert places(result).ravel() == pytest.approx([0, 3], abs=0.01)


def test_periodic_minima_of_one_value_stay_apart():
    starts = [[0.2, 1], [6.4, 1], [12.5, 2]]
    result = minimize(lambda x: np.sin(x[0]) ** 2, [0, 0], starts=starts, x_scale=0.1)
    assert places(result)[:, 0] == pytest.approx([0, 2 * np.pi, 4 * np.pi], abs=1e-4)


@pytest.mark.parametrize(
    ("fun", "count"),
    [
        (lambda x: (x[0] + x[1] - 1) ** 2, 1),
        (lambda x: (x @ x - 4) ** 2 + 3, 1),
        (lambda x: (x[0] ** 2 - 4) ** 2, 2),
    ],
    ids=["straight", "ring", "two lines"],
)
def test_a_flat_valley_is_one_minimum(fun, count):
    result = minimize(fun, [1, 1], bounds=BOX, starts=10)
    assert len(result.minima) == count and sum(counts(result)) == 10


@pytest.mark.parametrize(("low", "count"), [(0.1, 1), (-10, 2)])
def test_a_product_that_the_data_cannot_split_has_a_minimum_for_each_sign(low, count):
    fit = least_squares(
        lambda p: (p[0] * p[1] - 6) * T + SCATTER, [1, 1], bounds=[(low, 10)] * 2, starts=12
    )
    assert len(fit.minima) == count and sum(counts(fit)) == 12
    assert np.isinf(fit.stderr).all()


def test_noise_makes_no_further_minima():
    rng = np.random.default_rng(1)
    result = minimize(lambda x: himmelblau(x) + 0.05 * rng.normal(), [1, 1], bounds=BOX, starts=16)
    assert places(result) == pytest.approx(np.array(sorted(HIMMELBLAU)), abs=0.1)


def test_a_plateau_does_not_count_as_having_reached_the_well():
    result = minimize(
        lambda x: min((x - [3, -5]) @ (x - [3, -5]) - 1, 0),
        [0, 0],
        starts=[[3.5, -4.8], [400, 400]],
    )
    assert counts(result) == [1, 1]
    assert [each.success for each in result.minima] == [True, False]


def test_a_search_that_heads_into_a_known_minimum_ends_early():
    starts = np.random.RandomState(0).uniform(-5, 5, (12, 2))
    alone = sum(minimize(himmelblau, x, bounds=BOX).nfev for x in starts)
    assert minimize(himmelblau, starts[0], bounds=BOX, starts=starts).nfev < 0.85 * alone


def test_the_error_bars_are_those_of_the_best_minimum():
    def residuals(p):
        return p["a"] * np.sin(10 * p["w"] * T) - np.sin(23 * T) + SCATTER

    options = {"bounds": {"a": (0.1, 3), "w": (0.1, 5)}, "log": ["w"]}
    fit = least_squares(residuals, {"a": 1, "w": 0.5}, starts=12, **options)
    alone = least_squares(residuals, {"a": 1, "w": 2.3}, **options)
    assert fit.success and fit.searches[0].minimum != 0
    assert fit.stderr == pytest.approx(alone.stderr, rel=0.01)
    assert fit.minima[0].params == fit.params and fit.minima[0].cost == fit.cost
    report = fit.report()
    assert f"{np.sum(residuals(dict(zip('aw', fit.x0, strict=True))) ** 2):.7g} at the" in report
    assert f"{2 * fit.minima[1].cost:.7g}" in report.partition("Minima:")[2]

    cut = least_squares(residuals, {"a": 1, "w": 0.5}, starts=12, max_evals=fit.nfev - 3, **options)
    assert cut.status == Status.MAX_EVALS and not cut.success
    np.testing.assert_array_equal(cut.stderr, fit.stderr)


def test_minima_on_a_curved_constraint():
    result = minimize(
        lambda x: (x[0] * x[1] + 0.1 * x[0], [x @ x]),
        [1, 1],
        bounds=BOX,
        output_bounds=[(4, 4)],
        starts=6,
    )
    assert result.success and sum(counts(result)) == 6
    assert np.array([each.x for each in result.minima]) == pytest.approx(
        np.array([[-1.44, 1.39], [1.39, -1.44]]), abs=0.01
    )


def test_a_lower_place_that_is_infeasible_comes_after_the_feasible_minima():
    def fun(x):
        return x[0], [(x[0] ** 2 - 4) ** 2 - x[0]]

    def stay(x, fx, context):
        yield x[None]
        return Status.CONVERGED

    result = minimize(fun, [2], output_bounds=[(None, 0)], starts=[[-2], [2]], method=stay)
    assert result.success and result.feasible and result.x[0] > 0
    assert [each.status for each in result.minima] == [Status.CONVERGED, Status.INFEASIBLE]


@pytest.mark.parametrize("low", [-np.inf, 1])
def test_every_point_meets_the_linear_constraints(low):
    plane = LinearConstraint([[1, 1]], low, 1)
    result = minimize(himmelblau, [0, 0], bounds=BOX, starts=10, constraints=plane)
    sums = result.history.x.sum(axis=1)
    assert result.success and (low - 1e-12 <= sums).all() and (sums <= 1 + 1e-12).all()
    assert len({each.x0.tobytes() for each in result.searches}) == 10
    assert len(result.minima) == (2 if low == 1 else 3)
