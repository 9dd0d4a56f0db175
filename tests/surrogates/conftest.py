import numpy as np
import pytest


def _objective(X):
    return np.sum(X**2 + np.sin(X), axis=-1) + X[..., 0] * X[..., -1]


@pytest.fixture
def window():
    """Build X, y, G as a run does: bases with difference gradients, their stencils, lone points."""

    def build(n=3, n_bases=4, h=1e-6, seed=0):
        rng = np.random.default_rng(seed)
        points, gradients = [], []
        for base in rng.uniform(-1, 1, (n_bases, n)):
            stencil = base + h * np.eye(n)
            points += [base, *stencil, rng.uniform(-1, 1, n)]
            gradients += [(_objective(stencil) - _objective(base)) / h]
            gradients += [np.full(n, np.nan)] * (n + 1)
        X = np.array(points)
        return X, _objective(X), np.array(gradients)

    return build


@pytest.fixture
def numerical_gradient():
    def differentiate(fun, x, h=1e-6):
        return np.array([(fun(x + step) - fun(x - step)) / (2 * h) for step in h * np.eye(len(x))])

    return differentiate


@pytest.fixture
def data_loss():
    """The paper's loss without its penalty, through a model's public methods."""

    def loss(model, X, y, G):
        known = ~np.isnan(G[:, 0])
        errors = model.gradient(X[known]) - G[known]
        return np.mean((model.predict(X) - y) ** 2) + np.mean(np.sum(errors**2, axis=1))

    return loss
