import multiprocessing.pool
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import rosen

from dfo_engine import Status, minimize, scipy_method

pytestmark = pytest.mark.filterwarnings("error", "ignore:The run was interrupted")


def solve(fun=rosen, x0=(-1.2, 1.0), **keywords):
    return optimize.minimize(fun, x0, method=scipy_method, **keywords)


def test_args_bounds_and_tol_reach_minimize():
    def shifted(x, shift):
        return rosen(x - shift)

    common = {"args": (0.25,), "bounds": [(None, 1), (0, None)], "tol": 1e-2}
    result = solve(shifted, **common)
    assert isinstance(result, optimize.OptimizeResult)
    direct = minimize(shifted, [-1.2, 1], **common)
    np.testing.assert_allclose(result.history.x[:40], direct.history.x[:40], atol=1e-6)


def test_a_float32_start_is_left_alone_and_short_bounds_are_broadcast():
    x0 = np.float32([0.25, 0.25])
    result = solve(x0=x0, bounds=optimize.Bounds(0, 0.5))
    np.testing.assert_allclose(result.x, [0.5, 0.25], atol=1e-4)
    assert result.success and result.status == 0 and x0.tolist() == [0.25, 0.25]


def test_both_callback_forms_are_called_once_an_iteration():
    points, results = [], []
    result = solve(callback=points.append)
    solve(callback=lambda intermediate_result: results.append(intermediate_result))
    assert len(points) == result.nit and points[0].shape == (2,)
    assert [r.fun for r in results] == [rosen(x) for x in points]


def test_stop_iteration_gives_scipys_status():
    def stop(intermediate_result):
        raise StopIteration

    result = solve(callback=stop, options={"maxiter": 1})
    assert (result.success, result.status, result.nit) == (False, 99, 1)


@pytest.mark.parametrize(
    "options", [{"maxfev": 7}, {"maxfun": 7, "maxiter": np.inf}, {"maxfev": 9, "max_evals": 7}]
)
def test_each_name_of_the_budget_caps_it(options):
    result = solve(options=options)
    assert (result.nfev, result.status, result.success) == (7, Status.MAX_EVALS, False)


def test_maxiter_caps_iterations_also_on_resuming(tmp_path):
    for _ in range(2):
        result = solve(options={"maxiter": 3, "journal": tmp_path / "run.jsonl"})
        assert (result.nit, result.status, result.success) == (3, Status.MAX_ITERATIONS, False)


def test_a_bad_option_is_named_as_the_user_wrote_it():
    with pytest.raises(ValueError, match="maxfev is 0"):
        solve(options={"maxfev": 0})


def test_disp_prints_the_result(capsys):
    solve(options={"maxfev": 3})
    assert capsys.readouterr().out == ""
    solve(options={"maxfev": 3, "disp": True})
    assert "nfev: 3" in capsys.readouterr().out


def test_workers_may_be_a_number_or_map_like():
    def history(workers, **options):
        return solve(np.linalg.norm, options={"workers": workers, "maxfev": 20, **options}).history

    expected = history(3, evaluator="serial")
    assert expected.round[-1] < 20 == history(map).round[-1]
    with ThreadPoolExecutor(3) as threads, multiprocessing.pool.ThreadPool(3) as pool:
        for workers in (threads.map, pool.map):
            np.testing.assert_array_equal(history(workers).x, expected.x)


def test_a_multiprocessing_pool_is_used_and_left_open():
    with multiprocessing.get_context("spawn").Pool(1) as pool:

        def mapper(function, items):  # Pool.map itself waits for ever if a worker dies
            return pool.map_async(function, items).get(60)

        assert solve(np.linalg.norm, options={"workers": mapper, "maxfev": 9}).nfev == 9
        with pytest.raises(TypeError, match="integer"):
            solve(range, options={"workers": mapper})
        assert pool.map(abs, [-1]) == [1]


@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "ineq", "fun": sum},
        [{"type": "eq", "fun": sum}],
        optimize.LinearConstraint([[1, 1]], 0, 1),
        optimize.NonlinearConstraint(sum, 0, 1),
    ],
)
def test_constraints_reach_minimize(constraints):
    result = solve(constraints=constraints, options={"maxfev": 5})
    assert [each.name for each in result.constraints] == ["constraints[0]"]
    assert result.constraints[0].value == pytest.approx(result.x.sum())


def test_derivatives_and_unknown_options_get_a_warning():
    with pytest.warns(RuntimeWarning, match="jac is ignored"):
        assert solve(lambda x: (rosen(x), optimize.rosen_der(x)), jac=True).fun < 1e-6
    with pytest.warns(optimize.OptimizeWarning, match="Unknown solver options: xatol") as caught:
        solve(options={"xatol": 1, "maxfev": 1})
    assert caught[0].filename == __file__


def test_it_is_the_local_solver_of_basinhopping():
    def ripples(x):
        return np.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0]

    result = optimize.basinhopping(
        ripples,
        [1.1],
        niter=4,
        take_step=lambda x: x - 0.43,
        minimizer_kwargs={"method": scipy_method},
    )
    assert result.x == pytest.approx(-0.1951, abs=1e-3) and result.nfev > 5
    assert result.lowest_optimization_result.success and "history" in repr(result)


def test_ctrl_c_ends_an_outer_loop_too():
    def interrupted(x):
        if x[0] != 1:
            raise KeyboardInterrupt
        return 5.0

    with pytest.raises(KeyboardInterrupt) as caught:
        optimize.basinhopping(interrupted, [1.0], minimizer_kwargs={"method": scipy_method})
    assert caught.value.result.fun == 5


def test_maxiter_0_evaluates_the_start_alone_and_an_empty_dict_is_no_constraint():
    result = solve(constraints={}, options={"maxiter": 0, "workers": 3, "evaluator": "serial"})
    assert (result.status, result.nit, result.nfev) == (Status.MAX_ITERATIONS, 0, 1)
    assert result.x.tolist() == [-1.2, 1] and result.fun == rosen(result.x)
