import numpy as np
import pytest
from scipy.optimize import Bounds, minimize

from dfo_engine.benchmark.constrained import PROBLEMS

each_problem = pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)


def local_minimum(problem, start, units):
    """Return the value at which SLSQP ends, or inf if that point is not feasible."""
    equal, gap = problem.low == problem.high, problem.gap
    sides = np.isfinite([problem.low, problem.high]) & ~equal

    def slacks(z):
        outputs = problem.fun(z * units)[1]
        return np.array([outputs - problem.low, problem.high - outputs])

    end = minimize(
        lambda z: problem.fun(z * units)[0] / gap,
        start / units,
        method="SLSQP",
        bounds=Bounds(*problem.box / units),
        constraints=[
            {"type": "eq", "fun": lambda z: slacks(z)[0, equal]},
            {"type": "ineq", "fun": lambda z: slacks(z)[sides]},
        ],
        options={"ftol": 1e-13, "maxiter": 150},
    )
    value, outputs = problem.fun(end.x * units)
    return value if problem.excess(outputs).max() < 1e-6 else np.inf


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@each_problem
def test_a_local_search_ends_at_the_published_optimum(problem):
    generator, units = np.random.default_rng(0), np.maximum(abs(problem.x0), 1)
    start = problem.x0
    for _ in range(20):  # the start of some leads to another local minimum
        for scale in (units, np.ones(problem.n), np.minimum(units, np.ptp(problem.box, axis=0))):
            if abs(local_minimum(problem, start, scale) - problem.optimum) <= 3e-5 * problem.gap:
                return
        start = np.clip(problem.x0 + units * generator.normal(size=problem.n), *problem.box)
    pytest.fail("No search ended at the optimum.")


@each_problem
def test_the_linear_outputs_are_marked_and_have_the_right_matrix(problem):
    generator = np.random.default_rng(0)
    a, b = problem.x0 * generator.uniform(0.5, 1.5, (2, problem.n)) + generator.random((2, 1))
    b += generator.random(problem.n)
    at_a, between, at_b = (problem.fun(x)[1] for x in (a, (a + b) / 2, b))
    straight = np.isclose(between, (at_a + at_b) / 2, rtol=1e-11, atol=1e-13)
    np.testing.assert_array_equal(straight, problem.linear)
    if (constraint := problem.linear_constraint()) is not None:
        slacks = np.array([at_a - problem.low, problem.high - at_a])[:, problem.linear]
        np.testing.assert_allclose(constraint.residual(a), slacks, rtol=1e-12, atol=1e-12)


def test_the_collection_is_a_mix():
    problems = PROBLEMS.values()
    assert sum(p.name.startswith("hs") for p in problems) == 77
    assert len(problems) == 89
    assert sum((p.low == p.high).any() for p in problems) >= 30
    assert sum(p.linear.any() for p in problems) >= 30
    assert sum(p.excess(p.fun(p.x0)[1]).max() > 1e-5 for p in problems) >= 40
