"""Error bars of fits that rest on constraints."""

import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.optimize import LinearConstraint, NonlinearConstraint

from dfo_engine import Status, least_squares, load_journal

RNG = np.random.default_rng(0)
UNITS = np.array([1e-4, 1.0, 1e5])
DESIGN, DATA = RNG.normal(size=(12, 3)), RNG.normal(size=12)


def fit_at_start(design, normals, **options):
    """Fit a linear model by a method that knows its Jacobian, and the active constraints."""

    def method(x, fx, context):
        yield from ()
        context.solution, context.jacobian = x, design / UNITS
        context.limits.normals = None if normals is None else np.array(normals) / UNITS
        return Status.CONVERGED

    def fun(x):
        return design @ (x / UNITS) - DATA, [1.0]

    return least_squares(fun, UNITS, output_bounds=[(0, 1)], method=method, **options)


@pytest.mark.parametrize("normals", [[[1, 2, 0]], [[1, 2, 0], [1e6, 2e6 + 0.1, 0], [0, 0, 0]]])
def test_errors_are_those_of_the_fit_with_a_parameter_eliminated(normals, tmp_path):
    fit = fit_at_start(DESIGN, normals, journal=tmp_path / "fit.jsonl")
    ways = np.array([[-2, 0], [1, 0], [0, 1]])
    reduced = np.linalg.inv((DESIGN @ ways).T @ (DESIGN @ ways)) * (fit.fun @ fit.fun) / 10
    expected = ways @ reduced @ ways.T * np.outer(UNITS, UNITS)
    np.testing.assert_allclose(fit.covariance, expected, rtol=1e-5)
    assert fit.dof == 10 and "take each active one as met exactly" in fit.report()
    assert "outputs[0]      1  0 to 1  active" in fit.report()
    assert load_journal(tmp_path / "fit.jsonl").report() == fit.report()


def test_a_parameter_that_the_constraints_set_has_no_error_bar():
    fit = fit_at_start(DESIGN, [[1, 1, 0], [1, -1, 0]])
    assert fit.flags == ["set by the constraints"] * 2 + [""]
    assert np.isnan(fit.stderr).tolist() == [True, True, False]
    assert fit_at_start(DESIGN, np.eye(3)).dof == 12


def test_a_constraint_may_determine_what_the_data_do_not():
    for effect in (0, 1e-17):
        fit = fit_at_start(DESIGN * [1, effect, 1], [[1, 1, 0]])
        assert fit.flags == [""] * 3 and fit.stderr[1] == pytest.approx(fit.stderr[0] * 1e4)
    tied = DESIGN @ null_space([[1, -1, 0]]) @ null_space([[1, -1, 0]]).T
    assert np.isfinite(fit_at_start(tied, [[1, 0, 1]]).stderr).all()
    assert np.isinf(fit_at_start(tied, [[1, 1, 1]]).stderr).tolist() == [True, True, False]


def test_rounding_in_a_gradient_ties_no_idle_parameter_to_the_others():
    fit = fit_at_start(DESIGN * [1, 1, 0], [[1, 1, 1e-12]])
    assert fit.flags == ["", "", "no effect"] and np.isfinite(fit.stderr[:2]).all()


def test_without_the_gradients_of_active_constraints_there_are_no_error_bars():
    fit = fit_at_start(DESIGN, None)
    assert np.isnan(fit.stderr).all() and "constraints are active" in fit.no_errors


@pytest.mark.parametrize(
    "limit",
    [
        {"constraints": LinearConstraint([1, 0, 1], 3.8, 3.8), "log": True},
        {"constraints": NonlinearConstraint(lambda p: (p[0] + p[2]) ** 2, 0, 3.8**2)},
    ],
)
def test_the_default_method_gives_the_errors_of_the_eliminated_fit(limit):
    hours = np.linspace(0, 4, len(DATA))

    def decay(p):
        return p[0] * np.exp(-p[1] * hours) + p[2] - (3 * np.exp(-hours) + 1 + 0.02 * DATA)

    fit = least_squares(decay, [2, 0.5, 0.5], **limit)
    eliminated = least_squares(lambda p: decay([*p, 3.8 - p[0]]), [2, 0.5])
    np.testing.assert_allclose(fit.stderr, eliminated.stderr[[0, 1, 0]], rtol=0.01)
    assert fit.success and fit.dof == eliminated.dof
