import pickle
import sys
import time

import numpy as np
import pytest
from scipy.optimize import rosen

from dfo_engine import Optimizer, minimize


class Named:
    names = ("time", "<b>k</b>")

    def __call__(self, x):
        return rosen(x)


@pytest.fixture(scope="module")
def result():
    return minimize(Named(), [-1.2, 1], method="gradient-descent", max_evals=40)


def test_the_history_describes_each_evaluation(result):
    history = result.history
    assert history.fun.tolist() == [rosen(x) for x in history.x]
    assert list(history.purpose[:4]) == ["start", "difference", "difference", "trial"]
    assert "surrogate" in history.purpose and set(history.outcome) == {"ok"}
    assert history.round.tolist() == list(range(1, 41))
    assert (np.diff(history.time) >= 0).all() and history.duration.sum() <= history.time[-1]


def test_duration_is_the_objectives_own_time():
    history = minimize(lambda x: time.sleep(0.02) or 1.0, [1.0], max_evals=2).history
    assert (history.duration >= 0.019).all() and history.time[1] >= 0.038


def test_a_batch_takes_its_size_over_the_workers_in_rounds():
    options = {"method": "gradient-descent", "evaluator": "serial", "workers": 2, "max_evals": 7}
    result = minimize(rosen, np.zeros(5), **options)
    assert result.history.round.tolist() == [1, 2, 2, 3, 3, 4, 5] and result.n_rounds == 5


def test_the_dataframe_has_a_column_for_each_field_and_variable(result):
    frame = result.history.to_dataframe()
    fields = ["fun", "round", "purpose", "outcome", "reason", "duration", "time"]
    assert list(frame) == [*fields, "time_", "<b>k</b>"]
    np.testing.assert_array_equal(frame[["time_", "<b>k</b>"]], result.history.x)
    np.testing.assert_array_equal(frame["time"], result.history.time)
    assert Optimizer([1.0]).result().history.to_dataframe().shape == (0, 8)


def test_without_pandas_the_extra_is_named(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="'pandas' extra"):
        result.history.to_dataframe()


def test_names_must_match_the_start():
    with pytest.raises(ValueError, match="x0 has length 3 but fun has the parameters"):
        minimize(Named(), [1, 2, 3])


def test_a_result_prints_compactly_at_any_size():
    result = minimize(rosen, np.zeros(300), max_evals=50)
    text = repr(result)
    assert str(result) == text and len(text.splitlines()) < 16
    assert "status: MAX_EVALS" in text and "<History of 50 evaluations>" in text
    assert result._repr_html_().count("<tr>") < 16


def test_html_escapes_names_and_messages(result):
    assert "&lt;b&gt;k&lt;/b&gt;" in result._repr_html_()
    html = type(result)(result, message="<script>alert(1)</script>")._repr_html_()
    assert "&lt;script&gt;" in html and "<script>" not in html and "<b>" not in html


def test_a_result_survives_pickling(result, assert_same_run):
    copy = pickle.loads(pickle.dumps(result))
    assert_same_run(copy, result)
    assert repr(copy) == repr(result) and copy.history.names == Named.names
