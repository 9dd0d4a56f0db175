"""least_squares, with no options set, on what users really bring."""

import re
import zlib

import numpy as np
import pytest
import scipy.optimize
from sklearn.kernel_ridge import KernelRidge
from sklearn.neighbors import KNeighborsRegressor

from dfo_engine import Status, least_squares, minimize
from dfo_engine.benchmark import load_fit
from dfo_engine.surrogates import KernelSurrogate

pytestmark = pytest.mark.filterwarnings("ignore:.*evaluation failed")

T = np.linspace(0, 5, 31)
ERRORS = 0.03 * np.random.default_rng(1).normal(size=len(T))
START = np.array([1.0, 1.0, 1.0])


def decay(p):
    return p[0] * np.exp(-p[1] * T) + p[2]


def decays(p):
    return p[0] * np.exp(-p[1] * T) + p[2] * np.exp(-p[3] * T)


DATA = decay([3, 0.7, 0.5]) + ERRORS


def residuals(p):
    return decay(p) - DATA


def reference(fun, x0, **options):
    return scipy.optimize.least_squares(fun, x0, ftol=1e-14, xtol=1e-14, gtol=1e-14, **options)


BEST = reference(residuals, START)
STDERR = np.sqrt(np.linalg.inv(BEST.jac.T @ BEST.jac).diagonal() * 2 * BEST.cost / (len(T) - 3))


def off(x):
    """Return how many standard errors x is from the solution."""
    return np.abs((x - BEST.x) / STDERR).max()


def seeded(x):
    return np.random.default_rng(zlib.crc32(x.tobytes()))


def noisy(fun, level, seed):
    rng = np.random.default_rng(seed)
    return lambda x: rng.normal(fun(x), level)


def printed(values, form):
    return np.array([float(format(value, form)) for value in values])


@pytest.fixture(params=[1, 3, 16], ids="{} workers".format)
def solve(request):
    return lambda *args, **options: least_squares(
        *args, evaluator="serial", workers=request.param, **options
    )


class TestUnits:
    @pytest.mark.parametrize("units", [(1, 1, 1), (1e-9, 1e9, 1), (1e-60, 1e-60, 1e60)])
    @pytest.mark.parametrize("factor", [1e-50, 1e50])
    def test_any_magnitudes_cost_alike(self, solve, units, factor):
        fit = solve(lambda x: factor * residuals(x / units), START * units)
        assert fit.success
        assert off(fit.x / units) < 0.02
        assert fit.stderr / units == pytest.approx(STDERR, rel=0.01)
        assert fit.n_rounds < 1.5 * solve(residuals, START).n_rounds

    @pytest.mark.parametrize("units", [(1, 1, 1), (1e-9, 1, 1e9), (1e12, 1, 1e-12)])
    @pytest.mark.parametrize("zero", [0.0, 1e-30])
    def test_a_start_at_or_near_zero_finds_the_scale(self, solve, units, zero):
        fit = solve(lambda x: residuals(x / units), [zero, 1, zero])
        assert fit.success
        assert off(fit.x / units) < 0.02

    @pytest.mark.parametrize("bounds", [None, [(0, None)] * 3])
    def test_a_feature_far_from_the_origin_is_resolved(self, solve, bounds):
        fit = solve(lambda x: residuals(x - [0, 1e6, 0]), [1, 1e6 + 1, 1], bounds=bounds)
        assert fit.success
        assert off(fit.x - [0, 1e6, 0]) < 0.05
        assert fit.stderr == pytest.approx(STDERR, rel=0.02)

    @pytest.mark.parametrize("bounds", [None, [(0, None)] * 3])
    def test_a_start_that_is_far_too_large_shrinks(self, solve, bounds):
        fit = solve(lambda x: residuals(x * [1e9, 1, 1]), START, bounds=bounds)
        assert fit.success
        assert off(fit.x * [1e9, 1, 1]) < 0.02


class TestShapes:
    def test_exact_data_are_fitted_to_rounding(self, solve):
        fit = solve(lambda p: decay(p) - decay([3, 0.7, 0.5]), START)
        assert fit.success
        assert fit.x == pytest.approx([3, 0.7, 0.5], rel=1e-9)

    @pytest.mark.parametrize("power", [1, 2])
    def test_a_solution_at_zero_ends(self, solve, power):
        fit = solve(lambda x: x**power, [1.0, -2.0])
        assert fit.success
        assert np.abs(fit.x).max() < 1e-6
        assert fit.n_rounds < 150

    def test_a_start_at_the_solution_costs_little(self):
        fit = least_squares(residuals, BEST.x)
        assert fit.success
        assert fit.nfev <= 8
        assert fit.stderr == pytest.approx(STDERR, rel=1e-4)

    def test_fewer_residuals_than_variables(self, solve):
        fit = solve(lambda x: [x @ x - 4, x[0] - x[1] ** 2], [1, 2, 3, 4])
        assert fit.success
        assert fit.cost < 1e-20

    def test_an_ill_conditioned_linear_fit_is_finished(self, solve):
        basis = np.vander(T / 5 + 1, 8)
        fit = solve(lambda x: basis @ x - DATA, np.ones(8))
        assert fit.cost == pytest.approx(np.linalg.lstsq(basis, DATA)[1][0] / 2, rel=1e-3)

    @pytest.mark.parametrize("surrogate", ["auto", None])
    def test_large_residuals_with_a_singular_jacobian(self, solve, surrogate):
        k = np.arange(1, 11)
        fit = solve(
            lambda x: 2 + 2 * k - np.exp(k * x[0]) - np.exp(k * x[1]),
            [0.3, 0.4],
            surrogate=surrogate,
        )
        assert fit.success
        assert 2 * fit.cost == pytest.approx(124.36218, rel=1e-6)

    @pytest.mark.parametrize("x0", [[1, 1, 1, 7], [0, 1, 0, 7]])
    @pytest.mark.parametrize("noise", [0, 1e-4])
    def test_an_idle_variable_stays_at_its_start(self, solve, x0, noise):
        fit = solve(lambda x: residuals(x) + noise * seeded(x).normal(size=len(T)), x0)
        assert fit.success
        assert fit.x[3] == 7
        assert fit.flags == ["", "", "", "no effect"]
        assert fit.stderr == pytest.approx([*STDERR, np.inf], rel=0.03)

    @pytest.mark.filterwarnings("ignore:.*penalty")
    @pytest.mark.parametrize(("rate", "start"), [(lambda k: k, 400), (lambda k: 1 / k, 1e-3)])
    @pytest.mark.parametrize("options", [{}, {"log": [0]}, {"bounds": [(0, None), None]}])
    @pytest.mark.parametrize("digits", [4, 16])
    def test_a_start_on_a_plateau_is_left(self, rate, start, options, digits):
        t = np.arange(1.0, 6)

        def fun(x):
            with np.errstate(all="ignore"):
                return np.round(5 * np.exp(-rate(x[0]) * t) + x[1], digits) - 5 * np.exp(-t / 2)

        fit = least_squares(fun, [start, 1], **options)
        assert fit.success
        assert [rate(fit.x[0]), fit.x[1]] == pytest.approx([0.5, 0], abs=1e-3)

    @pytest.mark.parametrize("rate", [1.5, 2.0, 2.5])
    def test_an_effect_that_is_measurable_but_faint_is_a_plateau_too(self, rate):
        problem = load_fit("MGH17-1")
        start = [0.129353, 0.904561, -0.189914, 0.00408048, rate]
        assert least_squares(lambda x: problem.model(x) - problem.data, start).cost < 1e-4

    @pytest.mark.parametrize("rate", [0.5, 1, 2])
    def test_an_unused_variable_is_not_blamed_for_anothers_plateau(self, rate):
        t, level = np.arange(1.0, 6), np.array([0.9, 1.1, 1, 1.05, 0.95])
        fit = least_squares(lambda x: 5 * np.exp(-x[0] * t) + x[1] - level, [rate, 2, 3])
        assert fit.success and fit.x[1:] == pytest.approx([1, 3], abs=1e-3)

    def test_a_plateau_that_cannot_be_left_is_no_success(self):
        def peak(x):
            return x[0] * np.exp(-(((T - x[1]) / x[2]) ** 2)) + x[3]

        fit = least_squares(lambda x: peak(x) - peak([3, 2, 0.5, 1]), [1, -20, 1, 0.5])
        assert fit.status == Status.STALLED
        assert "plateau" in fit.message

    @pytest.mark.parametrize("join", [np.multiply, np.add])
    @pytest.mark.parametrize("noise", [0, 1e-5])
    def test_redundant_variables_are_named_and_the_rest_keep_their_errors(self, solve, join, noise):
        def fun(x):
            return residuals([x[0], join(x[1], x[3]), x[2]]) + noise * seeded(x).normal(size=len(T))

        fit = solve(fun, [1, 0.5, 1, 0.8])
        assert fit.success
        assert fit.cost == pytest.approx(BEST.cost, rel=1e-3)
        assert fit.stderr == pytest.approx([STDERR[0], np.inf, STDERR[2], np.inf], rel=0.02)
        assert fit.flags[1] == "only determined together with x3"

    def test_parameters_that_run_off_together_reach_their_limit_and_are_named(self, solve):
        fit = solve(lambda x: x[0] * T / (x[1] + T) - T - T**2 / 9, [1, 1], bounds=[(0, None)] * 2)
        line = np.linalg.lstsq(T[:, None], T + T**2 / 9)[1][0] / 2
        assert fit.success
        assert fit.cost == pytest.approx(line, rel=1e-4)
        assert (fit.stderr > 10 * fit.x).all()
        assert re.search("Poorly determined: +x0, x1|together with x1", fit.report())

    def test_constant_residuals_are_no_success(self, solve):
        assert solve(lambda x: np.ones(4), [1, 2]).status == Status.STALLED


class TestSaddles:
    @pytest.mark.parametrize("x0", [[1, 1, 1, 1], [0, 0, 0, 0]])
    @pytest.mark.parametrize("bounds", [None, [(0, None)] * 4])
    @pytest.mark.parametrize("errors", [0, ERRORS])
    def test_two_equal_terms_are_parted(self, solve, x0, bounds, errors):
        data = decays([3, 0.4, 2, 3]) + errors
        fit = solve(lambda p: decays(p) - data, x0, bounds=bounds)
        assert fit.success
        assert fit.cost <= np.sum(errors**2) / 2 + 1e-18

    @pytest.mark.parametrize("n", [2, 3, 4])
    @pytest.mark.parametrize("target", [1, -1])
    def test_a_product_of_zeros_is_left(self, solve, n, target):
        assert solve(lambda x: [x.prod() - target], np.zeros(n)).cost < 1e-16

    def test_a_saddle_with_a_full_rank_jacobian_is_left(self, solve):
        def fun(x):
            return [x[0] - x[1], (x[0] - x[1]) ** 2 - 1, x[0] + x[1] - 2, x[2] - 3]

        assert solve(fun, [0, 0, 0]).cost == pytest.approx(0.375, rel=1e-4)


class TestNoise:
    @pytest.mark.parametrize("level", [1e-8, 1e-5, 1e-3])
    def test_random_noise_is_measured(self, solve, level):
        fit = solve(noisy(residuals, level, 0), START)
        assert fit.success
        assert off(fit.x) < 0.3
        assert fit.noise == pytest.approx(level, rel=0.5)
        assert fit.stderr == pytest.approx(STDERR, rel=0.05 + 2 * level**0.5)

    @pytest.mark.parametrize("level", [1e-9, 1e-8])
    def test_slight_noise_costs_neither_success_nor_error_bars(self, level):
        for seed in range(25):
            fit = least_squares(noisy(residuals, level, seed), START)
            assert fit.success
            assert fit.stderr == pytest.approx(STDERR, rel=0.05)

    @pytest.mark.parametrize("seed", range(2))
    def test_lucky_steps_do_not_hide_slight_noise(self, seed):
        enso = load_fit("ENSO-2")
        fun = noisy(enso.residuals, 2e-8, seed)
        assert least_squares(fun, enso.x0, workers=8, evaluator="serial", max_evals=1500).success

    @pytest.mark.parametrize("form", [".3g", ".4g", ".6g", ".8g", ".2f"])
    def test_printed_outputs(self, solve, form):
        fit = solve(lambda x: printed(decay(x), form) - DATA, START)
        assert fit.success
        assert off(fit.x) < (0.6 if form in (".3g", ".2f") else 0.15)
        assert fit.stderr == pytest.approx(STDERR, rel=0.1)

    @pytest.mark.parametrize("forms", [[".2f"] * 3, [".17g", ".3g", ".17g"], [".6g"] * 3])
    def test_rounded_inputs(self, solve, forms):
        def written(x):
            return np.array([float(format(*pair)) for pair in zip(x, forms, strict=True)])

        fit = solve(lambda x: residuals(written(x)), START)
        assert fit.success
        assert off(written(fit.x)) < (1 if ".2f" in forms else 0.15)

    def test_a_given_level_is_not_measured(self, solve):
        fit = solve(
            lambda x: residuals(x) + 1e-3 * seeded(x).normal(size=len(T)), START, noise=1e-3
        )
        assert off(fit.x) < 0.3
        assert fit.noise == 1e-3
        assert "noise" not in fit.history.purpose

    def test_an_exact_function_pays_nothing_for_the_test(self):
        fit = least_squares(residuals, START)
        assert fit.noise == 0
        assert "noise" not in fit.history.purpose

    def test_noise_alone_is_no_success(self, solve):
        fit = solve(lambda x: seeded(x).normal(size=20), START)
        assert not fit.success
        assert "noise" in fit.message
        assert np.abs(fit.history.x).max() < 1e3


class TestFailures:
    @pytest.mark.parametrize("failure", ["scalar", "one NaN", "penalty"])
    @pytest.mark.filterwarnings("ignore:.*looks like a penalty")
    def test_scattered_failures(self, solve, failure):
        def fun(x):
            if seeded(x).random() > 0.15 or (x == START).all():
                return residuals(x)
            one = np.where(T == 1, np.nan, residuals(x))
            return {"scalar": np.nan, "one NaN": one, "penalty": np.full(len(T), 1e10)}[failure]

        fit = solve(fun, START)
        assert fit.success
        assert off(fit.x) < 0.02

    def test_a_penalty_is_named_once(self):
        with pytest.warns(RuntimeWarning, match=r"1e\+10, which looks like a penalty") as caught:
            fit = least_squares(lambda x: residuals(x) if x[1] <= 1 else T * 0 + 1e10, START)
        assert len(caught) == 1
        assert off(fit.x) < 0.02

    @pytest.mark.parametrize("normal", [(0, 1, 0), (-0.1, 1, 0.3)])
    def test_an_edge_is_followed(self, solve, normal):
        fit = solve(lambda x: residuals(x) if x @ normal >= 0.8 else np.nan, START)
        limit = scipy.optimize.LinearConstraint(normal, 0.8)
        best = scipy.optimize.minimize(
            lambda x: np.sum(residuals(x) ** 2) / 2, START, constraints=limit
        )
        assert fit.cost == pytest.approx(best.fun, rel=0.03)
        assert "edge" in fit.message

    def test_failure_everywhere_else_is_reported(self, solve):
        fit = solve(lambda x: residuals(x) if (x == START).all() else np.nan, START)
        assert fit.status == Status.FAILURES


class TestBounds:
    @pytest.mark.parametrize(
        ("lower", "upper"),
        [([0, 0.8, 0], [9, 9, 9]), ([-5, 0, 1], [2, 1, 1.5]), ([0.5, 0.5, 1], [2, 2, 1 + 1e-9])],
    )
    def test_the_solution_is_scipys_and_no_point_is_outside(self, solve, lower, upper):
        fit = solve(residuals, START, bounds=scipy.optimize.Bounds(lower, upper))
        best = reference(residuals, START, bounds=(lower, upper))
        assert fit.success
        assert fit.cost == pytest.approx(best.cost, rel=1e-5)
        assert fit.x == pytest.approx(best.x, rel=1e-3)
        assert ((lower <= fit.history.x) & (fit.history.x <= upper)).all()

    def test_a_bound_of_zero_is_reached_exactly(self, solve):
        fit = solve(lambda x: residuals(x) + 0.7, START, bounds=[(0, None)] * 3)
        assert fit.x[2] == 0
        assert fit.flags[2] == "at its lower bound"


class TestLosses:
    SPOILT = DATA + 2 * (np.arange(len(T)) % 9 == 4)

    @pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
    def test_scipys_losses_have_scipys_meaning(self, solve, loss):
        options = {"loss": loss, "f_scale": 0.1}
        fit = solve(lambda p: decay(p) - self.SPOILT, [2.5, 1, 0.6], **options)
        best = reference(lambda p: decay(p) - self.SPOILT, [2.5, 1, 0.6], **options)
        assert fit.success
        assert fit.cost == pytest.approx(best.cost, rel=1e-5)
        assert fit.x == pytest.approx(best.x, rel=1e-3)
        assert fit.jac == pytest.approx(best.jac, abs=0.02)

    @pytest.mark.parametrize(("loss", "norm"), [("l1", 1), ("max", np.inf)])
    def test_kinked_losses_reach_their_vertex(self, solve, loss, norm):
        fit = solve(residuals, START, loss=loss)
        polished = scipy.optimize.minimize(
            lambda x: np.linalg.norm(residuals(x), norm), fit.x, method="Nelder-Mead", tol=1e-12
        )
        assert fit.success
        assert fit.cost == pytest.approx(np.linalg.norm(fit.fun, norm))
        assert fit.cost == pytest.approx(polished.fun, rel=1e-6)

    def test_a_loss_may_be_a_function(self):
        fit = least_squares(residuals, START, loss=lambda z: [2 * z, 2 + 0 * z, 0 * z])
        assert fit.cost == pytest.approx(2 * BEST.cost, rel=1e-5)
        assert fit.stderr == pytest.approx(STDERR, rel=0.01)


class TestSurrogates:
    @staticmethod
    def fit(**options):
        return least_squares(
            lambda p: decays(p) - decays([3, 0.4, 2, 3]) - ERRORS, [1, 0.1, 1, 1], **options
        )

    def test_the_kernel_saves_jacobians(self):
        auto, plain = self.fit(), self.fit(surrogate=None)
        assert auto.cost == pytest.approx(plain.cost, rel=1e-5)
        assert auto.nfev < plain.nfev
        assert "surrogate" not in plain.history.purpose
        assert auto.surrogate_gain < 1 == plain.surrogate_gain

    def test_the_public_kernel_is_the_default_and_its_settings_count(self):
        default = self.fit().history.x
        assert np.array_equal(self.fit(surrogate=KernelSurrogate()).history.x, default)
        assert not np.array_equal(self.fit(surrogate=KernelSurrogate(1.0)).history.x, default)

    @pytest.mark.parametrize("surrogate", ["rbf", KernelRidge(1e-8, kernel="poly", degree=2)])
    def test_any_regressor_takes_its_place(self, surrogate):
        fit = self.fit(surrogate=surrogate)
        assert fit.success
        assert fit.cost == pytest.approx(self.fit().cost, rel=1e-5)
        assert "surrogate" in fit.history.purpose

    def test_a_regressor_that_fails_does_no_harm(self):
        with pytest.warns(RuntimeWarning, match="surrogate failed"):
            fit = self.fit(surrogate=KNeighborsRegressor(500))
        assert np.array_equal(fit.history.x, self.fit(surrogate=None).history.x)

    def test_a_model_of_one_number_is_refused(self):
        with pytest.raises(ValueError, match="several outputs"):
            least_squares(pytest.fail, START, surrogate="mlp")


def test_more_workers_mean_fewer_rounds_even_beyond_a_stencil():
    def valley(x):
        return np.append(10 * (x[1:] - x[:-1] ** 2), 1 - x)

    x0 = [-1.2, 1, -1.2, 1]
    rounds = [least_squares(valley, x0, evaluator="serial", workers=p).n_rounds for p in (1, 5, 20)]
    assert rounds == sorted(set(rounds), reverse=True)


def test_the_method_needs_residuals():
    with pytest.raises(ValueError, match="call least_squares"):
        minimize(pytest.fail, START, method="gauss-newton")
