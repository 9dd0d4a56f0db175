"""Linear intervals of parameters, residuals and outputs, against the textbook's."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import LinearConstraint

from dfo_engine import Optimizer, least_squares, load_journal

T = np.linspace(0, 1, 12)
DESIGN = np.column_stack([np.ones(12), T])
DATA = 1 + 2 * T + 0.2 * np.random.default_rng(0).normal(size=12)


def line(p):
    return DESIGN @ p[:2] - DATA


def textbook(rows, level=0.95, kept=slice(None)):
    """Return the intervals of ``rows @ p`` by linear regression on the `kept` data."""
    design, rows = DESIGN[kept], np.atleast_2d(rows)
    p, (squares,), *_ = np.linalg.lstsq(design, DATA[kept], rcond=None)
    dof = len(design) - 2
    variances = np.diag(rows @ np.linalg.inv(design.T @ design) @ rows.T) * squares / dof
    return pytest.approx(
        np.transpose(stats.t(dof, rows @ p, np.sqrt(variances)).interval(level)), abs=3e-3
    )


@pytest.mark.parametrize("level", [0.5, 0.95])
def test_a_line_gets_students_intervals(level, path):
    def fun(p):
        return line(p), {"late": p @ [1, 3], "both": p, "file": "out.csv"}

    for fit in (least_squares(fun, [1.0, 1.0], outputs=True, journal=path), load_journal(path)):
        assert fit.interval(level) == textbook(np.eye(2), level)
        assert fit.residual_interval(level) + DATA[:, None] == textbook(DESIGN, level)
        bands = fit.output_interval(level)
        assert bands.keys() == fit.outputs.keys() == {"late", "both"}
        assert bands["late"][None] == textbook([1, 3], level)
        assert bands["both"] == textbook(np.eye(2), level)


def test_outputs_cost_no_run_and_one_that_is_nan_fails_none():
    fit = least_squares(lambda p: (line(p), [p[1], np.nan]), [1.0, 1.0], outputs=True)
    plain = least_squares(line, [1.0, 1.0])
    np.testing.assert_array_equal(fit.history.x, plain.history.x)
    assert (
        fit.output_interval()[:1] == textbook([0, 1]) and np.isnan(fit.output_interval()[1]).all()
    )
    assert plain.output_interval() is None and "outputs[0]" in fit.report()


@pytest.mark.parametrize("written", [lambda y: float(f"{y:.5g}"), np.float32])
def test_a_forecast_with_few_digits_keeps_its_band(written):
    def fun(p):
        return [float(written(y)) for y in DESIGN @ p] - DATA, written(p @ [1, 3])

    assert least_squares(fun, [1.0, 1.0], outputs=True).output_interval() == textbook([1, 3])


def test_a_datum_that_is_left_out_is_forecast_in_the_units_of_fun():
    kept = np.arange(12) < 9
    fit = least_squares(line, [1.0, 1.0], sigma=np.where(kept, 7.0, np.inf))
    assert fit.residual_interval() + DATA[:, None] == textbook(DESIGN, kept=kept)


def test_a_parameter_in_log_gets_a_factor_and_a_range():
    fit = least_squares(line, [1.0, 1.0], sigma=9, absolute_sigma=True, log=[1])
    (low, high), value = fit.interval()[1], fit.x[1]
    assert low * high == pytest.approx(value**2)
    assert np.log(high / value) == pytest.approx(1.96 * fit.stderr[1] / value, rel=1e-3)
    row = next(each for each in fit.report().splitlines() if each.startswith("x1")).split()
    numbers = [np.exp(fit.stderr[1] / value), low, high]
    assert row[3] == "factor"
    assert [float(row[k]) for k in (4, 5, 7)] == pytest.approx(numbers, rel=0.01)
    vague = least_squares(line, [1.0, 1.0], sigma=1e7, absolute_sigma=True, log=[1])
    assert "- 0 to inf" in " ".join(vague.report().split())


@pytest.mark.parametrize(
    "limit",
    [{"bounds": [(None, None), (None, 1.7)]}, {"constraints": LinearConstraint([0, 1], ub=1.7)}],
)
def test_an_active_limit_does_not_narrow_the_intervals(limit):
    fit, free = least_squares(line, [1.0, 1.0], **limit), least_squares(line, [1.0, 1.0])
    assert fit.x[1] == pytest.approx(1.7) and np.isnan(fit.stderr[1])
    assert (fit.x - fit.interval()[:, 0] >= free.x - free.interval()[:, 0]).all()
    assert "constraints" in limit or fit.interval()[1, 1] == 1.7


@pytest.mark.parametrize(
    "limit", [{"bounds": [(None, None), (2, 2)]}, {"constraints": LinearConstraint([0, 1], 2, 2)}]
)
def test_what_is_fixed_has_no_width(limit):
    fit, rest = least_squares(line, [1.0, 2.0], **limit), DATA - 2 * T
    exact = stats.t(11, rest.mean(), stats.sem(rest)).interval(0.95)
    assert fit.interval() == pytest.approx(np.array([exact, [2, 2]]), abs=2e-3)


def test_a_forecast_is_open_only_if_it_depends_on_what_the_data_leave_open():
    def fun(p):
        return line([p[0], p[1] + p[2]]), [p[1] + p[2], p[1], p[0] + p[3]]

    fit = least_squares(fun, [1.0, 1.0, 2.0, 1.0], outputs=True)
    assert np.isinf(fit.interval()[1:]).all() and np.isinf(fit.output_interval()[1:]).all()
    assert fit.output_interval()[:1] == textbook([0, 1])


def test_a_fit_without_error_bars_has_nan_for_every_end():
    early = least_squares(lambda p: (line(p), p), [1.0, 1.0], outputs=True, max_evals=2)
    for ends in (early.interval(), early.residual_interval(), early.output_interval()):
        assert ends.shape[1] == 2 and np.isnan(ends).all()
    unbegun = Optimizer([1.0, 1.0], residuals=True, outputs=True).result()
    assert np.isnan(unbegun.interval()).all() and unbegun.diagnostics == []


@pytest.mark.parametrize("level", [95, 0, "0.95", None])
def test_a_level_is_a_share(level):
    with pytest.raises(ValueError, match="between 0 and 1"):
        least_squares(line, [1.0, 1.0]).interval(level)


def test_a_pair_without_the_option_and_the_option_without_a_pair_are_explained():
    with pytest.raises(TypeError, match="outputs=True"):
        least_squares(lambda p: (line(p), {"slope": p[1]}), [1.0, 1.0])
    with pytest.raises(TypeError, match=r"pair \(residuals, outputs\)"):
        least_squares(line, [1.0, 1.0], outputs=True)
