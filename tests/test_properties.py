"""Promises that hold for any dimension, box, budget, number of workers and failures."""

import tempfile
import zlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dfo_engine import Status, load_journal, minimize

pytestmark = [
    pytest.mark.filterwarnings("error", "ignore:An evaluation failed", "ignore:The surrogate"),
    pytest.mark.parametrize("method", ["quasi-newton", "gradient-descent"]),
]
quick = settings(
    max_examples=60,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)


class Tough:
    """A curved bowl whose noise and failures are seeded from x, so that a run can be repeated."""

    def __init__(self, x0, failures, noise):
        self.x0, self.failures, self.noise, self.calls = x0, failures, noise, []

    def __call__(self, x):
        self.calls.append(x.tolist())
        luck = zlib.crc32(x.tobytes())
        is_forbidden = self.failures == "region" and x[0] > self.x0[0]
        if (is_forbidden or (self.failures == "scattered" and luck % 4 == 0)) and any(x != self.x0):
            return (np.nan, np.inf, -np.inf, "raises")[luck // 4 % 4] + 0
        value = np.sum((x - 1) ** 2) + np.sum((x[1:] - np.sin(x[:-1])) ** 2)
        return value * (1 + self.noise * (luck / 2**32 - 0.5))


@st.composite
def problems(draw):
    """Draw the arguments of a `Tough`, and options for `minimize`."""
    x0 = draw(st.lists(st.sampled_from([0.0, 1e-9, 0.3, 1.0, -2.7, 450.0]), min_size=1, max_size=6))
    room = st.sampled_from([np.inf, 3.0, 0.1, 1e-9, 0.0])
    options = {
        "bounds": [(x - draw(room), x + draw(room)) for x in x0],
        "x_scale": draw(st.sampled_from([None, 0.33])),
        "workers": draw(st.sampled_from([1, 1, 2, 3, 7, 20])),
        "max_evals": draw(st.integers(1, 80)),
        "surrogate": draw(st.sampled_from(["auto", None, "rbf"])),
    }
    failures = draw(st.sampled_from([None, "scattered", "region"]))
    return (x0, failures, draw(st.sampled_from([0, 0, 1e-3]))), options


def run(objective, **options):
    fun = Tough(*objective)
    return minimize(fun, fun.x0, evaluator="serial", **options), fun.calls


@quick
@given(problem=problems())
def test_the_budget_and_the_box_hold_and_the_result_is_the_best_pair(method, problem):
    objective, options = problem
    result, calls = run(objective, method=method, **options)
    history = result.history
    assert history.x.tolist() == calls and len(calls) == result.nfev <= options["max_evals"]
    assert result.status is not Status.MAX_EVALS or result.nfev == options["max_evals"]
    low, high = np.transpose(options["bounds"])
    assert ((low <= history.x) & (history.x <= high)).all()
    finite = np.isfinite(history.fun)
    best = np.where(finite, history.fun, np.inf).argmin()
    assert (result.fun, result.x.tolist()) == (history.fun[best], calls[best])
    assert result.n_failed == (~finite).sum() == (history.outcome != "ok").sum()
    assert np.bincount(history.round).max() <= options["workers"]
    assert result.n_rounds == history.round.max() == len(set(history.round))


@settings(quick, max_examples=30)
@given(problem=problems(), share=st.floats(0, 1))
def test_resuming_equals_not_stopping(method, problem, share):
    objective, options = problem
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "run.jsonl")
        whole, all_calls = run(objective, method=method, journal=path, **options)
        data = path.read_bytes()
        path.write_bytes(data[: int(share * (len(data) - 2))])  # as a kill leaves it
        finished = load_journal(path).nfev
        resumed, calls = run(objective, method=method, journal=path, **options)
    assert calls == all_calls[finished:]
    for column in ("x", "fun", "round", "purpose", "outcome"):
        np.testing.assert_array_equal(*(getattr(r.history, column) for r in (whole, resumed)))
    assert (whole.n_from_journal, resumed.n_from_journal) == (0, finished)
    apart = dict.fromkeys(["history", "n_from_journal"])
    np.testing.assert_equal({**resumed, **apart}, {**whole, **apart})
