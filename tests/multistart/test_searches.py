"""The starts, the common batches, the budget and the journal."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize

from dfo_engine import Optimizer, Status, load_journal, minimize, scipy_method
from dfo_engine.methods import evaluate
from dfo_engine.space.grid import Grid, Precision

BOX = [(-5, 5)] * 2
ONE = {"bounds": BOX, "starts": 8}


def wells(x):
    """Four minima, the best near (-2, -2)."""
    return np.sum((x**2 - 4) ** 2) + x[0] + 2 * x[1]


def compass(x, fx, context):
    step = 0.5
    while step > 1e-6:
        points = x + step * np.vstack([np.eye(len(x)), -np.eye(len(x))])
        values = yield points
        if np.nanmin(values) < fx:
            x, fx = points[np.nanargmin(values)], np.nanmin(values)
        else:
            step /= 2
    return Status.CONVERGED


def same_run(a, b):
    for field in ("x", "fun", "round", "purpose"):
        np.testing.assert_array_equal(getattr(a.history, field), getattr(b.history, field))
    assert (a.message, repr(a.minima), repr(a.searches)) == (
        b.message,
        repr(b.minima),
        repr(b.searches),
    )


@pytest.mark.parametrize("workers", [1, 3])
def test_one_start_is_the_plain_run_and_needs_no_bounds(workers):
    options = {"workers": workers, "evaluator": "serial"}
    plain, one = (minimize(wells, [1, 1], starts=k, **options) for k in (None, 1))
    np.testing.assert_array_equal(one.history.x, plain.history.x)
    assert plain.minima is None and [each.count for each in one.minima] == [1]
    assert one.message == plain.message


def test_an_array_gives_the_starts_outright():
    starts = [[2.5, 2.5], [-2.5, 2.5]]
    result = minimize(wells, [-2, -2], starts=starts, x_scale=0.1)
    assert result.history.x[result.history.purpose == "start"].tolist() == starts
    assert [each.minimum for each in result.searches] == [1, 0]


def test_starts_are_spread_in_logarithms_and_leave_fixed_variables():
    def fun(p):
        return np.log10(p["k"] / 1e-2) ** 2 + p["c"]

    bounds = {"k": (1e-8, 1e4), "c": (2, 2)}
    result = minimize(fun, {"k": 1, "c": 2}, bounds=bounds, log=["k"], starts=12)
    k, c = np.array([each.x0 for each in result.searches]).T
    assert k[0] == 1 and (c == 2).all()
    assert np.histogram(np.log10(k), [-8, -4, 0, 4])[0].min() >= 2
    assert [each.count for each in result.minima] == [12]
    assert result.minima[0].params == pytest.approx({"k": 1e-2, "c": 2}, rel=1e-4)


def test_rows_may_be_dicts_in_which_x0_fills_the_gaps():
    run = Optimizer({"a": 1, "b": 2}, starts=[{"b": 5}, {"b": 7, "a": 3}], workers=2)
    assert run.ask() == [{"a": 1, "b": 5}, {"a": 3, "b": 7}]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"starts": 4}, r"bounds\[0\] is \(-inf, inf\).*finite bounds, or .* array"),
        ({"starts": 4, "bounds": [(0, 2)] * 2, "log": [1]}, r"bounds\[1\].*above 0"),
        ({"starts": 0}, "positive whole number"),
        ({"starts": 2.5}, "positive whole number"),
        ({"starts": True}, "number of searches"),
        ({"starts": []}, "starts is empty"),
        ({"starts": [1.0, 2.0]}, r"shape \(k, 2\)"),
        ({"starts": [[1, 1], [1, np.nan]]}, r"starts\[1\]\[1\] is nan"),
        ({"starts": [[1, -1]], "log": True}, "positive"),
    ],
)
def test_bad_starts_are_refused_before_any_evaluation(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        minimize(pytest.fail, [1, 1], **options)


def test_a_start_outside_the_bounds_is_clipped_with_a_warning():
    with pytest.warns(RuntimeWarning, match=r"starts\[1\]\[0\] is 9.0, outside"):
        result = minimize(wells, [1, 1], bounds=BOX, starts=[[1, 1], [9, 1]])
    assert result.searches[1].x0.tolist() == [5, 1]


@pytest.mark.parametrize("method", [compass, "gradient-descent"])
def test_any_method_is_interleaved(method):
    result = minimize(
        wells, [1, 1], method=method, surrogate=None, workers=32, **ONE, evaluator="serial"
    )
    assert result.success and (result.x < 0).all()
    assert len(result.minima) == len({tuple(np.sign(each.x)) for each in result.minima}) > 1
    assert result.nfev > 5 * result.n_rounds


def test_the_default_budget_grows_with_the_starts_and_an_endless_search_starves_no_other():
    asked = []

    def endless(x, fx, context):
        asked.append(0)
        number = len(asked) - 1
        while True:
            yield from evaluate(x)
            asked[number] += 1

    result = minimize(np.sum, [0.5], bounds=[(0, 1)], starts=3, method=endless)
    assert result.status == Status.MAX_EVALS and result.nfev == 3 * 500 * 2
    assert len(asked) == 3 and min(asked) > 500
    assert not result.minima[0].success and "3 did not finish" in result.message


def test_a_search_that_gains_for_ever_lets_the_others_begin():
    def creeping(x, fx, context):
        while True:
            x = 0.99 * x
            yield from evaluate(x)

    result = minimize(np.sum, [1.0], starts=[[1], [2]], method=creeping)
    assert min(each.nfev for each in result.searches) > 500


def test_workers_that_a_search_frees_go_to_the_others():
    shares = []

    def method(x, fx, context):
        for _ in range(int(x[0])):
            shares.append(context.workers)
            yield np.tile(x, (context.workers, 1))

    run = Optimizer([1.0], starts=[[1], [2], [3], [9]], workers=12, method=method)
    while not run.done:
        assert len(run.ask()) <= 12
        run.tell(run.ask()[:, 0])
    assert (shares[0], shares[-1]) == (3, 12)
    assert run.result().status == Status.METHOD_ENDED


def test_sixteen_starts_take_under_twice_the_rounds_of_one():
    one, many = (
        minimize(wells, [1, 1], bounds=BOX, starts=k, workers=3 * k, evaluator="serial")
        for k in (1, 16)
    )
    assert many.n_rounds < 2 * one.n_rounds


def test_the_run_is_the_same_by_every_road():
    serial = minimize(wells, [1, 1], workers=2, evaluator="serial", **ONE)
    with ThreadPoolExecutor(2) as threads:
        same_run(minimize(wells, [1, 1], workers=2, evaluator=threads, **ONE), serial)
    options = {"starts": 8, "workers": 2}
    same_run(
        scipy.optimize.minimize(
            lambda x: np.sum((x**2 - 4) ** 2) + x[0] + 2 * x[1],
            [1, 1],
            method=scipy_method,
            bounds=BOX,
            options=options,
        ),
        serial,
    )
    run = Optimizer([1, 1], bounds=BOX, **options)
    while not run.done:
        run.tell(list(map(wells, run.ask())))
        assert run.result().minima[0].fun == run.result().fun
    same_run(run.result(), serial)


def diverges(x):
    if x[0] > 0.5:
        raise ArithmeticError("diverged")
    return wells(x)


@pytest.mark.filterwarnings("ignore:An evaluation failed")
@pytest.mark.parametrize("workers", [1, 7])
def test_a_journal_resumes_exactly_from_anywhere(tmp_path, workers):
    options = {"workers": workers, "evaluator": "serial", **ONE}
    whole, path = minimize(diverges, [1, 1], **options), tmp_path / "run.jsonl"
    paid = 5
    minimize(diverges, [1, 1], journal=path, max_evals=paid, **options)
    for budget in (*range(20, whole.nfev, 41), None):
        result = minimize(diverges, [1, 1], journal=path, max_evals=budget, **options)
        assert result.n_from_journal == paid
        assert result.minima[0].fun == result.fun
        paid = result.nfev
    np.testing.assert_array_equal(result.history.x, whole.history.x)
    assert repr(result.searches) == repr(whole.searches)
    same_run(load_journal(path), result)


def test_more_starts_pay_only_for_what_is_new(tmp_path):
    path, fresh = tmp_path / "run.jsonl", minimize(wells, [1, 1], bounds=BOX, starts=12)
    first = minimize(wells, [1, 1], journal=path, **ONE)
    more = minimize(wells, [1, 1], bounds=BOX, starts=12, journal=path)
    assert more.success and more.nfev - first.nfev < fresh.nfev - first.nfev / 2
    assert [each.count for each in more.minima] == [each.count for each in fresh.minima]
    with warnings.catch_warnings(action="error"):
        again = minimize(wells, [1, 1], bounds=BOX, starts=12, journal=path)
    assert again.n_from_journal == again.nfev == more.nfev


def test_a_lower_point_of_the_journal_gets_a_search_of_its_own(tmp_path):
    path = tmp_path / "run.jsonl"
    minimize(wells, [1, 1], starts=[[-2.1, -2.1]], journal=path, max_evals=3)
    with pytest.warns(RuntimeWarning, match="other options"):
        result = minimize(wells, [1, 1], starts=[[2, 2], [2.1, 2]], journal=path, x_scale=0.1)
    assert result.success and result.x == pytest.approx([-2.0305, -2.0598], abs=1e-3)
    assert [each.count for each in result.minima] == [0, 2]


def test_a_start_that_fails_does_not_end_the_rest():
    with pytest.warns(RuntimeWarning, match="diverged"):
        result = minimize(diverges, [1, 1], **ONE)
    assert result.success and (result.x < 0).all() and "1 failed" in result.message
    assert result.searches[0].status == Status.FAILURES
    assert sum(each.count for each in result.minima) == 7
    with pytest.raises(ArithmeticError):
        minimize(diverges, [1, 1], on_error="raise", **ONE)


@pytest.mark.filterwarnings("ignore:An evaluation failed")
def test_a_function_that_works_nowhere_ends_as_with_one_start():
    result = minimize(lambda x: np.nan, [1, 1], **ONE)
    assert result.status == Status.FAILURES and result.minima == [] and result.nfev < 100
    with pytest.raises(ZeroDivisionError):
        minimize(lambda x: 1 / 0, [1, 1], **ONE)


def test_on_a_grid_no_point_is_paid_twice_and_a_search_that_idles_ends_alone():
    def fun(x):
        return wells(x)

    def method(x, fx, context):
        while (x > 0).all():
            yield from evaluate(x)
        return (yield from compass(x, fx, context))

    fun.grid = Grid([Precision(decimals=1)] * 2)
    result = minimize(fun, [1, 1], method=method, **ONE)
    assert result.success and result.searches[0].status == Status.STALLED
    assert len(np.unique(result.history.x.round(1), axis=0)) == result.nfev


def test_the_status_is_that_of_the_best_search():
    def method(x, fx, context):
        yield from evaluate(x)
        return Status.STALLED if x[0] < 0 else Status.CONVERGED

    for sign, status in ((1, Status.STALLED), (-1, Status.CONVERGED)):
        result = minimize(
            lambda x, s: s * x[0] - 9 * x[0] ** 2, [0], (sign,), starts=[[1], [-1]], method=method
        )
        assert result.status == result.minima[0].status == status


def test_f_target_ends_all_searches():
    result = minimize(wells, [1, 1], f_target=-5, **ONE)
    assert result.status == result.minima[0].status == Status.TARGET_REACHED
    assert result.minima[0].fun == result.fun <= -5
