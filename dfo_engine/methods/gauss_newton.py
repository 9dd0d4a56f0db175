"""The method for fits: a trust region on a model of all the residuals."""

from dataclasses import dataclass

from dfo_engine import _checks
from dfo_engine._status import Ending
from dfo_engine._types import Vector
from dfo_engine.methods.base import Method, Steps
from dfo_engine.methods.context import Context
from dfo_engine.methods.penalties import without_penalties
from dfo_engine.methods.trust.search import search
from dfo_engine.methods.trust.state import State


@dataclass(frozen=True, kw_only=True)
class GaussNewton(Method):
    """Levenberg-Marquardt steps on a model that learns from every Jacobian and every trial.

    Parameters
    ----------
    tol : float
        The fit converges when a Jacobian measured at the iterate puts the minimum within `tol`
        standard errors, when steps no longer gain a share of a chi-square unit that grows with
        `tol`, or when what is left to gain is lost in noise or rounding. `least_squares`'s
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
        return without_penalties(search(State(x, context, tol), x, fx), x, fx, context)
