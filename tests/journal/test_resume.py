import contextlib
import itertools
import os
import signal
import subprocess
import sys
import time
import warnings

import numpy as np
import pytest
from scipy.optimize import rosen

from dfo_engine import JournalError, Optimizer, Status, load_journal, minimize

pytestmark = pytest.mark.filterwarnings("error")
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs fork, signals and limits")
both_methods = pytest.mark.parametrize("method", ["quasi-newton", "gradient-descent"])
X0 = [-1.2, 1.0, 0.5, 0.8]
PAPER = {"method": "gradient-descent", "surrogate": None}


def python(code, path):
    return [sys.executable, "-c", f"import sys; path, X0 = sys.argv[1], {X0}\n{code}", str(path)]


@contextlib.contextmanager
def carrying_on():
    with pytest.warns(RuntimeWarning, match="carries on from the best") as caught:
        yield
    assert len(caught) == 1


@both_methods
def test_a_larger_budget_continues_the_run(method, path, valley, assert_same_run):
    fun, options = valley(), {"method": method, "evaluator": "serial", "workers": 3}
    for before, budget in itertools.pairwise((0, 1, 3, 4, 17, 40)):
        result = minimize(fun, X0, journal=path, max_evals=budget, **options)
        assert len(fun.calls) == budget and result.n_from_journal == before
    assert_same_run(result, minimize(valley(), X0, max_evals=40, **options))
    assert_same_run(result, load_journal(path))
    assert (np.diff(result.history.time) >= 0).all()


@pytest.mark.parametrize(
    "options",
    [{}, {"max_evals": 9}, {"f_target": 20}, {"callback": lambda xk: rosen(xk) < 20}],
    ids=["converged", "budget", "target", "callback"],
)
def test_a_finished_run_is_returned_untouched(options, path, valley, assert_same_run):
    first = minimize(valley(), X0[:2], journal=path, **options)
    before, fun = path.read_bytes(), valley()
    assert_same_run(minimize(fun, X0[:2], journal=path, **options), first)
    assert fun.calls == [] and path.read_bytes() == before


def test_a_smaller_budget_keeps_every_record(path, valley):
    first, fun = minimize(valley(), X0, journal=path, max_evals=30), valley()
    again = minimize(fun, X0, journal=path, max_evals=5)
    assert (again.nfev, again.fun, fun.calls) == (30, first.fun, [])


def test_the_callback_is_not_called_for_the_past(path):
    first, seen = minimize(rosen, X0, journal=path, max_evals=30), []

    def callback(intermediate_result):
        seen.append(intermediate_result.nfev)

    minimize(rosen, X0, journal=path, max_evals=60, callback=callback)
    assert first.nit > 1 and min(seen) >= 30


KILLED = """
import multiprocessing, time
from concurrent.futures import ProcessPoolExecutor
from scipy.optimize import rosen
from dfo_engine import minimize

def rosen_that_hangs(x):
    time.sleep(600 * (x[1] != X0[1]))
    return rosen(x)

pool = ProcessPoolExecutor(3, multiprocessing.get_context("fork"))
minimize(rosen_that_hangs, X0, evaluator=pool, journal=path, method="gradient-descent",
         surrogate=None)
"""


@posix
def test_a_run_killed_in_mid_batch_resumes_exactly(path, valley, assert_same_run):
    process = subprocess.Popen(python(KILLED, path), start_new_session=True)
    try:
        deadline = time.monotonic() + 120
        while not (path.exists() and load_journal(path).nfev == 4):  # all but the second point
            assert time.monotonic() < deadline and process.poll() is None
            time.sleep(0.05)
        running, before = load_journal(path), path.read_bytes()
        assert running.status is None and not running.success
        with pytest.raises(JournalError, match="in use by another run"):
            minimize(rosen, X0, journal=path)
        assert path.read_bytes() == before
        process.kill()  # its forked workers live on, and must not hold the lock
        process.wait()
        fun, options = valley(), {"evaluator": "serial", "workers": 3, "max_evals": 40, **PAPER}
        with pytest.warns(RuntimeWarning, match="for the objective rosen_that_hangs, not Valley"):
            resumed = minimize(fun, X0, journal=path, **options)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
    assert_same_run(resumed, minimize(valley(), X0, **options))
    assert len(fun.calls) == 1 + 36  # the check, and what was missing
    assert not set(fun.calls[1:]) & set(map(tuple, running.history.x))


CHANGES = [
    {"method": "gradient-descent"},
    {"workers": 5},
    {"x_scale": 0.1},
    {"bounds": [(-1.2, 0.3), (0.9, 2), (0, 2), (0.8, 0.8)]},
]


@pytest.mark.parametrize("change", CHANGES, ids=lambda change: next(iter(change)))
def test_other_options_keep_every_record_and_carry_on(change, path, valley, assert_same_run):
    fun = valley()
    first = minimize(fun, X0, journal=path, max_evals=20)
    options = {"journal": path, "evaluator": "serial", "max_evals": 70, **change}
    with carrying_on():
        second = minimize(fun, X0, **options)
    np.testing.assert_array_equal(second.history.x[:20], first.history.x)
    assert len(set(fun.calls)) == len(fun.calls) == second.nfev > 20
    assert (np.diff(second.history.round) >= 0).all()
    low, high = np.transpose(change.get("bounds", [(-np.inf, np.inf)]))
    inside = ((low <= second.history.x) & (second.history.x <= high)).all(axis=1)
    assert inside[20:].all() and second.fun == second.history.fun[inside].min()
    assert second.fun < first.history.fun[inside[:20]].min()
    assert_same_run(load_journal(path), second)
    assert_same_run(minimize(fun, X0, **options), second)  # with no further warning


def test_the_method_starts_again_at_the_best_point(path):
    first = minimize(rosen, X0, journal=path, max_evals=30)
    with carrying_on():
        second = minimize(rosen, X0, journal=path, max_evals=31, **PAPER)
    np.testing.assert_allclose(second.history.x[30], first.x, atol=1e-5)


def test_bounds_that_exclude_every_record_start_from_x0(path):
    minimize(rosen, X0, journal=path, max_evals=10)
    with pytest.warns(RuntimeWarning):
        result = minimize(rosen, X0, journal=path, max_evals=15, bounds=[(30, 40)] * 4)
    assert result.history.x[10].tolist() == [30] * 4 and result.x.min() >= 30
    assert load_journal(path).fun == result.fun


def test_after_two_changes_a_kill_at_any_line_still_resumes_exactly(path, valley, assert_same_run):
    minimize(valley(), X0, journal=path, max_evals=8)
    with carrying_on():
        minimize(valley(), X0, journal=path, max_evals=18, **PAPER)
    kept = len(path.read_bytes().splitlines())
    options = {"evaluator": "serial", "workers": 5, "bounds": [(-2, 2)] * 4, "max_evals": 32}
    with carrying_on():
        whole = minimize(valley(), X0, journal=path, **options)
    lines = path.read_bytes().splitlines(keepends=True)
    for count in range(kept + 1, len(lines)):
        path.write_bytes(b"".join(lines[:count]))
        finished, fun = load_journal(path).nfev, valley()
        assert_same_run(minimize(fun, X0, journal=path, **options), whole)
        assert len(fun.calls) == 32 - finished


def test_failed_points_are_not_repeated(path, valley, assert_same_run):
    fun = valley(lambda x: x[0] > 0)
    with pytest.warns(RuntimeWarning, match="mesh tangled"):
        first = minimize(fun, X0, journal=path, max_evals=20, **PAPER)
    again = minimize(fun, X0, journal=path, max_evals=20, **PAPER)
    assert_same_run(first, again)
    assert len(fun.calls) == 20 and "ArithmeticError: mesh tangled" in again.history.reason


def test_a_run_that_failures_stopped_goes_on_once_mended(path, valley):
    fun = valley(lambda x: len(fun.calls) > 12)
    with pytest.warns(RuntimeWarning, match="mesh tangled"):
        broken = minimize(fun, X0, journal=path)
    with pytest.warns(RuntimeWarning, match="change to the code of fun.fails"):
        mended = minimize(valley(), X0, journal=path, max_evals=broken.nfev + 30)
    assert broken.status is Status.FAILURES and mended.status is Status.MAX_EVALS
    assert mended.n_failed == broken.n_failed and mended.fun < broken.fun


def test_a_raised_failure_is_tried_again(path, valley, assert_same_run):
    fun, options = valley(lambda x: len(fun.calls) == 4), {"on_error": "raise", "max_evals": 9}
    with pytest.raises(ArithmeticError):
        minimize(fun, X0, journal=path, **options)
    resumed = minimize(fun, X0, journal=path, **options)
    assert_same_run(resumed, minimize(valley(), X0, **options))
    assert len(fun.calls) == 10


def test_a_start_that_failed_is_tried_again_and_its_round_is_kept(path):
    with Optimizer(X0, workers=5, journal=path) as run:
        points = run.ask()
        run.tell([np.nan, *map(rosen, points[1:])])
    assert run.result().status is Status.FAILURES and len(points) > 1
    with Optimizer(X0, workers=5, journal=path) as run:
        assert run.ask().tolist() == [X0]


def test_a_start_that_failed_can_be_replaced(path):
    assert minimize(lambda x: np.nan, [0.0, 0.0], journal=path).status is Status.FAILURES
    minimize(rosen, X0, journal=path, max_evals=2)
    assert load_journal(path).history.x[0].tolist() == X0


FULL_DISK = """
import resource
from scipy.optimize import rosen
from dfo_engine import minimize

for room in (20, 3000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, 3000))
    result = minimize(rosen, X0, journal=path)
    print(result.status.name, result.nfev, result.fun == min(result.history.fun, default=0))
"""


@posix
def test_a_full_disk_stops_the_run_with_the_result_in_hand(path, assert_same_run):
    process = subprocess.run(python(FULL_DISK, path), capture_output=True, text=True, check=True)
    recorded = load_journal(path).nfev
    assert process.stdout.splitlines() == [
        "JOURNAL_FAILED 0 False",
        f"JOURNAL_FAILED {recorded + 1} True",
    ]
    assert "make room and run again" in process.stderr and recorded > 5
    resumed = minimize(rosen, X0, journal=path, max_evals=30)
    assert_same_run(resumed, minimize(rosen, X0, max_evals=30))


LAB_DAY = """
import os
from scipy.optimize import rosen
from dfo_engine import Optimizer

run = Optimizer(X0, workers=3, max_evals=30, journal=path)
run.tell([rosen(x) for x in run.ask()])
print(run.ask().tolist(), flush=True)
os._exit(0)
"""


def test_ask_and_tell_span_processes(path, assert_same_run):
    options = {"workers": 3, "max_evals": 30}
    asked = subprocess.check_output(python(LAB_DAY, path), text=True)
    with Optimizer(X0, journal=path, **options) as run:
        assert str(run.ask().tolist()) == asked.strip()
    while not (run := Optimizer(X0, journal=path, **options)).done:
        with run:
            run.tell([rosen(x) for x in run.ask()])
    assert_same_run(run.result(), minimize(rosen, X0, evaluator="serial", **options))


def test_an_optimizer_holds_its_journal_until_it_is_dropped(path):
    run = Optimizer(X0, journal=path)
    run.tell([1.0])
    with pytest.raises(JournalError, match=r"call its close\(\)"):
        Optimizer(X0, journal=path)
    del run
    with Optimizer(X0, journal=path) as run:
        assert run.result().fun == 1.0


def test_each_evaluation_is_on_disk_before_the_next_starts(path):
    seen = []
    minimize(
        lambda x: seen.append(load_journal(path).nfev) or rosen(x), X0, journal=path, max_evals=9
    )
    assert seen == list(range(9))


def test_ctrl_c_releases_the_journal_for_a_resume(path, valley, assert_same_run):
    fun = valley(interrupt_at=3)
    with warnings.catch_warnings(action="ignore"):
        minimize(fun, X0, journal=path, max_evals=12)
    assert load_journal(path).status is Status.INTERRUPTED
    fun.interrupt_at = None
    with pytest.warns(RuntimeWarning, match="change to fun.interrupt_at"):
        resumed = minimize(fun, X0, journal=path, max_evals=12)
    assert_same_run(resumed, minimize(rosen, X0, max_evals=12))
    assert len(fun.calls) == 12 + 1  # with the check
