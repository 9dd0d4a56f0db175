import itertools
import math

import numpy as np
import pytest
from scipy.optimize import rosen

from dfo_engine import Status, minimize

pytestmark = pytest.mark.filterwarnings("error")
X0 = [-1.2, 1.0, 0.5]
PAPER = {"method": "gradient-descent", "surrogate": None, "max_evals": 30}


def failing(plan):
    """Return Rosenbrock's function, but for the calls that `plan` gives a value or an error."""
    count = itertools.count()

    def simulate(x):
        answer = plan.get(next(count), rosen(x))
        if isinstance(answer, BaseException):
            raise answer
        return answer

    return simulate


@pytest.mark.parametrize(
    ("failure", "outcome", "reason"),
    [
        (OSError("no licence"), "error", "OSError: no licence"),
        (StopIteration(), "error", "StopIteration"),
        (SystemExit(3), "error", "SystemExit: 3"),
        (None, "error", "fun returned None"),
        (math.nan, "non-finite", "fun returned nan"),
        (math.inf, "non-finite", "fun returned inf"),
        (-math.inf, "non-finite", "fun returned -inf"),
    ],
)
def test_a_failure_marks_its_point_and_the_batch_is_kept(failure, outcome, reason):
    with pytest.warns(RuntimeWarning, match=reason):
        result = minimize(failing({2: failure}), X0, **PAPER)
    history = result.history
    assert list(history.outcome[:4]) == ["ok", "ok", outcome, "ok"]
    assert reason in history.reason[2] and history.reason[1] == ""
    assert (result.n_failed, result.nfev) == (1, 30) and 0 < result.fun < rosen(X0)


def test_one_warning_shows_the_first_traceback():
    plan = {1: math.nan, 3: OSError("first"), 9: OSError("second"), 12: math.inf}
    with pytest.warns(RuntimeWarning) as caught:
        result = minimize(failing(plan), X0, **PAPER)
    (warning,) = caught
    text = str(warning.message)
    assert "Traceback" in text and "in simulate" in text and "OSError: first" in text
    assert warning.filename == __file__ and result.n_failed == 4


@pytest.mark.parametrize("method", ["quasi-newton", "gradient-descent"])
def test_an_unbroken_run_of_failures_stops(method):
    plan = dict.fromkeys(range(4, 999), OSError("no licence"))
    with pytest.warns(RuntimeWarning, match="no licence"):
        result = minimize(failing(plan), X0, method=method)
    assert result.status is Status.FAILURES and not result.success
    assert result.nfev < 100 and result.fun == np.nanmin(result.history.fun)


def test_the_message_gives_the_last_reason_of_a_streak():
    def stubborn(x, fx, context):
        while True:
            yield [x + 1]

    plan = dict.fromkeys(range(1, 999), OSError("no licence"))
    with pytest.warns(RuntimeWarning):
        result = minimize(failing(plan), X0, method=stubborn)
    assert f"last {result.nfev - 1} evaluations all failed" in result.message
    assert result.message.endswith("no licence")


@pytest.mark.parametrize(
    ("failure", "error"),
    [(OSError("x"), OSError), (StopIteration(), StopIteration), (math.nan, ValueError)],
)
def test_on_error_raise_raises_with_the_result_attached(failure, error):
    with pytest.raises(error) as caught:
        minimize(failing({2: failure}), X0, on_error="raise", **PAPER)
    assert (caught.value.result.nfev, caught.value.result.n_failed) == (3, 1)


def test_an_exceptions_own_result_attribute_is_left_alone():
    error = OSError()
    error.result = "the solver's"
    with pytest.raises(OSError):
        minimize(failing({2: error}), X0, on_error="raise")
    assert error.result == "the solver's"


def test_nan_at_the_start_ends_the_run_with_advice():
    result = minimize(failing({0: math.nan}), X0)
    assert (result.status, result.nfev, result.x.tolist()) == (Status.FAILURES, 1, X0)
    assert math.isnan(result.fun) and "Start from a point where fun is finite" in result.message


def test_ctrl_c_returns_what_has_finished_even_inside_a_stencil():
    with pytest.warns(RuntimeWarning, match="interrupted"):
        result = minimize(failing({2: 1.0, 3: KeyboardInterrupt()}), X0, **PAPER)
    assert (result.status, result.nfev, result.fun) == (Status.INTERRUPTED, 3, 1.0)
    assert not result.success
