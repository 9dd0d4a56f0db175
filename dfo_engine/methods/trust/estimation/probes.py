"""Linear algebra for probes of noise and of curvature."""

import numpy as np

from dfo_engine._types import Matrix, Vector

#: The places on a line at which noise is measured; at equal steps a ripple could pass for smooth.
PLACES = np.array([0.0, 1.0, 1.586, 2.757, 3.515, 4.858])


def scatter(places: Vector, rises: Matrix, degree: int) -> Vector:
    """Return the standard deviation about a polynomial, of a vector or of each column."""
    basis = np.linalg.qr(np.vander(places - places.mean(), degree + 1))[0]
    return np.hypot.reduce(rises - basis @ (basis.T @ rises)) / np.sqrt(len(places) - degree - 1)


def singular(slopes: Matrix) -> tuple[Vector, Matrix]:
    """Return a singular value and direction for each column, however few the rows are."""
    m, n = slopes.shape
    _, values, axes = np.linalg.svd(slopes, full_matrices=m < n)
    return np.append(values, np.zeros(n - len(values))), axes


def form_through(ways: Matrix, values: Vector) -> tuple[Vector, Matrix]:
    """Return the rising eigenvalues and axes of the roundest quadratic form with these values."""
    squares = (ways * ways).sum(axis=1)
    mean = float(values @ squares / (squares @ squares))
    weights = np.linalg.lstsq((ways @ ways.T) ** 2, values - mean * squares, rcond=None)[0]
    curvatures, axes = np.linalg.eigh((ways.T * weights) @ ways)
    return curvatures + mean, axes.T
