import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dfo_engine.surrogates import RBFSurrogate
from dfo_engine.surrogates._least_squares import minimum_norm_solution

KERNELS = {
    "gaussian": lambda r: np.exp(-(r**2)),
    "multiquadric": lambda r: -np.sqrt(1 + r**2),
    "cubic": lambda r: r**3,
}


def papers_system(kernel, X, y, G):
    """The least-squares problem from the model's formula alone, by complex-step derivatives."""

    def basis(x):
        return np.concatenate([KERNELS[kernel](np.sqrt(np.sum((x - X) ** 2, axis=1))), x, [1]])

    known = ~np.isnan(G[:, 0])
    values = np.array([basis(x) for x in X])
    steps = 1e-30j * np.eye(X.shape[1])
    slopes = np.array([basis(z + step).imag / 1e-30 for z in X[known] for step in steps])
    root_n, root_m = np.sqrt(len(X)), np.sqrt(known.sum())
    return (
        np.vstack([values / root_n, slopes / root_m]),
        np.concatenate([y / root_n, G[known].ravel() / root_m]),
    )


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("n_gradients", [1, 4], ids=["underdetermined", "overdetermined"])
def test_coefficients_are_the_minimum_norm_least_squares_solution(kernel, n_gradients, window):
    X, y, G = window(h=0.5)
    G[5 * n_gradients :] = np.nan
    X, y, G = np.vstack([X, X[0]]), np.append(y, y[0] + 1), np.vstack([G, G[1]])  # a conflict
    A, b = papers_system(kernel, X, y, G)
    assert np.linalg.matrix_rank(A) < A.shape[1]

    model = RBFSurrogate(kernel).fit(X, y, G)
    found = np.concatenate([model.dual_coef_, model.coef_, [model.intercept_]])
    assert_allclose(found, np.linalg.pinv(A, 1e-12) @ b, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("n", [4, 24], ids=["small", "blocked"])
def test_loss_on_stencils_is_that_of_an_svd(kernel, n, window, data_loss):
    X, y, G = window(n, n_bases=10)
    A, b = papers_system(kernel, X, y, G)
    reference = np.sum((A @ np.linalg.lstsq(A, b, rcond=None)[0] - b) ** 2)
    loss = data_loss(RBFSurrogate(kernel).fit(X, y, G), X, y, G)
    assert loss <= 1.1 * reference + 1e-12 * (b @ b)


@pytest.mark.parametrize("shape", [(400, 230), (230, 230), (96, 260), (5, 210), (1, 201)])
@pytest.mark.parametrize("rank", [1, 32, 70, 230])
def test_blocked_solver_agrees_with_the_pseudoinverse(shape, rank):
    rng = np.random.default_rng(0)
    rank = min(rank, *shape)
    left, right = (np.linalg.qr(rng.normal(size=(size, rank)))[0] for size in shape)
    singular_values = np.logspace(0, -4, rank)
    A, b = left * singular_values @ right.T, rng.normal(size=shape[0])
    expected = right @ (b @ left / singular_values)
    assert_allclose(minimum_norm_solution(A, b), expected, atol=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_blocked_solver_is_indifferent_to_scale(scale):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(50, 210)), rng.normal(size=50)
    assert_allclose(minimum_norm_solution(A * scale, b * scale), np.linalg.pinv(A) @ b, atol=1e-12)


def test_large_fits_are_reproducible(window):
    data = window(24, n_bases=10)
    assert_array_equal(RBFSurrogate().fit(*data).dual_coef_, RBFSurrogate().fit(*data).dual_coef_)
