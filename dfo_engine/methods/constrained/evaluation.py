"""Points whose outputs are f, or a fit's residuals, followed by the limited outputs."""

import math

import numpy as np

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import Steps, batch
from dfo_engine.methods.constrained.gauge import Gauge
from dfo_engine.methods.penalties import is_round_number
from dfo_engine.methods.trust.points import Point

# A round output is a penalty if it is this many times those of the iterate, and their slopes.
_ABOVE = 100.0


def sample(points: Matrix, purpose: str | list[str], gauge: Gauge) -> Steps[list[Point]]:
    """Evaluate points that `place` would leave as they are."""
    values = yield batch(points, purpose)
    return last_batch(points, values, gauge)


def last_batch(points: Matrix, values: Vector, gauge: Gauge) -> list[Point]:
    """Return the points that were last evaluated, with all their outputs.

    The way to feasibility may raise f without limit, so only a round value is taken for a penalty.
    """
    context, values = gauge.context, np.array(values)
    outputs = np.hstack(
        [values[:, None] if context.loss is None else context.outputs, gauge.limits.outputs]
    )
    usual = np.abs(outputs[0]) if gauge.usual is None else gauge.usual
    for row, column in np.argwhere((np.abs(outputs) > _ABOVE * usual) & (usual > 0)):
        if is_round_number(abs(shown := float(outputs[row, column]))):
            values[row] = math.nan
            context.warn(
                "penalty",
                f"fun returned {shown:g}, which looks like a penalty for a failed run. Such "
                "values are treated as failed points; return NaN to say so outright.",
            )
    outputs[np.isnan(values)] = math.nan
    gauge.see(outputs)
    return list(map(Point, np.array(points), values.tolist(), outputs))


def has_failed(point: Point) -> bool:
    """Say whether an evaluation failed."""
    return math.isnan(point.value)
