"""The own time and memory of least_squares, beside SciPy's on the same residuals.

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

# A larger fit is cut off after this long, which is enough to time its steps.
SECONDS = 45


def measure(solver: str, n: int, m: int) -> tuple[int, int, float, float]:
    """Return the steps, the evaluations, the seconds a step and the peak megabytes."""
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
            steps = scipy.optimize.least_squares(residuals, np.ones(n)).nfev - 1
        else:
            fit = least_squares(residuals, np.ones(n), max_time=SECONDS, progress=False)
            purposes = fit.history.purpose
            steps = int(np.isin(purposes, ["trial", "surrogate"]).sum())
        own = time.process_time() - start - sum(spent)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # kilobytes on Linux
    return steps, len(spent), own / steps, peak


def main() -> None:
    print("   n      m  solver      steps  evaluations  ms/step  / SciPy  peak MB")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for n, m in [(20, 1000), (200, 20_000)]:
            for solver in ("SciPy", "dfo_engine"):
                steps, nfev, step, peak = pool.submit(measure, solver, n, m).result()
                if solver == "SciPy":
                    reference = step
                print(
                    f"{n:4} {m:6}  {solver:10}  {steps:5}  {nfev:11}  {1e3 * step:7.1f}  "
                    f"{step / reference:7.1f}  {peak:7.0f}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
