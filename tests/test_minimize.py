import itertools
import re
import subprocess
import sys
import threading
import time
import traceback

import numpy as np
import pytest
from scipy.optimize import Bounds, OptimizeResult, rosen

from dfo_engine import Status, minimize
from dfo_engine.methods import GradientDescent

pytestmark = pytest.mark.filterwarnings("error")
both_methods = pytest.mark.parametrize("method", ["quasi-newton", "gradient-descent"])
PAPER = {"method": "gradient-descent", "surrogate": None}


def bowl(x):
    return float((x - 3) @ (x - 3))


@both_methods
def test_a_bowl_is_solved(method):
    result = minimize(bowl, [1.0, 2.0], method=method)
    assert isinstance(result, OptimizeResult)
    assert result.success is True and result.status is Status.CONVERGED
    np.testing.assert_allclose(result.x, 3, atol=1e-4)
    assert result.fun == bowl(result.x) == result.history.fun.min()
    assert result.nit > 0 and result.n_failed == 0 and result.n_rounds == result.nfev


@both_methods
@pytest.mark.parametrize("workers", [1, 4])
@pytest.mark.parametrize("budget", [1, 2, 5, 7, 8, 11])
def test_budget_is_never_exceeded_inside_a_stencil(method, workers, budget):
    calls = []
    result = minimize(
        lambda x: calls.append(x) or rosen(x),
        np.full(6, -1.2),
        method=method,
        evaluator="serial",
        workers=workers,
        max_evals=budget,
    )
    assert len(calls) == result.nfev == len(result.history) == budget
    assert result.status is Status.MAX_EVALS and not result.success
    assert f"max_evals={budget}" in result.message
    np.testing.assert_array_equal(result.history.x, calls)


@both_methods
def test_f_target_ends_the_run_at_the_first_value_that_reaches_it(method):
    result = minimize(bowl, [1.0, 2.0], method=method, f_target=0.5)
    assert result.success and result.status is Status.TARGET_REACHED
    assert result.history.fun[-1] <= 0.5 < result.history.fun[:-1].min()
    assert minimize(bowl, [1.0, 2.0], method=method, f_target=5).nfev == 1


def test_max_time_stops_inside_a_stencil():
    count = itertools.count(1)

    def slow_third(x):
        time.sleep(0.5 * (next(count) == 3))
        return bowl(x)

    result = minimize(slow_third, np.ones(20), max_time=0.5, **PAPER)
    assert result.status is Status.MAX_TIME and not result.success and result.nfev <= 3


def test_the_start_is_evaluated_however_short_the_time():
    result = minimize(bowl, [1.0, 2.0], max_time=1e-12)
    assert (result.status, result.nfev, result.fun) == (Status.MAX_TIME, 1, 5.0)


@both_methods
def test_a_looser_tol_converges_sooner(method):
    def quartic(x):
        return bowl(x) ** 2 + 0.1 * bowl(x) + 1

    loose, tight = (
        minimize(quartic, [1.0, 2.5], method=method, surrogate=None, tol=tol)
        for tol in (1e-1, 1e-6)
    )
    assert loose.success and tight.success and loose.nfev < tight.nfev


@both_methods
def test_an_unbounded_objective_is_no_success(method):
    result = minimize(lambda x: -(x @ x), [1.0, 2.0], method=method, surrogate=None)
    assert result.status is Status.UNBOUNDED and not result.success


def test_large_values_are_not_taken_for_unbounded():
    result = minimize(lambda x: 1e60 * (bowl(x) - 10), [1.0, 2.0])
    assert result.status is Status.CONVERGED


def test_a_kink_stalls_the_papers_method():
    result = minimize(lambda x: abs(x[0] - 1), [1.0], **PAPER)
    assert result.status is Status.STALLED and not result.success and result.x == [1.0]


@both_methods
def test_callbacks_of_both_forms_see_the_best_point_after_each_iteration(method):
    points, results = [], []

    def spoil(xk):
        points.append(xk.copy())
        xk[:] = np.nan

    def keep(intermediate_result):
        results.append(intermediate_result)

    options = {"method": method, "surrogate": None, "max_evals": 60}
    one, other = (minimize(rosen, [-1.2, 1], callback=c, **options) for c in (spoil, keep))
    np.testing.assert_array_equal(one.history.x, other.history.x)
    np.testing.assert_array_equal(points, [r.x for r in results])
    assert [r.nit for r in results] == list(range(1, other.nit + 1))
    assert all(r.fun == rosen(r.x) == other.history.fun[: r.nfev].min() for r in results)


@pytest.mark.parametrize("callback", [lambda xk: True, lambda xk: next(iter(()))])
def test_a_callback_stops_the_run_by_true_or_stop_iteration(callback):
    result = minimize(rosen, [-1.2, 1], callback=callback)
    assert result.status == Status.CALLBACK == 99 and not result.success and result.nit == 1


def test_a_callbacks_own_error_carries_the_result():
    with pytest.raises(ZeroDivisionError) as caught:
        minimize(rosen, [-1.2, 1], callback=lambda xk: 1 / 0)
    assert caught.value.result.fun < rosen([-1.2, 1])


@pytest.mark.parametrize(
    "x0", [[1, 2], (1.0, 2.0), np.float32([1, 2]), np.array([1, 2]), range(2), 1, np.array(1.5)]
)
def test_any_reasonable_start_works(x0):
    result = minimize(bowl, x0)
    assert result.x.dtype == np.float64 and result.x.shape == (np.size(x0),)
    np.testing.assert_allclose(result.x, 3, atol=1e-4)


@pytest.mark.parametrize("form", [np.array, np.atleast_1d, np.atleast_2d, np.float32, round])
def test_any_one_number_is_a_value(form):
    result = minimize(lambda x: form(bowl(x)), [1, 2], max_evals=1)
    assert type(result.fun) is float and result.fun == 5


def test_the_objective_may_overwrite_its_own_copy_of_x():
    def vandal(x):
        assert type(x) is np.ndarray and x.dtype == np.float64
        value = bowl(x)
        x[:] = np.nan
        return value

    x0 = np.array([1.0, 2.0])
    np.testing.assert_array_equal(minimize(vandal, x0).history.x, minimize(bowl, x0).history.x)
    assert x0.tolist() == [1, 2]


@pytest.mark.parametrize("args", [(np.array([4.0, 5.0]),), np.array([4.0, 5.0]), [4.0, 5.0]])
def test_args_that_is_no_tuple_is_one_argument(args):
    result = minimize(lambda x, centre: np.sum((x - centre) ** 2), [1, 2], args)
    np.testing.assert_allclose(result.x, [4, 5], atol=1e-4)


def test_an_error_at_the_start_is_the_users_own():
    def broken(x):
        return {}["rate"]

    with pytest.raises(KeyError, match="rate") as caught:
        minimize(broken, [1.0])
    assert traceback.extract_tb(caught.tb)[-1].name == "broken"


@pytest.mark.parametrize(
    ("value", "error", "message"),
    [
        (np.ones(42), ValueError, "shape (42,); it must return one number. For residuals"),
        (None, TypeError, "fun returned None"),
        ("1.5", TypeError, "fun returned '1.5'"),
        (1j, TypeError, "one real number"),
        ((1.0, np.ones(2)), TypeError, "one real number"),
    ],
)
def test_a_value_that_is_not_one_number_is_refused_at_once(value, error, message):
    calls = []
    with pytest.raises(error, match=re.escape(message)):
        minimize(lambda x: calls.append(x) or value, [1.0, 2.0])
    assert len(calls) == 1


BAD_INPUT = [
    ({"fun": 3.0}, "fun is 3.0; it must be a function"),
    ({"x0": []}, "x0 is empty; give a starting value"),
    ({"x0": [1, np.nan]}, "x0[1] is nan; every entry of x0 must be finite"),
    ({"x0": [np.inf, 1]}, "x0[0] is inf"),
    ({"x0": [[1, 2]]}, "x0 has shape (1, 2); it must be one-dimensional. Pass np.ravel(x0)"),
    ({"x0": None}, "x0 is None; it must be a sequence of real numbers"),
    ({"x0": ["1", "2"]}, "real numbers"),
    ({"x0": [1j, 2]}, "real numbers"),
    ({"x0": [1, [2, 3]]}, "real numbers"),
    ({"x0": {"a": "1"}}, "must be a number"),
    ({"method": "bfgs"}, "method is 'bfgs'; choose 'quasi-newton', 'gradient-descent'"),
    ({"method": GradientDescent}, "pass an instance, GradientDescent()"),
    ({"method": (x for x in ())}, "pass the function, without calling it"),
    ({"method": lambda x: x}, "method must take three arguments: (x, fx, context)"),
    ({"surrogate": "gp"}, 'surrogate is \'gp\'; choose from None, "auto", "rbf", "mlp"'),
    ({"surrogate": 3}, "surrogate is 3, which has no fit"),
    ({"evaluator": "mpi"}, "evaluator is 'mpi'; it must be 'serial', 'joblib', 'dask'"),
    ({"workers": 0}, "workers is 0; it must be a positive integer"),
    ({"workers": 2.5}, "workers is 2.5"),
    ({"workers": 2, "args": (threading.Lock(),)}, "args[0] cannot be sent to the workers"),
    ({"max_evals": 0}, "max_evals is 0; it must be a positive whole number"),
    ({"max_evals": -5}, "max_evals is -5"),
    ({"max_evals": 2.5}, "max_evals is 2.5"),
    ({"max_evals": "9"}, "max_evals is '9'; it must be a number"),
    ({"max_evals": True}, "max_evals is True"),
    ({"max_time": 0}, "max_time is 0; it must be positive"),
    ({"f_target": np.nan}, "f_target is nan"),
    ({"tol": -1}, "tol is -1; it must be positive or zero"),
    ({"noise": np.inf}, "noise is inf; it must be finite"),
    ({"timeout": -1}, "timeout is -1; it must be a positive"),
    ({"timeout": 1, "evaluator": "serial"}, "cannot stop an evaluation that has started"),
    ({"on_error": "ignore"}, "on_error is 'ignore'; choose 'skip' or 'raise'"),
    ({"progress": "yes"}, "progress is 'yes'; choose True, False or None"),
    ({"callback": 3}, "callback is 3; it must be a function"),
    ({"callback": lambda x, f: None}, "callback must take one argument"),
    ({"random_state": -1}, "random_state is -1; it must be a non-negative integer"),
    ({"journal": True}, "journal is True; it must be a path"),
    ({"journal": "."}, "cannot be opened"),
    ({"bounds": [(0, 1)]}, "bounds has length 1 but x0 has length 2"),
    ({"bounds": Bounds([0] * 3, [9] * 3)}, "bounds has length 3"),
    ({"bounds": (0, 1, 2)}, "one (low, high) pair a variable"),
    ({"bounds": [(0, 9), (3, 1)]}, "bounds[1] is (3.0, 1.0)"),
    ({"bounds": [(np.nan, 9), (0, 9)]}, "bounds[0] is (nan, 9.0)"),
    ({"x_scale": [1, 0]}, "x_scale[1] is 0.0; every entry of x_scale must be positive"),
    ({"x_scale": [1, 2, 3]}, "x_scale has length 3 but x0 has length 2"),
]


@pytest.mark.parametrize(
    ("options", "message"), BAD_INPUT, ids=[next(iter(o)) for o, _ in BAD_INPUT]
)
def test_bad_input_is_named_before_any_evaluation(options, message, tmp_path):
    spent = tmp_path / "spent"
    with pytest.raises((ValueError, TypeError), match=re.escape(message)):
        minimize(**{"fun": lambda *_: spent.touch(), "x0": [1.0, 2.0], **options})
    assert not spent.exists()


def test_a_whole_float_is_a_budget():
    assert minimize(rosen, [-1.2, 1], max_evals=1e1).nfev == 10


def test_importing_loads_no_heavy_library():
    code = "import sys, dfo_engine; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "dfo_engine" in loaded
    assert not {"dask", "distributed", "matplotlib", "pandas", "sklearn"} & set(loaded)
