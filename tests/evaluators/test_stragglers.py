"""Races, and time-outs that are a multiple of the median run time."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from dfo_engine import evaluation_seed, least_squares, minimize
from dfo_engine._pace import Pace
from dfo_engine.evaluators.resolve import resolve_evaluator


@pytest.fixture(params=["threads", "joblib", "dask"])
def evaluator(request):
    if request.param == "dask":
        yield request.getfixturevalue("shared_client")
    else:
        with ThreadPoolExecutor(3) as threads:
            yield threads if request.param == "threads" else "joblib"


def test_a_race_is_won_by_a_copy_and_leaves_the_history_as_it_was(evaluator, tmp_path):
    def fun(x, stall):
        if stall and x[0] != 1:
            try:
                (tmp_path / "stalled").mkdir()
            except FileExistsError:
                pass
            else:  # the first attempt at one point never ends
                while True:
                    time.sleep(0.01)
        return x - 3 + 1e-9 * np.random.default_rng(evaluation_seed()).normal(size=2)

    options = {"workers": 3, "max_evals": 12}
    raced = least_squares(fun, [1, 2], (True,), evaluator=evaluator, stragglers="race", **options)
    serial = least_squares(fun, [1, 2], (False,), evaluator="serial", **options)
    assert (tmp_path / "stalled").exists()
    for field in ("x", "residuals", "round", "outcome"):
        np.testing.assert_array_equal(*(getattr(r.history, field) for r in (raced, serial)))


def test_the_loser_of_a_race_is_killed_at_once(tmp_path, outcomes_of, eventually, is_running):
    def fun(x):
        if x[0] and not (tmp_path / "pid").exists():
            (tmp_path / "pid").write_text(str(os.getpid()))
            time.sleep(600)
        return x[0]

    with resolve_evaluator("joblib", 2, None)[0].open(fun, (), Pace(None, "race")) as pool:
        assert [outcome.value for outcome in outcomes_of(pool, [0, 1])] == [0, 1]
        loser = int((tmp_path / "pid").read_text())
        eventually(lambda: not is_running(loser))


def test_even_run_times_get_no_copies(tmp_path, outcomes_of):
    def fun(x):
        with open(tmp_path / "calls", "a") as file:
            print(x[0], file=file)
        time.sleep(0.5)
        return 0.0

    with resolve_evaluator("joblib", 4, None)[0].open(fun, (), Pace(None, "race")) as pool:
        for batch in (range(4), [4], [5]):
            outcomes_of(pool, batch)
    assert len((tmp_path / "calls").read_text().split()) == 6


def test_uneven_run_times_make_a_point_overdue_sooner():
    even, uneven = Pace(None, "race"), Pace(None, "race")
    even.note([59, 60, 60, 61, 62])
    uneven.note([20, 30, 60, 120, 200])
    assert even.overdue() > 120 and uneven.overdue() == 60


@pytest.mark.parametrize("stragglers", ["wait", "race"])
def test_a_point_that_is_slow_everywhere_times_out_at_a_multiple_of_the_median(
    stragglers, tmp_path
):
    def fun(x):
        time.sleep(600 * (x[1] != 2))
        return x @ x

    options = {"method": "gradient-descent", "workers": 2, "journal": tmp_path / "run.jsonl"}
    minimize(fun, [1, 2], max_evals=2, evaluator="serial", **options)
    # Nothing finishes in this call, so the median has to come from the journal.
    with pytest.warns(RuntimeWarning, match="timed out after 1 s"):
        result = minimize(fun, [1, 2], max_evals=3, timeout="5x", stragglers=stragglers, **options)
    assert list(result.history.outcome) == ["ok", "ok", "timeout"]


def test_a_relative_time_out_follows_the_median():
    pace = Pace("2.5x")
    assert pace.timeout() == np.inf
    pace.note([10, 1000, 20])
    assert pace.timeout() == 50


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"stragglers": "kill"}, ValueError, "stragglers is 'kill'; choose 'wait' or 'race'"),
        ({"timeout": "0.5x"}, ValueError, "timeout is '0.5x'.*above 1"),
        ({"timeout": "5 min"}, TypeError, "timeout is '5 min'.*'10x'"),
        ({"timeout": "5x", "evaluator": "serial"}, ValueError, "timeout is '5x'.*cannot stop"),
    ],
)
def test_bad_options_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        minimize(np.sum, [1.0], **options)
