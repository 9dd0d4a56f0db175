"""A start so near 0 that noise hides the variable's effect over its own size."""

import numpy as np
import pytest

from dfo_engine import least_squares, minimize

BEST = np.array([1.5, 2.0, 1.0])
_design = np.random.default_rng(0).normal(size=(12, 4))
SLOPES, MISFIT = np.split(np.linalg.qr(_design)[0] * [2, 4, 3, 0.3], [3], axis=1)


def residuals(x):
    return SLOPES @ (x - BEST) + MISFIT[:, 0]


@pytest.mark.parametrize("workers", [1, 4, 12])
@pytest.mark.parametrize("start", [5e-3, -2e-3, 2e-4, -1e-5])
@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize("solver", [minimize, least_squares])
def test_the_variable_is_found_on_either_side_of_zero(solver, limited, start, workers):
    rng = np.random.default_rng(workers)

    def fun(x):
        r = residuals(x)
        noisy = r @ r + 0.02 * rng.normal() if solver is minimize else r + rng.normal(0, 0.01, 12)
        return (noisy, [x[1] + x[2]]) if limited else noisy

    limits = {"output_bounds": [(None, 20)]} if limited else {}
    result = solver(fun, [start, 1.6, 1.3], workers=workers, evaluator="serial", **limits)
    assert result.x == pytest.approx(BEST, abs=0.3)


@pytest.mark.parametrize("workers", [1, 12])
@pytest.mark.parametrize("start", [0.5, -0.5])
def test_a_fit_finds_a_variable_whose_true_unit_is_large(start, workers):
    rng = np.random.default_rng(workers)

    def fun(x):
        return residuals(x / [200, 1, 1]) + rng.normal(0, 0.01, 12)

    fit = least_squares(fun, [start, 1.6, 1.3], workers=workers, evaluator="serial")
    assert fit.success and fit.x == pytest.approx(BEST * [200, 1, 1], rel=0.05)
