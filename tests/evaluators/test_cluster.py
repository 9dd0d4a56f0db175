"""A user's cluster: `dask scheduler` and `dask worker` as separate processes on loopback."""

import logging
import os
import pickle
import signal
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import dask
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster, get_worker

from dfo_engine.evaluators import DaskEvaluator
from dfo_engine.evaluators._wrappers import VectorValued
from dfo_engine.evaluators.resolve import resolve_evaluator

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")


@pytest.fixture
def cluster(tmp_path, eventually):
    """A scheduler with no workers, and the means to add some."""
    processes = []
    contact = tmp_path / "scheduler.json"

    def start(role, *options):
        command = [sys.executable, "-m", "dask", role, "--scheduler-file", str(contact)]
        command += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        environment = {**os.environ, "DASK_TEMPORARY_DIRECTORY": str(tmp_path)}
        processes.append(
            subprocess.Popen([*command, *options], env=environment, stderr=subprocess.DEVNULL)
        )
        return processes[-1]

    try:
        scheduler = start("scheduler", "--port", "0")
        eventually(contact.exists)
        with Client(scheduler_file=str(contact), set_as_default=False, timeout=60) as client:
            yield SimpleNamespace(
                client=client,
                scheduler=scheduler,
                add_worker=lambda: start("worker", "--no-nanny", "--nthreads", "2"),
            )
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_starts_empty_grows_and_loses_workers_in_mid_batch(
    cluster, tmp_path, caplog, outcomes_of, eventually
):
    def worker_of_child():
        return psutil.Process().parent().ppid()

    class Model:
        def __init__(self):
            self.mesh = np.zeros(300_000)

        def __setstate__(self, state):
            with open(tmp_path / "loads", "a") as file:
                print(os.getpid(), file=file)

        def __call__(self, x):
            (tmp_path / f"call {x[0]:.0f} {worker_of_child()}").touch()
            if x[0] == -1:
                os._exit(5)
            while not (tmp_path / "gate").exists():
                time.sleep(0.01)
            return x[0]

    def calls():
        return [tuple(map(int, path.name.split()[1:])) for path in tmp_path.glob("call *")]

    evaluator, width = resolve_evaluator(cluster.client, None, None)
    assert width == 1
    with evaluator.open(Model(), (), None) as pool, ThreadPoolExecutor(1) as background:
        try:
            batch = background.submit(outcomes_of, pool, range(6))
            eventually(lambda: "waiting for workers" in caplog.text)
            workers = [cluster.add_worker() for _ in range(3)]
            eventually(lambda: len(calls()) == 6)
            victims = {row for row, pid in calls() if pid == workers[0].pid}
            workers[0].send_signal(signal.SIGKILL)
            workers[0].wait()
        finally:
            (tmp_path / "gate").touch()
        assert [outcome.value for outcome in batch.result(90)] == list(range(6))
        repeats = {row for row, count in Counter(row for row, _ in calls()).items() if count > 1}
        assert repeats == victims and len(victims) == 2

        # Left to dask, this point would kill both remaining workers, with its neighbours.
        outcomes = outcomes_of(pool, [-1, 11, 12, 13])
        assert [outcome.kind for outcome in outcomes] == ["crash", "ok", "ok", "ok"]
        assert len(cluster.client.nthreads()) == 2
        loads = (tmp_path / "loads").read_text().split()
        assert len(loads) == len(set(loads))

        cluster.scheduler.kill()
        cluster.scheduler.wait()
        with pytest.raises(ConnectionError, match="lost its scheduler"):
            outcomes_of(pool, [1])


def local_cluster(**options):
    return LocalCluster(
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
        **options,
    )


def test_an_adaptive_cluster_grows_from_nothing_to_what_the_points_need(tmp_path, outcomes_of):
    def fun(x):
        (tmp_path / str(psutil.Process().ppid())).touch()
        time.sleep(0.5 if len(list(tmp_path.iterdir())) < 3 else 0)
        return x[0]

    with (
        local_cluster(n_workers=0, processes=False, protocol="tcp://") as adaptive,
        Client(adaptive, set_as_default=False) as client,
    ):
        adaptive.adapt(minimum=0, maximum=3, interval="100ms", wait_count=50)
        with DaskEvaluator(client).open(fun, (), None) as pool:
            assert [outcome.value for outcome in outcomes_of(pool, range(60))] == list(range(60))
    assert len(list(tmp_path.iterdir())) == 3
    with pytest.raises(ValueError, match="Client that is closed"):
        resolve_evaluator(client, None, None)


def test_a_greedy_objective_costs_no_worker(outcomes_of):
    def fun(x):
        held = np.ones(60_000_000)
        time.sleep(1)  # for the nanny to look
        return held[0]

    with (
        local_cluster(n_workers=1, memory_limit="400MB") as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        before = client.run(os.getpid)
        with DaskEvaluator(client).open(fun, (), None) as pool:
            assert outcomes_of(pool, [0])[0].value == 1
        assert client.run(os.getpid) == before

        def crash(x):
            return os._exit(1) if x[0] else 0.0

        # Through dask's own executor a crash does cost workers, but not the run.
        cluster.scheduler.allowed_failures = 0
        with resolve_evaluator(client.get_executor(), 1, None)[0].open(crash, (), None) as pool:
            assert [outcome.kind for outcome in outcomes_of(pool, [1, 0])] == ["crash", "ok"]


def test_the_local_cluster_ignores_a_configured_lifetime(outcomes_of):
    with (
        dask.config.set({"distributed.worker.lifetime.duration": "100ms"}),
        DaskEvaluator(workers=1).open(lambda x: time.sleep(1) or x[0], (), None) as pool,
    ):
        assert outcomes_of(pool, [7])[0].value == 7


def test_an_objective_that_needs_a_worker_gets_a_process_on_the_local_cluster(outcomes_of):
    with DaskEvaluator(workers=1).open(lambda x: get_worker() and os.getpid(), (), None) as pool:
        (outcome,) = outcomes_of(pool, [0])
        assert outcome.kind == "ok" and outcome.value != os.getpid()


def test_many_residuals_are_not_left_in_the_scheduler(shared_client, outcomes_of):
    with DaskEvaluator(shared_client).open(VectorValued(np.repeat), (20_000,), None) as pool:
        for number, outcome in enumerate(outcomes_of(pool, range(5))):
            np.testing.assert_array_equal(outcome.value, np.full(20_000, number))
    events = shared_client.get_events(f"dfo-engine-{shared_client.id}")
    assert 0 < max(len(pickle.dumps(event)) for event in events) < 40_000


def test_a_users_client_is_left_open_and_clean(shared_client, outcomes_of, eventually):
    def processes():
        # The resource trackers of multiprocessing stay for as long as their parent does.
        children = psutil.Process().children(recursive=True)
        return [c.pid for c in children if "resource_tracker" not in " ".join(c.cmdline())]

    before = shared_client.run(processes)
    with DaskEvaluator(shared_client, workers=1).open(lambda x: os.getpid(), (), 60) as pool:
        child = int(outcomes_of(pool, [0])[0].value)
        assert any(child in pids for pids in shared_client.run(processes).values())
    eventually(lambda: all({*v} <= {*before[k]} for k, v in shared_client.run(processes).items()))
    eventually(
        lambda: not shared_client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
    )
    assert shared_client.submit(abs, -2).result() == 2


def test_two_runs_share_a_client_and_can_see_their_worker(shared_client, outcomes_of):
    evaluator = DaskEvaluator(shared_client)
    with evaluator.open(lambda x: get_worker().state.nthreads, (), None) as first:
        with evaluator.open(lambda x: -x[0], (), None) as second:
            assert [outcome.value for outcome in outcomes_of(second, [5, 5])] == [-5, -5]
        assert [outcome.value for outcome in outcomes_of(first, [5, 5])] == [2, 2]


def test_a_point_does_not_wait_behind_other_tasks(shared_client, tmp_path, outcomes_of, eventually):
    def hog(index):
        (tmp_path / f"hog{index}").touch()
        while not (tmp_path / "gate").exists():
            time.sleep(0.01)

    (taken, _), (_, free) = shared_client.run(os.getpid).items()
    evaluator = DaskEvaluator(shared_client)
    with evaluator.open(lambda x: psutil.Process().parent().ppid(), (), None) as pool:
        eventually(lambda: len({outcome.value for outcome in outcomes_of(pool, range(4))}) == 2)
        hogs = shared_client.map(hog, range(2), workers=[taken], pure=False)
        try:
            eventually(lambda: len(list(tmp_path.glob("hog*"))) == 2)
            assert {outcome.value for outcome in outcomes_of(pool, range(4))} == {free}
        finally:
            (tmp_path / "gate").touch()
            shared_client.gather(hogs)
