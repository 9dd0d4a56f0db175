"""What the evaluators take from other libraries without a promise. A failure here means that a
library has changed, and that dfo_engine/evaluators/_private.py must follow.
"""

import multiprocessing.pool
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

from dfo_engine.evaluators._private import Interruptible, in_client_thread, size_of


def test_pools_tell_their_size():
    for kind in (ThreadPoolExecutor, ProcessPoolExecutor, multiprocessing.pool.ThreadPool):
        with kind(3) as pool:
            assert size_of(pool) == 3
    assert size_of(object()) is None


def test_a_dask_client_runs_a_function_in_its_own_thread(shared_client):
    seen = []

    async def submit():
        seen.extend([threading.current_thread(), shared_client.submit(abs, -2)])

    in_client_thread(shared_client, submit)
    assert seen[0] is not threading.current_thread() and seen[1].result() == 2


def test_a_thread_can_be_interrupted():
    calls, inside = Interruptible(), threading.Event()

    def spin():
        inside.set()
        for _ in range(6000):
            time.sleep(0.01)
        finished.append(True)

    finished = []
    with ThreadPoolExecutor(1) as thread:
        call = thread.submit(calls.call, 7, spin)
        inside.wait()
        calls.interrupt([7])
        assert call.result() is None and not finished
        assert thread.submit(calls.call, 8, abs, -1).result() == 1
