"""Measurement errors that persist along a series."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dfo_engine._types import Matrix, Vector


class Block(NamedTuple):
    """The residuals of one series, and what is unknown about their errors."""

    #: Their places among all residuals, in order, without those that are left out.
    rows: NDArray[np.intp]
    #: Blocks with the same label share an unknown factor on sigma; None if sigma is absolute.
    scale: int | None = 0
    #: The distances between neighbours, in typical spacings; None if the errors are independent.
    gaps: Vector | None = None


def decorrelate(residuals: Matrix, gaps: Vector, rho: float) -> tuple[Matrix, float]:
    """Make errors independent whose neighbours along the last axis correlate by ``rho ** gaps``.

    They keep their variance. The log determinant of their correlation matrix is returned too.
    """
    links = np.sign(rho) * abs(rho) ** gaps
    fresh = 1 - links**2
    white = np.array(residuals, dtype=np.float64)
    white[..., 1:] = (residuals[..., 1:] - links * residuals[..., :-1]) / np.sqrt(fresh)
    return white, float(np.log(fresh).sum())
