"""What racing saves when run times are uneven. It takes about twelve minutes, mostly asleep.

    python timings/stragglers.py

Each attempt at a point sleeps for a fresh log-normal time. The same run, whose history the script
checks, is timed with stragglers="wait" and with "race".
"""

import argparse
import os
import tempfile
import time
from pathlib import Path

import numpy as np

from dfo_engine import minimize

REPEATS = 3


def simulate(x, median, sigma, log):
    with open(log, "ab") as file:
        file.write(b".")
    time.sleep(median * np.random.default_rng().lognormal(0, sigma))
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def timed(workers, sigma, stragglers, options):
    """Return the seconds, the calls and the result of a run on Rosenbrock's function."""
    with tempfile.TemporaryDirectory() as directory:
        log = Path(directory, "calls")
        start = time.perf_counter()
        result = minimize(
            simulate,
            np.full(workers - 1, -1.2),
            (options.median, sigma, log),
            evaluator=options.evaluator,
            workers=workers,
            stragglers=stragglers,
            max_evals=options.rounds * workers,
            progress=False,
        )
        return time.perf_counter() - start, log.stat().st_size, result


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--evaluator", default="joblib", choices=["joblib", "dask"])
    parser.add_argument("--median", type=float, default=0.5, help="seconds")
    parser.add_argument("--rounds", type=int, default=20)
    options = parser.parse_args()
    load = f", load average {os.getloadavg()[0]:.1f}" if hasattr(os, "getloadavg") else ""
    print(f"{options.evaluator}, median {options.median} s{load}")
    print("workers  sigma  rounds  wait (s)  race (s)  ratio  calls a point")
    for workers, sigma in [(8, 1), (32, 1), (8, 0), (32, 0)]:
        seconds, calls, points = {"wait": 0.0, "race": 0.0}, 0, 0
        repeats = REPEATS if sigma else 1
        for _ in range(repeats):
            waited, _, first = timed(workers, sigma, "wait", options)
            raced, made, second = timed(workers, sigma, "race", options)
            assert np.array_equal(first.history.x, second.history.x)
            seconds = {"wait": seconds["wait"] + waited, "race": seconds["race"] + raced}
            calls, points = calls + made, points + second.nfev
        wait, race = (total / repeats for total in seconds.values())
        print(
            f"{workers:7}{sigma:7}{first.n_rounds:8}{wait:10.1f}{race:10.1f}{race / wait:7.2f}"
            f"{calls / points:15.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
