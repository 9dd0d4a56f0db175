"""Time both surrogates' fits beside straightforward implementations of the same losses.

The training sets are the last full windows of the paper's method on five problems in 50
variables. Run ``python timings/surrogate_speed.py``.
"""

import argparse
import time
from collections.abc import Callable

import numpy as np
import scipy.optimize
from scipy.spatial.distance import cdist
from scipy.special import expit
from threadpoolctl import threadpool_limits

from dfo_engine import minimize
from dfo_engine._types import Matrix, Vector
from dfo_engine.surrogates import MLPSurrogate, RBFSurrogate

Window = tuple[Matrix, Vector, Matrix]

SIMPLEX_GRADIENTS = 40  # enough to fill the window and to evict from it
ALPHA, MAX_ITER, TOL = 1e-4, 1000, 1e-6  # the paper's


def objectives(n: int) -> dict[str, tuple[Callable[[Vector], float], Vector]]:
    """Return problems of any dimension, each with its start."""
    index, ones = np.arange(1, n + 1), np.ones(n)

    def trigonometric(x: Vector) -> float:
        return np.sum((n - np.cos(x).sum() + index * (1 - np.cos(x)) - np.sin(x)) ** 2)

    def broyden(x: Vector) -> float:
        padded = np.pad(x, 1)
        return np.sum(((3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1) ** 2)

    return {
        "rosenbrock": (scipy.optimize.rosen, np.resize([-1.2, 1.0], n)),
        "quadratic": (lambda x: index @ x**2, ones),
        "quartic": (lambda x: np.sum(np.cumsum(x) ** 4) / n**3, ones),
        "trigonometric": (trigonometric, ones / n),
        "broyden": (broyden, -ones),
    }


def last_window(fun: Callable[[Vector], float], x0: Vector) -> Window:
    """Run the paper's method and return the data of its last fit."""
    windows = []

    class Recorder(RBFSurrogate):
        def fit(self, X, y, G=None):
            windows.append((X, y, G))
            return super().fit(X, y, G)

    budget = SIMPLEX_GRADIENTS * (len(x0) + 1)
    minimize(
        fun, x0, method="gradient-descent", surrogate=Recorder(), max_evals=budget, progress=False
    )
    return windows[-1]


def dense_loss(theta: Vector, X: Matrix, y: Vector, G: Matrix) -> tuple[float, Vector]:
    """The SoftPlus network's loss and its gradient, running the network at every point."""
    known = ~np.isnan(G[:, 0])
    layers = theta[:-1].reshape(X.shape[1] + 2, -1)
    W, b, w, c = layers[:-2], layers[-2], layers[-1], theta[-1]
    z = X @ W + b
    phi, slope = np.maximum(z, 0) + np.log1p(np.exp(-np.abs(z))), expit(z)
    value_error = phi @ w + c - y
    gradient_error = (slope[known] * w) @ W.T - G[known]
    loss = np.mean(value_error**2) + np.sum(gradient_error**2) / known.sum()

    d_value, d_gradient = 2 * value_error / len(y), 2 * gradient_error / known.sum()
    back = d_gradient @ W
    d_z = np.outer(d_value, w) * slope
    d_z[known] += back * w * slope[known] * (1 - slope[known])
    d_W = X.T @ d_z + d_gradient.T @ (slope[known] * w)
    d_w = d_value @ phi + np.sum(back * slope[known], axis=0)
    d_theta = np.concatenate([d_W.ravel(), d_z.sum(axis=0), d_w, [d_value.sum()]])
    return loss + ALPHA * theta @ theta, d_theta + 2 * ALPHA * theta


def plain_mlp(window: Window, theta: Vector) -> Vector:
    """Minimise the dense loss with SciPy's L-BFGS-B, under the paper's stopping rule."""
    gradient = dense_loss(theta, *window)[1]
    threshold = TOL * max(1.0, np.linalg.norm(gradient))

    def loss(theta: Vector) -> tuple[float, Vector]:
        value, gradient[:] = dense_loss(theta, *window)
        return value, gradient.copy()

    def stop(theta: Vector) -> None:
        if np.linalg.norm(gradient) <= threshold:
            raise StopIteration

    options = {"maxiter": MAX_ITER, "ftol": 0, "gtol": 0}
    return scipy.optimize.minimize(
        loss, theta, jac=True, method="L-BFGS-B", callback=stop, options=options
    ).x


def rbf_system(X: Matrix, y: Vector, G: Matrix) -> tuple[Matrix, Vector]:
    """The weighted least-squares problem of the Gaussian RBF."""
    (n_points, n), known = X.shape, np.flatnonzero(~np.isnan(G[:, 0]))
    kernel = np.exp(-cdist(X, X, "sqeuclidean"))
    values = np.column_stack([kernel, X, np.ones(n_points)])
    slopes = np.vstack(
        [np.hstack([-2 * (X[i] - X).T * kernel[i], np.eye(n, n + 1)]) for i in known]
    )
    return (
        np.vstack([values / np.sqrt(n_points), slopes / np.sqrt(len(known))]),
        np.concatenate([y / np.sqrt(n_points), G[known].ravel() / np.sqrt(len(known))]),
    )


def race(repeats: int, *fits: Callable[[], Vector]) -> tuple[list[float], list[Vector]]:
    """Return each fit's least processor time, taking turns, and its result."""
    seconds, results = np.empty((repeats, len(fits))), []
    for repeat in range(repeats):
        results.clear()
        for index, fit in enumerate(fits):
            start = time.process_time()
            results.append(fit())
            seconds[repeat, index] = time.process_time() - start
    return list(seconds.min(axis=0)), results


def compare_mlp(window: Window) -> list[float]:
    """Return the plain and the tuned time, then their exact losses, from the same start."""
    # A tolerance that the start meets leaves the initial weights.
    theta = MLPSurrogate(tol=2.0, random_state=0).fit(*window).weights_
    seconds, weights = race(
        1,
        lambda: plain_mlp(window, theta),
        lambda: MLPSurrogate(random_state=0).fit(*window).weights_,
    )
    return seconds + [dense_loss(theta, *window)[0] for theta in weights]


def compare_rbf(window: Window) -> list[float]:
    """Return the plain and the tuned time, then their losses."""

    def tuned() -> Vector:
        model = RBFSurrogate().fit(*window)
        return np.concatenate([model.dual_coef_, model.coef_, [model.intercept_]])

    seconds, solutions = race(
        7, lambda: np.linalg.lstsq(*rbf_system(*window), rcond=None)[0], tuned
    )
    A, b = rbf_system(*window)
    return seconds + [np.sum((A @ x - b) ** 2) for x in solutions]


def report(title: str, rows: dict[str, list[float]]) -> None:
    """Print one table, and its geometric means."""
    print(f"\n{title:14} plain s  tuned s  speed-up  plain loss  tuned loss")
    for name, (plain, tuned, plain_loss, tuned_loss) in rows.items():
        print(
            f"{name:14}{plain:8.3f}{tuned:9.3f}{plain / tuned:10.1f}"
            f"{plain_loss:12.3e}{tuned_loss:12.3e}"
        )
    plain, tuned, plain_loss, tuned_loss = np.exp(np.log(list(rows.values())).mean(axis=0))
    speed_up, loss = plain / tuned, tuned_loss / plain_loss
    print(f"geometric mean: {speed_up:.2f} times faster, at {loss:.2f} times the loss")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-n", type=int, default=50, help="number of variables (default: 50)")
    n = parser.parse_args().n
    with threadpool_limits(1):
        windows = {name: last_window(*problem) for name, problem in objectives(n).items()}
        for title, compare in (("RBF", compare_rbf), ("MLP", compare_mlp)):
            report(title, {name: compare(window) for name, window in windows.items()})


if __name__ == "__main__":
    main()
