import json
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from dfo_engine import JournalError, Status, least_squares, load_journal, minimize

pytestmark = pytest.mark.filterwarnings("error", "ignore:The run was interrupted")
BATCHES = [[3, 3], [2, 3], [2, 2]], [[1, 2], [1, 1]]


class Beam:
    def __init__(self, interrupt_at=None):
        self.calls, self.interrupt_at = [], interrupt_at

    def __call__(self, x):
        if len(self.calls) == self.interrupt_at:
            raise KeyboardInterrupt
        self.calls.append(x.tolist())
        return x.sum(), {"stress": 12 / x, "tip": 1 / x.prod()}


@pytest.fixture
def solve(visit, path):
    def solve(fun, method=None, limits=None, **options):
        options["output_bounds"] = limits or {"stress": (None, 6)}
        return minimize(fun, [4, 4], method=method or visit(*BATCHES), journal=path, **options)

    return solve


def test_a_run_that_is_cut_short_pays_for_nothing_twice(solve):
    first, second = Beam(interrupt_at=2), Beam()
    assert solve(first).status == Status.INTERRUPTED
    with pytest.warns(RuntimeWarning, match="fun.interrupt_at"):
        result = solve(second)
    check, *new = second.calls
    assert first.calls + new == result.history.x.tolist() and check in first.calls
    assert result.x.tolist() == [2, 2]


def test_other_limits_judge_the_recorded_outputs_anew(solve, path):
    solve(Beam())
    result = solve(fun := Beam(), limits={"tip": (0, 0.2), "stress": (0, 12)})
    assert not fun.calls and result.x.tolist() == [2, 3]
    assert load_journal(path).constraints == result.constraints


def test_a_restart_begins_at_the_answer_as_new_linear_constraints_allow_it(solve, visit):
    solve(Beam())
    result = solve(fun := Beam(), visit([[3, 2.5]]), constraints=LinearConstraint([1, 1], 4.5))
    np.testing.assert_allclose(fun.calls, [[2.25, 2.25], [3, 2.5]])
    assert result.x.tolist() == fun.calls[0] and result.history.maxcv[3] == 0.5


@pytest.mark.parametrize("wrong", [{"stress": [(0, 6)] * 3}, {"strss": (0, 6)}])
def test_the_evaluation_that_shows_the_limits_to_be_wrong_is_kept(solve, path, wrong):
    with pytest.raises(ValueError, match="limits"):
        solve(Beam(), limits=wrong)
    assert load_journal(path).nfev == 1
    with pytest.raises(JournalError, match="does not fit the limits"):
        solve(Beam(), limits=wrong)
    assert solve(fun := Beam()).nfev == len(fun.calls) + 1


def test_an_edited_constraint_is_refused_unless_an_evaluation_shows_it_to_be_harmless(solve):
    def above(least):
        return {"type": "ineq", "fun": lambda x: x[0] - least}

    solve(Beam(), constraints=above(3.0))
    with pytest.raises(JournalError, match=r"change to least.*constraints\[0\] was 0 and is now 2"):
        solve(Beam(), constraints=above(1.0))
    with pytest.warns(RuntimeWarning, match="before a change.*gives the same values"):
        same = NonlinearConstraint(lambda x: -3 + x[0], -1, np.inf)
        assert solve(Beam(), constraints=same).x.tolist() == [2, 2]


def test_only_runs_with_outputs_write_format_3(path, visit):
    def total(x):
        return x.sum()

    minimize(total, [4, 4], method=visit(*BATCHES), journal=path)
    assert "outputs" not in path.read_text() and "tolerance" not in path.read_text()
    limit = LinearConstraint([1, 0], 1)
    result = minimize(total, [4, 4], method=visit(*BATCHES), constraints=limit, journal=path)
    assert result.n_from_journal == result.nfev and load_journal(path).active == ["constraints[0]"]
    assert json.loads(path.read_text().partition("\n")[0])["version"] == 1
    with pytest.raises(JournalError, match="written without outputs, output_bounds"):
        minimize(total, [4, 4], constraints=NonlinearConstraint(total, 0, 1), journal=path)


def test_a_fit_resumes_with_another_sigma(path, visit):
    def fun(x):
        return x - 1, [x[0] if x[0] != 1 else np.nan]

    options = {"output_bounds": [(2, None)], "journal": path}
    with pytest.warns(RuntimeWarning, match="An evaluation failed"):
        least_squares(fun, [4, 4], method=visit(*BATCHES), **options)
    fit = least_squares(fun, [4, 4], method=visit(*BATCHES), sigma=0.5, **options)
    assert (fit.cost, fit.n_failed, fit.n_from_journal) == (4, 2, 6)
    assert load_journal(path).report() == fit.report()
    with pytest.raises(JournalError, match="least_squares wrote it"):
        minimize(fun, [4, 4], **options)


def test_format_3_opens():
    result = load_journal(Path(__file__).with_name("format-3.jsonl"))
    assert result.x.tolist() == [2, 2] and result.success and result.nfev == 6
    np.testing.assert_equal(result.outputs, {"stress": [6, 6], "tip": 0.25})
    assert result.active == ["stress[0]", "stress[1]", "constraints[1]"]
    assert result.history.feasible.tolist() == [True] * 4 + [False] * 2
