"""Fixtures for the back ends.

Objectives in these tests are closures: workers cannot import a test module.
"""

import logging
import sys
import time

import numpy as np
import psutil
import pytest

# Seconds before a test gives up on something that takes a moment on an idle machine.
PATIENCE = 90


@pytest.fixture(scope="module", autouse=True)
def _cached_bytecode(tmp_path_factory):
    """Where Python may not write bytecode, spare each new process from compiling dask again."""
    with pytest.MonkeyPatch.context() as patch:
        if sys.dont_write_bytecode:
            patch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
            patch.setenv("PYTHONPYCACHEPREFIX", str(tmp_path_factory.getbasetemp() / "bytecode"))
        yield


@pytest.fixture(scope="session")
def shared_client():
    """The client of a cluster of two worker processes with two threads each."""
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def outcomes_of():
    """Evaluate the one-variable points `values` on a pool; give the outcomes in that order."""

    def outcomes_of(pool, values):
        points = np.array(values, dtype=float).reshape(len(values), -1)
        pairs = list(pool.evaluate(points, lambda: True))
        assert sorted(row for row, _ in pairs) == list(range(len(values)))
        return [outcome for _, outcome in sorted(pairs, key=lambda pair: pair[0])]

    return outcomes_of


@pytest.fixture
def eventually():
    """Wait until `condition()` is true, and return its value."""

    def eventually(condition):
        deadline = time.monotonic() + PATIENCE
        while not (value := condition()):
            assert time.monotonic() < deadline, "the condition never came true"
            time.sleep(0.02)
        return value

    return eventually


@pytest.fixture
def is_running():
    def is_running(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return is_running
