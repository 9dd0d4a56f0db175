"""Which successes are found to be false."""

import numpy as np
import pytest
from scipy.optimize import OptimizeResult

from dfo_engine.benchmark import FitProblem, Problem, read_store, run_study

BOWL = Problem("bowl", lambda x: float((x - 1) @ (x - 1)), np.array([11.0, 1.0]))


def claims(x, success=True):
    return lambda fun, x0, bounds: OptimizeResult(x=np.array(x), success=success)


def verdict(solver, problem=BOWL, peer="l-bfgs-b/units", **options):
    return run_study({"it": solver}, [problem], check_with=[peer], **options).false_successes()


@pytest.mark.parametrize(("x", "false"), [([1.99, 1], []), ([2.01, 1], ["bowl"])])
def test_a_success_is_false_if_a_hundredth_of_the_decrease_was_left(x, false):
    assert verdict(claims(x)) == {"it": false}


@pytest.mark.parametrize(("x", "false"), [([3.9, 1], []), ([4.5, 1], ["bowl"])])
def test_a_gain_within_three_times_the_noise_does_not_count(x, false):
    def scan(fun, x0):
        fun.batch(x0 - [k / 100, 0] for k in range(40))

    assert verdict(claims(x), peer=scan, variant="heavy-noise") == {"it": false}


@pytest.mark.parametrize(("offset", "false"), [(0.0004, []), (0.004, ["level"])])
def test_a_fit_is_not_blamed_for_a_gain_that_its_rounding_hides(offset, false):
    level = FitProblem("level", lambda x: np.full(4, x[0]), np.array([3.0]), np.full(4, 2.0))

    def scan(fun, x0):
        fun.batch(x0 - k / 5000 for k in range(30))

    assert verdict(claims([2 + offset]), level, scan, variant="4-digits") == {"it": false}


def test_only_a_claim_of_success_is_checked():
    assert verdict(claims([9, 1], success=False)) == {}
    assert verdict(lambda fun, x0: None) == {}


def test_the_peer_is_not_blinded_by_a_tiny_entry_of_the_answer():
    assert verdict(claims([1, 1e-30]), Problem("bowl", BOWL.fun, np.array([2.0, 3.0]))) == {
        "it": ["bowl"]
    }


def test_the_peer_keeps_to_the_bounds():
    def at_the_bound(fun, x0, bounds):
        return OptimizeResult(x=np.clip([1, 1], bounds.lb, bounds.ub), success=True)

    assert verdict(at_the_bound, variant="bounded") == {"it": []}
    assert verdict(claims([9, 1]), variant="bounded") == {"it": ["bowl"]}


def test_the_check_is_stored_and_does_not_count_as_the_solvers_work(tmp_path):
    solvers = {"it": claims([5, 1]), "peer": "bfgs"}
    assert run_study(solvers, [BOWL], store=tmp_path).false_successes() == {}
    for stored_only in (False, True):
        study = run_study(
            solvers, [BOWL], store=tmp_path, stored_only=stored_only, check_with=["bfgs"]
        )
        assert study.false_successes() == {"it": ["bowl"]}
        assert (study.runs["it", "bowl"].nfev, study.runs["it", "bowl"].x) == (0, (5, 1))
    assert len(read_store(tmp_path)) == 3  # the peer ran once
