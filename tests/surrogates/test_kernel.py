"""The kernel model, and the surrogates' several outputs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dfo_engine._kernel import Chords, Kernel, Prior
from dfo_engine.surrogates import KernelSurrogate, RBFSurrogate


def cubics(x):
    return np.array([x[0] * x[1] ** 2 - x[0], 2 + x[0] ** 3 + x[1] ** 2, x[1]])


def slopes(x):
    return np.array([[x[1] ** 2 - 1, 2 * x[0] * x[1]], [3 * x[0] ** 2, 2 * x[1]], [0, 1]])


X = np.random.default_rng(0).uniform(-1, 1, (5, 2))
Y, G = np.array([cubics(x) for x in X]), np.array([slopes(x) for x in X])


def test_gradients_let_five_points_give_a_whole_cubic():
    model, x = KernelSurrogate(nugget=0).fit(X, Y, G), np.array([0.4, -1.3])
    assert_allclose(model.predict([x])[0], cubics(x), atol=1e-6)
    assert_allclose(model.gradient([x])[0], slopes(x), atol=1e-6)
    assert not np.allclose(model.fit(X, Y).predict([x])[0], cubics(x), atol=1e-2)


@pytest.mark.parametrize("model", [KernelSurrogate(), RBFSurrogate()], ids=repr)
def test_several_outputs_are_each_fitted_as_if_alone(model):
    known = np.where(np.arange(5)[:, None, None] % 2, np.nan, G)
    together = model.fit(X, Y, known).predict(X + 0.1), model.gradient(X + 0.1)
    for k in range(3):
        model.fit(X, Y[:, k], known[:, k])
        assert_allclose(model.predict(X + 0.1), together[0][:, k], atol=1e-8)
        assert_allclose(model.gradient(X + 0.1), together[1][:, k], atol=1e-8)


@pytest.mark.parametrize("length", [1e-9, 0.5])
def test_chords_of_any_length_give_the_cubic_and_its_curvature(length):
    bases, ways = X.repeat(2, axis=0), np.tile(np.eye(2), (5, 1))
    rises = [cubics(x + length * way) - cubics(x) for x, way in zip(bases, ways, strict=True)]
    kernel = Kernel(
        Chords(bases, ways, np.full(10, length)), np.array(rises) / length, Prior(1, 1, 0)
    )
    x = np.array([0.3, 0.7])
    assert_allclose(kernel.value(x), cubics(x) - cubics(0 * x), atol=1e-4)
    assert_allclose(kernel.hessian(x, np.array([1.0, 2, 5])), [[3.6, 1.4], [1.4, 4.6]], atol=1e-3)


def test_gradients_of_the_wrong_shape_are_refused():
    with pytest.raises(ValueError, match=r"X and y call for \(5, 3, 2\)"):
        KernelSurrogate().fit(X, Y, G[:, 0])
