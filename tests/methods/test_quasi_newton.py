"""The default method, with no options set, on what users really bring."""

import hashlib

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import rosen
from sklearn.kernel_ridge import KernelRidge

from dfo_engine import Status, minimize
from dfo_engine.methods import QuasiNewton

pytestmark = pytest.mark.filterwarnings("ignore:.*evaluation failed")

START = np.array([-1.2, 1.0])
FAR = np.array([3.0, -2.0, 0.5, 4.0, 2.0])
WEIGHTS = np.arange(1.0, 6.0)


def bowl(x):
    return WEIGHTS[: len(x)] @ (x - 1) ** 2 + 0.5 * (x[0] - x[-1]) ** 2


def uniform(x, salt=0):
    digest = hashlib.blake2b(x.tobytes() + bytes([salt]), digest_size=6).digest()
    return int.from_bytes(digest, "little") / 2**48


def scatter(x):
    """Noise of standard deviation 1 that depends on x alone."""
    return 2 * (sum(uniform(x, salt) for salt in range(3)) - 1.5)


def failing_where(forbidden, fun):
    return lambda x: np.nan if forbidden(x) else fun(x)


def first_below(result, target):
    """Return the evaluation and the round in which the target was first reached."""
    index = np.flatnonzero(result.history.fun <= target)[0]
    return index + 1, result.history.round[index]


@pytest.fixture(params=[1, 4, 32], ids="{} workers".format)
def solve(request):
    return lambda *args, **options: minimize(
        *args, evaluator="serial", workers=request.param, **options
    )


class TestUnits:
    @pytest.mark.parametrize("units", [(1, 1), (1e-9, 1e-9), (1e-8, 1e8), (1e-100, 1e100)])
    def test_variables_of_any_magnitude_cost_alike(self, solve, units):
        result = solve(lambda x: rosen(x / units), START * units)
        assert result.success
        assert result.x / units == pytest.approx([1, 1], abs=1e-4)
        assert result.n_rounds < 2 * solve(rosen, START).n_rounds

    @pytest.mark.parametrize("units", [(1e-9, 1e-9), (1e9, 1e9), (1e-6, 1e6), (1e12, 1)])
    @pytest.mark.filterwarnings("error:.*looks like a penalty")
    def test_a_start_at_zero_finds_the_scale(self, solve, units):
        result = solve(lambda x: rosen(x / units), [0, 0])
        assert result.success
        assert result.x / units == pytest.approx([1, 1], abs=1e-4)

    @pytest.mark.parametrize(
        "x0", [[1e-12, 1e-12], [1e-12, 3, 1e-5, 2, 1e-30], [1e-300, 5e-324], [1e8, -1e8, 1e7]]
    )
    def test_a_start_far_from_the_true_scale_is_rescued(self, solve, x0):
        result = solve(bowl, x0)
        assert result.success
        assert result.x == pytest.approx(np.ones(len(x0)), abs=1e-4)

    @pytest.mark.parametrize("x_scale", [None, 1])
    def test_small_features_far_from_the_origin_are_not_noise(self, solve, x_scale):
        result = solve(lambda x: rosen(x - 1e6), START + 1e6, x_scale=x_scale)
        assert result.x - 1e6 == pytest.approx([1, 1], abs=1e-3)

    def test_x_scale_sets_the_length_of_the_first_step(self):
        history = minimize(lambda x: bowl(x - 1e3), [1e3, 1e3], x_scale=0.25, max_evals=9).history
        trial = history.x[history.purpose == "trial"][0]
        assert np.abs(trial - 1e3).max() == pytest.approx(0.25)

    @pytest.mark.parametrize(
        ("factor", "offset"), [(1e-200, 0), (1e200, 0), (1, 1e9), (1, -1e9), (1, -rosen(START))]
    )
    def test_f_may_be_tiny_huge_negative_or_zero(self, solve, factor, offset):
        result = solve(lambda x: factor * rosen(x) + offset, START)
        assert result.success
        assert rosen(result.x) < 1e-5


class TestNoise:
    @pytest.mark.parametrize("level", [1e-7, 1e-5, 1e-3])
    def test_random_noise_is_measured_and_reached(self, solve, level):
        result = solve(lambda x: bowl(x) + level * scatter(x), FAR)
        assert result.success
        assert bowl(result.x) < 20 * level
        assert level / 10 < result.noise < 10 * level

    def test_relative_noise_shrinks_with_f(self, solve):
        assert rosen(solve(lambda x: rosen(x) * (1 + 1e-4 * scatter(x)), START).x) < 1e-8

    @pytest.mark.parametrize("frequency", [1e4, 1e8])
    def test_ripples_do_not_trap_the_run(self, solve, frequency):
        def rippled(x):
            return bowl(x) + 1e-3 * np.sin(frequency * x @ WEIGHTS) * np.cos(frequency * x[0])

        result = solve(rippled, FAR)
        assert bowl(result.x) < 2e-2
        assert 2e-5 < result.noise < 1e-2

    @pytest.mark.parametrize(
        ("output", "unit"),
        [
            (np.float32, 2.0**-21),
            (lambda value: float(f"{value:.6g}"), 1e-5),
            (lambda value: float(f"{value:.3g}"), 1e-2),
            (lambda value: round(value, 4), 1e-4),
        ],
    )
    def test_rounded_output_is_followed_to_its_last_digit(self, solve, output, unit):
        result = solve(lambda x: output(bowl(x) + 7), FAR)
        assert bowl(result.x) < 5 * unit
        assert result.noise == pytest.approx(unit / np.sqrt(12), rel=0.5)

    def test_rounded_input_is_noise_too(self, solve):
        assert bowl(solve(lambda x: bowl(x.round(4)), FAR).x) < 1e-4

    def test_a_smooth_function_reports_none(self, solve):
        assert solve(bowl, FAR).noise == 0

    def test_a_smooth_function_pays_nothing_for_the_first_test(self):
        history = minimize(bowl, FAR, max_evals=7).history
        assert list(history.purpose) == ["start", *["difference"] * 5, "trial"]

    @pytest.mark.parametrize("level", [0.0, 1e-12])
    def test_a_given_level_stays_in_the_result_even_if_it_is_wrong(self, level):
        assert minimize(lambda x: bowl(x.round(2) + 1e-3), [3, -2], noise=level).noise == level

    def test_a_given_level_is_used_and_not_measured(self, solve):
        result = solve(lambda x: bowl(x) + 1e-3 * scatter(x), FAR, noise=1e-3)
        assert bowl(result.x) < 2e-2
        assert result.noise == 1e-3
        assert "noise" not in result.history.purpose


class TestFailures:
    def test_scattered_failures_do_not_stop_convergence(self, solve):
        result = solve(failing_where(lambda x: uniform(x) < 0.1 and any(x != FAR), bowl), FAR)
        assert result.n_failed > 0
        assert result.fun < 1e-8

    def test_a_region_right_beside_the_start_is_avoided(self, solve):
        result = solve(failing_where(lambda x: any(x > 3), bowl), [3, 3, 3])
        assert result.success
        assert result.n_failed > 0
        assert result.fun < 1e-8

    def test_an_edge_along_a_variable_acts_as_a_bound(self, solve):
        result = solve(failing_where(lambda x: x[0] < 2, bowl), [4, 3, -2, 5, 3])
        assert result.fun == pytest.approx(1 + 5 / 11, abs=5e-3)
        assert "edge" in result.message

    def test_an_oblique_edge_is_followed(self, solve):
        result = solve(failing_where(lambda x: x.sum() < 3, lambda x: x @ x), [5, 1, -1])
        assert result.fun == pytest.approx(3, abs=5e-2)

    def test_failure_everywhere_but_at_the_start_is_reported(self, solve):
        result = solve(failing_where(lambda x: any(x != 3), bowl), [3, 3])
        assert result.status == Status.FAILURES
        assert "fail" in result.message


class TestBounds:
    def test_a_minimum_on_a_face_is_reached_exactly(self, solve):
        result = solve(rosen, START, bounds=[(-2, 0.5), (None, None)])
        assert result.success
        assert result.x[0] == 0.5 == result.history.x[:, 0].max()
        assert result.x[1] == pytest.approx(0.25, abs=1e-5)

    @pytest.mark.parametrize("x0", [[3, 3, 3], [2, 2, 2], [4, 4, 4]])
    def test_a_corner_is_a_minimum(self, solve, x0):
        result = solve(bowl, x0, bounds=[(2, 4)] * 3)
        assert result.success
        assert list(result.x) == [2, 2, 2]

    def test_a_slope_that_was_only_assumed_is_measured_before_the_end(self):
        result = minimize(
            lambda x: (x[0] - x[1] + 1) ** 2 + (x[1] - 3) ** 2, [0, 0.5], bounds=[(0, 9), (0, 9)]
        )
        assert result.x == pytest.approx([2, 3], abs=1e-4)

    def test_a_box_narrower_than_any_interval_does_no_harm(self, solve):
        result = solve(bowl, [2, 2, 2], bounds=[(2, 2 + 1e-13), (0, 4), (0, 4)])
        assert result.fun == pytest.approx(1 + 3 / 7)


class TestStopping:
    @pytest.mark.parametrize(
        "fun",
        [
            np.sum,
            lambda x: -x @ x,
            lambda x: x[1] ** 2 - np.exp(min(x[0], 700)),
            lambda x: (x[0] - x[1]) ** 2 - x[0],
            lambda x: x[0] + x[1] ** 2,
        ],
    )
    def test_an_unbounded_objective_is_called_so(self, solve, fun):
        result = solve(fun, [1, 2])
        assert result.status == Status.UNBOUNDED
        assert "unbounded" in result.message

    @pytest.mark.parametrize("value", [0.0, 1.0])
    def test_zero_differences_are_not_convergence(self, solve, value):
        assert solve(lambda x: value, [1, 2]).status == Status.STALLED

    def test_a_start_at_the_minimum_converges(self, solve):
        result = solve(bowl, [1, 1, 1])
        assert result.success
        assert list(result.x) == [1, 1, 1]

    def test_a_start_at_a_maximum_does_not(self, solve):
        assert solve(lambda x: np.cos(x).sum(), [0, 0]).fun == pytest.approx(-2)

    def test_a_flat_floor_is_a_minimum(self):
        result = minimize(lambda x: max(0, x @ x - 1) ** 2, [3, 4])
        assert result.success
        assert result.fun < 1e-12

    def test_a_huge_first_decrease_does_not_end_the_run_in_a_valley(self, solve):
        assert solve(rosen, 100 * START).fun < 1e-8

    def test_the_run_ends_soon_after_progress_does(self):
        result = minimize(bowl, FAR)
        assert result.nfev - first_below(result, 1e-10)[0] < 8 * (len(FAR) + 1)

    def test_a_flat_minimum_is_not_polished_for_ever(self):
        result = minimize(lambda x: (WEIGHTS @ x**2) ** 2, FAR)
        assert result.success
        assert 1e-28 < np.sort(result.history.fun)[1] < 1e-12  # the lowest is a guess at the root

    def test_a_looser_tolerance_is_cheaper(self):
        def lifted(x):
            return np.sum((x - FAR[:4]) ** 4) + 1

        loose, tight = (minimize(lifted, np.zeros(4), tol=tol) for tol in (1e-4, None))
        assert loose.success
        assert loose.nfev < tight.nfev
        assert minimize(lifted, np.zeros(4), method=QuasiNewton(tol=1e-4)).nfev == loose.nfev

    def test_a_size_that_cannot_fit_is_refused_before_any_evaluation(self):
        with pytest.raises(ValueError, match="GB of memory"):
            minimize(pytest.fail, np.ones(1_000_000))


class TestCost:
    def test_it_needs_fewer_evaluations_than_l_bfgs_b(self):
        values = []

        def counted(x):
            values.append(rosen(x))
            return values[-1]

        scipy.optimize.minimize(counted, np.zeros(6), method="L-BFGS-B")
        theirs = np.flatnonzero(np.array(values) < 1e-6)[0] + 1
        assert first_below(minimize(rosen, np.zeros(6)), 1e-6)[0] < theirs

    def test_more_workers_mean_fewer_rounds_even_beyond_a_stencil(self):
        runs = [minimize(rosen, np.zeros(7), evaluator="serial", workers=p) for p in (1, 4, 8, 64)]
        rounds = [first_below(run, 1e-6)[1] for run in runs]
        assert rounds == sorted(set(rounds), reverse=True)
        assert runs[-1].success
        assert runs[-1].nfev > 0.75 * 64 * (runs[-1].n_rounds - 4)


class TestSurrogates:
    @pytest.mark.parametrize("bounds", [None, [(-2, 0.5), (-2, 2)] * 2])
    def test_auto_saves_differences(self, bounds):
        x0 = np.tile(START, 2)
        runs = [minimize(rosen, x0, bounds=bounds, surrogate=name) for name in ("auto", None)]
        auto, plain = ((run.history.purpose == "difference").sum() / run.nit for run in runs)
        assert auto < plain

    @pytest.mark.parametrize("surrogate", ["rbf", "mlp", KernelRidge(kernel="rbf", alpha=1e-8)])
    @pytest.mark.parametrize("workers", [1, 4])
    def test_any_regressor_is_consulted_within_the_bounds(self, surrogate, workers):
        result = minimize(
            bowl,
            [3, -2, 0.5],
            bounds=[(1.5, 4), (-3, 3), (-3, 3)],
            surrogate=surrogate,
            evaluator="serial",
            workers=workers,
        )
        assert result.success
        assert result.fun == pytest.approx(0.25 * (1 + 3 / 7))
        assert "surrogate" in result.history.purpose

    def test_a_useless_regressor_is_consulted_ever_less(self):
        class Uphill:
            def fit(self, X, y):
                return self

            def predict(self, X):
                return -np.array([rosen(x) for x in X])

        result = minimize(rosen, np.zeros(6), surrogate=Uphill())
        assert result.success
        assert 0 < np.sum(result.history.purpose == "surrogate") < result.nit / 3
