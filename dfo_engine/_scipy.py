"""The hook for ``scipy.optimize.minimize(..., method=scipy_method)``."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, OptimizeWarning

from dfo_engine import _checks
from dfo_engine._minimize import minimize
from dfo_engine._status import Status
from dfo_engine._warn import warn
from dfo_engine.engine.stopping import adapt_callback
from dfo_engine.evaluators.mapped import MapEvaluator


def scipy_method(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    maxfev: int | None = None,
    maxfun: int | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    **options: Any,
) -> OptimizeResult:
    """Run `minimize` as ``scipy.optimize.minimize(fun, x0, method=scipy_method)``.

    SciPy's ``args``, ``bounds``, ``constraints``, ``tol`` and ``callback`` work as usual.
    Derivatives are ignored, those of `fun` with a warning. Ctrl-C is raised, as in SciPy, with the
    result so far as the exception's attribute ``result``.

    Parameters
    ----------
    maxfev, maxfun : int, optional
        SciPy's names for ``max_evals``. The smallest of those given applies.
    maxiter : int, optional
        A cap on iterations. With 0, only `x0` is evaluated.
    disp : bool
        Whether to print the result.
    **options
        Any keyword of `minimize`. ``workers`` may also be a map-like callable, such as
        ``multiprocessing.Pool(4).map``.
    """
    for name, value in {"jac": jac, "hess": hess, "hessp": hessp}.items():
        if callable(value):
            warn(f"dfo_engine uses no derivatives; {name} is ignored.")
    if unknown := sorted(options.keys() - inspect.signature(minimize).parameters.keys()):
        message = f"Unknown solver options: {', '.join(unknown)}"
        warnings.warn(message, OptimizeWarning, stacklevel=3)
        options = {name: value for name, value in options.items() if name not in unknown}

    budgets = {"maxfev": maxfev, "maxfun": maxfun, "max_evals": options.get("max_evals")}
    caps = [_cap(name, value) for name, value in budgets.items()]
    options["max_evals"] = min((cap for cap in caps if cap is not None), default=None)
    if isinstance(options.get("bounds"), tuple):  # in SciPy's minimize it always holds pairs
        options["bounds"] = list(options["bounds"])
    if callable(options.get("workers")):
        options["evaluator"] = _evaluator_for(options.pop("workers"))

    iterations, wants_stop = (
        0 if maxiter == 0 else _cap("maxiter", maxiter),
        adapt_callback(callback),
    )
    if iterations == 0:
        options["max_evals"] = 1
    user_stopped = False

    def after_iteration(intermediate_result: OptimizeResult) -> bool:
        nonlocal user_stopped
        user_stopped = wants_stop is not None and wants_stop(intermediate_result)
        return user_stopped or (iterations is not None and intermediate_result.nit >= iterations)

    result = minimize(fun, x0, args, constraints=constraints, callback=after_iteration, **options)
    if result.status == Status.INTERRUPTED:  # or an outer loop such as basinhopping would go on
        interrupt = KeyboardInterrupt()
        interrupt.result = result  # type: ignore[attr-defined]
        raise interrupt
    is_spent = result.status == (Status.MAX_EVALS if iterations == 0 else Status.CALLBACK)
    if is_spent and not user_stopped:
        result.status = Status.MAX_ITERATIONS
        result.message = f"Stopped: the iterations are spent (maxiter={iterations})."
        result.message += "" if result.get("feasible", True) else " No point was feasible."
    if disp:
        print(result)
    return result


def _cap(name: str, value: Any) -> int | None:
    return None if value is None or value == float("inf") else _checks.count(name, value)


def _evaluator_for(workers: Any) -> Any:
    """Return the evaluator behind SciPy's map-like form of ``workers``."""
    if workers is map:
        return "serial"
    owner = getattr(workers, "__self__", None)
    return owner if hasattr(owner, "submit") else MapEvaluator(workers)
