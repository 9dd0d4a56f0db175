"""The result of a fit."""

from typing import Any, NamedTuple

import numpy as np

from dfo_engine._types import Matrix, Vector
from dfo_engine.fit.misfit import Misfit
from dfo_engine.fit.uncertainty import assess
from dfo_engine.results.report import Report, write_report
from dfo_engine.results.result import Result

# These are too large to print, or said better by the report.
_NOT_SHOWN = (
    "fun",
    "jac",
    "grad",
    "covariance",
    "correlation",
    "x0",
    "bounds",
    "flags",
    "left_out",
)


class Jacobian(NamedTuple):
    """The derivatives of the weighted residuals by the user's variables."""

    matrix: Matrix
    #: The error in ``matrix @ step`` is about as long as ``error @ step``.
    error: Matrix
    #: Whether it was measured where the run converged.
    at_solution: bool
    #: The gradients of the active constraints, if the method gave them.
    normals: Matrix | None = None


class Fit(Result):
    """What `least_squares` returns: a result with error bars and a report."""

    def report(self) -> Report:
        """Return the parameters with their errors, and how far to trust them.

        It is a string, which a notebook shows as a table.
        """
        return write_report(self)

    def _rows(self) -> list[tuple[str, str]]:
        return [row for row in super()._rows() if row[0] not in _NOT_SHOWN]


def describe_fit(
    result: Any, misfit: Misfit, x0: Vector, lower: Vector, upper: Vector, jacobian: Jacobian | None
) -> Fit:
    """Add to the result of a run what a fit has."""
    x, loss = result.x, misfit.loss
    x0 = result.minima[0].x0 if result.minima else x0
    fit = Fit(result, x0=x0.copy(), bounds=np.column_stack([lower, upper]), loss=loss.name)
    fit.active_mask = np.where(lower == upper, 0, (x >= upper).astype(int) - (x <= lower))
    fit.left_out = misfit.left_out(len(fit.fun))
    fit.jac = fit.grad = None
    if jacobian is not None:
        fit.jac = jacobian.matrix
        if loss.name != "unknown":
            fit.grad = loss.slopes(fit.fun) @ jacobian.matrix
        if not (loss.kinked or loss.name in ("linear", "unknown")):  # as in SciPy
            curvatures = np.maximum(loss.derivatives(fit.fun)[1], np.finfo(float).eps)
            fit.jac = jacobian.matrix * np.sqrt(curvatures)[:, None]
    measured = jacobian[:2] if jacobian is not None and jacobian.at_solution else None
    normals = None if jacobian is None else jacobian.normals
    fit.update(assess(fit, misfit, measured, normals)._asdict())
    return fit
