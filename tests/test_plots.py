import copy
import dataclasses
import math

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.optimize import OptimizeResult

from dfo_engine import least_squares, minimize
from dfo_engine.plots import (
    plot_convergence,
    plot_corner,
    plot_correlation,
    plot_fit,
    plot_parameters,
    plot_path,
    plot_residuals,
)
from dfo_engine.results.history import Entry, History
from dfo_engine.results.series import Series

PLOTS = [plot_convergence, plot_parameters, plot_path]


@pytest.fixture
def ax():
    return Figure().subplots()


def make_result(values=(8, 9, math.nan, 4, -math.inf, 2), names=("k", "E")):
    """A run of up to six evaluations on two workers, of which the fourth finishes last."""
    rounds, times = [1, 2, 2, 3, 3, 4], [1, 2, 3, 9, 5, 6]
    purposes = ["start", "difference", "difference", "surrogate", "surrogate", "trial"]
    entries = [
        Entry(value, number, purpose, "ok" if math.isfinite(value) else "non-finite", "", 1, time)
        for value, number, purpose, time in zip(values, rounds, purposes, times, strict=False)
    ]
    points = np.outer(np.arange(1.0, len(values) + 1), [1, 1e9])
    return OptimizeResult(history=History([points], entries, names))


def drawn(ax):
    return {line.get_label(): line.get_xydata().T.tolist() for line in ax.lines}


@pytest.mark.parametrize(
    ("by", "curve", "surrogate", "failed"),
    [
        ("evaluations", [[1, 2, 3, 4, 5, 6], [8, 8, 8, 4, 4, 2]], 4, [3, 5]),
        ("rounds", [[1, 2, 2, 3, 3, 4], [8, 8, 8, 4, 4, 2]], 3, [2, 3]),
        ("time", [[1, 2, 3, 5, 6, 9], [8, 8, 8, 8, 2, 2]], 9, [3, 5]),
    ],
)
def test_convergence_marks_surrogate_steps_and_failures(ax, by, curve, surrogate, failed):
    assert plot_convergence(make_result(), ax, by=by) is ax
    lines = drawn(ax)
    assert lines["best so far"] == curve
    assert lines["surrogate step"] == [[surrogate], [4]]
    assert lines["failed"][0] == failed
    assert ax.get_xlabel().startswith(by)


@pytest.mark.parametrize(
    ("values", "scale"),
    [
        ([100, 1e30, 1e-9], "log"),
        ([5, 4.5], "linear"),
        ([-1, -3], "linear"),
        ([2, -3], "linear"),
        ([1e6, 10, -3], "symlog"),
        ([1, 1e-20, 0], "symlog"),
    ],
)
def test_the_whole_descent_is_in_view_whatever_its_sign(ax, values, scale):
    plot_convergence(make_result(values), ax)
    bottom, top = ax.get_ylim()
    assert ax.get_yscale() == scale
    assert bottom < values[-1] < values[0] < top < 1e10


def test_a_known_minimum_is_subtracted(ax):
    plot_convergence(make_result([-1, -2.999]), ax, f_min=-3)
    assert drawn(ax)["best so far"][1] == pytest.approx([2, 0.001]) and ax.get_yscale() == "log"


def test_runs_can_share_axes(ax):
    plot_convergence(make_result([80, math.nan, 1e-3]), ax, label="one")
    plot_convergence(make_result(), ax, label="two")
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert sorted(legend) == ["failed", "one", "surrogate step", "two"]
    assert ax.get_ylim()[0] < 1e-3 and ax.get_ylim()[1] > 80


def test_parameters_follow_the_best_point_in_readable_units(ax):
    assert plot_parameters(make_result(), ax) is ax
    lines = drawn(ax)
    assert lines["k"][1] == lines["E / 1e+09"][1] == [1, 1, 1, 4, 4, 6]


def test_the_path_joins_the_improvements(ax):
    assert plot_path(make_result(), ax, parameters=("E", 0)) is ax
    lines = drawn(ax)
    assert lines["path of the best point"] == [[1e9, 4e9, 6e9], [1, 4, 6]]
    assert lines["failed"][1] == [3, 5] and lines["best"][1] == [6]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("E", "k")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("plot", PLOTS)
@pytest.mark.parametrize("values", [[], [math.nan], [0, 0]])
def test_runs_with_next_to_nothing_and_odd_names_render(ax, plot, values):
    plot(make_result(values, names=("_k", r"$\oops$")), ax)
    ax.figure.draw_without_rendering()
    assert ax.get_xlabel()


def test_without_axes_a_figure_is_made():
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    result = minimize(lambda x: x @ x, [1.0, 2.0], max_evals=10)
    figures = {plot(result).figure for plot in PLOTS}
    plt.close("all")
    assert len(figures) == 3


def test_mistakes_are_named(ax):
    with pytest.raises(ValueError, match="by is 'evals'"):
        plot_convergence(make_result(), ax, by="evals")
    with pytest.raises(ValueError, match="parameters holds 'e'"):
        plot_parameters(make_result(), ax, parameters=["e"])
    with pytest.raises(ValueError, match="a path needs two"):
        plot_path(minimize(lambda x: x @ x, [1.0], max_evals=2), ax)
    with pytest.raises(TypeError, match="without a history"):
        plot_convergence(OptimizeResult(x=[1]), ax)


def test_points_above_the_view_are_marked_at_its_edge(ax):
    plot_convergence(make_result([8, 1e9, 2]), ax)
    assert drawn(ax)["off the scale"][0] == [2]
    plot_convergence(make_result([1e10, 5]), ax, label="wider")
    assert "off the scale" not in drawn(ax)


def test_one_parameter_is_drawn_with_its_bounds(ax):
    result = make_result([8, 9, 4, 9, 9, 9])
    result.update(bounds=np.array([[0.5, 1e6], [0, np.inf]]), log=np.array([False, True]))
    plot_parameters(result, ax, parameters=["k"])
    assert drawn(ax)["bound"][1] == [0.5, 0.5] and ax.get_ylim()[0] < 0.5
    assert drawn(ax)["off the scale"][0] == [4, 5, 6]
    assert ax.get_title("right") == "upper bound 1e+06 out of view"
    assert plot_parameters(result, Figure().subplots(), parameters=["E"]).get_yscale() == "log"


@pytest.fixture
def fit():
    """A fit that has stopped at its start, where its residuals over sigma are 2, -1 and 4."""
    return least_squares(lambda x: x[0] * np.array([1, -0.5, 2]), [1, 1], sigma=0.5, max_evals=1)


def test_residuals_are_drawn_in_order_about_zero(ax, fit):
    assert plot_residuals(fit, ax) is ax
    assert ax.lines[0].get_xydata().T.tolist() == [[0, 1, 2], [2, -1, 4]]
    assert ax.get_ylim()[0] == -ax.get_ylim()[1] < -4


def test_a_series_is_drawn_with_what_was_simulated(ax, fit):
    half = np.full(3, 0.5)
    fit.series = [
        Series("peak", None, np.ones(1), np.array([5.0]), half[:1], False),
        Series("level", "time", np.array([1.0, 3]), np.array([10.0, 20]), half[1:], True),
    ]
    lines = drawn(plot_fit(fit, ax, series="level"))
    assert lines["fit"] == lines["start"] == [[1, 3], [10 * math.exp(-0.5), 20 * math.exp(2)]]
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_yscale()) == ("time", "level", "log")
    assert drawn(plot_fit(fit, Figure().subplots()))["fit"] == [[1], [6]]
    with pytest.raises(ValueError, match="Did you mean 'level'"):
        plot_fit(fit, ax, series="levle")


def test_correlations_are_numbered_where_they_are_known(ax, fit):
    assert "no error bars" in plot_correlation(fit, ax).texts[0].get_text()
    fit.correlation = np.array([[1, -0.9951], [-0.9951, 1]])
    texts = plot_correlation(fit, Figure().subplots()).texts
    assert [text.get_text() for text in texts] == ["1", "-0.995", "-0.995", "1"]


def test_the_plots_of_a_fit_name_what_they_need(ax, fit):
    with pytest.raises(TypeError, match="least_squares"):
        plot_residuals(make_result(), ax)
    with pytest.raises(ValueError, match="Use plot_residuals"):
        plot_fit(fit, ax)


@pytest.mark.parametrize("plot", [plot_fit, plot_residuals])
def test_dated_series_have_dates_on_their_axis(ax, fit, plot):
    days = 19723.0 + 40 * np.arange(len(fit.fun))  # from 2024-01-01 on
    fit.series = [Series("level", "date", days, np.ones(len(days)), None, False, is_dated=True)]
    plot(fit, ax).figure.draw_without_rendering()
    assert {"Jan", "Feb"} <= {label.get_text() for label in ax.get_xticklabels()}
    assert "2024" in ax.xaxis.get_offset_text().get_text()


@pytest.fixture(scope="module")
def sampled():
    """A line through three points, with a third parameter that is fixed."""
    times, data = np.array([0.0, 1, 2]), np.array([1.0, 3, 5])
    fit = least_squares(
        lambda p: p["level"] + p["rate"] * times - data,
        {"level": 0.5, "fixed": 2, "rate": 1},
        bounds={"fixed": (2, 2)},
        absolute_sigma=True,
        uncertainty="posterior",
    )
    fit.series = [Series("height", "time", times, data, None, False)]
    return fit


def test_the_band_of_a_fit_is_that_of_its_curve(ax, sampled):
    band = plot_fit(sampled, ax).collections[-1]
    x, y = band.get_paths()[0].vertices.T
    assert band.get_label() == "95% band"
    assert [y[x == 1].min(), y[x == 1].max()] == pytest.approx([3 - 1.13, 3 + 1.13], abs=0.08)
    assert not plot_fit(sampled, Figure().subplots(), level=None).collections


def test_a_corner_plot_has_each_free_parameter_and_each_pair(sampled):
    figure = plot_corner(sampled, Figure())
    level, rate, pair = figure.axes
    assert (level.get_title(), rate.get_title()) == ("level", "rate")
    assert (pair.get_xlabel(), pair.get_ylabel()) == ("level", "rate")
    assert np.corrcoef(pair.lines[0].get_xydata().T)[0, 1] == pytest.approx(-0.775, abs=0.05)
    assert not figure.get_suptitle()
    assert len(plot_corner(sampled, Figure(), parameters=["rate"]).axes) == 1
    with pytest.raises(ValueError, match="do not fix"):
        plot_corner(sampled, Figure(), parameters=["fixed"])


def test_plots_say_when_a_posterior_is_missing_or_unreliable(ax, fit, sampled):
    with pytest.raises(ValueError, match='uncertainty="posterior"'):
        plot_corner(fit)
    doubted = copy.copy(sampled)
    doubted.posterior = dataclasses.replace(sampled.posterior, reliable=False)
    assert "not reliable" in plot_corner(doubted, Figure()).get_suptitle()
    assert "not reliable" in plot_fit(doubted, ax).collections[-1].get_label()
