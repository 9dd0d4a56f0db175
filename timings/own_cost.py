"""The optimiser's own time and memory, beside SciPy's L-BFGS-B on the same objective.

    python timings/own_cost.py

Each run has a fresh process and one BLAS thread. Time is CPU time, less the objective's.
"""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from statistics import median

import numpy as np
import scipy.optimize
from threadpoolctl import threadpool_limits

from dfo_engine import minimize

# Short runs are repeated until they add up to this many evaluations.
EVALUATIONS = 10_000
# The median of so many such samples is reported; at n = 1000 one run is long enough.
REPEATS = 5


def rosenbrock(x: np.ndarray) -> float:
    """The chained Rosenbrock function, which takes about 5 n iterations."""
    valley, offset = x[1:] - x[:-1] ** 2, 1 - x[:-1]
    return 100 * (valley @ valley) + offset @ offset


def solve(solver: str, x0: np.ndarray, iterations: int) -> scipy.optimize.OptimizeResult:
    if solver == "L-BFGS-B":
        options = {"maxiter": iterations, "maxfun": 10**9}
        return scipy.optimize.minimize(rosenbrock, x0, method=solver, options=options)
    return minimize(
        rosenbrock,
        x0,
        surrogate=None if solver == "surrogate=None" else "auto",
        max_evals=10**9,
        callback=lambda intermediate_result: intermediate_result.nit >= iterations,
        progress=False,
    )


def measure(solver: str, n: int, iterations: int) -> tuple[int, float, float, float]:
    """Return the iterations a run, seconds an evaluation and an iteration, and peak megabytes."""
    x0 = np.resize([-1.2, 1.0], n)
    with threadpool_limits(1):
        solve(solver, x0[:2], 2)  # imports and caches
        own = []
        for _ in range(REPEATS if n <= 100 else 1):
            start = time.process_time()
            for _ in range(EVALUATIONS):
                rosenbrock(x0)
            objective = (time.process_time() - start) / EVALUATIONS
            nfev = nit = runs = 0
            start = time.process_time()
            while nfev < EVALUATIONS:
                result = solve(solver, x0, iterations)
                nfev, nit, runs = nfev + result.nfev, nit + result.nit, runs + 1
                del result
            own.append(time.process_time() - start - nfev * objective)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # kilobytes on Linux
    return nit // runs, median(own) / nfev, median(own) / nit, peak


def main() -> None:
    print("   n  solver          iterations  us/evaluation  ms/iteration  / L-BFGS-B  peak MB")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for n, iterations in [(2, 50), (10, 50), (100, 100), (100, 400), (1000, 50)]:
            for solver in ("L-BFGS-B", "surrogate=None", "default"):
                nit, evaluation, iteration, peak = pool.submit(
                    measure, solver, n, iterations
                ).result()
                if solver == "L-BFGS-B":
                    reference = evaluation
                print(
                    f"{n:4}  {solver:14}  {nit:10}  {1e6 * evaluation:13.1f}  "
                    f"{1e3 * iteration:12.2f}  {evaluation / reference:10.1f}  {peak:7.0f}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
