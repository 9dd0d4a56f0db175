"""minimize on staircases, penalties, saddles and heavy noise."""

import zlib

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy.optimize import minimize as scipy_minimize
from scipy.optimize import rosen

from dfo_engine import Status, load_journal, minimize
from dfo_engine.benchmark import load_problem
from dfo_engine.benchmark.variants import perturbed

pytestmark = pytest.mark.filterwarnings("ignore:.*(evaluation failed|looks like a penalty)")

T = np.linspace(0, 5, 21)


def bowl(x):
    return (x[0] - 3) ** 2 + (x[1] - 2) ** 2


def decays(p):
    return p[0] * np.exp(-p[1] * T) + p[2] * np.exp(-p[3] * T)


def printed_misfit(p):
    printed = np.array([float(f"{value:.4g}") for value in decays([*p, 2, 3])])
    return np.sum((printed - decays([30, 0.4, 2, 3])) ** 2)


def ringing(x):
    """The misfit of a circuit's overshoot and peak time; the time is read off a grid."""
    frequency = (1e-11 * x[1]) ** -0.5
    if (damping := 5e4 * x[0] / frequency) >= 1:
        return np.nan
    half_period = np.pi / np.sqrt(1 - damping**2)
    peak = 2e-6 * np.round(half_period / frequency / 2e-6)
    return (10 * np.exp(-damping * half_period) - 1) ** 2 + (1e4 * peak - 1) ** 2


def sampled_misfit(seed, n):
    """The misfit of the shares of a fixed sample that lie below four levels; its least is 0."""
    rng = np.random.default_rng(seed)
    draws, truth = rng.normal(size=(2000, n)), rng.uniform(1, 2, n)

    def shares(x):
        return np.array([(draws + x < level).mean(axis=0) for level in range(4)])

    return lambda x: np.sum((shares(x) - shares(truth)) ** 2), rng.uniform(0.3, 3, n)


def noisy(fun, level, seed):
    rng = np.random.default_rng(seed)
    return lambda x: fun(x) + level * rng.normal()


@pytest.fixture(params=[1, 4], ids="{} workers".format)
def solve(request):
    return lambda *args, **options: minimize(
        *args, evaluator="serial", workers=request.param, **options
    )


@pytest.mark.parametrize(
    ("fun", "x0", "right"),
    [
        (lambda x: np.sum((x.round(2) - np.pi) ** 2), [1, 2], 1e-4),
        (lambda x: (x[0].round(3) - np.pi) ** 2, [0.1], 1e-5),
        (printed_misfit, [12, 1.1], 1e-2),
        (lambda x: (x[0] * x[1] - 1) ** 2 + (x[2] - 1) ** 2, [0, 0, 0], 1e-6),
        (lambda x: (x.prod() - 1) ** 2, [0, 0], 1e-6),
        (lambda x: (x.prod() - 1) ** 2, [0, 0, 0], 1e-6),
        (lambda x: np.sum((decays(x) - decays([3, 0.4, 2, 3])) ** 2), [1, 1, 1, 1], 1e-6),
        (lambda x: (x.sum() - 2) ** 2 + ((x[0] - x[1]) ** 2 - 1) ** 2, [3, 3, 1], 1e-6),
        (lambda x: 1e12 if zlib.crc32(x.tobytes()) % 20 == 0 else rosen(x), [-1.2, 1], 1e-6),
        (lambda x: bowl(x) if x[0] <= 1 else 1e10, [0, 0], 4.01),
        (lambda x: np.abs(x - 1).max(), [3, -2, 0.5], 1e-3),
    ],
)
def test_stairs_saddles_penalties_and_kinks_are_solved(solve, fun, x0, right):
    result = solve(fun, x0)
    assert result.success
    assert result.fun <= right


@pytest.mark.parametrize("x0", [[0.33, 22], [0.2123, 16.24], [0.45, 40], [0.3, 70]])
def test_a_time_read_off_a_grid(solve, x0):
    result = solve(ringing, x0, bounds=[(0.01, 10), (1, 1000)])
    assert result.success
    assert result.fun <= 5e-4


def test_a_stair_is_no_minimum_although_its_slope_is_zero():
    starts = np.random.default_rng(0).uniform([8, 0.2], [60, 1.5], (6, 2))
    assert max(minimize(printed_misfit, x0).fun for x0 in starts) < 1e-2


def decay_misfit(rate, offset):
    t = np.arange(1, 6)
    with np.errstate(over="ignore"):
        return np.sum((5 * np.exp(-rate * t) + offset - 5 * np.exp(-0.5 * t)) ** 2)


@pytest.mark.parametrize(
    ("fun", "x0"),
    [
        (lambda x: decay_misfit(*x), [200, 1]),
        (lambda x: decay_misfit(*x), [30, 1]),
        (lambda x: decay_misfit(*x), [1e6, 0]),
        (lambda x: decay_misfit(x[0], 0), [200]),
        (lambda x: decay_misfit(1 / x[0], x[1]), [0.005, 1]),
        (lambda x: float(f"{decay_misfit(*x):.4g}"), [200, 1]),
    ],
)
def test_a_variable_that_starts_on_a_plateau_leaves_it(solve, fun, x0):
    result = solve(fun, x0)
    assert result.success
    assert result.fun < 1e-6


def test_a_plateau_is_left_under_noise():
    result = minimize(noisy(lambda x: decay_misfit(*x), 1e-3, 0), [200, 1])
    assert decay_misfit(*result.x) < 2e-2


def test_a_variable_that_has_no_effect_does_not_prevent_success(solve):
    result = solve(bowl, [1, 1, 1])
    assert result.success
    assert result.fun < 1e-10


@pytest.mark.parametrize("offset", [0, -5000])
@pytest.mark.parametrize("penalty", [100.0, 1e3, 99999.0, 1e6, 1e10, 1e300, np.finfo(float).max])
def test_a_penalty_is_a_failure_and_is_named_once(solve, penalty, offset):
    with pytest.warns(RuntimeWarning, match="looks like a penalty") as caught:
        result = solve(lambda x: bowl(x) + offset if x[0] <= 4 else penalty, [4, 1.9])
    assert len(caught) == 1
    failing = solve(lambda x: bowl(x) + offset if x[0] <= 4 else np.nan, [4, 1.9])
    assert np.array_equal(result.history.x, failing.history.x)
    assert bowl(result.x) < 1e-8


@pytest.mark.parametrize(("offset", "penalty"), [(0, 50.0), (0, 100.0), (-100, 0.0)])
def test_a_moderate_penalty_across_the_path_is_an_edge(offset, penalty):
    with pytest.warns(RuntimeWarning, match="looks like a penalty"):
        result = minimize(lambda x: bowl(x) + offset if x[0] <= 1 else penalty, [0, 0])
    assert "edge" in result.message
    assert bowl(result.x) < 4.01


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("fun", "x0"),
    [
        (lambda x: 1e4 * x @ x, [0, 0, 0]),
        (lambda x: 1000 * (x[0] - 1) ** 2, [1.001]),
        (lambda x: np.sum((x.round() - 3) ** 2), [10, 4]),
        (lambda x: float(f"{100 + bowl(x):.3g}"), [9, 9]),
    ],
)
def test_round_values_of_the_function_itself_are_no_penalty(fun, x0):
    assert minimize(fun, x0).success


@pytest.mark.parametrize("seed", range(3))
def test_heavy_noise_gives_an_estimate_beside_the_luckiest_point(solve, seed, tmp_path):
    path = tmp_path / "run.jsonl"
    result = solve(noisy(lambda x: np.cos(x).sum(), 0.1, seed), [1, 1.5], journal=path)
    assert result.success
    assert result.fun == result.history.fun.min() < result.fun_model
    assert np.cos(result.x_model).sum() < -1.9
    assert result.fun_model == pytest.approx(-2, abs=0.25)
    assert np.abs(result.history.x).max() < 100
    assert np.array_equal(load_journal(path).x_model, result.x_model)


def test_noise_as_large_as_the_progress_is_no_success(solve):
    result = solve(noisy(lambda x: 0.0, 1.0, 0), [1, 2])
    assert result.status == Status.STALLED
    assert "noise in fun is as large as the progress" in result.message
    assert np.abs(result.history.x).max() < 1e3


def test_a_start_at_the_minimum_costs_little_and_needs_no_estimate():
    result = minimize(lambda x: x @ x, np.zeros(3))
    assert result.success
    assert result.nfev < 45
    assert result.x_model is None


@pytest.mark.parametrize("seed", range(8))
def test_stairs_that_are_wider_than_the_printed_digits_give_no_false_success(solve, seed):
    fun, x0 = sampled_misfit(seed, 2 + seed % 4)
    result = solve(fun, x0)
    assert result.success and result.fun < 0.01 * fun(x0) + 1e-4


def test_with_more_variables_differences_step_over_the_stairs():
    def fun(x):
        return np.sum(np.arange(1, 9) * (x.round(3) - np.pi) ** 2) + np.sin(x[0].round(3)) ** 2

    x0 = np.linspace(1.1232, 2.2341, 8)
    assert minimize(fun, x0, f_target=1e-4 * fun(x0)).nfev < 80


@pytest.fixture(params=range(4))
def beam(request):
    """A function whose ripples pass for noise. The last bits of the start decide the path."""
    problem = perturbed(load_problem("vibrbeam"), 0)
    return problem.fun, problem.x0 * (1 + 1e-13 * request.param)


@pytest.mark.parametrize("workers", [1, 36])
def test_a_shape_that_passes_for_noise_is_followed_to_its_minimum(beam, workers):
    result = minimize(*beam, workers=workers, evaluator="serial")
    assert scipy_minimize(beam[0], result.x).fun > result.fun - 1e-3


def test_the_models_estimate_is_withdrawn_when_gradients_take_over_again(beam):
    history, n = minimize(*beam).history, len(beam[1])
    differences = sliding_window_view(history.purpose == "difference", n).all(axis=1)
    # In a gradient's stencil, each point differs from the one before in two variables alone.
    along_axes = np.count_nonzero(np.diff(history.x, axis=0), axis=1) == 2
    close = np.ptp(sliding_window_view(history.x, n, axis=0), axis=2).max(axis=1) < 1e-4
    stencils = differences & close & sliding_window_view(along_axes, n - 1).all(axis=1)
    last_gradient = int(np.flatnonzero(stencils)[-1])
    assert minimize(*beam, max_evals=last_gradient + n + 2).x_model is None


def test_chance_decreases_of_a_bounded_function_do_not_lead_far_away():
    problem = perturbed(load_problem("cosine"), 21)
    result = minimize(problem.fun, problem.x0, max_evals=30)
    assert np.abs(result.history.x).max() < 5e3


@pytest.mark.parametrize("n", [1, 2, 5, 10])
@pytest.mark.parametrize("centre", [0.0, 1.0])
def test_a_start_at_the_minimum_costs_little_and_shows_no_penalty(recwarn, n, centre):
    result = minimize(lambda x: np.sum((x - centre) ** 2), np.full(n, centre))
    assert result.success and result.nfev <= 3 * n + 25 and not recwarn
