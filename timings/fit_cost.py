"""The own time and memory of a whole fit by least_squares, beside SciPy's on the same residuals.

    python timings/fit_cost.py

Each run has a fresh process and one BLAS thread. Time is CPU time, less the objective's.
"""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import scipy.optimize
from threadpoolctl import threadpool_limits

from dfo_engine import least_squares


def measure(solver: str, n: int, m: int) -> tuple[float, int, float, float]:
    """Return the final cost, the evaluations, the seconds and the peak megabytes."""
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(m, n)) / np.sqrt(n)
    data = np.exp(mixing @ rng.normal(size=n)) + 0.01 * rng.normal(size=m)
    spent = []

    def residuals(x: np.ndarray) -> np.ndarray:
        start = time.process_time()
        found = np.exp(mixing @ x) - data
        spent.append(time.process_time() - start)
        return found

    with threadpool_limits(1):
        start = time.process_time()
        if solver == "SciPy":
            cost = scipy.optimize.least_squares(residuals, np.ones(n)).cost
        else:
            cost = least_squares(residuals, np.ones(n), progress=False).cost
        own = time.process_time() - start - sum(spent)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # kilobytes on Linux
    return cost, len(spent), own, peak


def main() -> None:
    print("   n      m  solver           cost  evaluations  seconds  / SciPy  peak MB")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for n, m in [(20, 1000), (200, 20_000)]:
            for solver in ("SciPy", "dfo_engine"):
                cost, nfev, own, peak = pool.submit(measure, solver, n, m).result()
                if solver == "SciPy":
                    reference = own
                print(
                    f"{n:4} {m:6}  {solver:10}  {cost:9.6g}  {nfev:11}  {own:7.2f}  "
                    f"{own / reference:7.1f}  {peak:7.0f}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
