"""The evaluations that a method finds when it goes on from an earlier run."""

from typing import NamedTuple

from dfo_engine._types import Matrix, Vector


class Runs(NamedTuple):
    """Successful evaluations, in a method's variables."""

    points: Matrix
    values: Vector
    #: A row for each: the value, or a fit's residuals, and then the limited outputs.
    outputs: Matrix


class Solution(NamedTuple):
    """Where a fit of the same simulator converged, under other data, weights or bounds."""

    #: The point itself, and then the runs around it. They may lie outside today's bounds, and
    #: have had other values of the parameters that are fixed now.
    runs: Runs
    #: The unit that it found for each variable, or 0 if that was fixed.
    units: Vector


class Earlier(NamedTuple):
    """What ``context.earlier`` holds."""

    #: Where the user started.
    x0: Vector
    #: The runs within the bounds that lie nearest to the method's start, the nearest first.
    runs: Runs
    #: The noise in a residual, if a fit has found any; otherwise 0.
    noise: float = 0.0
    solution: Solution | None = None
