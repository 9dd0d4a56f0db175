from itertools import pairwise

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

from dfo_engine.surrogates import MLPSurrogate
from dfo_engine.surrogates._activations import ACTIVATIONS
from dfo_engine.surrogates._lbfgs import MEMORY, Point, _InverseHessian, lbfgs
from dfo_engine.surrogates._network_loss import NetworkLoss, split_weights
from dfo_engine.surrogates._stencils import find_stencils, ungrouped

FORMULAS = {
    "softplus": lambda z: np.logaddexp(0, z),
    "silu": lambda z: z * expit(z),
    "sigmoid": expit,
}


def network_loss(activation, X, y, G, shortcut):
    rows = np.flatnonzero(~np.isnan(G[:, 0]))
    stencils = find_stencils(X, rows) if shortcut else ungrouped(X)
    return NetworkLoss(ACTIVATIONS[activation], 1e-4, stencils, y, rows, G[rows])


def random_weights(n, width=4):
    return np.random.default_rng(1).normal(size=(n + 2) * width + 1)


@pytest.mark.parametrize("name", FORMULAS)
def test_activations_and_their_derivatives(name):
    z = np.concatenate([np.linspace(-40, 40, 161), [-1e4, -101, 101, 1e4]])
    value, first, second = ACTIVATIONS[name](z)
    above, below = ACTIVATIONS[name](z + 1e-5), ACTIVATIONS[name](z - 1e-5)
    assert_allclose(value, FORMULAS[name](z), rtol=1e-14, atol=1e-40)
    assert_allclose(first, (above[0] - below[0]) / 2e-5, atol=1e-7)
    assert_allclose(second, (above[1] - below[1]) / 2e-5, atol=1e-7)


@pytest.mark.parametrize("name", FORMULAS)
def test_loss_is_the_papers(name, window, numerical_gradient):
    X, y, G = window()
    theta = random_weights(3)
    W, b, w, c = theta[:12].reshape(3, 4), theta[12:16], theta[16:20], theta[20]

    def model(x):
        return FORMULAS[name](x @ W + b) @ w + c

    known = ~np.isnan(G[:, 0])
    errors = np.array([numerical_gradient(model, z) for z in X[known]]) - G[known]
    expected = np.mean((model(X) - y) ** 2) + np.sum(errors**2) / 4 + 1e-4 * theta @ theta
    assert network_loss(name, X, y, G, shortcut=False)(theta)[0] == pytest.approx(expected, 1e-8)


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.parametrize("shortcut", [False, True])
@pytest.mark.parametrize("sobolev", [False, True])
def test_loss_gradient_matches_differences(name, shortcut, sobolev, window, numerical_gradient):
    X, y, G = window(h=5e-4)
    loss = network_loss(name, X, y, G if sobolev else G * np.nan, shortcut)
    theta = random_weights(3)
    expected = numerical_gradient(lambda theta: loss(theta)[0], theta)
    assert_allclose(loss(theta)[1], expected, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.parametrize("n", [1, 2, 6])
@pytest.mark.parametrize("arrangement", ["whole", "evicted", "shuffled", "repeated"])
def test_linearised_stencils_give_the_exact_loss(name, n, arrangement, window):
    data = window(n)
    if arrangement == "repeated":
        data = [np.concatenate(pair) for pair in zip(data, window(n, h=-5e-7), strict=True)]
    rows = np.arange(2 if arrangement == "evicted" else 0, len(data[0]))
    if arrangement == "shuffled":
        np.random.default_rng(0).shuffle(rows)
    X, y, G = (array[rows] for array in data)
    fast, exact = (network_loss(name, X, y, G, cut)(random_weights(n)) for cut in (True, False))
    assert fast[0] == pytest.approx(exact[0], rel=1e-11)
    assert_allclose(fast[1], exact[1], atol=1e-10)


@pytest.mark.parametrize("first_row", [0, 1, 3])
@pytest.mark.parametrize("pinned", [[], [8, 16]])
def test_each_stencil_has_one_base_even_if_that_row_was_evicted(first_row, pinned, window):
    X = window(6)[0][first_row:]
    stencils = find_stencils(X, np.array(pinned, dtype=int) - first_row)
    assert len(stencils.bases) == 8  # four stencils and four lone points
    rebuilt = stencils.bases[stencils.base] + stencils.step[:, None] * np.eye(6)[stencils.axis]
    assert_allclose(rebuilt, X, rtol=1e-15)


def test_a_network_that_bends_within_a_stencil_is_trained_on_the_exact_loss():
    X, y = np.array([[0.0], [-9e-4], [9e-4]]), np.array([0.0, 1.0, 1.0])
    model = MLPSurrogate(alpha=0, tol=0, warm_start=True, random_state=0).fit(X * 1e3, y)
    split_weights(model.weights_, 1)[0][0] *= 1e3  # the same network, in the smaller units
    # No straight line fits these points: the linearised loss cannot go below 2/9.
    assert_allclose(model.fit(X, y).predict(X), y, atol=1e-6)


@pytest.mark.parametrize("name", FORMULAS)
def test_fit_reaches_the_loss_that_scipy_reaches_on_the_exact_loss(name, window, data_loss):
    X, y, G = window()
    model = MLPSurrogate(name, tol=2, random_state=0).fit(X, y, G)
    reference = scipy.optimize.minimize(
        network_loss(name, X, y, G, shortcut=False),
        model.weights_,
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": 1000, "ftol": 0, "gtol": 0},
    )
    model.set_params(tol=1e-6).fit(X, y, G)
    penalty = 1e-4 * model.weights_ @ model.weights_
    assert model.loss_ == pytest.approx(data_loss(model, X, y, G) + penalty, rel=1e-10)
    assert model.loss_ < 1.2 * reference.fun


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_training_stops_at_the_first_iterate_that_meets_the_papers_rule(scale):
    def loss(theta):
        return scale * scipy.optimize.rosen(theta), scale * scipy.optimize.rosen_der(theta)

    start = Point(np.zeros(5), *loss(np.zeros(5)))
    threshold = 1e-6 * max(1, np.linalg.norm(start.gradient))
    end, n_iter = lbfgs(loss, start, 1000, 1e-6)
    earlier, fewer = lbfgs(loss, start, n_iter - 1, 1e-6)
    assert fewer == n_iter - 1 < 100
    assert np.linalg.norm(end.gradient) <= threshold < np.linalg.norm(earlier.gradient)


def test_compact_directions_equal_those_of_dense_bfgs_updates():
    rng, size = np.random.default_rng(0), 15
    curvatures = rng.uniform(1, 10, size)
    points = [Point(x, 0.0, curvatures * x) for x in rng.normal(size=(3 * MEMORY, size))]
    compact, pairs = _InverseHessian(size), []
    for old, new in pairwise(points):
        compact.update(old, new)
        s, y = new.theta - old.theta, new.gradient - old.gradient
        pairs.append((s, y))
        dense = np.eye(size) * (s @ y) / (y @ y)
        for s, y in pairs[-MEMORY:]:
            projection = np.eye(size) - np.outer(s, y) / (s @ y)
            dense = projection @ dense @ projection.T + np.outer(s, s) / (s @ y)
        assert_allclose(compact.direction(new.gradient), -dense @ new.gradient, atol=1e-11)


@pytest.mark.parametrize(
    ("name", "variances"),
    [("softplus", (2 / 60, 2 / 300)), ("silu", (2 / 60, 2 / 300)), ("sigmoid", (2 / 360, 2 / 301))],
)
def test_width_is_5n_and_the_start_is_he_or_glorot(name, variances):
    model = MLPSurrogate(name, tol=2, random_state=0).fit(np.eye(60), np.ones(60))
    hidden, output = split_weights(model.weights_, 60)
    assert model.n_iter_ == 0
    assert hidden.shape == (61, 300)
    assert_allclose([hidden[:-1].var(), output.var()], variances, rtol=0.2)


def test_a_second_fit_continues_only_with_warm_start(window):
    data = window()
    model = MLPSurrogate(max_iter=20, random_state=0).fit(*data)
    weights, loss = model.weights_.copy(), model.loss_
    assert_array_equal(model.fit(*data).weights_, weights)
    assert model.set_params(warm_start=True).fit(*data).loss_ < loss


def test_another_dimension_starts_afresh(window):
    used, new = (MLPSurrogate(max_iter=5, warm_start=True, random_state=0) for _ in range(2))
    used.fit(*window(2))
    assert_array_equal(used.fit(*window(4)).weights_, new.fit(*window(4)).weights_)
