"""The default methods under constraints."""

import zlib

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from sklearn.linear_model import Ridge

from dfo_engine import Status, least_squares, minimize
from dfo_engine.benchmark.constrained import PROBLEMS
from dfo_engine.methods.trust.step.programme import least_violation, minimum
from dfo_engine.space.grid import Grid, Precision

pytestmark = pytest.mark.filterwarnings("ignore:.*evaluations? failed")

INSIDE = [(None, 0)]
CORNER = -np.sqrt([0.5, 0.5])


def disc(x):
    """The lowest point of a slope within the unit disc is CORNER."""
    return x[0] + x[1], [x @ x - 1]


def chance(x):
    return np.random.default_rng(zlib.crc32(x.tobytes()))


@pytest.fixture(params=[1, 3, 12], ids="{} workers".format)
def solve(request):
    return lambda *args, **options: minimize(
        *args, evaluator="serial", workers=request.param, **options
    )


def assert_at(result, x, atol=1e-3):
    assert result.success and result.feasible, result.message
    np.testing.assert_allclose(result.x, x, atol=atol)


@pytest.mark.parametrize("limit", [(None, 0), (0, 0)])
@pytest.mark.parametrize("x0", [[0, 0], [0.3, 0.1], [3, 3], [1e-9, 0], [-1e3, -2e3], [-1e5, -2e5]])
def test_any_start_will_do(solve, x0, limit):
    result = solve(disc, x0, output_bounds=[limit])
    assert_at(result, CORNER)
    assert result.active == ["outputs[0]"] and result.maxcv <= 1e-6


@pytest.mark.parametrize(("cost", "size"), [(1e-12, 1e9), (1e12, 1e-9), (1, 1e-14)])
def test_sizes_do_not_matter(solve, cost, size):
    units = np.array([1e-6, 1e7])

    def fun(x):
        value, (radius,) = disc(x / units)
        return cost * value, [size * radius, x[0] / size]

    result = solve(fun, units * [2, 1], output_bounds=[(None, 0), (None, 1 / size)])
    assert result.success and result.active == ["outputs[0]"]
    np.testing.assert_allclose(result.x / units, CORNER, atol=1e-3)


def test_a_variable_may_be_a_date():
    day = np.array([1.7e9, 0])
    result = minimize(lambda x: disc((x - day) / [60, 1]), day + 0.5, output_bounds=INSIDE)
    assert result.success
    np.testing.assert_allclose((result.x - day) / [60, 1], CORNER, atol=1e-2)


@pytest.mark.parametrize("limit", [(None, 0), (0, 0)])
def test_constraints_may_be_redundant_or_constant(solve, limit):
    def fun(x):
        value, (radius,) = disc(x)
        return value, [radius, radius, 1e4 * radius, np.expm1(radius), 0.0]

    assert_at(solve(fun, [1, 0.5], output_bounds=limit), CORNER)


@pytest.mark.parametrize("limit", [(None, 0), (0, 0)])
def test_an_output_may_repeat_a_linear_equality(solve, limit):
    def fun(x):
        return np.sum((x - [1, 2, 3]) ** 4), [np.expm1(x @ [0.1, 0.2, 0.7] - 0.3)]

    plane = LinearConstraint([0.1, 0.2, 0.7], 0.3, 0.3)
    alone = minimize(lambda x: fun(x)[0], [1, 1, 0], constraints=plane)
    assert_at(solve(fun, [1, 1, 0], output_bounds=[limit], constraints=plane), alone.x, 0.01)


@pytest.mark.parametrize(
    ("outputs", "limits", "nearest"),
    [
        (lambda x: [x @ x + 1], INSIDE, [0, 0]),
        (lambda x: [(x[0] - 2) ** 2 + x[1] ** 2, (x[0] + 2) ** 2 + x[1] ** 2], (None, 1), None),
        (lambda x: [x[0], x[0]], [(1, 1), (2, 2)], None),
        (lambda x: [5.0], INSIDE, None),
    ],
)
def test_limits_that_cannot_be_met_end_the_run_infeasible(solve, outputs, limits, nearest):
    result = solve(lambda x: (x @ x + x[0], outputs(x)), [1, 2], output_bounds=limits)
    assert (result.status, result.success, result.feasible) == (Status.INFEASIBLE, False, False)
    assert nearest is None or np.allclose(result.x, nearest, atol=0.02)


@pytest.mark.parametrize(
    ("fun", "x0", "limit", "least"),
    [
        (lambda x: (x[0] * x[1], [x @ x]), [0, 0], (None, 2), -1),
        (lambda x: (x[0] * x[1], [x @ x]), [1, 1], (2, 2), -1),
        (lambda x: (x @ x, [x[0] * x[1]]), [0, 0], (1, None), 2),
        (lambda x: (-x.prod(), [x @ x]), [0, 0, 0], (None, 3), -1),
        (lambda x: (x[0] ** 2 + x[1] ** 2 / 4, [x @ x]), [2, 0], (1, None), 0.25),
    ],
)
def test_a_saddle_or_a_maximum_is_left(solve, fun, x0, limit, least):
    result = solve(fun, x0, output_bounds=[limit])
    assert result.success and result.fun == pytest.approx(least, abs=1e-5)


@pytest.mark.parametrize("power", [2, 4, 6])
def test_a_flat_minimum_ends_the_run(power):
    def fun(x):
        return (x[0] - x[1]) ** 2 + (x[2] - 1) ** power, [x[0] ** 2 * x[2] + np.sin(x[2] - x[1])]

    result = minimize(fun, [0.7, 1.75, 2], output_bounds=[(1, 1)])
    assert result.fun < 1e-8 and result.nfev < 100 * power
    assert result.success or (power == 6 and result.status == Status.STALLED)


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("rate", [30, 200, 1e4])
@pytest.mark.parametrize("is_fit", [False, True])
def test_a_start_on_a_plateau_is_left(rate, is_fit):
    t = np.arange(1.0, 6)

    def fun(x):
        residuals = 5 * np.exp(-x[0] * t) + x[1] - 5 * np.exp(-t / 2)
        return residuals if is_fit else residuals @ residuals, [x[1] ** 2]

    result = (least_squares if is_fit else minimize)(fun, [rate, 1], output_bounds=[(None, 4)])
    assert_at(result, [0.5, 0])


def test_a_cost_without_a_floor_is_no_success():
    result = minimize(lambda x: (-x[0], [x[1] - x[0]]), [1, 1], output_bounds=INSIDE)
    assert result.status == Status.UNBOUNDED


@pytest.mark.parametrize("seed", range(3))
def test_noise_is_found_and_the_answer_is_truly_near_the_limit(solve, seed):
    def fun(x):
        errors = 1e-3 * chance(x + seed).normal(size=2)
        return disc(x)[0] + errors[0], [x @ x - 1 + errors[1]]

    result = solve(fun, [1, 0.5], output_bounds=INSIDE)
    assert result.success and 2e-4 < result.noise < 5e-3
    assert result.x.sum() < CORNER.sum() + 0.01 and result.x @ result.x < 1.005


@pytest.mark.parametrize("seed", range(3))
def test_under_noise_a_start_near_zero_does_not_hide_a_variable(solve, seed):
    rng = np.random.default_rng(seed)

    def fun(x):
        value = 10 + (x[0] - 1) ** 2 + 30 * (x[1] - 3) ** 2 + 30 * (x[2] - 3) ** 2
        return value + 0.02 * rng.normal(), [x[1] + x[2]]

    result = solve(fun, [0.02, 2, 2.5], output_bounds=[(None, 5.9)])
    assert result.success and abs(result.x[0] - 1) < 0.3


def test_inputs_that_are_rounded_unseen_are_found_out(solve):
    result = solve(lambda x: disc(x.round(4)), [1.23456, 0.54321], output_bounds=INSIDE)
    assert result.success and result.fun < CORNER.sum() + 1e-3 and result.n_rounds < 200


@pytest.mark.parametrize("digits", [4, 6, 8])
def test_outputs_may_be_printed_to_few_digits(solve, digits):
    def fun(x):
        return float(f"{x.sum():.{digits}g}"), [float(f"{x @ x:.{digits}g}")]

    result = solve(fun, [1, 0.5], output_bounds=[(None, 1)])
    assert result.success and result.x.sum() == pytest.approx(
        CORNER.sum(), abs=10 ** (1.5 - digits)
    )


@pytest.mark.parametrize("decimals", [2, 3, 6])
def test_on_a_formats_grid_the_answer_is_within_a_step_of_the_limit(solve, decimals):
    def fun(x):
        return disc(x)

    fun.grid, step = Grid([Precision(decimals=decimals)] * 2), 10.0**-decimals
    result = solve(fun, [1, 0.5], output_bounds=INSIDE)
    assert result.success and result.maxcv <= 1e-6 and not result.noise
    assert result.fun < CORNER.sum() + 1.5 * step + 1e-5


@pytest.mark.filterwarnings("ignore:.*looks like a penalty")
@pytest.mark.parametrize("failure", [np.nan, (1e10, [1e10]), (0.0, [np.inf])])
def test_scattered_failures_are_stepped_around(solve, failure):
    def fun(x):
        return failure if chance(x).random() < 0.1 and x[0] != 1 else disc(x)

    assert_at(solve(fun, [1, 0.5], output_bounds=INSIDE), CORNER)


@pytest.mark.parametrize("edge", [1.0, 1.01, 1.5])
def test_a_model_that_fails_beyond_its_limit_is_right_or_claims_nothing(solve, edge):
    result = solve(lambda x: disc(x) if x @ x <= edge else np.nan, [0.5, 0], output_bounds=INSIDE)
    assert result.feasible and result.fun < -1
    assert result.success or edge == 1
    assert not result.success or result.fun == pytest.approx(CORNER.sum(), abs=1e-3)


@pytest.mark.parametrize(
    ("output", "limit"),
    [
        (lambda x: max(0.0, x @ x - 1), (None, 0)),
        (lambda x: (x @ x - 1) ** 2, (0, 0)),
        (lambda x: max(x @ x - 1, -x[0] - 0.7072), (None, 0)),
    ],
)
def test_a_kink_or_a_vanishing_slope_gives_no_false_success(solve, output, limit):
    result = solve(lambda x: (x.sum(), [output(x)]), [1, 0.5], output_bounds=[limit])
    decrease = 1.5 - CORNER.sum()
    assert not result.success or result.fun == pytest.approx(CORNER.sum(), abs=0.01 * decrease)


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_no_evaluation_crosses_a_linear_constraint_or_a_bound(solve, noise):
    rows = np.array([[1.0, 1, 1], [1, -1, 0]])

    def fun(x):
        return np.sum((x - [3, 1, -1]) ** 2) * (1 + noise * chance(x).normal())

    limits = LinearConstraint(rows, ub=[1, 0])
    result = solve(fun, [0, 0, 0], bounds=[(0, None)] * 3, constraints=limits)
    assert (result.history.x @ rows.T <= [1, 0]).all() and (result.history.x >= 0).all()
    assert_at(result, [0.5, 0.5, 0], atol=1e-6 + 20 * noise)


@pytest.mark.parametrize("name", ["hs71", "hs100", "hs113", "welded-beam", "speed-reducer"])
@pytest.mark.parametrize("surrogate", ["auto", None])
def test_published_optima_are_reached(name, surrogate):
    problem = PROBLEMS[name]
    result = minimize(
        problem.fun,
        problem.x0,
        bounds=list(zip(*problem.box, strict=True)),
        output_bounds=list(zip(problem.low, problem.high, strict=True)),
        surrogate=surrogate,
    )
    assert result.success and result.maxcv <= 1e-5
    assert result.fun == pytest.approx(problem.optimum, abs=1e-4 * problem.gap)


def test_a_regressor_is_replaced_with_a_warning():
    with pytest.warns(Warning, match="only surrogate is the kernel model"):
        assert_at(minimize(disc, [1, 0.5], output_bounds=INSIDE, surrogate=Ridge()), CORNER)


def test_more_workers_take_fewer_rounds():
    problem = PROBLEMS["hs100"]
    rounds = [
        minimize(
            problem.fun, problem.x0, output_bounds=(0, None), workers=k, evaluator="serial"
        ).n_rounds
        for k in (1, 8)
    ]
    assert rounds[1] < rounds[0] / 2


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "cauchy", "l1", "max"])
@pytest.mark.parametrize("workers", [1, 4])
def test_a_fit_on_a_limit_is_the_fit_with_a_parameter_eliminated(loss, workers):
    t = np.linspace(0, 4, 15)
    data = 3 * np.exp(-t) + 1 + 0.05 * np.random.default_rng(0).normal(size=15)

    def decay(p):
        return p[0] * np.exp(-p[1] * t) + p[2] - data

    options = {"loss": loss, "workers": workers, "evaluator": "serial"}
    limit = NonlinearConstraint(lambda p: p[0] * p[2], -np.inf, 2)
    fit = least_squares(decay, [2, 0.5, 0.5], constraints=limit, **options)
    eliminated = least_squares(lambda p: decay([*p, 2 / p[0]]), [2, 0.5], **options)
    assert fit.success and fit.active == ["constraints[0]"]
    assert fit.cost == pytest.approx(eliminated.cost, rel=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_a_quadratic_programme_meets_its_optimality_conditions(seed):
    rng = np.random.default_rng(seed)
    root, gradient, rows = rng.normal(size=(4, 4)), rng.normal(size=4), rng.normal(size=(6, 4))
    rows = np.vstack([rows / np.linalg.norm(rows, axis=1, keepdims=True), np.eye(4), -np.eye(4)])
    room = np.append(rng.uniform(0, 0.3, 6), np.ones(8))
    step, pulls = minimum(gradient, root @ root.T, rows, room)
    np.testing.assert_allclose(gradient + root @ root.T @ step + pulls @ rows, 0, atol=1e-5)
    assert (rows @ step <= room + 1e-7).all() and (pulls >= 0).all()
    assert pulls @ (room - rows @ step) == pytest.approx(0, abs=1e-6)


def test_rows_that_conflict_share_the_violation():
    rows, room = np.array([[1.0, 0], [-1, 0]]), np.array([-0.1, -0.5])
    step = least_violation(rows, room, -np.ones(2), np.ones(2))
    np.testing.assert_allclose(step, [0.2, 0], atol=1e-4)
