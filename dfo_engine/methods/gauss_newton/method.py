"""The method for fits: a trust region on a model of all the residuals."""

from dataclasses import dataclass

import numpy as np

from dfo_engine import _checks
from dfo_engine._status import Ending, Status
from dfo_engine._types import Vector
from dfo_engine.methods.base import Method, Steps
from dfo_engine.methods.constrained.method import within_limits
from dfo_engine.methods.context import Context
from dfo_engine.methods.gauss_newton.logarithms import Logarithms
from dfo_engine.methods.gauss_newton.search import Search
from dfo_engine.methods.gauss_newton.standing import Standing
from dfo_engine.methods.penalties import without_penalties
from dfo_engine.methods.trust.points import Stencil

# A variable may be running off once it is this many times its start ...
_FAR = 100.0
# ... if doubling it changes the residuals by less than this share of a typical one.
_UNNOTICED = 0.1
# Under constraints gains are shares of the cost; one standard error is more than this share.
_OF_COST = 1e-6


@dataclass(frozen=True, kw_only=True)
class GaussNewton(Method):
    """Levenberg-Marquardt steps on a model that learns from every Jacobian and every trial.

    Parameters
    ----------
    tol : float
        The fit converges when a Jacobian measured at the iterate puts the minimum within `tol`
        standard errors, or what is left to gain is lost in noise or rounding. `least_squares`'s
        ``tol`` overrides it.
    """

    tol: float = 0.01

    auto_surrogate = None
    evaluates_start = True

    def __post_init__(self) -> None:
        _checks.positive("tol", self.tol, or_zero=True)

    def __call__(self, x: Vector, fx: float | None, context: Context) -> Steps[Ending]:
        """Fit from `x`, whose cost is `fx`."""
        if context.loss is None:
            raise ValueError(
                "method is 'gauss-newton', which needs residuals; call least_squares, or pass "
                "residuals=True to Optimizer."
            )
        tol = self.tol if context.tol is None else context.tol
        if context.limits is not None:
            return (yield from within_limits(x, fx, context, _OF_COST * tol**2))
        logarithms = Logarithms(x, context)

        def report(stencil: Stencil, solution: Vector | None) -> None:
            slopes = logarithms.slopes(stencil.centre.x)
            context.jacobian, context.jacobian_error = (
                stencil.jacobian * slopes,
                stencil.error * slopes,
            )
            context.solution = None if solution is None else logarithms.to_outer(solution)

        search = Search(logarithms.inner, logarithms.chosen, tol, report)
        steps = logarithms.translate(search.run(logarithms.to_inner(x), fx))
        ending = yield from without_penalties(steps, x, fx, context)
        if ending.status == Status.CONVERGED and _runs_off(x, search.standing(), context):
            return Ending(
                Status.STALLED,
                "Stalled: some parameters run off to infinity, where the data no longer determine "
                "them. Bound or fix them, or start elsewhere.",
            )
        return ending


def _runs_off(start: Vector, end: Standing, context: Context) -> bool:
    """Say whether variables that have grown very large could double without changing the fit."""
    assert context.solution is not None and context.jacobian is not None
    x = context.solution
    sizes = np.where(context.magnitudes > 0, context.magnitudes, 1.0)
    inside = (context.lower < x) & (x < context.upper) & context.jacobian.any(axis=0)
    grown = inside & (np.abs(x) > _FAR * np.maximum(np.abs(start), sizes))
    if end.is_exact or not grown.any():
        return False
    others = context.jacobian[:, inside & ~grown]
    others = others / np.linalg.norm(others, axis=0)
    change = context.jacobian[:, grown] @ x[grown]
    change -= others @ np.linalg.lstsq(others, change, rcond=None)[0]
    return bool(np.linalg.norm(change) < _UNNOTICED * np.sqrt(np.mean(end.here.outputs**2)))
