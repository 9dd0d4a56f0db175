"""The numerics under the default method, against independent calculations."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from dfo_engine.methods.quasi_newton.cubic import interpolate, minimise_cubic
from dfo_engine.methods.quasi_newton.curvature import Curvature


def learned(n, seed, updates):
    """Return a curvature that has seen steps on a random quadratic, and that Hessian."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(n, n))
    hessian = root @ root.T + np.eye(n)
    curvature = Curvature(np.ones(n))
    steps = np.linalg.inv(np.linalg.cholesky(hessian))  # its rows are conjugate
    for k in range(updates):
        curvature.update(steps[k % n], hessian @ steps[k % n])
    return curvature, hessian


@pytest.mark.parametrize("updates", [6, 200])
def test_conjugate_steps_teach_the_whole_hessian(updates):
    curvature, hessian = learned(6, 0, updates)
    assert curvature.frame @ curvature.frame.T == pytest.approx(np.linalg.inv(hessian))
    assert curvature.coordinate_widths() == pytest.approx(np.diag(hessian) ** -0.5)


def test_negative_curvature_leaves_a_descent_step():
    curvature, _ = learned(4, 1, 2)
    s = np.array([1.0, 2.0, -1.0, 0.5])
    curvature.update(s, -s)
    assert np.linalg.eigvalsh(curvature.frame @ curvature.frame.T).min() > 0


@pytest.mark.parametrize("seed", range(10))
def test_the_bounded_step_solves_the_quadratic_programme(seed):
    curvature, hessian = learned(6, seed, 6)
    g = 3 * np.random.default_rng(seed).normal(size=6)
    low, high = np.array([0, -0.1, -1, -np.inf, -0.3, 0]), np.array([1, 0.1, 0, 0.2, np.inf, 0.5])
    root = np.linalg.cholesky(hessian)
    exact = lsq_linear(root.T, -np.linalg.solve(root, g), (low, high), method="bvls").x
    assert curvature.bounded_step(g, low, high) == pytest.approx(exact, abs=1e-9)


def test_the_damped_step_solves_the_trust_region_problem():
    curvature, hessian = learned(5, 2, 5)
    g, sizes = np.arange(1.0, 6.0), np.array([1, 10, 0.1, 1, 3])
    step = curvature.damped_step(g, sizes, 0.01)
    assert np.linalg.norm(step / sizes) == pytest.approx(0.01, rel=0.1)
    multipliers = -(g + hessian @ step) * sizes**2 / step
    assert multipliers == pytest.approx(np.full(5, multipliers[0]))
    assert multipliers[0] > 0


@pytest.mark.parametrize("nodes", [[0, 1, -1, 3], [0, 0, 2, 2], [0, -1, -1, 2], [0, 1, -2, -2]])
def test_interpolation_recovers_a_cubic_from_values_and_slopes(nodes):
    cubic = np.polynomial.Polynomial([0, -3, 0.5, 2])
    data = [cubic.deriv()(z) if z in nodes[:k] else cubic(z) for k, z in enumerate(nodes)]
    assert interpolate(nodes, data) == pytest.approx((-3, 0.5, 2))


def test_a_cubic_is_minimised_inside_or_at_an_end():
    assert minimise_cubic((-3.0, 0.0, 1.0), -1.0, 5.0) == pytest.approx((1, 2))
    assert minimise_cubic((-3.0, 0.0, 1.0), -3.0, 5.0) == pytest.approx((-3, 18))
