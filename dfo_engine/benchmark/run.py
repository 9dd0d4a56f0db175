"""One solver on one problem: how it is called, and the record that is kept."""

import copy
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

from dfo_engine.benchmark.objective import BudgetSpent, CountedObjective, merit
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
    m : int or None
        The number of residuals of a fit, whose value is its cost.
    success, x, stderr
        Those of what the solver returned, or None.
    f_answer : float or None
        The true value at `x`.
    f_continued, noise : float or None
        If the success was checked, the lowest true value that a peer reached from `x`, and the
        noise at `x`.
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
    m: int | None = None
    success: bool | None = None
    x: tuple[float, ...] | None = None
    stderr: tuple[float | None, ...] | None = None
    f_answer: float | None = None
    f_continued: float | None = None
    noise: float | None = None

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


def _finite(value: object) -> float | None:
    return float(value) if isinstance(value, numbers.Real) and math.isfinite(value) else None


def _answer(result: Any, instance: Instance) -> dict[str, Any]:
    """Return what a solver claims, if it returned something like SciPy's result."""
    try:
        x = np.array(result.x, dtype=float).reshape(instance.x0.shape)
        value = _finite(merit(instance.truth(x.copy())))
    except Exception:  # no answer, or one at which the problem fails
        return {}
    if not np.isfinite(x).all():
        return {}
    success, stderr = getattr(result, "success", None), getattr(result, "stderr", None)
    return {
        "x": tuple(x.tolist()),
        "f_answer": value,
        "success": None if success is None else bool(success),
        "stderr": None if stderr is None else tuple(map(_finite, np.ravel(stderr))),
    }


def execute(solver: Solver, instance: Instance, workers: int, budget: int, /, **labels: Any) -> Run:
    """Run `solver` until it returns, raises or has spent the budget."""
    x0 = np.array(instance.x0, dtype=float)
    max_rounds = budget * rounds_per_gradient(len(x0), workers)
    bounds = None if instance.box is None else Bounds(*np.array(instance.box))
    offered = {"max_evals": max_rounds * workers, "bounds": bounds, "workers": workers}
    keywords = solver_keywords(solver, **offered | copy.deepcopy(dict(instance.options)))
    result, error = None, None
    # One BLAS thread, so that rounding does not depend on how many runs share the machine.
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        first = instance.truth(x0.copy())
        fun = CountedObjective(instance, first, workers, max_rounds)
        start = time.perf_counter()
        with _noting_interrupts(fun):
            try:
                result = solver(fun, x0.copy(), **keywords)
            except BudgetSpent:
                pass
            except (Exception, SystemExit) as exception:
                error = f"{type(exception).__name__}: {exception}"
        seconds = time.perf_counter() - start
        answer = _answer(result, instance)
    if fun.interrupted or getattr(getattr(result, "status", None), "name", "") == "INTERRUPTED":
        raise KeyboardInterrupt
    return Run(
        **labels,
        n=len(x0),
        workers=workers,
        budget=budget,
        f0=merit(first),
        progress=tuple(fun.progress),
        nfev=fun.nfev,
        n_rounds=fun.n_rounds,
        n_outside=fun.n_outside,
        seconds=seconds,
        surrogate_gain=_finite(getattr(result, "surrogate_gain", None)),
        error=error,
        m=len(first) if fun.residuals else None,
        **answer,
    )
