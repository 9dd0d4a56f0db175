"""One solver on one problem: how it is called, and the record that is kept."""

import inspect
import math
import numbers
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import Bounds
from threadpoolctl import threadpool_limits

from dfo_engine.benchmark.objective import BudgetSpent, CountedObjective
from dfo_engine.benchmark.variants import Instance

Solver: TypeAlias = Callable[..., object]


@dataclass(frozen=True)
class Run:
    """What one solver reached on one problem.

    Attributes
    ----------
    solver, problem, variant : str
        What was run.
    n, workers : int
        The numbers of variables and of evaluations a round.
    budget : int
        The budget, in simplex gradients.
    seed : int
        The seed of the variant.
    f0 : float
        The true value at the start.
    progress : tuple of (int, int, float)
        Evaluation, round and true value, each time the best true value fell.
    nfev, n_rounds, n_outside : int
        Evaluations, rounds, and evaluations outside the bounds.
    seconds : float
        The wall time of the run.
    surrogate_gain : float or None
        The ``surrogate_gain`` of what the solver returned, if it has one.
    error : str or None
        The exception that ended the run, if any.
    """

    solver: str
    problem: str
    variant: str
    n: int
    workers: int
    budget: int
    seed: int
    f0: float
    progress: tuple[tuple[int, int, float], ...]
    nfev: int
    n_rounds: int
    n_outside: int
    seconds: float
    surrogate_gain: float | None
    error: str | None

    @property
    def best(self) -> float:
        """The lowest true value reached, the start included."""
        return min(self.f0, self.progress[-1][2]) if self.progress else self.f0


def rounds_per_gradient(n: int, workers: int) -> int:
    """Return the rounds that the n + 1 evaluations of a simplex gradient take."""
    return math.ceil((n + 1) / workers)


def solver_keywords(solver: Solver, **offered: object) -> dict[str, object]:
    """Return those of the offered keywords that `solver` takes."""
    parameters = inspect.signature(solver).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return offered
    return {name: value for name, value in offered.items() if name in parameters}


@contextmanager
def _noting_interrupts(fun: CountedObjective) -> Iterator[None]:
    """Note a Ctrl-C on `fun`, since a solver may catch it and return as if it had finished."""

    def note(*_: object) -> None:
        fun.interrupted = True
        raise KeyboardInterrupt

    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def execute(solver: Solver, instance: Instance, workers: int, budget: int, /, **labels: Any) -> Run:
    """Run `solver` until it returns, raises or has spent the budget."""
    x0 = np.array(instance.x0, dtype=float)
    max_rounds = budget * rounds_per_gradient(len(x0), workers)
    fun = CountedObjective(instance, workers, max_rounds)
    bounds = None if instance.box is None else Bounds(*np.array(instance.box))
    keywords = solver_keywords(
        solver, max_evals=max_rounds * workers, bounds=bounds, workers=workers
    )
    result, error = None, None
    # One BLAS thread, so that rounding does not depend on how many runs share the machine.
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        f0 = float(instance.truth(x0.copy()))
        start = time.perf_counter()
        with _noting_interrupts(fun):
            try:
                result = solver(fun, x0.copy(), **keywords)
            except BudgetSpent:
                pass
            except (Exception, SystemExit) as exception:
                error = f"{type(exception).__name__}: {exception}"
        seconds = time.perf_counter() - start
    if fun.interrupted or getattr(getattr(result, "status", None), "name", "") == "INTERRUPTED":
        raise KeyboardInterrupt
    gain = getattr(result, "surrogate_gain", None)
    return Run(
        **labels,
        n=len(x0),
        workers=workers,
        budget=budget,
        f0=f0,
        progress=tuple(fun.progress),
        nfev=fun.nfev,
        n_rounds=fun.n_rounds,
        n_outside=fun.n_outside,
        seconds=seconds,
        surrogate_gain=(
            float(gain) if isinstance(gain, numbers.Real) and math.isfinite(gain) else None
        ),
        error=error,
    )
