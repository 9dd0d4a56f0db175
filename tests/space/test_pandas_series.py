"""A pandas Series as the start, and as an option by name."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dfo_engine import Optimizer, least_squares, load_journal

pytestmark = pytest.mark.filterwarnings("error")

START = pd.Series({"a": 3.0, "b": 4.0})


def residuals(p):
    assert type(p) is np.ndarray
    return [p[0] - 1, p[1] - 2, p[0] + p[1] - 3]


def test_its_index_names_the_parameters_and_fun_gets_an_array():
    fit = least_squares(residuals, START, bounds={"a": (1.5, 9)}, log=["b"], x_scale={"a": 2})
    assert fit.params == pytest.approx({"a": 1.5, "b": 1.75}, rel=0.01)
    assert fit.log.tolist() == [False, True] and fit.history.names == ("a", "b")
    assert Optimizer(START).ask()[0].tolist() == [3, 4]


@pytest.mark.parametrize("index", [None, [7, 3], ["a", "a"], ["a", 1]])
def test_an_index_that_is_no_list_of_names_names_nothing(index):
    fit = least_squares(residuals, pd.Series([3.0, 4.0], index))
    assert fit.x == pytest.approx([1, 2], rel=1e-3) and "params" not in fit


@pytest.mark.parametrize(
    ("option", "given", "meant"),
    [
        ("bounds", pd.Series({"b": (3, 5), "a": (0, 9)}), [(0, 9), (3, 5)]),
        ("bounds", pd.Series({"b": (3, 5)}), [None, (3, 5)]),
        ("bounds", (pd.Series({"b": 3, "a": 0}), pd.Series({"b": 5, "a": 9})), [(0, 9), (3, 5)]),
        ("bounds", (pd.Series({"a": 0, "b": 3.5}), START + 0.5), [(0, 3.5), (3.5, 4.5)]),
        ("bounds", (pd.Series({"a": 0, "b": 4}), START + 0.5), [(0, 3.5), (4, 4.5)]),
        ("bounds", (pd.Series({"b": 3}), np.inf), [None, (3, None)]),
        ("bounds", [pd.Series({"low": 0, "high": 9})] * 2, [(0, 9)] * 2),
        ("x_scale", pd.Series({"b": 10, "a": 0.1}), [0.1, 10]),
        ("x_scale", pd.Series({"b": 10}), [3, 10]),
        ("x_scale", pd.Series([10, 0.1]), [10, 0.1]),
        ("x_scale", pd.Series({"u": 10, "v": 0.1}), [10, 0.1]),
        ("log", pd.Series({"b": True, "a": False}), [1]),
        ("log", pd.Series(["b"]), [1]),
        ("starts", pd.DataFrame({"b": [5, 6], "a": [7, 8]}), [[7, 5], [8, 6]]),
        ("starts", pd.DataFrame([[5, 7], [6, 8]]), [[5, 7], [6, 8]]),
    ],
)
def test_options_align_by_name_where_they_have_names(option, given, meant):
    fit = least_squares(residuals, START, **{option: given})
    plain = least_squares(residuals, [3.0, 4.0], **{option: meant})
    assert_array_equal(fit.history.x, plain.history.x)
    assert_array_equal(fit.bounds, plain.bounds)


@pytest.mark.parametrize(
    ("scale", "message"),
    [
        (pd.Series({"bb": 1.0}), "x_scale names 'bb'.*Did you mean 'b'"),
        (pd.Series([1.0, 2.0], ["a", "a"]), "x_scale names 'a' twice"),
    ],
)
def test_a_wrong_name_is_refused(scale, message):
    with pytest.raises(ValueError, match=message):
        least_squares(residuals, START, x_scale=scale)


def test_it_takes_the_order_of_an_objective_with_names():
    def named(p):
        return residuals(p)

    named.names = ["b", "a"]
    assert least_squares(named, START, max_evals=1).params == {"b": 4, "a": 3}


def test_a_journal_keeps_the_names(tmp_path):
    fit = least_squares(residuals, START, journal=tmp_path / "fit.jsonl")
    assert load_journal(tmp_path / "fit.jsonl").params == fit.params


def test_a_journal_without_names_resumes(tmp_path):
    least_squares(residuals, START.to_numpy(), journal=tmp_path / "fit.jsonl", max_evals=3)
    fit = least_squares(residuals, START, journal=tmp_path / "fit.jsonl")
    assert fit.n_from_journal == 3 and fit.params == pytest.approx({"a": 1, "b": 2}, rel=1e-3)
