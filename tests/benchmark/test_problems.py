"""The problems agree with OPM (Gratton and Toint, 2021) and are safe to call anywhere.

opm_values.json holds, for each problem, its free dimension, its start and OPM's values at the four
points of `probe`.
"""

import json
import math
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest

from dfo_engine.benchmark.problems import load_problem, problem_names

REFERENCE = json.loads(Path(__file__).with_name("opm_values.json").read_text())
every_problem = pytest.mark.parametrize("name", sorted(REFERENCE))


def probe(x0, k):
    j = np.arange(1, len(x0) + 1)
    return x0 + 0.05 * k * (0.1 + np.abs(x0)) * np.sin(k * j + 1)


def test_names_are_the_134_of_opm_in_order():
    assert problem_names() == sorted(REFERENCE)
    assert len(problem_names()) == 134


@pytest.mark.parametrize("max_n", [0, 2, 16])
def test_max_n_is_inclusive(max_n):
    expected = sorted(name for name, entry in REFERENCE.items() if entry["n"] <= max_n)
    assert problem_names(max_n=max_n) == expected


@every_problem
def test_dimension_start_and_values_match_opm(name):
    problem, expected = load_problem(name), REFERENCE[name]
    assert (problem.name, problem.n) == (name, expected["n"])
    np.testing.assert_allclose(problem.x0, expected["x0"], rtol=1e-12, atol=1e-15)
    values = [problem.fun(probe(problem.x0, k)) for k in range(4)]
    np.testing.assert_allclose(values, expected["f"], rtol=1e-9, atol=0, equal_nan=False)


@every_problem
def test_extreme_points_give_a_float_without_warning(name):
    problem = load_problem(name)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], problem.n)
    with warnings.catch_warnings(action="error"), np.errstate(all="raise"):
        for size in (0.0, 1e-320, 1.0, 1e3, 1e100, 1e308, math.inf, math.nan):
            for direction in (np.ones(problem.n), -np.ones(problem.n), signs):
                assert type(problem.fun(np.copysign(size, direction))) is float


def test_overflow_gives_inf_and_a_domain_error_gives_nan():
    assert load_problem("cliff").fun([100, 0]) == math.inf
    assert math.isnan(load_problem("recipe").fun([1, 1, 0]))


@every_problem
def test_objective_survives_pickling_and_leaves_its_argument_alone(name):
    problem = load_problem(name)
    x = probe(problem.x0, 1)
    x.flags.writeable = False
    assert pickle.loads(pickle.dumps(problem)).fun(x) == problem.fun(x)


@pytest.mark.parametrize("x", [[2, 3], (2.0, 3.0), range(2, 4), np.array([2, 3], dtype=np.int8)])
def test_objective_takes_any_sequence(x):
    assert load_problem("rosenbr").fun(x) == 101.0


@pytest.mark.parametrize("x", [1.0, [1.0] * 4, [[1.0]] * 3])
def test_point_of_the_wrong_shape_is_refused(x):
    with pytest.raises(ValueError, match="bard takes a flat sequence of 3 numbers"):
        load_problem("bard").fun(x)


def test_changing_x0_does_not_reach_the_next_load():
    load_problem("rosenbr").x0[:] = 0
    assert load_problem("rosenbr").x0.tolist() == [-1.2, 1.0]


@pytest.mark.parametrize("name", ["rosenbrock", "ROSENBR"])
def test_unknown_name_suggests_the_nearest(name):
    with pytest.raises(ValueError, match="Did you mean 'rosenbr'"):
        load_problem(name)


@pytest.mark.parametrize(("name", "error"), [("???", ValueError), (["beale"], TypeError)])
def test_name_like_no_other_points_to_the_list(name, error):
    with pytest.raises(error, match="problem_names"):
        load_problem(name)
