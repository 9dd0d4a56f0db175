"""The forms in which constraints are given, and what is refused."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from dfo_engine import Optimizer, Status, minimize

pytestmark = pytest.mark.filterwarnings("error", "ignore:An evaluation failed")
INF = np.inf


def paired(x):
    return x @ x, [x[0], x[1], x[0] + x[1]]


def table(result):
    return [(each.name, each.value, each.low, each.high) for each in result.constraints]


@pytest.mark.parametrize(
    ("limits", "low", "high"),
    [
        ([(None, 1), None, [2, 2]], [-INF, -INF, 2], [1, INF, 2]),
        (np.array([[0, 1], [0, 2], [0, INF]]), [0, 0, 0], [1, 2, INF]),
        ((None, 4), [-INF] * 3, [4] * 3),
        (Bounds(0, [1, 2, 3]), [0] * 3, [1, 2, 3]),
        (Bounds(ub=4), [-INF] * 3, [4] * 3),
    ],
)
def test_output_bounds_are_pairs_one_pair_or_bounds(limits, low, high):
    result = minimize(paired, [1, 2], output_bounds=limits, max_evals=1)
    names = [f"outputs[{j}]" for j in range(3)]
    assert table(result) == list(zip(names, [1, 2, 3], low, high, strict=True))


def test_arrays_and_numbers_in_one_list_are_joined():
    result = minimize(lambda x: (0, [x, 3, [[4]]]), [1, 2], output_bounds=(0, 9), max_evals=1)
    assert result.outputs.tolist() == [1, 2, 3, 4]


def test_outputs_and_parameters_may_have_names(visit):
    def fun(p):
        return p["a"], {"note": "fine", "spare": np.nan, "tip": p["b"], "bars": [p["a"], -p["a"]]}

    result = minimize(
        fun,
        {"a": 1, "b": 2},
        output_bounds={"bars": (-3, 3), "tip": (None, 2)},
        constraints={"type": "ineq", "fun": lambda p: p["b"] - p["a"]},
        method=visit([[-4, 1]]),
    )
    assert [row[0] for row in table(result)] == ["bars[0]", "bars[1]", "tip", "constraints[0]"]
    np.testing.assert_equal(result.outputs, {"spare": np.nan, "tip": 2, "bars": [1, -1]})
    assert result.params == {"a": 1, "b": 2} and result.active == ["tip"]
    assert result.history.outputs["tip"].tolist() == [2, 1]
    frame = result.history.to_dataframe()
    assert frame["bars[1]"].tolist() == [-1, 4] and frame["feasible"].tolist() == [True, False]


@pytest.mark.parametrize(
    ("constraint", "low"),
    [
        (LinearConstraint([1, 2], 1), 1),
        ((LinearConstraint(sparse.csr_array([[1, 2]]), [1], [INF]),), 1),
        (NonlinearConstraint(lambda x: np.array([[x[0] + 2 * x[1]]]), 1, None), 1),
        ({"type": "INEQ", "fun": lambda x, a, b: a * x[0] + b * x[1], "args": [1, 2]}, 0),
        (iter([{"type": "ineq", "fun": lambda x, b: x[0] + b * x[1], "args": 2}]), 0),
    ],
)
def test_scipys_constraints_are_taken_alone_or_listed(constraint, low):
    result = minimize(sum, [1, 2], constraints=constraint, max_evals=1)
    assert table(result) == [("constraints[0]", 5, low, INF)] and result.outputs is None


@pytest.mark.parametrize("empty", [(), [], {}, LinearConstraint(np.empty((0, 2)))])
def test_empty_constraints_are_none(empty, assert_same_run):
    runs = [minimize(sum, [1, 2], max_evals=5, **more) for more in ({}, {"constraints": empty})]
    assert_same_run(*runs)
    assert runs[0].keys() == runs[1].keys()


def test_outputs_without_limits_are_only_recorded():
    plain = minimize(lambda x: x @ x, [1, 2])
    result = minimize(paired, [1, 2], output_bounds=(None, None))
    np.testing.assert_array_equal(result.history.x, plain.history.x)
    assert result.success and result.outputs[2] == result.x.sum()


def test_a_constraint_is_called_once_a_point_with_its_own_copy_unless_fun_fails(visit):
    calls = []

    def spoil(x):
        value, x[:] = (np.nan if x[0] == 3 else x[0]), 0
        return value

    def limit(x):
        calls.append(x.tolist())
        return spoil(x) / int(calls[-1][0] != 4)

    constraint, method = NonlinearConstraint(limit, 0, 9), visit([[2], [3], [4]])
    result = minimize(spoil, [1], constraints=constraint, method=method)
    assert calls == [[1], [2], [4]]
    assert result.history.outcome.tolist() == ["ok", "ok", "non-finite", "error"]


@pytest.mark.parametrize("failure", [np.nan, INF, (np.nan, None), (0.0, np.nan), (0.0, [1, INF])])
@pytest.mark.parametrize("named", [False, True])
def test_any_form_of_nan_fails_the_point(failure, named, visit):
    def fun(x):
        value, outputs = failure if x[0] > 1 and isinstance(failure, tuple) else (1.0, [1, 1])
        outputs = {"c": outputs} if named and isinstance(outputs, list) else outputs
        return (value, outputs) if x[0] == 1 or isinstance(failure, tuple) else failure

    limits = {"c": (0, 2)} if named else [(0, 2)] * 2
    result = minimize(fun, [1], output_bounds=limits, method=visit([[2]]))
    assert result.history.outcome.tolist() == ["ok", "non-finite"] and result.x == [1]


def test_a_start_that_fails_ends_the_run():
    result = minimize(lambda x: (1.0, [np.nan]), [1], output_bounds=[(0, 1)], max_evals=1)
    assert result.status == Status.FAILURES and "outputs[0] is nan" in result.message
    assert not result.feasible and np.isnan(result.maxcv) and "FAILURES" in str(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"output_bounds": [(0, 1), (2, 1)]}, r"output_bounds\[1\] has the limits \(2.0, 1.0\)"),
        ({"output_bounds": {"s": (np.nan, 1)}}, r"output_bounds\['s'\] has the limits \(nan"),
        ({"output_bounds": [(INF, None)]}, "hold no number"),
        ({"output_bounds": [1, 2, 3]}, r"give a \(low, high\) pair"),
        ({"output_bounds": 250}, r"give a \(low, high\) pair"),
        ({"output_bounds": {0: (0, 1)}}, "must be a string"),
        ({"constraints": LinearConstraint([1, 1], 2, 1)}, "the low one comes first"),
        ({"constraints": LinearConstraint([1, 1, 1], 2)}, "3 columns but x0 has length 2"),
        ({"constraints": LinearConstraint([1, np.nan], 2)}, "every factor must be finite"),
        ({"constraints": NonlinearConstraint(sum, [0, 0], [1, 1, 1])}, "one for each value"),
        ({"constraints": [{"type": "<=", "fun": sum}]}, "choose 'ineq' for fun"),
        ({"constraints": {"type": "eq"}}, "fun=None; it must be a function"),
        ({"constraints": sum}, "it must be a LinearConstraint"),
        ({"constraints": Bounds(0, 1)}, "Pass a Bounds as bounds"),
    ],
)
def test_bad_limits_are_refused_before_any_evaluation(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(pytest.fail, [1, 2], **options)


@pytest.mark.parametrize(
    ("returned", "limits", "message"),
    [
        (1.0, [(0, 1)], r"must be the pair \(value, outputs\)"),
        ((1.0, 2.0, 3.0), [(0, 1)] * 2, "several outputs in one list"),
        ((1.0, [2, 3]), [(0, 1)], "2 values for outputs, but there is 1 pair of limits"),
        ((1.0, {"stress": 1}), [(0, 1)], "output_bounds must be one too"),
        ((1.0, [1]), {"stress": (0, 1)}, "return a dict"),
        ((1.0, {"stress": 1}), {"stres": (0, 1)}, "Did you mean 'stress'"),
        ((1.0, {"stress": "high"}), {"stress": (0, 1)}, "with 'stress' as 'high'"),
        ((1.0, [2, 3]), None, "pass output_bounds"),
    ],
)
def test_outputs_of_the_wrong_form_are_refused_with_the_remedy(returned, limits, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(lambda x: returned, [1], output_bounds=limits)


def test_a_changed_number_of_outputs_raises_with_the_run_so_far(visit):
    with pytest.raises(ValueError, match="2 values for outputs, after 1") as raised:
        minimize(lambda x: (1, [0] * int(x[0])), [1], output_bounds=(0, 1), method=visit([[2]]))
    assert raised.value.result.nfev == 1


def test_keep_feasible_gets_a_warning():
    with pytest.warns(RuntimeWarning, match="keep_feasible, which is ignored"):
        Optimizer([1], constraints=NonlinearConstraint(sum, 0, 1, keep_feasible=True))


def test_tell_takes_columns_by_name_calls_the_constraints_and_may_be_repeated(visit):
    limit = {"type": "ineq", "fun": lambda p: 1 / (p["a"] - 2)}
    options = {"output_bounds": {"s": (0, 1)}, "constraints": limit}
    run = Optimizer({"a": 5}, method=visit([[4], [3], [2], [1]]), **options)
    with pytest.raises(TypeError, match="must be the pair"):
        run.tell([5.0])
    with pytest.raises(ValueError, match="Did you mean 'S'"):
        run.tell([(5.0, {"S": 0})])
    run.tell([5.0], [{"s": 0}])
    with pytest.raises(ValueError, match="1 rows of outputs for 4 points"):
        run.tell([4, 3, 2, 1], {"s": [0]})
    run.tell([4, 3, 2, 1], {"s": [0, 2, 0, 0]})
    assert run.result().fun == 4 and run.result().history.outcome[3] == "error"
