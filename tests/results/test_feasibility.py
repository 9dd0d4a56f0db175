import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.optimize import LinearConstraint, NonlinearConstraint

from dfo_engine import Optimizer, Status, least_squares, load_journal, minimize
from dfo_engine.plots import plot_convergence, plot_path

pytestmark = pytest.mark.filterwarnings("error", "ignore:An evaluation failed")


def beam(x):
    return x[0] + x[1], [1 / x[0], 1e6 / x[1]]


LIMITS = [(None, 1), (None, 5e5)]


def test_the_result_is_the_best_feasible_point(visit):
    method = visit([[0.5, 1], [1, 3], [2, 2.5]])
    result = minimize(beam, [4.0, 4.0], output_bounds=LIMITS, method=method)
    assert (result.x.tolist(), result.fun, result.maxcv, result.success) == ([1, 3], 4, 0, True)
    assert result.outputs.tolist() == [1, 1e6 / 3] and result.active == ["outputs[0]"]
    assert result.history.feasible.tolist() == [True, False, True, True]
    assert result.history.maxcv.tolist() == [0, 5e5, 0, 0]
    np.testing.assert_array_equal(result.history.outputs, np.vstack(method.seen))
    assert "outputs[0]         1  <= 1       active" in str(result)


def test_a_method_is_shown_outputs_then_functions_then_rows(visit):
    method = visit([[1, 2], [0, 1]])
    constraints = [
        LinearConstraint([[1, 1]], 0, 9),
        NonlinearConstraint(lambda x: x * x, 0, [7, 8]),
        {"type": "eq", "fun": lambda x, a: x[0] - a, "args": (1,), "jac": pytest.fail},
    ]
    with np.errstate(divide="ignore"):
        result = minimize(
            beam, [4, 4], output_bounds=LIMITS, constraints=constraints, method=method
        )
    limits = method.context.limits
    assert limits.high.tolist() == [1, 5e5, 7, 8, 0] and limits.linear.high.tolist() == [9]
    np.testing.assert_array_equal(method.seen[1], [[1, 5e5, 1, 4, 0], [np.nan] * 5])
    assert result.history.reason[-1] == "outputs[0] is inf" and result.n_failed == 1
    assert result.active == ["outputs[0]", "outputs[1]", "constraints[2]"]


def test_the_method_sets_the_tolerance_and_the_solution(visit):
    points = [[0.999, 2], [1.5, 2]]
    loose = {"tolerance": [0.01, 1]}
    result = minimize(beam, [4, 4], output_bounds=LIMITS, method=visit(points, **loose))
    assert result.x[0] == 0.999 and result.maxcv == pytest.approx(1 / 999) and result.feasible
    method = visit(points, solution=points[1], active=[False, True], **loose)
    result = minimize(beam, [4, 4], output_bounds=LIMITS, method=method)
    assert result.x[0] == 1.5 and result.active == ["outputs[1]"] and result.success


def test_convergence_at_an_infeasible_point_is_no_success(visit):
    result = minimize(beam, [4, 4], output_bounds=LIMITS, method=visit([[1, 1]], solution=[1, 1]))
    assert result.status == Status.STALLED and result.x.tolist() == [4, 4]


def test_without_a_feasible_point_the_least_violating_is_reported_whatever_the_sizes(visit):
    method = visit([[0.2, 2], [1, 1.9]])
    result = minimize(beam, [0.5, 1], output_bounds=LIMITS, method=method, f_target=10)
    assert (result.status, result.success, result.feasible) == (Status.INFEASIBLE, False, False)
    assert result.x.tolist() == [1, 1.9] and "outputs[1] is 526315.8" in result.message
    result = minimize(beam, [0.5, 1], output_bounds=LIMITS, method=method, max_evals=2)
    assert result.status == Status.MAX_EVALS and "No point was feasible" in result.message


def test_a_far_start_does_not_loosen_the_default_tolerance(visit):
    method = visit([[2e10], [3e10], [5]])
    result = minimize(lambda x: (x[0], x), [1e10], output_bounds=(None, 0), method=method)
    assert result.status == Status.INFEASIBLE and result.x == [5]


def test_a_fit_takes_residuals_and_outputs(visit):
    method = visit([[3], [2]])
    fit = least_squares(lambda x: (x - [3, 3], x), [1], output_bounds=[(0, 2)], method=method)
    assert (fit.x, fit.cost, fit.outputs) == ([2], 1, [2])
    assert method.context.outputs.tolist() == [[0, 0], [-1, -1]]


@pytest.mark.parametrize("in_pairs", [True, False])
def test_ask_and_tell_takes_pairs_or_two_lists(visit, in_pairs):
    run = Optimizer([4, 4], output_bounds=LIMITS, method=visit([[0.5, 1], [1, 3]]))
    while not run.done:
        pairs = [beam(x) for x in run.ask()]
        run.tell(pairs) if in_pairs else run.tell(*zip(*pairs, strict=True))
    assert run.result().x.tolist() == [1, 3]


def test_a_journal_gives_the_same_result(visit, path, assert_same_run):
    def solve():
        method = visit([[0.5, 1], [0.999, 3]], [[2, 2.5]], tolerance=[0.01, 1])
        limit = LinearConstraint([[1, 1]], 0, 8)
        return minimize(
            beam, [4, 4], output_bounds=LIMITS, constraints=limit, method=method, journal=path
        )

    result = solve()
    assert_same_run(result, again := solve())
    assert again.n_from_journal == again.nfev == 4
    assert_same_run(result, load_journal(path))


def test_gradient_descent_is_refused_before_any_evaluation():
    with pytest.raises(ValueError, match="takes bounds and no other constraints"):
        minimize(pytest.fail, [1, 1], output_bounds=LIMITS, method="gradient-descent")


def test_the_callback_and_the_bar_see_the_best_feasible_value(visit, capsys):
    seen = []
    minimize(
        beam,
        [0.5, 1],
        output_bounds=LIMITS,
        method=visit([[0.5, 1.5]], [[3, 4], [0.1, 1]], [[0.2, 1]]),
        callback=lambda intermediate_result: seen.append(intermediate_result),
        progress=True,
    )
    assert [(each.fun, each.feasible) for each in seen] == [(2, False), (7, True), (7, True)]
    assert "best=7]" in capsys.readouterr().err
    minimize(beam, [0.5, 2], output_bounds=LIMITS, max_evals=1, progress=True)
    assert "infeasible by 1]" in capsys.readouterr().err


def test_the_plots_follow_the_best_feasible_point(visit):
    method = visit([[0.5, 1.5], [3, 4], [0.1, 1], [1, 3]])
    result = minimize(beam, [0.5, 1], output_bounds=LIMITS, method=method)
    convergence, path = (Figure().add_subplot() for _ in range(2))
    lines = {each.get_label(): each for each in plot_convergence(result, convergence).lines}
    np.testing.assert_equal(lines["best so far"].get_ydata(), [np.nan, np.nan, 7, 7, 4])
    assert lines["infeasible"].get_xdata().tolist() == [1, 2, 4]
    assert plot_path(result, path).lines[0].get_ydata().tolist() == [1, 1.5, 4, 3]
