import itertools
import math

import numpy as np
import pytest
from scipy.optimize import rosen

from dfo_engine import Status, minimize
from dfo_engine.methods import GradientDescent
from dfo_engine.surrogates import RBFSurrogate

pytestmark = pytest.mark.filterwarnings("error", "ignore:An evaluation failed")
SIGMA_0, SIGMA_MIN, RHO, GAMMA, EPSILON = 1.0, 1e-2, 1e-4, 25 / 2, 1e-5


def algorithm_1(v, f, F, G, sigma, m):
    # The windows, with the departure that a kept gradient keeps its point.
    for z in list(G)[:-10]:
        del G[z]
    for y in [y for y in F if y not in G][: max(len(F) - 10 * (len(v) + 1), 0)]:
        del F[y]
    X = np.array(list(F))
    m.fit(X, np.array(list(F.values())), np.array([G.get(x, np.full(len(v), np.nan)) for x in F]))
    L, F_plus, t, f_v = sigma, {}, 0, F[tuple(v)]
    while True:
        g = m.gradient([v])[0]
        for ell in itertools.count():
            v_hat = v - g / (2**ell * L)
            if (v_hat == v).all():  # a departure: the search is bounded
                return v, t, F_plus
            if m.predict([v])[0] - m.predict([v_hat])[0] >= RHO / (2**ell * L) * (g @ g):
                break
        f_hat = F_plus[tuple(v_hat)] = f(v_hat)
        if not f_v - f_hat >= EPSILON**2 / (GAMMA * sigma):
            return v, t, F_plus
        v, f_v, L, t = v_hat, f_hat, 2.0 ** (ell - 1) * L, t + 1


def algorithm_3(f, x, iterations, m):
    """Follow the paper's box, which is Algorithm 2 if `m` is None; return each t_k."""
    n, sigma, F, G, ts = len(x), SIGMA_0, {tuple(x): f(x)}, {}, []
    for _ in range(iterations):
        f_x = F[tuple(x)]
        for i in itertools.count():
            h = 2 * EPSILON / (5 * math.sqrt(n) * (2**i * sigma))
            stencil = {tuple(x + h * e): f(x + h * e) for e in np.eye(n)}
            F |= stencil
            # A departure: h as it comes out after rounding.
            g = (np.array(list(stencil.values())) - f_x) / ((x + h) - x)
            if np.linalg.norm(g) < 4 * EPSILON / 5:
                continue
            x_plus = x - g / (2**i * sigma)
            f_plus = f(x_plus)
            if f_x - f_plus >= g @ g / (8 * (2**i * sigma)):
                break
        F[tuple(x_plus)], G[tuple(x)] = f_plus, g
        x, t, F_plus = algorithm_1(x_plus, f, F, G, 2**i * sigma, m) if m else (x_plus, 0, {})
        F |= F_plus
        sigma = max(2.0 ** (i - 1) * sigma, SIGMA_MIN)
        ts.append(t)
    return ts


def eta(S, n):
    return (1 + S / (2 * (n + 1))) / (1 + S)


def hills(x):
    return np.sum(np.log(np.cosh(np.arange(1, len(x) + 1) / 3 * (x - 1))))


@pytest.mark.parametrize(
    ("fun", "x0", "model", "iterations"),
    [
        (rosen, [-1.2, 1.0, 0.5], None, 60),
        (lambda x: 1e-3 * hills(x), [9.0, -7.0], None, 12),  # sigma reaches its floor
        (rosen, [-1.2, 1.0], RBFSurrogate(), 20),
        (rosen, [-1.2, 1.0, 0.5], RBFSurrogate(sobolev=False), 20),
    ],
)
def test_the_trajectory_is_the_papers(fun, x0, model, iterations):
    def stop(intermediate_result):
        return intermediate_result.nit == iterations

    options = {"surrogate": model, "callback": stop, "max_evals": 10**5}
    result = minimize(fun, x0, method="gradient-descent", **options)
    points = []
    ts = algorithm_3(lambda x: points.append(x) or fun(x), np.array(x0), iterations, model)
    np.testing.assert_allclose(result.history.x, points, rtol=1e-9)
    assert result.surrogate_gain == pytest.approx(eta(np.mean(ts), len(x0)))
    assert (sum(ts) > 0) == (model is not None)


@pytest.mark.parametrize("surrogate", [None, "rbf"])
@pytest.mark.parametrize("epsilon", [1.0, 1e-2])
def test_the_papers_bounds_hold_on_a_quadratic(surrogate, epsilon):
    curvatures, x0 = np.array([0.5, 2.0, 9.0]), np.array([2.0, -1.0, 1.5])
    n, L = 3, curvatures.max()

    def f(x):
        return curvatures @ x**2 / 2

    history = minimize(f, x0, method=GradientDescent(epsilon=epsilon), surrogate=surrogate).history
    # Each stencil gives away its centre, and the trial after it gives away 2^i sigma_k.
    firsts = np.flatnonzero(history.purpose == "difference")[::n]
    centres = np.array([[history.x[k + 1, 0], *history.x[k, 1:]] for k in firsts])
    sigmas = 2 * epsilon / (5 * math.sqrt(n) * (history.x[firsts, 0] - centres[:, 0]))
    norms = np.linalg.norm(curvatures * centres, axis=1)
    last = np.flatnonzero(norms <= epsilon)[0]
    moves = np.flatnonzero(np.diff(centres[: last + 1], axis=0).any(axis=1))
    T, FE = len(moves), firsts[last]
    S = max((history.purpose[:FE] == "surrogate").sum() / T - 1, 0)

    sigma_max = 2 * max(SIGMA_0, 2 * L)
    C_f = 81 / 8 * max(sigma_max, L**2 / SIGMA_MIN)
    C_max = max(C_f, GAMMA * sigma_max)
    start_up = math.log2(sigma_max / SIGMA_0) * (n + 1)
    assert 4 * eta(S, n) * (n + 1) * C_max * f(x0) / epsilon**2 + start_up + T >= FE
    # The theorem is loose, so here are the sharper steps of its proof.
    assert sigmas[:last].max() <= 2 * sigma_max
    assert 1 + 2 * (n + 1) * T + start_up + (S + 1) * T >= FE
    for k in moves:
        assert f(centres[k]) - history.fun[firsts[k] + n] >= norms[k] ** 2 / (2 * C_f)


@pytest.mark.parametrize("surrogate", [None, "rbf"])
def test_bounds_are_kept_and_a_minimum_on_them_converges(surrogate):
    bounds = [(-1, 0.25), (2, 5), (-9, 9)]
    result = minimize(
        hills, [-1, 5, 0], bounds=bounds, method="gradient-descent", surrogate=surrogate
    )
    low, high = np.transpose(bounds)
    assert ((low <= result.history.x) & (result.history.x <= high)).all()
    assert result.success and result.x.tolist() == [0.25, 2, pytest.approx(1, abs=1e-4)]


def test_a_stationary_start_converges_after_two_stencils():
    result = minimize(lambda x: x @ x, [0, 0], method="gradient-descent")
    assert (result.status, result.nfev) == (Status.CONVERGED, 5)


def test_a_difference_that_straddles_the_minimum_is_no_convergence():
    # The first interval is 0.4, and the values at -0.2 and 0.2 are equal.
    result = minimize(lambda x: 50 * x[0] ** 2, -0.2, method=GradientDescent(epsilon=1.0))
    assert result.success and abs(100 * result.x[0]) <= 1 and result.nit > 0


def test_a_gradient_lost_in_rounding_is_no_convergence():
    result = minimize(lambda x: 1e15 + x @ x, [1, 2], method="gradient-descent")
    assert result.status is Status.STALLED


def test_a_gradient_that_cannot_be_measured_is_no_convergence():
    result = minimize(lambda x: 1 if x[0] == 1 else np.nan, [1, 2], method="gradient-descent")
    assert result.status is Status.FAILURES


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"epsilon": 0}, "epsilon is 0"), ({"sigma0": 1e-3}, "at least sigma_min")],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        GradientDescent(**settings)
