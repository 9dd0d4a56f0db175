"""What a method leaves in its context, as the ending and the result of a run."""

from typing import Any

import numpy as np

from dfo_engine._status import Ending, Status
from dfo_engine.fit.uncertainty import Jacobian
from dfo_engine.methods.context import Context
from dfo_engine.results.feasibility import ConstrainedLedger
from dfo_engine.results.ledger import Ledger
from dfo_engine.space.search_space import SearchSpace

CONVERGED_OUTSIDE = Ending(
    Status.STALLED,
    "Stalled: the method converged where a constraint is violated. x is the best feasible point "
    "that it came by, which need not be a minimum.",
)


def conclude(ending: Ending, ledger: Ledger, space: SearchSpace, context: Context) -> Ending:
    """Make the method's solution the best point if it may be, and return the true ending."""
    is_taken = has_solution(ending, ledger, context) and ledger.prefer(
        space.to_user(np.array([context.solution]))[0]
    )
    if not isinstance(ledger, ConstrainedLedger):
        return ending
    if context.limits is not None and ending.status == Status.CONVERGED and ledger.feasible:
        if context.solution is not None and not is_taken:
            return CONVERGED_OUTSIDE
        if context.limits.active is not None:
            ledger.active = np.array(context.limits.active, dtype=bool)
    return ledger.conclude(ending)


def has_solution(ending: Ending | None, ledger: Ledger, context: Context) -> bool:
    """Say whether the method has converged, and named the point to report."""
    converged = ending is not None and ending.status == Status.CONVERGED
    may_name = ledger.misfit is not None or context.limits is not None
    return converged and may_name and context.solution is not None


def estimate(ledger: Ledger, space: SearchSpace, context: Context) -> dict[str, Any]:
    """Return a scalar run's fields for the minimum beneath the noise."""
    if ledger.misfit is not None:
        return {}
    x, value = context.estimate or (None, None)
    return {"x_model": None if x is None else space.to_user(x[None])[0], "fun_model": value}


def jacobian(
    ending: Ending | None, ledger: Ledger, space: SearchSpace, context: Context
) -> Jacobian | None:
    """Return the method's latest Jacobian in the user's variables; 0 for a fixed one."""
    if ledger.misfit is None or context.jacobian is None:
        return None
    free, slopes = space.free, space.slopes(ledger.best_x)
    matrix, error = np.zeros((len(context.jacobian), len(free))), np.zeros((len(free),) * 2)
    matrix[:, free] = context.jacobian * slopes
    if context.jacobian_error is not None:
        error[np.ix_(free, free)] = context.jacobian_error * slopes
    normals = None
    if context.limits is not None and context.limits.normals is not None:
        normals = np.zeros((len(context.limits.normals), len(free)))
        normals[:, free] = context.limits.normals * slopes
    return Jacobian(matrix, error, has_solution(ending, ledger, context), normals)


def units(ledger: Ledger, space: SearchSpace, context: Context) -> dict[str, Any]:
    """Return the field of a journal's end that has a fit's units; 0 for a fixed variable."""
    if context.units is None:
        return {}
    lengths = np.zeros(len(space.free))
    lengths[space.free] = context.units / space.slopes(ledger.best_x)
    return {"units": np.nan_to_num(lengths, posinf=0).tolist()}


def restore(
    end: dict[str, Any], found: Jacobian | None, factor: float, space: SearchSpace, context: Context
) -> None:
    """Leave a context as the method did that came to a journal's `end`, and had `found` there.

    The weights of the residuals have grown by a `factor` since.
    """
    x, free, limits = np.array(end["x"]), space.free, context.limits
    slopes, context.solution = space.slopes(x), space.to_method(x)
    context.noise = end.get("noise") and end["noise"] * factor
    if "x_model" in end:
        context.estimate = space.to_method(np.array(end["x_model"])), end["fun_model"]
    if "units" in end:
        context.units = np.array(end["units"])[free] * slopes
    if limits is not None and "tolerance" in end:
        limits.tolerance, limits.active = np.array(end["tolerance"]), np.array(end["active"], bool)
    if found is not None:
        context.jacobian = factor * found.matrix[:, free] / slopes
        error = np.linalg.qr(found.error[:, free]).R
        context.jacobian_error = factor * error / slopes
        if limits is not None and found.normals is not None:
            limits.normals = found.normals[:, free] / slopes
