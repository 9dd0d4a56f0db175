"""A run on dask never hangs: not on a dead thread, and not on a lost event."""

import logging
import subprocess
import sys
import time

import numpy as np
import pytest
from distributed import Client, LocalCluster

from dfo_engine import minimize
from dfo_engine.evaluators import DaskEvaluator
from dfo_engine.evaluators._children import Children
from dfo_engine.evaluators._wrappers import VectorValued


@pytest.fixture
def client():
    """A cluster whose one worker is in this process, where a test can make it fail."""
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with (
        LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            processes=False,
            silence_logs=logging.CRITICAL,
            **options,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def fail(*_, **__):
    raise ZeroDivisionError("the cause")


@pytest.mark.parametrize("thread", ["membership", "manager"])
def test_a_dead_thread_ends_the_run_with_its_cause_and_the_result(thread, client, monkeypatch):
    def callback(intermediate_result):
        monkeypatch.setattr(
            *(client, "nthreads") if thread == "membership" else (Children, "wait"), fail
        )

    def fun(x):
        time.sleep(0.1)
        return np.sum(np.abs(x - 3) ** 1.5)

    with pytest.raises(RuntimeError, match=r"thread .* died.*ZeroDivisionError: the cause") as info:
        minimize(fun, np.zeros(9), evaluator=client, workers=2, callback=callback)
    result = info.value.result
    assert result.nfev > 1 and result.n_failed == 0 and not result.success


@pytest.mark.parametrize("thread", ["transfer", "manager"])
def test_a_thread_that_dies_before_the_first_point_ends_the_run(thread, client, monkeypatch):
    monkeypatch.setattr(*(client, "scatter") if thread == "transfer" else (Children, "wait"), fail)
    with pytest.raises(RuntimeError, match="ZeroDivisionError: the cause"):
        minimize(lambda x: x @ x, [1.0], evaluator=client)


DEAD_LOOP = """
import traceback
import numpy as np
from distributed import Client
from dfo_engine import minimize

def callback(intermediate_result):
    (client,) = Client._instances
    client.loop.add_callback(client.loop.stop)

try:
    minimize(lambda x: np.sum((x - 3) ** 4), [0, 0], evaluator="dask", workers=1, callback=callback)
except RuntimeError as error:
    print(traceback.format_exc(), error.result.nfev > 0)
"""


def test_the_death_of_the_clients_own_thread_ends_the_run():
    output = subprocess.check_output([sys.executable, "-c", DEAD_LOOP], text=True, timeout=120)
    assert "The thread of the dask client has died" in output and output.endswith("True\n")


@pytest.mark.parametrize("isolate", [True, False])
def test_lost_events_lose_no_value_and_no_time_out(isolate, client, tmp_path, outcomes_of):
    def fun(x):
        with open(tmp_path / "calls", "a") as file:
            print(x[0], file=file)
        while x[0] == 2:
            time.sleep(0.01)
        return np.repeat(x, 20_000 if x[0] else 1)

    with DaskEvaluator(client, isolate=isolate).open(VectorValued(fun), (), 3) as pool:
        outcomes_of(pool, [9])
        client.unsubscribe_topic(f"dfo-engine-{client.id}")
        small, large, late = outcomes_of(pool, [0, 1, 2])
    assert (small.value.tolist(), large.value.sum(), late.kind) == ([0], 20_000, "timeout")
    assert sorted((tmp_path / "calls").read_text().split()) == ["0.0", "1.0", "2.0", "9.0"]
