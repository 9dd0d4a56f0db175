import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import LinearConstraint

from dfo_engine import Status, minimize
from dfo_engine.space.constraint_arguments import read_constraints
from dfo_engine.space.grid import Grid, Precision
from dfo_engine.space.search_space import LinearView, SearchSpace

pytestmark = pytest.mark.filterwarnings("error")


def space_of(x0, A, low=-np.inf, high=np.inf, bounds=None, x_scale=None, **more):
    constraints = read_constraints(None, LinearConstraint(A, low, high))
    return SearchSpace(x0, bounds, x_scale, constraints=constraints, **more)


def random_set(seed):
    """Rows of very different sizes, some repeated and some through the start, and their units."""
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 8)
    units = 10.0 ** rng.integers(-6, 7, n)
    x0 = rng.uniform(0.5, 2, n) * units
    A = rng.integers(-3, 4, (rng.integers(1, 2 * n), n)) / units
    A = np.vstack([A, A[:1]]) * 10.0 ** rng.integers(-5, 6, (len(A) + 1, 1))
    A *= np.where(A @ x0 < 0, -1, 1)[:, None]  # so that there is an interior, towards 0
    room = np.abs(A) @ x0 * rng.choice([1e-3, 0.3], len(A))
    return rng, x0, A, A @ x0 + room * ((rng.random(len(A)) < 0.7) | (A @ x0 < room))


@pytest.mark.parametrize("seed", range(25))
def test_points_are_moved_to_the_nearest_that_satisfies_the_rows_exactly(seed):
    rng, x0, A, b = random_set(seed)
    space = space_of(x0, A, high=b, bounds=[(0, None)] * len(x0))
    np.testing.assert_allclose(space.x0, x0, rtol=1e-12)
    points = np.abs(x0 * (1 + rng.normal(size=(6, len(x0))) * 10.0 ** rng.integers(-15, 4, (6, 1))))
    moved = space.to_user(points)
    np.testing.assert_array_equal(space.to_user(moved), moved)
    for x, y in zip(points, moved, strict=True):
        assert (A @ y <= b).all() and (y >= 0).all()
        # The step is a non-negative combination of the normals on which the point rests.
        tight = A[b - A @ y <= 1e-9 * (np.abs(A) @ x0)] * x0
        normals = np.vstack([tight, -np.eye(len(x))[y <= 1e-12 * x0], np.zeros(len(x))])
        normals /= np.maximum(np.linalg.norm(normals, axis=1), 1e-300)[:, None]
        step = (x - y) / x0
        left = optimize.lsq_linear(normals.T, step, (0, np.inf), method="bvls").fun
        assert np.linalg.norm(left) <= 1e-6 * np.linalg.norm(step) + 1e-11


@pytest.mark.parametrize(
    "rows",
    [
        ([[1, 1, 1]], 1, 1),
        ([[1, 1, 1], [0.1, 0.1, 0.1], [3, 3, 3]], [1, 0.1, 3], [1, 0.1, 3]),
        ([[1, 1, 1], [1, 1, 1]], [1, -np.inf], [np.inf, 1]),
    ],
)
def test_equalities_hold_to_rounding_however_they_are_written(rows):
    space = space_of([3.0, 0.0, 1.0], *rows, bounds=[(0, 5)] * 3)
    points = space.to_user(np.random.default_rng(0).normal(size=(30, 3)) * 3)
    assert np.abs(np.vstack([space.x0, points]).sum(axis=1) - 1).max() < 1e-14
    assert points.min() == 0 and np.ptp(points[:, 0]) > 0.5


def test_a_set_of_one_point_is_not_empty():
    space = space_of([1.0, 2.0], [[1, 1]], high=0, bounds=[(0, None)] * 2)
    np.testing.assert_allclose(space.to_user(np.array([[3.0, 1.0]])), 0, atol=1e-15)
    np.testing.assert_array_equal(space.magnitudes(), [1, 2])


def test_points_on_a_grid_satisfy_the_rows_too():
    A = np.array([[1, 1, 1], [1, -0.7, 0]])
    grid = Grid([Precision(decimals=2)] * 3)
    space = space_of([0.5, 0.5, 0.5], A, [1, -np.inf], [1, 0.013], [(0, 1)] * 3, grid=grid)
    points = space.to_user(np.random.default_rng(0).random((40, 3)))
    np.testing.assert_array_equal(points, points.round(2))
    np.testing.assert_allclose(points.sum(axis=1), 1, atol=1e-14)
    assert all((A @ x)[1] <= 0.013 for x in points)
    np.testing.assert_array_equal(space.to_user(points), points)


def test_a_method_sees_the_rows_in_its_own_variables():
    bounds = [None, (2, 2), None]
    space = space_of([5.0, 2, 3], [[1, 1, 2]], high=4, bounds=bounds, x_scale=10, log=[0, 2])
    assert space.x0.min() > 0 and space.x0 @ [1, 1, 2] == pytest.approx(4)
    view, z = LinearView(space, space.polytope), np.array([0.3, -0.2])
    grown = space.x0[[0, 2]] * np.exp(z) * [1, 2]
    np.testing.assert_allclose(view.values(z), grown.sum() + 2)
    np.testing.assert_allclose(view.jacobian(z), [grown])
    np.testing.assert_array_equal(space.snap(z[None] - 1), z[None] - 1)
    assert view.values(space.snap(z[None] + 9)[0]) == pytest.approx(4)


def test_no_evaluation_of_any_method_violates_a_row(visit):
    method = visit(np.random.default_rng(0).normal(size=(50, 2)))
    limit = LinearConstraint([[1, 3]], 0.1, 0.7)
    result = minimize(lambda x: x @ x, [5.0, 5.0], constraints=limit, method=method)
    assert all(0.1 <= x[0] + 3 * x[1] <= 0.7 for x in result.history.x)
    assert result.success and result.maxcv == 0


def test_rows_that_nothing_meets_are_measured_and_end_the_run_infeasible(visit):
    method, limit = visit([[1, 1], [0.5, 1]]), LinearConstraint([[1, 1]], 3, np.inf)
    result = minimize(sum, [0.0, 0.0], bounds=[(0, 1)] * 2, constraints=limit, method=method)
    assert method.context.limits.linear is None
    np.testing.assert_array_equal(method.seen[1], [[2], [1.5]])
    assert (result.status, result.success, result.maxcv) == (Status.INFEASIBLE, False, 1)
