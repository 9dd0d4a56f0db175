"""What all the surrogates promise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import KFold, cross_validate
from sklearn.utils.estimator_checks import parametrize_with_checks

from dfo_engine.surrogates import KernelSurrogate, MLPSurrogate, RBFSurrogate

RBFS = [RBFSurrogate(kernel) for kernel in ("gaussian", "multiquadric", "cubic")]
MLPS = [
    MLPSurrogate(name, max_iter=100, random_state=0) for name in ("softplus", "silu", "sigmoid")
]


@pytest.fixture(params=RBFS + MLPS, ids=repr)
def variant(request):
    return clone(request.param)


@pytest.fixture(params=[RBFS[0], MLPS[0]], ids=["rbf", "mlp"])
def model(request):
    return clone(request.param)


@parametrize_with_checks([KernelSurrogate(), RBFSurrogate(), MLPSurrogate(max_iter=50)])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


def test_gradient_matches_differences_of_predict(variant, window, numerical_gradient):
    X, y, G = window(h=0.3)
    variant.fit(X, y, G)
    points = np.vstack([X[:2], np.random.default_rng(1).uniform(-1, 1, (3, 3))])
    expected = [numerical_gradient(lambda x: variant.predict([x])[0], x) for x in points]
    assert_allclose(variant.gradient(points), expected, rtol=1e-5, atol=1e-5)


def test_gradients_are_learnt(variant):
    X, y, G = [[0.0, 0.0], [1.0, 1.0]], [0.0, 0.0], [[1.0, -1.0], [1.0, -1.0]]
    assert_allclose(variant.fit(X, y, G).gradient(X), G, atol=0.02)


def test_gradients_are_ignored_without_sobolev_learning(model, window):
    X, y, G = window()
    values_only = clone(model).fit(X, y).predict(X + 0.1)
    switched_off = clone(model).set_params(sobolev=False).fit(X, y, G).predict(X + 0.1)
    assert_array_equal(switched_off, values_only)
    assert not np.allclose(model.fit(X, y, G).predict(X + 0.1), values_only)


def test_all_nan_rows_mean_no_gradient(model, window):
    X, y, G = window()
    expected = clone(model).fit(X, y).predict(X)
    assert_array_equal(model.fit(X, y, np.full_like(G, np.nan)).predict(X), expected)


@pytest.mark.parametrize(
    ("G", "message"),
    [
        ([[1, 2]], r"G has shape \(1, 2\) but X has shape \(2, 2\)"),
        ([1, 2], r"G has shape \(2,\)"),
        ([[1, 2], [np.nan, 3]], r"G\[1\] is partly NaN"),
        ([[np.inf, np.inf], [1, 2]], r"G\[0\] is partly NaN or infinite"),
        ([[1, 2], None], "G is not an array of real numbers"),
        ([[1j, 2], [1, 2]], "G is not an array of real numbers"),
    ],
)
def test_malformed_gradients_are_refused(model, G, message):
    with pytest.raises(ValueError, match=message):
        model.fit([[0, 0], [1, 1]], [0, 1], G)


def test_cross_validation_slices_gradients_with_their_points(model, window):
    X, y, G = window(h=0.3)
    folds = KFold(3, shuffle=True, random_state=0)
    fitted = cross_validate(model, X, y, cv=folds, params={"G": G}, return_estimator=True)
    for estimator, (train, _) in zip(fitted["estimator"], folds.split(X), strict=True):
        expected = clone(model).fit(X[train], y[train], G[train])
        assert_array_equal(estimator.predict(X), expected.predict(X))


def test_fit_neither_changes_nor_keeps_its_arguments(model, window):
    data = window()
    before = model.fit(*data).predict([[0.1, 0.2, 0.3]])
    for array, original in zip(data, window(), strict=True):
        assert_array_equal(array, original)
        array.fill(0)
    assert model.predict([[0.1, 0.2, 0.3]]) == before


def test_gradient_validates_like_predict(model, window):
    with pytest.raises(NotFittedError):
        model.gradient([[0.0]])
    with pytest.raises(ValueError, match="expecting 3 features"):
        model.fit(*window()).gradient([[0.0]])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("x_scale", "y_scale", "offset"),
    [(1, 1e30, 0), (1, 1e100, 0), (1, 1e-300, 0), (1, 0, 0), (1, 0, 7), (1e20, 1, 0), (0, 1, 0)],
)
def test_extreme_data_give_a_finite_model_quietly(variant, window, x_scale, y_scale, offset):
    X, y, G = window()
    X = X * x_scale
    variant.fit(X, y * y_scale + offset, G * y_scale)
    assert np.isfinite(variant.predict(X)).all()
    assert np.isfinite(variant.gradient(X)).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("estimator", [RBFSurrogate("cubic"), MLPSurrogate()], ids=repr)
def test_overflow_is_an_error_with_a_remedy(estimator, window):
    X, y, G = window()
    with pytest.raises(ValueError, match="overflows; rescale"):
        estimator.fit(X * 1e200, y * 1e200, G)


def test_a_fit_too_large_for_memory_is_refused():
    X, y = np.zeros((10**6, 1)), np.zeros(10**6)
    for estimator in (RBFSurrogate(), MLPSurrogate(width=10**7)):
        with pytest.raises(ValueError, match=r"1000000 points .* GB of memory"):
            estimator.fit(X, y)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (RBFSurrogate("linear"), "kernel is 'linear'; choose from 'gaussian', 'multiquadric'"),
        (RBFSurrogate(sobolev="no"), "sobolev is 'no'"),
        (MLPSurrogate("relu"), "activation is 'relu'; choose from 'softplus', 'silu'"),
        (MLPSurrogate(width=0), "width is 0"),
        (MLPSurrogate(max_iter=2.5), "max_iter is 2.5"),
        (MLPSurrogate(alpha=-1), "alpha is -1"),
        (MLPSurrogate(tol=np.nan), "tol is nan"),
    ],
)
def test_bad_settings_are_named(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit([[0.0], [1.0]], [0.0, 1.0])


@pytest.mark.parametrize(
    "estimator",
    [
        RBFSurrogate("gaussian"),
        RBFSurrogate("multiquadric"),
        MLPSurrogate(alpha=0, tol=1e-13, random_state=0),
    ],
    ids=repr,
)
def test_gradient_error_of_an_interpolant_is_its_curvature(estimator, window):
    """The paper's Proposition: g_h - grad m = (h / 2) d2m/dx_l2, somewhere on each step."""
    n, h = 3, 0.05
    X, y, G = (array[: n + 1] for array in window(n, h=h))
    model = clone(estimator).fit(X, y)
    assert_allclose(model.predict(X), y, atol=1e-10, rtol=0)

    errors = G[0] - model.gradient(X[:1])[0]
    for axis, unit in enumerate(np.eye(n)):
        segment = X[0] + np.linspace(0, h, 21)[:, None] * unit
        above, below = (model.gradient(segment + d * unit)[:, axis] for d in (1e-5, -1e-5))
        terms = h / 2 * (above - below) / 2e-5
        assert terms.min() < errors[axis] < terms.max()
        assert np.ptp(terms) < 0.5 * np.abs(errors).max()  # the bracket is a narrow one
