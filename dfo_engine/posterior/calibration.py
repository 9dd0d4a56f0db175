"""What a posterior starts from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dfo_engine._types import Matrix, Vector
from dfo_engine.fit.correlation import Block
from dfo_engine.fit.losses import Loss
from dfo_engine.space.constraints import Constraints
from dfo_engine.space.search_space import SearchSpace


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """A finished fit, in the user's variables. Residuals are over the sigma that was given."""

    space: SearchSpace
    #: The fit's answer, which is among the `points`.
    x: Vector
    #: The ``(m, n)`` derivatives of the residuals there; they may be rough.
    jacobian: Matrix
    #: Every run so far, and its cost, which is not finite if it failed.
    points: Matrix
    costs: Vector
    #: ``read(i)`` returns the residuals and the flattened outputs of a successful run.
    read: Callable[[int], tuple[Vector, Vector]]
    blocks: Sequence[Block]
    #: Frozen SciPy distributions, by the index of their parameter.
    priors: Mapping[int, Any] = field(default_factory=dict)
    #: The ``(p, n)`` derivatives of the outputs, if they are known.
    output_jacobian: Matrix | None = None
    #: A linear map from rows of residuals to the units of their band.
    unweigh: Callable[[Matrix], Matrix] | None = None


def require_supported(space: SearchSpace, loss: Loss, constraints: Constraints | None) -> None:
    """Raise if a fit with these options can have no posterior."""
    refusal = 'uncertainty is "posterior", which'
    if loss.name != "linear":
        raise ValueError(
            f"{refusal} assumes normal errors, but loss is {loss.name!r}. Use the robust fit to "
            "find the outliers, and give those an infinite sigma."
        )
    if constraints and np.isfinite([constraints.low, constraints.high])[:, : constraints.p].any():
        raise ValueError(
            f"{refusal} takes bounds and linear constraints, but no output_bounds or nonlinear "
            "constraints. Leave them out, or return NaN where they are violated."
        )
    equalities = equalities_of(space)
    if equalities[:, space.log[space.free]].any():
        raise ValueError(
            f"{refusal} cannot hold an equality on a parameter in log. Take it out of log, or "
            "compute it from the others inside fun."
        )
    if space.free.sum() <= (np.linalg.matrix_rank(equalities) if equalities.size else 0):
        raise ValueError(f"{refusal} needs a parameter that bounds and equalities leave free.")


def equalities_of(space: SearchSpace) -> Matrix:
    """Return the free columns of the linear constraints that leave no room."""
    if space.polytope is None:
        return np.empty((0, int(space.free.sum())))
    return space.polytope.rows.matrix[space.polytope.allowance(space.x0) > 0][:, space.free]
