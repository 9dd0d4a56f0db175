"""The derivatives of a fit's outputs, from the runs that measured those of its residuals."""

import numpy as np

from dfo_engine._types import Matrix, Vector

# An output is taken to depart from its tangent by this share for each standard error of a step,
# and by at least the second.
_CURVATURE, _LEAST_ERROR = 0.05, 1e-6
# Values with no more digits than this were rounded when they were printed.
_PRINTED = 9
# So many outputs are looked at together.
_AT_ONCE = 4096


def regress(steps: Matrix, errors: Vector, values: Matrix, centre: Vector) -> Matrix:
    """Return the ``(p, n)`` slopes of the columns of `values`, which are `centre` at no step.

    A step of length 1 changes the weighted residuals by one standard deviation. `errors` are how
    far, in that unit, those of each run lay from their Jacobian's prediction. So a run counts as
    much as it can be trusted, given the outputs' own rounding. A slope is NaN if too few runs have
    a finite value.
    """
    lengths = np.linalg.norm(steps, axis=1)
    errors = errors + lengths * (_LEAST_ERROR + _CURVATURE * lengths)
    is_finite, slopes = np.isfinite(values - centre), np.full((len(centre), steps.shape[1]), np.nan)
    alike: dict[tuple[float, bytes], list[int]] = {}
    for first in range(0, len(centre), _AT_ONCE):
        part = slice(first, first + _AT_ONCE)
        for k, least in enumerate(_least_steps(values[:, part], centre[part], lengths), first):
            alike.setdefault((least, is_finite[:, k].tobytes()), []).append(k)
    for (least, _), columns in alike.items():
        rows = is_finite[:, columns[0]]
        weights = 1 / (errors[rows, None] + least)
        table, changes = steps[rows] * weights, values[:, columns][rows] - centre[columns]
        if (sizes := np.linalg.norm(table, axis=0)).all():
            found = np.linalg.lstsq(table / sizes, changes * weights, rcond=None)
            slopes[columns] = found[0].T / sizes
    return slopes


def _least_steps(values: Matrix, centre: Vector, lengths: Vector) -> Vector:
    """Return the step that changes each column by its rounding; 0 if nothing changes it.

    It is a power of two, so that outputs share solves.
    """
    with np.errstate(all="ignore"):
        rates = np.ma.masked_invalid(np.abs(values - centre) / lengths[:, None])
        usual = np.ma.median(np.ma.masked_equal(rates, 0), axis=0).filled(np.inf)
        values = np.where(np.isfinite(values) & (values != 0), values, 1.0)
        is_single = (values.astype(np.float32) == values).all(axis=0)
        places = np.where(is_single, np.finfo(np.float32).eps, np.finfo(float).eps)
        scaled = values / 10.0 ** np.floor(np.log10(np.abs(values)))
        for digits in reversed(range(_PRINTED)):
            is_printed = np.isclose(scaled, np.round(scaled, digits), rtol=1e-14, atol=0)
            places[is_printed.all(axis=0)] = 10.0**-digits
        return np.nan_to_num(2.0 ** np.ceil(np.log2(np.abs(centre) * places / usual)))
