"""A run depends on `workers`, and never on which back end evaluates it."""

import os
import sys
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from dfo_engine import CommandObjective, least_squares, minimize
from dfo_engine.evaluators import DaskEvaluator
from dfo_engine.evaluators.resolve import resolve_evaluator


def test_every_back_end_gives_the_same_history():
    def fun(x, weights):
        if x[0] < -1.2:
            raise ValueError("out of range")
        rosenbrock = np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
        return rosenbrock * (weights @ weights)  # long enough for BLAS to use its threads

    weights = np.random.default_rng(0).normal(size=50_000) / 200
    with ThreadPoolExecutor(2) as threads, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the failed points
        serial, *others = [
            minimize(fun, [-1.2, 1, 0.5], (weights,), evaluator=e, workers=2, max_evals=50).history
            for e in ("serial", "joblib", "dask", threads)
        ]
    assert len(serial) == 50
    for history in others:
        for field in ("x", "fun", "round", "purpose", "outcome", "reason"):
            np.testing.assert_array_equal(getattr(history, field), getattr(serial, field))


def test_workers_share_the_cores_between_their_blas_threads(monkeypatch, outcomes_of):
    def blas_threads(x=None):
        return max((library["num_threads"] for library in threadpool_info()), default=1)

    cores = joblib.cpu_count()
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.setenv(name, str(cores))
    with threadpool_limits(cores), ThreadPoolExecutor(2) as threads:
        before = blas_threads()
        for choice in ("serial", "joblib", threads):
            with resolve_evaluator(choice, 2, None)[0].open(blas_threads, (), None) as pool:
                for outcome in outcomes_of(pool, range(4)):
                    assert outcome.value <= max(1, cores // 2), (choice, outcome)
                assert blas_threads() == before
    assert os.environ["OMP_NUM_THREADS"] == str(cores)


def test_a_users_dask_workers_get_their_blas_threads_back(shared_client, outcomes_of):
    def blas_threads(x=None):
        return max(
            (i["num_threads"] for i in threadpool_info() if i["user_api"] == "blas"), default=1
        )

    def set_blas_threads(threads):
        # In a thread that ends, since threadpoolctl keeps the setting for the thread that made it.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(threadpool_limits, threads, "blas").result()

    cores = joblib.cpu_count()
    shared_client.run(set_blas_threads, cores)
    before = shared_client.run(blas_threads)
    with resolve_evaluator(shared_client, None, None)[0].open(blas_threads, (), None) as pool:
        assert all(o.value <= max(1, cores // 4) for o in outcomes_of(pool, range(8)))
    assert shared_client.run(blas_threads) == before


def test_a_worker_imports_scipy_only_if_the_objective_needs_the_package(outcomes_of):
    def fun(x):
        if x[0]:
            from dfo_engine import minimize

            assert callable(minimize)
        return float("scipy.optimize" in sys.modules)

    with resolve_evaluator("joblib", 1, None)[0].open(fun, (), None) as pool:
        assert [outcome.value for outcome in outcomes_of(pool, [0, 1])] == [0, 1]


def test_constraints_run_beside_fun_on_every_back_end(shared_client):
    last = {}

    def fun(p):
        if p["a"] == 3:
            raise ValueError("out of range")
        last[threading.get_ident()] = p["a"]
        return -p["a"], {"twice": [2 * p["a"]] * 2}

    def method(x, fx, context):
        yield np.arange(2.0, 7)[:, None]

    options = {
        "output_bounds": {"twice": (0, 10)},
        "constraints": {"type": "ineq", "fun": lambda p: 4 - last.pop(threading.get_ident())},
        "method": method,
        "workers": 2,
    }
    with ThreadPoolExecutor(2) as threads, ProcessPoolExecutor(2) as processes:
        choices = [{"evaluator": each} for each in ("serial", threads, processes)]
        choices += [
            {"evaluator": each, "timeout": 600, "stragglers": "race"}
            for each in ("joblib", shared_client)
        ]
        for choice in choices:
            with pytest.warns(RuntimeWarning, match="out of range"):
                result = minimize(fun, {"a": 1}, **options, **choice)
            np.testing.assert_equal(result.history.maxcv, [0, 0, np.nan, 0, 1, 2], str(choice))
            assert result.outputs["twice"].tolist() == [8, 8]


@pytest.mark.parametrize("isolate", [True, False])
def test_a_cluster_brings_back_the_tables_that_serve_added_data(isolate, shared_client, tmp_path):
    # So many rows do not fit into one of dask's events.
    program = "import math\nfor j in range(5001): print(j / 1000, math.exp(-{k} * j / 1000))"

    def objective(times):
        (tmp_path / "data").write_text("".join(f"{t} {1 / (1 + t)}\n" for t in times))
        columns = {"column": 2, "along": 1}
        series = {"output": columns, "data": {"file": tmp_path / "data", **columns}}
        return CommandObjective([sys.executable, "-c", program], ["k"], compare=[series])

    journal, evaluator = tmp_path / "first.jsonl", DaskEvaluator(shared_client, isolate=isolate)
    first = least_squares(objective([1, 2]), [0.3], evaluator=evaluator, journal=journal)
    more = least_squares(objective([1, 2, 4]), [0.3], reuse=journal, max_evals=1)
    assert first.success and more.n_reused == len(np.unique(first.history.x))
    rates, added = more.history.x[:, 0], more.history.residuals[:, 2]
    np.testing.assert_allclose(added, np.exp(-4 * rates) - 1 / 5, atol=1e-12)
