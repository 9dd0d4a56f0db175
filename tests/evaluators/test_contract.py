"""What every back end promises."""

import dataclasses
import math
import multiprocessing
import os
import sys
import threading
import time
import traceback
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest

from dfo_engine.evaluators.resolve import resolve_evaluator

BACK_ENDS = ["serial", "threads", "processes", "joblib", "dask"]


@pytest.fixture(scope="module", params=BACK_ENDS)
def back_end(request):
    with ExitStack() as stack:
        choice = request.param
        if choice == "threads":
            choice = stack.enter_context(ThreadPoolExecutor(2))
        elif choice == "processes":
            spawn = multiprocessing.get_context("spawn")
            choice = stack.enter_context(ProcessPoolExecutor(2, mp_context=spawn))
        elif choice == "dask":
            choice = request.getfixturevalue("shared_client")
        evaluator, _ = resolve_evaluator(choice, 2, None)
        yield SimpleNamespace(name=request.param, evaluator=evaluator)


@pytest.fixture(scope="module")
def shared(back_end, tmp_path_factory):
    """One pool, whose objective does what `x[0]` selects."""
    directory = tmp_path_factory.mktemp("contract")

    class TwoArguments(Exception):
        def __init__(self, code, text):
            super().__init__(f"{code}: {text}")
            self.code = code

    class Reworded(Exception):
        def __init__(self, cell):
            super().__init__(f"cell {cell} diverged")

    @dataclasses.dataclass(frozen=True)
    class Frozen(Exception):
        cell: int

    def locked():
        error = OSError("holds a lock")
        error.lock = threading.Lock()
        return error

    errors = {
        "plain": lambda: ValueError("no convergence"),
        "stop": StopIteration,
        "exit": lambda: SystemExit(2),
        "timeout": lambda: TimeoutError("a socket"),
        "two arguments": lambda: TwoArguments(7, "mesh"),
        "reworded": lambda: Reworded(3),
        "frozen": lambda: Frozen(3),
        "locked": locked,
    }
    values = [np.array([[2.5]]), np.float32(0.5), 3, math.inf, math.nan, None, np.ones(3), "1"]

    class Heavy:
        def __init__(self):
            self.data = np.zeros(300_000)

        def __setstate__(self, state):
            vars(self).update(state)
            with open(directory / "loads", "a") as file:
                print(os.getpid(), file=file)

    def simulate(x, heavy):
        action, index = int(x[0]), int(x[1])
        if action == 1:
            raise list(errors.values())[index]()
        if action == 2:
            return values[index]
        if action == 3:
            usable = type(x) is np.ndarray and x.dtype == np.float64 and x.base is None
            x[:] = heavy.data[0] = -1
            return float(usable)
        if action == 4:
            time.sleep(0.01)
            return os.getpid()
        if action == 5:
            deadline = time.monotonic() + 60
            while not (directory / f"gate{index}").exists():
                assert time.monotonic() < deadline
                time.sleep(0.01)
        if action == 6:
            raise KeyboardInterrupt
        return x[1]

    with back_end.evaluator.open(simulate, (Heavy(),), None) as pool:
        yield SimpleNamespace(pool=pool, errors=errors, directory=directory)


def test_points_and_values_travel_at_full_precision(shared, outcomes_of):
    values = np.random.default_rng(0).normal(size=20)
    outcomes = outcomes_of(shared.pool, [(0, value) for value in values])
    assert [outcome.value for outcome in outcomes] == list(values)
    assert all(outcome.kind == "ok" and outcome.duration >= 0 for outcome in outcomes)


def test_the_objective_gets_its_own_writable_float64_copy(shared):
    points = np.full((3, 2), 3, dtype=np.float32)
    points.flags.writeable = False
    assert [o.value for _, o in shared.pool.evaluate(points, lambda: True)] == [1.0] * 3


def test_an_exception_comes_back_as_itself_with_its_traceback(shared, outcomes_of):
    *failures, last = outcomes_of(
        shared.pool, [*((1, i) for i in range(len(shared.errors))), (0, 9)]
    )
    assert last.value == 9
    for outcome, make in zip(failures, shared.errors.values(), strict=True):
        original = make()
        assert outcome.kind == "error" and math.isnan(outcome.value)
        assert type(outcome.error) is type(original)
        assert str(outcome.error) == str(original)
        assert outcome.reason.startswith(type(original).__name__)
        assert "in simulate" in outcome.traceback
        assert "in simulate" in "".join(traceback.format_exception(outcome.error))


def test_return_values_are_converted_or_refused(shared, outcomes_of):
    outcomes = outcomes_of(shared.pool, [(2, i) for i in range(8)])
    assert [o.kind for o in outcomes] == ["ok"] * 3 + ["non-finite"] * 2 + ["error"] * 3
    assert [o.value for o in outcomes[:4]] == [2.5, 0.5, 3.0, math.inf]
    assert [type(o.error) for o in outcomes[5:]] == [TypeError, ValueError, TypeError]
    assert "return r @ r" in outcomes[6].reason


def test_large_args_reach_each_worker_once(back_end, shared, outcomes_of):
    pids = {int(o.value) for _ in range(4) for o in outcomes_of(shared.pool, [(4, 0)] * 6)}
    if back_end.name in ("serial", "threads"):
        assert pids == {os.getpid()} and not (shared.directory / "loads").exists()
    else:
        loads = [int(pid) for pid in (shared.directory / "loads").read_text().split()]
        slots = 4 if back_end.name == "dask" else 2
        assert pids <= set(loads) and len(loads) == len(set(loads)) <= slots


def test_a_result_is_yielded_while_its_neighbour_still_runs(shared):
    batch = shared.pool.evaluate(np.array([[0.0, 1], [5, 1]]), lambda: True)
    assert next(batch)[0] == 0
    (shared.directory / "gate1").touch()
    assert [(row, outcome.kind) for row, outcome in batch] == [(1, "ok")]


def test_no_row_starts_once_told_to_stop(shared):
    seen = []
    for row, _ in shared.pool.evaluate(np.zeros((50, 2)), lambda: not seen):
        seen.append(row)
    assert sorted(seen) in ([0], [0, 1])
    assert list(shared.pool.evaluate(np.zeros((5, 2)), lambda: False)) == []
    assert list(shared.pool.evaluate(np.zeros((0, 2)), lambda: True)) == []


def test_a_keyboard_interrupt_in_the_objective_is_not_a_failed_point(shared, outcomes_of):
    with pytest.raises(KeyboardInterrupt):
        outcomes_of(shared.pool, [(6, 0)])


def test_an_objective_with_its_own_time_out_is_left_to_enforce_it(back_end, outcomes_of):
    class Program:
        def __init__(self, limit=None):
            self.limit = limit

        def with_timeout(self, seconds):
            return Program(seconds)

        def __call__(self, x):
            time.sleep(0.05)  # longer than the limit, which the back end must not apply
            if x[0]:
                raise TimeoutError("killed its process group")
            return self.limit

    with back_end.evaluator.open(Program(), (), 0.001) as pool:
        done, late = outcomes_of(pool, [0, 1])
    assert done.value == 0.001
    assert late.kind == "timeout" and "process group" in late.reason


def test_an_objective_that_cannot_be_pickled_is_refused_unless_it_stays_here(back_end, outcomes_of):
    lock = threading.Lock()
    for fun, args, part in [
        (lambda x: float(lock.locked()), (), "fun"),
        (lambda x, *_: 0.0, (1, lock), r"args\[1\]"),
    ]:
        with ExitStack() as stack:
            context = back_end.evaluator.open(fun, args, None)
            if back_end.name in ("serial", "threads"):
                assert outcomes_of(stack.enter_context(context), [1])[0].value == 0
            else:
                with pytest.raises(TypeError, match=f"^{part} cannot be sent.*serial"):
                    stack.enter_context(context)


@pytest.mark.parametrize("back_end", ["processes", "joblib", "dask"], indirect=True)
def test_an_objective_that_workers_cannot_import_is_an_error(back_end, outcomes_of, monkeypatch):
    module = type(sys)("only_here")
    exec("def fun(x): return 0.0", vars(module))
    monkeypatch.setitem(sys.modules, "only_here", module)
    with (
        pytest.raises(TypeError, match=r"cannot be sent.*only_here"),
        back_end.evaluator.open(module.fun, (), None) as pool,
    ):
        outcomes_of(pool, [0])
