"""What the evaluators add to the time of a run. Run it on an idle machine.

    python timings/dispatch.py

The first table times `minimize` on an objective that sleeps, against rounds x delay. The second
times batches of an objective that does nothing, beside the bare library on the same workers.
"""

import logging
import os
import statistics
import time
from contextlib import contextmanager

import joblib
import numpy as np
from distributed import Client, LocalCluster

from dfo_engine import minimize
from dfo_engine.evaluators import DaskEvaluator, JoblibEvaluator, SerialEvaluator

DELAY = 0.2
BATCHES = 30
REPEATS = 15
POINTS = np.zeros((64, 10))


def sleeper(x):
    time.sleep(DELAY)
    return np.arange(1, len(x) + 1) @ x**4  # slow to converge, so the budget ends the run


def nothing(x):
    return 0.0


@contextmanager
def cluster(processes, threads):
    with (
        LocalCluster(
            n_workers=processes,
            threads_per_worker=threads,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.ERROR,
        ) as local,
        Client(local) as client,
    ):
        yield client


def time_sleeping(label, evaluator, slots):
    """Print wall time over rounds x delay, for the whole call and for the part after x0."""
    start = time.perf_counter()
    result = minimize(
        sleeper,
        np.linspace(1, 2, slots),  # so that a stencil fills every slot
        method="gradient-descent",
        surrogate=None,
        evaluator=evaluator,
        max_evals=BATCHES * slots,
        progress=False,
    )
    wall = time.perf_counter() - start
    times, rounds = result.history.time, result.n_rounds
    running = (times.max() - times[0]) / ((rounds - 1) * DELAY)
    whole = wall / (rounds * DELAY)
    print(f"{label:28}{rounds:7}{running:10.3f}{whole:12.3f}{times[0] - DELAY:10.2f} s")


def time_bare_rounds(label, client, slots):
    """Print the same ratio for `client.map`, with no optimiser between the rounds."""
    start = time.perf_counter()
    for _ in range(BATCHES):
        client.gather(client.map(sleeper, list(np.ones((slots, slots))), pure=False))
        client.submit(sleeper, np.ones(slots), pure=False).result()  # a trial point
    ratio = (time.perf_counter() - start) / (2 * BATCHES * DELAY)
    print(f"{label:28}{2 * BATCHES:7}{ratio:10.3f}")


def compare(label, evaluator, bare):
    """Print the median microseconds a point, timing the two in turn so they share any load."""
    with evaluator.open(nothing, (), None) as pool:
        runs = (lambda: list(pool.evaluate(POINTS, lambda: True)), bare)
        warm_until = time.perf_counter() + 3  # every worker has started by then
        while time.perf_counter() < warm_until:
            for run in runs:
                run()
        seconds = ([], [])
        for _ in range(REPEATS):
            for run, samples in zip(runs, seconds, strict=True):
                start = time.perf_counter()
                run()
                samples.append(time.perf_counter() - start)
    ours, theirs = (1e6 * statistics.median(samples) / len(POINTS) for samples in seconds)
    print(f"{label:28}{ours:10.1f}{theirs:10.1f}{ours / theirs:10.2f}")


def main():
    load = f", load average {os.getloadavg()[0]:.1f}" if hasattr(os, "getloadavg") else ""
    print(f"{joblib.cpu_count()} cores{load}\n")

    print(f"Wall time / (rounds x {DELAY} s)")
    print(f"{'':28}{'rounds':>7}{'after x0':>10}{'whole call':>12}{'start-up':>12}")
    time_sleeping("joblib, 8 workers", JoblibEvaluator(8), 8)
    time_sleeping('"dask", 8 workers', DaskEvaluator(workers=8), 8)
    for processes, threads in [(2, 32), (8, 8)]:
        with cluster(processes, threads) as client:
            time_sleeping(f"dask, {processes} x {threads} threads", client, 64)
            time_bare_rounds("  bare client.map", client, 64)

    print(f"\nMicroseconds a point, in batches of {len(POINTS)}")
    print(f"{'':28}{'ours':>10}{'bare':>10}{'ratio':>10}")
    compare("serial / for loop", SerialEvaluator(), lambda: [nothing(x) for x in POINTS])
    with joblib.Parallel(2, batch_size=1) as parallel:
        compare(
            "joblib, 2 workers",
            JoblibEvaluator(2),
            lambda: parallel(joblib.delayed(nothing)(x) for x in POINTS),
        )
    for processes, threads in [(2, 32), (2, 1)]:
        with cluster(processes, threads) as client:
            compare(
                f"dask, {processes} x {threads} threads",
                DaskEvaluator(client),
                lambda: client.gather(client.map(nothing, list(POINTS), pure=False)),
            )


if __name__ == "__main__":
    main()
