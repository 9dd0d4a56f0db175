import numpy as np
import pytest
from scipy.optimize import Bounds

from dfo_engine import Status, minimize

pytestmark = pytest.mark.filterwarnings("error")
both_methods = pytest.mark.parametrize("method", ["quasi-newton", "gradient-descent"])


def bowl(x):
    return float((x - 3) @ (x - 3))


@pytest.mark.parametrize(
    ("bounds", "solution"),
    [
        ([(None, 2), (0, None)], [2, 3]),
        ([None, (-np.inf, 2)], [3, 2]),
        (np.array([[0, 2], [0, 2.5]]), [2, 2.5]),
        (Bounds(0, 2), [2, 2]),
        (Bounds([0, 0], [5, 2]), [3, 2]),
        (Bounds(), [3, 3]),
    ],
)
def test_each_form_of_bounds_is_read(bounds, solution):
    np.testing.assert_allclose(minimize(bowl, [1, 1], bounds=bounds).x, solution, atol=1e-4)


def test_a_start_outside_the_bounds_is_clipped_with_a_warning():
    with pytest.warns(RuntimeWarning, match=r"x0\[1\] is 9.0, outside its bounds") as caught:
        result = minimize(bowl, [1, 9], bounds=[(0, 5)] * 2)
    assert result.history.x[0].tolist() == [1, 5] and caught[0].filename == __file__


@both_methods
def test_a_fixed_variable_costs_nothing(method):
    bounds = [(None, None), (3, 3), (None, None)]
    fixed = minimize(bowl, [1, 3, 2], bounds=bounds, method=method)
    without = minimize(bowl, [1, 2], method=method)
    assert (fixed.history.x[:, 1] == 3).all()
    np.testing.assert_allclose(fixed.history.x[:, [0, 2]], without.history.x)


@both_methods
def test_with_every_variable_fixed_one_evaluation_does(method):
    result = minimize(bowl, [1, 2], bounds=[(1, 1), (2, 2)], method=method)
    assert (result.status, result.nfev, result.fun) == (Status.CONVERGED, 1, 5)


@both_methods
def test_x_scale_takes_the_units_out_of_a_run(method):
    units = np.array([2.0**-20, 2.0**30])
    plain = minimize(bowl, [1, 2], x_scale=1, method=method)
    scaled = minimize(lambda x: bowl(x / units), units * [1, 2], x_scale=units, method=method)
    np.testing.assert_array_equal(scaled.history.x, plain.history.x * units)
    np.testing.assert_array_equal(scaled.x, plain.x * units)


@both_methods
def test_scaling_does_not_round_the_start_or_a_bound(method):
    scale = 0.33
    x0, upper = (
        next(v for v in np.arange(a, a + 1, 0.01) if v / scale * scale != v) for a in (0, 1)
    )
    result = minimize(bowl, x0, bounds=[(0, upper)], x_scale=scale, method=method)
    assert result.history.x[0] == x0 and result.x == upper and result.success


def test_a_method_sees_free_scaled_variables_and_cannot_leave_the_box():
    def stray(x, fx, context):
        assert (x.tolist(), context.lower.tolist(), context.upper.tolist()) == ([2], [-1], [4])
        yield [[3], [50], [-np.inf]]

    options = {"bounds": [(7, 7), (-10, 40)], "x_scale": [5, 10], "surrogate": None}
    result = minimize(bowl, [7, 20], method=stray, **options)
    assert result.history.x.tolist() == [[7, 20], [7, 30], [7, 40], [7, -10]]
