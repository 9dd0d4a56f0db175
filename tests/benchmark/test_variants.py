"""The variants are what they claim, whatever the order of calls."""

import numpy as np
import pytest

from dfo_engine.benchmark import Problem, load_problem
from dfo_engine.benchmark.variants import VARIANTS, perturbed

BOWL = Problem("bowl", lambda x: 1 + float(x @ x), np.arange(1.0, 41.0))
POINTS = np.random.default_rng(0).normal(size=(4000, BOWL.n))
TRUE = np.array([BOWL.fun(x) for x in POINTS])


def observed(variant, points=POINTS, seed=0):
    instance = VARIANTS[variant](BOWL, seed)
    return np.array([instance.observe(x, instance.truth(x)) for x in points])


@pytest.mark.parametrize("variant", ["scaled", "noisy", "heavy-noise", "failing"])
def test_values_depend_on_the_point_and_the_seed_alone(variant):
    some = POINTS[:200]
    np.testing.assert_array_equal(observed(variant, some), observed(variant, some[::-1])[::-1])
    assert not np.array_equal(observed(variant, some), observed(variant, some, 1), equal_nan=True)


def test_noise_is_a_thousandth_of_the_value():
    errors = observed("noisy") / TRUE - 1
    assert errors.std() == pytest.approx(1e-3, rel=0.05)
    assert abs(errors.mean()) < 1e-4


def test_rounding_keeps_six_digits():
    assert VARIANTS["rounded"](BOWL, 0).observe(BOWL.x0, -1.23456789e-20) == -1.23457e-20


def test_one_point_in_twenty_fails_but_never_the_start():
    assert np.isnan(observed("failing")).mean() == pytest.approx(0.05, abs=0.01)
    assert np.isfinite([observed("failing", [BOWL.x0], seed) for seed in range(200)]).all()


def test_heavy_noise_is_three_hundredths_of_the_whole_fall():
    errors = observed("heavy-noise") - TRUE
    assert errors.std() == pytest.approx(0.03 * BOWL.x0 @ BOWL.x0, rel=0.05)


def test_an_input_file_shows_four_digits_of_each_start():
    seen = []
    problem = Problem("watched", seen.append, np.array([0.025, 0, -700]))
    VARIANTS["rounded-x"](problem, 0).truth(np.array([0.123456, 0.123456, 0.123456]))
    assert seen[0] == pytest.approx([0.12346, 0.123, 0.1], rel=1e-12)


def test_penalties_lie_behind_the_start_past_the_minimiser_and_at_random_between():
    def penalised(shares):
        return observed("penalties", [share * BOWL.x0 for share in shares]) == 1e11

    assert penalised([1.06, 2, -0.06, -1]).all()
    assert not penalised([1]).any()
    assert penalised(np.linspace(-0.04, 1.04, 4000)).mean() == pytest.approx(0.05, abs=0.01)


def test_a_perturbed_start_keeps_its_zeros_and_loses_its_symmetry():
    moved = perturbed(Problem("bowl", BOWL.fun, np.array([0.0, 0, 2, 2])), 0)
    assert moved.x0 == pytest.approx([0, 0, 2, 2], rel=0.1, abs=0)
    assert len({moved.fun(moved.x0 + step) for step in np.eye(4)}) == 4


def test_units_span_six_decades_and_keep_the_problem():
    instance = VARIANTS["scaled"](BOWL, 0)
    decades = np.log10(instance.x0 / BOWL.x0)
    assert -3 < decades.min() < -2 < 2 < decades.max() < 3
    assert instance.truth(instance.x0 / 2) == pytest.approx(BOWL.fun(BOWL.x0 / 2))


@pytest.mark.parametrize(("name", "minimiser"), [("rosenbr", [1, 1]), ("beale", [3, 0.5])])
def test_box_holds_the_start_and_cuts_off_the_minimiser(name, minimiser):
    instance = VARIANTS["bounded"](load_problem(name), 0)
    lower, upper = instance.box
    assert ((lower < instance.x0) & (instance.x0 < upper)).all()
    assert ((minimiser < lower) | (minimiser > upper)).sum() == 1
