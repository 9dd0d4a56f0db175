import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dfo_engine import Status, least_squares, load_journal, minimize
from dfo_engine.methods import evaluate
from dfo_engine.space.grid import Grid, Precision, plain
from dfo_engine.space.search_space import SearchSpace

FLOATS = st.floats(-1e300, 1e300, allow_subnormal=False)


def on_grid(fun, *precisions):
    """Give `fun` a grid, and a list of the points at which it is called."""

    def logged(x):
        logged.calls.append(tuple(x))
        return fun(x)

    logged.calls, logged.grid = [], Grid(precisions)
    return logged


@given(FLOATS)
def test_plain_text_is_exact_in_20_characters_and_keeps_13_digits(value):
    near = Precision(is_plain=True).nearest(value)
    assert len(plain(near)) <= 20 and float(plain(near)) == near
    assert near == pytest.approx(value, rel=1e-12, abs=0)


@given(FLOATS, st.sampled_from([(Precision(decimals=4), ".4f"), (Precision(digits=3), ".2e")]))
def test_rounding_agrees_with_the_format_and_respects_bounds(value, case):
    precision, spec = case
    assert precision.nearest(value) == float(format(value, spec))
    below, above = precision.not_above(value), precision.not_below(value)
    assert below <= value <= above
    assert [float(format(each, spec)) for each in (below, above)] == [below, above]


def test_a_method_is_told_the_grid_in_its_own_variables():
    grid = Grid([Precision(decimals=2), Precision(digits=2), Precision(is_plain=True)])
    space = SearchSpace([0.5, 2e-6, 1.0], None, [10, 1, 1], log=[1], grid=grid)
    assert space.resolution(space.to_method(space.x0)) == pytest.approx([0.001, 0.05, 0])
    snapped = space.snap(np.array([[0.05123, 0.11, 1.25]]))
    assert snapped[0] == pytest.approx([0.051, np.log(1.1), 1.25])


@pytest.mark.parametrize("solve", [minimize, least_squares])
def test_no_input_runs_twice_even_across_a_resume(solve, tmp_path):
    def misfit(x):
        residuals = np.array([x[0] - 0.312, 3 * (x[1] - x[0] ** 2), 0.1])
        return residuals if solve is least_squares else residuals @ residuals

    fun = on_grid(misfit, Precision(decimals=2), Precision(digits=3))
    options = {"bounds": [(0.004, 0.996), (None, None)], "journal": tmp_path / "run.jsonl"}
    solve(fun, [0.9, 2.0], max_evals=4, **options)
    result = solve(fun, [0.9, 2.0], **options)
    assert len(set(fun.calls)) == len(fun.calls) == result.nfev
    assert all(a == round(a, 2) and 0.01 <= a <= 0.99 for a, _ in fun.calls)
    assert tuple(result.x) in fun.calls
    assert load_journal(options["journal"]).x.tolist() == result.x.tolist()


@pytest.mark.parametrize("precision", [Precision(decimals=4), Precision(digits=5)])
def test_a_fit_on_a_grid_costs_little_more_and_has_the_same_errors(precision):
    times = np.linspace(0, 8, 25)
    data = 50.32 * np.exp(-0.312 * times) + 0.3 * np.cos(7 * times)

    def residuals(x):
        return x[0] * np.exp(-x[1] * times) - data

    full = least_squares(residuals, [40, 0.1])
    coarse = least_squares(on_grid(residuals, precision, precision), [40, 0.1])
    assert coarse.success and coarse.nfev <= 1.5 * full.nfev
    assert (abs(coarse.x - full.x) < 0.2 * full.stderr).all()
    assert coarse.stderr == pytest.approx(full.stderr, rel=0.02)


def test_a_method_that_only_repeats_itself_is_stopped():
    def creep(x, fx, context):
        while True:
            assert (yield from evaluate(x + 1e-9)) == fx

    result = minimize(on_grid(sum, Precision(decimals=2)), [1.0], method=creep)
    assert (result.status, result.nfev) == (Status.STALLED, 1) and "digits" in result.message


def test_what_a_format_cannot_hold_is_said():
    fun = on_grid(sum, Precision(decimals=2))
    with pytest.warns(RuntimeWarning, match="its format writes 0.0"):
        minimize(fun, [1e-4], max_evals=1)
    with pytest.raises(ValueError, match=r"written by its format as 0\.0"):
        minimize(fun, [1e-4], log=True)
    with pytest.raises(ValueError, match="no number that its format can write"):
        minimize(fun, [0.112], bounds=[(0.111, 0.119)])
    assert minimize(fun, [0.05], log=True, max_evals=50).history.x.min() > 0
