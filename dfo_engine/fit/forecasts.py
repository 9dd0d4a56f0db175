"""The derivatives of a fit's outputs, from the runs that measured those of its residuals."""

import numpy as np

from dfo_engine._types import Matrix, Vector

# An output is taken to depart from its tangent by this share for each standard error of a step,
# and by at least the second.
_CURVATURE, _LEAST_ERROR = 0.05, 1e-6
# Values with no more digits than this were rounded when they were printed.
_PRINTED = 9


def regress(steps: Matrix, errors: Vector, values: Matrix, centre: Vector) -> Matrix:
    """Return the ``(p, n)`` slopes of the columns of `values`, which are `centre` at no step.

    A step of length 1 changes the weighted residuals by one standard deviation. `errors` are how
    far, in that unit, those of each run lay from their Jacobian's prediction. So a run counts as
    much as it can be trusted, given the outputs' own rounding. A slope is NaN if too few runs have
    a finite value.
    """
    lengths, changes = np.linalg.norm(steps, axis=1), values - centre
    errors = errors + lengths * (_LEAST_ERROR + _CURVATURE * lengths)
    is_finite, slopes = np.isfinite(changes), np.full((len(centre), steps.shape[1]), np.nan)
    alike: dict[tuple[float, bytes], list[int]] = {}
    for k, finite in enumerate(is_finite.T):
        # The step that changes it by its rounding, to a power of two so that outputs share solves.
        rates = np.abs(changes[finite, k]) / lengths[finite]
        least = (
            _rounding(values[finite, k], centre[k]) / np.median(rates[rates > 0])
            if rates.any()
            else 0.0
        )
        least = 2.0 ** np.ceil(np.log2(least)) if least else 0.0
        alike.setdefault((least, finite.tobytes()), []).append(k)
    for (least, _), columns in alike.items():
        rows = is_finite[:, columns[0]]
        weights = 1 / (errors[rows, None] + least)
        table = steps[rows] * weights
        if (sizes := np.linalg.norm(table, axis=0)).all():
            found = np.linalg.lstsq(table / sizes, changes[rows][:, columns] * weights, rcond=None)
            slopes[columns] = found[0].T / sizes
    return slopes


def _rounding(values: Vector, centre: float) -> float:
    """Return the last place of `centre`, if these values were printed or are single precision."""
    values = values[values != 0]
    scaled = values / 10.0 ** np.floor(np.log10(np.abs(values)))
    for digits in range(_PRINTED):
        if np.allclose(scaled, np.round(scaled, digits), rtol=1e-14, atol=0):
            return float(abs(centre) * 10.0**-digits)
    is_single = (values.astype(np.float32) == values).all()
    return float(abs(centre) * np.finfo(np.float32 if is_single else float).eps)
