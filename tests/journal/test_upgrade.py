"""The journals that the releases wrote open whole, and their runs are not paid for again."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import dfo_engine
from dfo_engine import JournalError, Optimizer, load_journal
from dfo_engine.journal.lines import encode

# Another version of Python or NumPy may make the objective seem edited.
pytestmark = pytest.mark.filterwarnings("error", "ignore:.*(with other options|the same values)")
RELEASED = Path(__file__).with_name("released")
WRITER = runpy.run_path(str(RELEASED / "write.py"))
RUNS, bowl = WRITER["RUNS"], WRITER["bowl"]
RESULTS = {
    f"{file.parent.name}/{name}": result
    for file in sorted(RELEASED.glob("*/results.json"))
    for name, result in json.loads(file.read_text()).items()
}
WAITING = [key for key in RESULTS if key.endswith("waiting")]
UNFINISHED = [key for key in RESULTS if key.endswith("unfinished")]
CONVERGED = [key for key in RESULTS if key not in WAITING + UNFINISHED]


def run_again(key, path, **changes):
    """Return the result of the call that wrote a journal, and how many runs were new."""
    call, fun, x0, options = RUNS[key.partition("/")[2]]
    result = getattr(dfo_engine, call)(fun, x0, journal=path, **options | changes)
    return result, result.nfev - result.n_from_journal


def test_the_samples_cover_each_format():
    headers = (
        json.loads(file.read_text().partition("\n")[0]) for file in RELEASED.glob("*/*.jsonl")
    )
    assert {header["version"] for header in headers} == {1, 2, 3}


@pytest.mark.parametrize("key", CONVERGED + UNFINISHED)
def test_a_journal_opens_whole(key):
    result, old = load_journal(RELEASED / f"{key}.jsonl"), RESULTS[key]
    assert (result.x.tolist(), result.message) == (old["x"], old["message"])
    assert result.nfev == len(result.history) == old["nfev"]


@pytest.mark.parametrize("key", CONVERGED)
@pytest.mark.parametrize("x_scale", [None, 3.0], ids=["same call", "no batch replays"])
def test_a_run_that_converged_returns_its_result(key, x_scale, path, assert_same_run):
    before, old = shutil.copy(RELEASED / f"{key}.jsonl", path).read_bytes(), RESULTS[key]
    result, calls = run_again(key, path, x_scale=x_scale)
    assert calls < 2 * (len(old["x"]) + 1) and path.read_bytes().startswith(before)
    assert result.success and result.get("active") == old["active"]
    np.testing.assert_allclose(result.x, old["x"], rtol=1e-4)
    if old["stderr"]:
        np.testing.assert_allclose(result.stderr, old["stderr"], rtol=1e-2)
    assert len(result.minima or ()) == len(old["minima"])
    again, calls = run_again(key, path, x_scale=x_scale)
    assert not calls and (again.x == result.x).all() and (load_journal(path).x == result.x).all()


@pytest.mark.parametrize("key", UNFINISHED)
def test_an_unfinished_run_goes_on(key, path):
    shutil.copy(RELEASED / f"{key}.jsonl", path)
    result, calls = run_again(key, path, max_evals=None)
    fresh, _ = run_again(key, None, max_evals=None)
    assert result.success and calls < fresh.nfev and result.n_from_journal == 9
    np.testing.assert_allclose(result.x, fresh.x, rtol=2e-3)


@pytest.mark.parametrize("key", ["first/bowl-unfinished", "second/decay-unfinished"])
def test_a_false_success_of_a_release_is_not_handed_on(key, path):
    *lines, end = (RELEASED / f"{key}.jsonl").read_bytes().splitlines(keepends=True)
    fields = {k: v for k, v in json.loads(end).items() if k not in ("line", "crc")}
    start = json.loads(lines[-9])  # as if the run had taken its start for the minimum
    fields |= {"status": "CONVERGED", "x": start["x"], "fun": start["fun"]}
    path.write_bytes(b"".join(lines[:-8]) + encode(fields, start["line"] + 1))
    assert load_journal(path).success
    result, fresh = (run_again(key, each, max_evals=None)[0] for each in (path, None))
    np.testing.assert_allclose(result.x, fresh.x, rtol=2e-3)


@pytest.mark.parametrize("key", WAITING)
def test_points_that_a_release_handed_out_can_be_told(key, path):
    shutil.copy(RELEASED / f"{key}.jsonl", path)
    points = RESULTS[key]["points"]
    values = list(map(bowl, points))
    with Optimizer([1.0, 1.0], journal=path, **WRITER["WAITING"]) as run:
        with pytest.raises(JournalError, match="Give them to tell as points="):
            run.tell(values)
        run.tell(values, points=points)
    while not (run := Optimizer([1.0, 1.0], journal=path, **WRITER["WAITING"])).done:
        with run:
            run.tell(list(map(bowl, run.ask())))
    history = run.result().history
    assert history.x[3 : 3 + len(points)].tolist() == points
    assert history.fun.tolist() == list(map(bowl, history.x))
    np.testing.assert_allclose(run.result().x, [3, -1], atol=1e-4)


@pytest.mark.parametrize("rounds", [0, 2])
@pytest.mark.parametrize("asks_again", [False, True])
def test_points_that_were_handed_out_outlast_a_change_of_method(rounds, asks_again, path):
    with Optimizer([1.0, 1.0], journal=path, workers=5) as run:
        for _ in range(rounds):
            run.tell(list(map(bowl, run.ask())))
        points = run.ask()
    with Optimizer([1.0, 1.0], journal=path, method="gradient-descent") as run:
        assert not asks_again or (run.ask() == points).all()
        run.tell(list(map(bowl, points)))
        told = run.result()
        while not run.done:
            run.tell(list(map(bowl, run.ask())))
    assert (told.history.x[-len(points) :] == points).all()
    assert run.result().history.fun.tolist() == list(map(bowl, run.result().history.x))
    np.testing.assert_allclose(run.result().x, [3, -1], atol=1e-3)


@pytest.mark.parametrize("has_journal", [False, True])
def test_points_that_are_told_outside_the_bounds_are_never_the_answer(has_journal, path):
    run = Optimizer([1.0, 1.0], bounds=[(0, 2), (-2, 2)], journal=path if has_journal else None)
    run.tell([bowl([3, -1]), bowl([1, 0])], points=[[3, -1], [1, 0]])
    assert run.result().x.tolist() == [1, 0]
    while not run.done:
        run.tell(list(map(bowl, run.ask())))
    assert run.result().success and run.result().x[0] == 2


@pytest.mark.parametrize("points", [[1.0, 2.0], [[1.0]], [[1.0, np.nan]], [{"a": 1.0}], "x"])
def test_points_of_the_wrong_form_are_refused_and_nothing_is_lost(points):
    run = Optimizer([1.0, 1.0])
    with pytest.raises(ValueError, match="it must have 2 finite numbers for each value"):
        run.tell([1.0], points=points)
    run.tell([1.0])
    assert run.result().nfev == 1
