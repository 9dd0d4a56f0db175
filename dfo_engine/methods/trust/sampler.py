"""From a batch of points to their outputs, despite penalties, huge outliers and flaky runs."""

import math
from itertools import compress

import numpy as np
from numpy.linalg import norm

from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.fit.losses import Loss
from dfo_engine.methods.base import EPS, Steps, batch
from dfo_engine.methods.context import Context
from dfo_engine.methods.penalties import is_round_number, warn_of_penalty
from dfo_engine.methods.trust.points import Point

# A point is given up when so many failures in a row would have this chance.
_LUCK = 0.03
# A round output is a penalty if it is this many times the usual size.
_ABOVE = 100.0
# An outlier's slope is lost once its rounding error is this share of the other residuals.
_LOST = 1e-6


class Sampler:
    """A point's outputs are f, or a fit's residuals, followed by the outputs that have limits."""

    def __init__(self, context: Context) -> None:
        self._context = context
        #: The iterate's outputs, and the usual sizes of f and the limited ones, once known.
        self.reference: Vector | None = None
        self.usual: Vector | None = None
        #: Whether a point has failed once and then worked.
        self.flaky = False
        #: The least and the greatest value of each limited output so far.
        self.least, self.most = np.array([[np.inf], [-np.inf]])
        #: The lowest point of each batch of a fit, whatever its purpose, until it is taken.
        self.lows: list[Point] = []
        self._failed: list[bytes] = []
        # The failures among the differences, which rarely cross an edge, and their number.
        self._beside = np.array([1, 2])

    def sample(self, points: Matrix, purpose: str | list[str], again: bool) -> Steps[list[Point]]:
        """Evaluate points that `place` would leave as they are.

        Once failures have proved to be chance, or if a conclusion will rest on them and they are
        to be tried `again`, they are repeated until chance no longer explains them.
        """
        if not len(points):
            return []
        found, luck = self.read(points, (yield batch(points, purpose))), 1.0
        purposes = np.broadcast_to(purpose, len(points))
        for point in compress(found, purposes == "difference"):
            self._beside += [point.failed, 1]
        while (again or self.flaky) and (rows := [k for k, p in enumerate(found) if p.failed]):
            rate = min(self._beside[0] / self._beside[1], 0.7)
            if (luck := luck * rate) < min(_LUCK, rate):
                break
            repeats = self.read(points[rows], (yield batch(points[rows], purposes[rows].tolist())))
            for row, point in zip(rows, repeats, strict=True):
                found[row] = point
        if self._context.loss is not None:
            self.lows += sorted((p for p in found if not p.failed), key=lambda p: p.value)[:1]
        return found

    def read(self, points: Matrix, values: Vector) -> list[Point]:
        """Return the points that were last evaluated, with all their outputs."""
        context, loss, values = self._context, self._context.loss, np.array(values)
        outputs = np.array(values[:, None] if loss is None else context.outputs)
        if loss is not None and loss.name != "linear":
            kept = outputs[0] if self.reference is None else self.reference[: outputs.shape[1]]
            lost = is_lost(kept, loss) & np.isclose(outputs, kept, atol=0)
            outputs = np.where(lost, kept, outputs)
            for row in np.flatnonzero(lost.any(axis=1) & ~np.isnan(values)):
                values[row] = loss(outputs[row])
        if (limits := context.limits) is not None:
            scalars = limits.outputs if loss is not None else np.hstack([outputs, limits.outputs])
            values[self._penalties(scalars)] = math.nan
            limited = np.where(np.isnan(values)[:, None], math.nan, limits.outputs)
            self.least = np.fmin(self.least, np.fmin.reduce(limited))
            self.most = np.fmax(self.most, np.fmax.reduce(limited))
            outputs = np.hstack([outputs, limited])
        failed, keys = np.isnan(values), [x.tobytes() for x in points]
        outputs[failed] = math.nan
        self.flaky |= not {*compress(keys, ~failed)}.isdisjoint(self._failed)
        self._failed += compress(keys, failed)
        return list(map(Point, np.array(points), values.tolist(), map(np.copy, outputs)))

    def _penalties(self, scalars: Matrix) -> list[int]:
        """Return the rows with a high, round value. The way to feasibility may well raise f."""
        usual, rows = np.abs(scalars[0]) if self.usual is None else self.usual, []
        for row, column in np.argwhere((np.abs(scalars) > _ABOVE * usual) & (usual > 0)):
            if is_round_number(abs(shown := float(scalars[row, column]))):
                warn_of_penalty(self._context, shown)
                rows.append(row)
        return rows


def is_lost(residuals: Vector, loss: Loss) -> Mask:
    """Return the outliers so large that rounding swamps their slopes. They are held constant."""
    return EPS * np.abs(residuals) > _LOST * norm(residuals * loss.weights(residuals))
