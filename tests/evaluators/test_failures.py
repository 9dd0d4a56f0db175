"""Time-outs and crashes, on the back ends that survive them."""

import ctypes
import multiprocessing
import os
import signal
import subprocess
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

from dfo_engine.evaluators import DaskEvaluator, JoblibEvaluator
from dfo_engine.evaluators.resolve import resolve_evaluator

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")


@pytest.mark.parametrize("name", ["joblib", "dask"])
def test_a_time_out_counts_from_the_start_and_frees_the_slot(
    name, request, tmp_path, outcomes_of, eventually, is_running
):
    def fun(x):
        if x[0] == 0:
            program = subprocess.Popen(["sleep", "600"], start_new_session=True)
            (tmp_path / "pids").write_text(f"{os.getpid()} {program.pid}")
            ctypes.PyDLL(None).sleep(600)  # holds the GIL
        return x[0]

    if name == "joblib":
        evaluator = JoblibEvaluator(1)
    else:
        client = request.getfixturevalue("shared_client")
        evaluator, workers = DaskEvaluator(client, workers=1), client.run(os.getpid)
    with evaluator.open(fun, (), 1.0) as pool:
        late, *queued = outcomes_of(pool, [0, 1, 2])
        assert (late.kind, late.reason) == ("timeout", "timed out after 1 s")
        assert late.duration >= 1 and [outcome.value for outcome in queued] == [1, 2]
        pids = [int(pid) for pid in (tmp_path / "pids").read_text().split()]
        eventually(lambda: not any(map(is_running, pids)))
    if name == "dask":
        assert client.run(os.getpid) == workers


@pytest.mark.parametrize("name", ["joblib", "dask"])
def test_a_crash_blames_only_the_guilty_point(name, tmp_path, outcomes_of):
    def fun(x):
        with open(tmp_path / "calls", "a") as file:
            print(int(x[0]), file=file)
        unlucky = x[0] == 2 and not (tmp_path / "killed").exists()
        if unlucky:
            (tmp_path / "killed").touch()
        if x[0] == 1 or unlucky:
            os.kill(os.getpid(), signal.SIGKILL)
        return x[0]

    with resolve_evaluator(name, 2, None)[0].open(fun, (), None) as pool:
        outcomes = outcomes_of(pool, range(5))
    assert [outcome.kind for outcome in outcomes] == ["ok", "crash", "ok", "ok", "ok"]
    assert "SIGKILL" in outcomes[1].reason
    assert Counter((tmp_path / "calls").read_text().split())["2"] == 2


def test_a_worker_killed_between_batches_costs_no_point(outcomes_of, eventually, is_running):
    with JoblibEvaluator(1).open(lambda x: os.getpid(), (), None) as pool:
        (first,) = {int(outcome.value) for outcome in outcomes_of(pool, [0, 0])}
        os.kill(first, signal.SIGKILL)
        eventually(lambda: not is_running(first))
        (second,) = {int(outcome.value) for outcome in outcomes_of(pool, [0, 0])}
    assert second != first and not is_running(second)


def test_a_supervisor_that_is_killed_costs_no_point(tmp_path, outcomes_of, eventually, is_running):
    def fun(x):
        if not (tmp_path / "pid").exists():
            (tmp_path / "pid").write_text(str(os.getpid()))
            os.kill(os.getppid(), signal.SIGKILL)
            time.sleep(600)
        return x[0]

    with JoblibEvaluator(1).open(fun, (), None) as pool:
        assert outcomes_of(pool, [4])[0].value == 4
        eventually(lambda: not is_running(int((tmp_path / "pid").read_text())))


def test_a_crash_is_noticed_though_a_forked_child_holds_the_pipe(outcomes_of):
    def fun(x):
        if os.fork() == 0:
            time.sleep(600)
        os._exit(3)

    with JoblibEvaluator(1).open(fun, (), None) as pool:
        assert outcomes_of(pool, [0])[0].reason == "the worker died (exit code 3)"


def test_an_objective_that_kills_workers_as_it_loads_is_an_error():
    class Fatal:
        def __reduce__(self):
            return os._exit, (9,)

    with pytest.raises(TypeError, match="exit code 9"), JoblibEvaluator(1).open(Fatal(), (), None):
        pass


def test_a_run_outlives_the_executor_that_a_crash_breaks(outcomes_of):
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as executor:
        evaluator, _ = resolve_evaluator(executor, None, None)
        with evaluator.open(lambda x: os._exit(1) if x[0] == 1 else x[0], (), None) as pool:
            with pytest.warns(RuntimeWarning, match="ProcessPoolExecutor is broken"):
                outcomes = outcomes_of(pool, range(4))
            assert [outcome.kind for outcome in outcomes] == ["ok", "crash", "ok", "ok"]
            assert outcomes_of(pool, [7])[0].value == 7


@pytest.mark.parametrize("name", ["threads", "dask", "dask with time-out"])
def test_leaving_in_mid_batch_stops_the_work_and_keeps_the_users_workers(
    name, request, tmp_path, eventually, is_running
):
    if name == "threads" and not os.path.exists(f"/proc/self/task/{os.getpid()}/children"):
        pytest.skip("this system does not tell which processes a thread started")

    def fun(x):
        if x[0]:
            program = subprocess.Popen(["sleep", "600"])
            (tmp_path / "pid").write_text(str(program.pid))
            program.wait()
            (tmp_path / "carried on").touch()
        return 0.0

    with ThreadPoolExecutor(2) as threads:
        owned = threads if name == "threads" else request.getfixturevalue("shared_client")
        timeout = 600 if "time-out" in name else None
        with resolve_evaluator(owned, 2, timeout)[0].open(fun, (), timeout) as pool:
            batch = pool.evaluate(np.array([[1.0], [0.0]]), lambda: True)
            assert next(batch)[0] == 1
            pid = int(eventually(lambda: "".join(p.read_text() for p in tmp_path.glob("pid"))))
        eventually(lambda: not is_running(pid))
        assert owned.submit(abs, -1).result() == 1
    assert not (tmp_path / "carried on").exists()


def test_a_worker_exits_in_good_order_though_the_objective_keeps_a_pool(tmp_path, outcomes_of):
    def fun(x):
        import atexit

        import joblib

        atexit.register((tmp_path / "exited").touch)
        return sum(joblib.Parallel(2)(joblib.delayed(abs)(value) for value in x))

    with JoblibEvaluator(1).open(fun, (), None) as pool:
        assert outcomes_of(pool, [(-1, 2)])[0].value == 3
    assert (tmp_path / "exited").exists()


@pytest.mark.parametrize(
    ("setting", "value"), [("_children.MAX_PIPES", 2), ("_supervisor.ACKNOWLEDGE", True)]
)
def test_children_work_within_the_limits_of_windows_and_macos(
    setting, value, monkeypatch, outcomes_of
):
    monkeypatch.setattr(f"dfo_engine.evaluators.{setting}", value)
    with JoblibEvaluator(4).open(lambda x: os._exit(1) if x[0] == 5 else x[0], (), None) as pool:
        outcomes = outcomes_of(pool, range(12))
    assert outcomes.pop(5).kind == "crash"
    assert [outcome.value for outcome in outcomes] == [*range(5), *range(6, 12)]
