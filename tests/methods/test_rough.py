"""minimize on staircases, penalties, saddles and heavy noise."""

import zlib

import numpy as np
import pytest
from scipy.optimize import rosen

from dfo_engine import Status, load_journal, minimize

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


def test_a_time_read_off_a_grid():
    result = minimize(ringing, [0.33, 22], bounds=[(0.01, 10), (1, 1000)])
    assert result.success
    assert result.fun <= 5e-4


@pytest.mark.parametrize("penalty", [99999.0, 1e10, 1e300, np.finfo(float).max])
def test_a_penalty_is_a_failure_and_is_named_once(solve, penalty):
    with pytest.warns(RuntimeWarning, match="looks like a penalty") as caught:
        result = solve(lambda x: bowl(x) if x[0] <= 4 else penalty, [4, 1.9])
    assert len(caught) == 1
    failing = solve(lambda x: bowl(x) if x[0] <= 4 else np.nan, [4, 1.9])
    assert np.array_equal(result.history.x, failing.history.x)
    assert result.fun < 1e-10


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
