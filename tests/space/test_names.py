import math
import re

import numpy as np
import pytest

from dfo_engine import Optimizer, least_squares, load_journal, minimize

TIMES = np.linspace(0, 4e5, 9)


def decay(p):
    return p["a"] * np.exp(-p["rate"] * TIMES) - 3 * np.exp(-7e-6 * TIMES)


def bowl(p):
    return math.log10(p["rate"] / 7e-6) ** 2 + (p["a"] - 3) ** 2


def test_a_dict_names_the_variables_in_fun_the_result_and_its_repr():
    result = minimize(bowl, {"rate": 1e-5, "a": 1}, bounds={"a": (0, 2), "rate": (1e-9, None)})
    assert result.params == pytest.approx({"rate": 7e-6, "a": 2}, rel=1e-3)
    assert list(result.params.values()) == result.x.tolist()
    assert result.history.names == ("rate", "a")
    assert re.search(r"params: rate = [67]\S*e-06\n +a    = 2\n", repr(result))


@pytest.mark.parametrize("log", [["rate"], "rate", [0], [True, False], {"rate": True}])
def test_logarithms_cross_decades_and_stay_positive(log):
    result = minimize(bowl, {"rate": 1e3, "a": 1}, log=log)
    assert result.success and result.params["rate"] == pytest.approx(7e-6, rel=1e-3)
    assert result.history.x[0].tolist() == [1e3, 1] and (result.history.x[:, 0] > 0).all()
    assert result.nfev < 60


def test_a_bound_in_logarithms_is_met_exactly_in_the_users_units(tmp_path):
    journal, bounds = tmp_path / "run.jsonl", {"rate": (3e-5, 1), "a": (0, None)}
    start = {"rate": 0.1, "a": 1}
    result = minimize(bowl, start, bounds=bounds, log=True, x_scale={"a": 2}, journal=journal)
    assert result.params["rate"] == result.history.x[:, 0].min() == 3e-5
    loaded = load_journal(journal)
    assert loaded.params == result.params and loaded.log.tolist() == [True, True]
    assert loaded.bounds.tolist() == [[3e-5, 1], [0, math.inf]]


def test_a_fit_takes_names_and_logarithms_on_workers():
    fit = least_squares(decay, {"a": 1, "rate": 1e-6}, log=["rate"])
    assert fit.params == pytest.approx({"a": 3, "rate": 7e-6}, rel=1e-3)
    shifted = minimize(lambda p, s: (p["a"] - s) ** 2, {"a": 1}, args=(4,), workers=2)
    assert shifted.params["a"] == pytest.approx(4, abs=1e-3)


def test_ask_gives_dicts():
    run = Optimizer({"rate": 1e-3, "a": 1}, log=["rate"])
    while not run.done:
        run.tell([bowl(point) for point in run.ask()])
    assert run.result().params == pytest.approx({"rate": 7e-6, "a": 3}, rel=1e-3)


def test_a_dict_follows_the_order_of_the_objectives_names():
    def fun(p):
        return p["a"] - p["b"]

    fun.names = ("a", "b")
    assert minimize(fun, {"b": 2, "a": 1}, max_evals=1).x.tolist() == [1, 2]
    with pytest.raises(ValueError, match="x0 has no 'a'"):
        minimize(fun, {"b": 2})
    with pytest.raises(ValueError, match="Did you mean 'a'"):
        minimize(fun, {"b": 2, "A": 1})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"bounds": {"rtae": (0, 1)}},
            "'rtae', which is no parameter. Did you mean 'rate'?",
        ),
        ({"log": ["Rate"]}, "Did you mean 'rate'?"),
        ({"x_scale": {"xyz": 1}}, "The names are rate, a."),
        ({"log": ["a"]}, "x0['a'] is 0.0, which has no logarithm"),
        ({"log": [2]}, "indices below 2"),
        ({"bounds": {"a": (1, 0)}}, "bounds['a'] is (1.0, 0.0)"),
        ({"bounds": {"a": 5}}, "(low, high) pair"),
        ({"x0": {"rate": math.inf}}, "x0['rate'] is inf"),
        ({"x0": {"rate": [1, 2]}}, "x0['rate'] is [1, 2]; it must be a number"),
        ({"x0": {0: 1.0}}, "must be a string"),
        ({"x0": {}}, "x0 is empty"),
        ({"x0": [1, 2], "bounds": {"a": (0, 1)}}, "Give x0 as a dict"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=re.escape(message)):
        minimize(bowl, **{"x0": {"rate": 1.0, "a": 0.0}, **options})
