"""``reuse=`` takes the runs of earlier journals, once one run has shown them to be right."""

import os
import shutil

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import LinearConstraint, rosen

from dfo_engine import JournalError, Optimizer, Status, least_squares, load_journal, minimize
from dfo_engine.benchmark.fits import load_fit

pytestmark = pytest.mark.filterwarnings("error")
TIMES = np.linspace(0, 6, 24)
ERRORS = 0.02 * np.random.default_rng(1).normal(size=len(TIMES))
X0 = {"a": 1.0, "k": 2.0, "c": 0.5}
ROWS = np.arange(len(TIMES))


class Decay:
    """A fit of three parameters, whose simulator counts its runs and may print few digits."""

    def __init__(self, digits=17):
        self.digits, self.calls = digits, []

    def __call__(self, p):
        self.calls.append(p)
        levels = p["a"] * np.exp(-p["k"] * TIMES) + p["c"] + float(os.environ.get("SHIFT", "0"))
        printed = np.array([float(f"{each:.{self.digits}g}") for each in levels])
        return printed - (2 * np.exp(-0.8 * TIMES) + 0.3 + ERRORS)


@pytest.fixture
def old(tmp_path):
    return tmp_path / "old.jsonl"


def assert_same_fit(fit, fresh):
    free = fresh.stderr > 0
    assert fit.success and (np.abs(fit.x - fresh.x) <= 0.2 * fresh.stderr + 1e-12)[free].all()
    np.testing.assert_allclose(fit.stderr[free], fresh.stderr[free], rtol=0.05)


DROPPED, FIXED = {"sigma": np.where(ROWS == 3, np.inf, 1)}, {"bounds": {"c": (0.31, 0.31)}}
FIXED |= {"x0": X0 | {"c": 0.31}}
CHANGES = {
    "start": ({}, {"x0": {"a": 1.1, "k": 1.9, "c": 0.45}}),
    "pasted answer": ({}, {"x0": {"a": 2.01, "k": 0.8, "c": 0.3}}),
    "idle bound": ({}, {"bounds": {"k": (0, 9)}}),
    "new bound": ({}, {"bounds": {"k": (0.82, 9)}}),
    "lifted bound": ({"bounds": {"k": (0.82, 9)}}, {}),
    "fixed": ({}, FIXED),
    "freed": (FIXED, {"x0": FIXED["x0"]}),
    "sigma": ({}, {"sigma": 1 + ROWS / 24}),
    "common sigma": ({}, {"sigma": 0.02, "absolute_sigma": True}),
    "dropped row": ({}, DROPPED),
    "added row": (DROPPED, {}),
    "loss": ({}, {"loss": "soft_l1", "f_scale": 0.05}),
    "logarithms": ({"log": ["a", "k"]}, {"log": ["a", "k"], **DROPPED}),
    "workers": ({}, {"workers": 8, "evaluator": "serial", **DROPPED}),
}


@pytest.mark.parametrize("digits", [17, 5])
@pytest.mark.parametrize(("before", "after"), CHANGES.values(), ids=CHANGES)
def test_a_small_change_costs_two_gradients_and_the_check(before, after, digits, old):
    first = least_squares(Decay(digits), **{"x0": X0} | before, journal=old)
    written, options = old.read_bytes(), {"x0": X0} | after
    fit = least_squares(fun := Decay(digits), **options, reuse=old)
    assert len(fun.calls) == fit.nfev + 1 and fit.nfev <= 2 * (3 + 1)
    assert fit.n_reused == first.nfev == len(fit.history) - fit.nfev and old.read_bytes() == written
    assert_same_fit(fit, least_squares(Decay(), **options))


@pytest.mark.parametrize("change", ["new bound", "sigma", "dropped row"])
def test_the_journal_itself_takes_such_a_change(change, path):
    least_squares(Decay(), X0, journal=path)
    fit = least_squares(fun := Decay(), X0, **CHANGES[change][1], journal=path)
    assert len(fun.calls) <= 2 * (3 + 1)
    assert_same_fit(fit, least_squares(Decay(), X0, **CHANGES[change][1]))


@pytest.mark.parametrize(
    "after",
    [
        {"x0": X0 | {"c": 0.0}, "bounds": {"c": (0, 0)}},
        {"bounds": {"k": (1.9, 9)}},
        {"sigma": np.where(ROWS < 6, np.inf, 1)},
        {"sigma": "estimate"},
        {"priors": {"k": stats.norm(0.7, 0.01)}},
        {"tol": 1e-5},
    ],
    ids=["fixed far off", "bound far off", "many rows", "estimate", "prior", "tol"],
)
def test_a_large_change_gives_the_answer_of_a_fresh_fit(after, old):
    least_squares(Decay(), X0, journal=old)
    options = {"x0": X0} | after
    assert_same_fit(least_squares(Decay(), **options, reuse=old), least_squares(Decay(), **options))


def test_a_loss_that_is_a_function_is_never_taken_to_be_the_same(old):
    def loss(width):
        return lambda z: np.array(
            [width * np.log1p(z / width), width / (width + z), -width / (width + z) ** 2]
        )

    least_squares(Decay(), X0, loss=loss(1.0), journal=old)
    fit, fresh = (least_squares(Decay(), X0, loss=loss(1e-3), reuse=each) for each in (old, None))
    assert_same_fit(fit, fresh)


def test_a_whole_search_from_near_the_answer_knows_the_noise(old):
    problem, bounds = load_fit("Misra1a-2"), [(241.6, 241.6), (None, None)]

    def printed(x):
        return np.array([float(f"{each:.5g}") for each in problem.model(x)]) - problem.data

    least_squares(printed, [241.6, 5e-4], bounds=bounds, journal=old)
    fit = least_squares(printed, [241.6, 5e-4], reuse=old)
    assert (
        fit.success and (np.abs(fit.x - problem.certified.x) < problem.certified.stderr / 2).all()
    )
    np.testing.assert_allclose(fit.stderr, problem.certified.stderr, rtol=0.15)


def wave(x):
    return x[0] * np.sin(x[1] * TIMES) - 2 * np.sin(3 * TIMES) + ERRORS


def test_a_start_in_another_valley_gets_a_search_and_the_lower_minimum_is_reported(old, path):
    poor = least_squares(wave, [1.0, 1.0], journal=old)
    good = least_squares(wave, [0.001, 3.1], reuse=old, journal=path)
    assert good.history.fun[poor.nfev] > poor.cost  # the new start is the worse point
    np.testing.assert_allclose(good.x, [2, 3], atol=0.02)
    back = least_squares(wave, [1.0, 1.6], reuse=path)
    assert back.success and (back.x == good.x).all() and (back.stderr == good.stderr).all()


def test_a_parameter_freed_on_a_saddle_leaves_it(old):
    def fun(x):
        return np.exp(-x[0] * TIMES) + np.exp(-x[0] * TIMES) * np.cos(x[1] * TIMES) - data

    data = np.exp(-TIMES) * (1 + np.cos(0.5 * TIMES)) + ERRORS / 10
    least_squares(fun, [1.0, 0.0], bounds=[(None, None), (0, 0)], journal=old)
    np.testing.assert_allclose(
        np.abs(least_squares(fun, [1.0, 0.0], reuse=old).x), [1, 0.5], atol=0.02
    )


def test_several_starts_are_not_searched_again_for_a_small_change(old):
    options = {"starts": 5, "bounds": [(0, 5), (0, 6)]}
    first = least_squares(wave, [1.0, 1.0], journal=old, **options)
    fit = least_squares(wave, [1.0, 1.0], reuse=old, **options, **DROPPED)
    assert fit.nfev <= 6 and len(fit.minima) == len(first.minima) > 1
    assert fit.minima[0].cost == fit.cost < fit.minima[1].cost != first.minima[1].cost
    assert_same_fit(fit, least_squares(wave, first.x, **DROPPED))
    assert len(least_squares(wave, [1.0, 1.0], reuse=old, **options | {"starts": 7}).searches) == 7


def test_parameters_are_matched_by_name_and_may_come_and_go(old, path):
    def without_c(p):
        return Decay()(p | {"c": 0.31})

    least_squares(without_c, {"k": 2.0, "a": 1.0}, journal=old)
    with pytest.warns(RuntimeWarning, match=r"change to the parameters \(c\)"):
        fit = least_squares(Decay(), FIXED["x0"], reuse=old, journal=path)
    assert fit.nfev <= 8
    assert_same_fit(fit, least_squares(Decay(), X0))
    with pytest.raises(JournalError, match="keep it in x0 and change its bounds"):
        least_squares(Decay(), X0, reuse=old)


@pytest.mark.parametrize("after", [{}, FIXED], ids=["same bounds", "no run within the bounds"])
def test_another_simulator_is_refused_for_one_run(after, old, path, monkeypatch):
    least_squares(Decay(), X0, journal=old)
    monkeypatch.setenv("SHIFT", "1e-4")
    with pytest.raises(JournalError, match=r"old\.jsonl is another problem's.*out of reuse"):
        least_squares(fun := Decay(), **{"x0": X0} | after, reuse=old, journal=path)
    assert len(fun.calls) == 1 and least_squares(fun, X0, journal=path).n_reused == 0


def test_each_of_several_journals_is_checked_once_and_the_best_answer_taken(tmp_path, old, path):
    other, copy = tmp_path / "other.jsonl", tmp_path / "copy.jsonl"
    runs = [least_squares(wave, x0, journal=at) for x0, at in [([1, 1], old), ([1, 3.1], other)]]
    shutil.copy(old, copy)
    fit = least_squares(wave, [1, 3.1], reuse=[old, str(other), copy], journal=path)
    assert (fit.nfev, fit.n_reused) == (0, runs[0].nfev + runs[1].nfev)
    assert (fit.x == runs[1].x).all() and (fit.history.round == 0).all()


@pytest.mark.parametrize("options", [DROPPED, FIXED, CHANGES["start"][1]])
def test_a_run_that_reuses_resumes_from_any_line_of_its_journal(
    options, old, path, assert_same_run
):
    least_squares(Decay(), X0, journal=old)
    options = {"x0": X0} | options | {"journal": path, "reuse": old}
    whole = least_squares(Decay(), **options)
    assert load_journal(path).report() == whole.report()
    lines = path.read_bytes().splitlines(keepends=True)
    for count in [3, *range(len(lines) - whole.nfev - 2, len(lines) + 1)]:
        path.write_bytes(b"".join(lines[:count]))
        kept, fun = load_journal(path), Decay()
        assert_same_run(least_squares(fun, **options), whole)
        assert len(fun.calls) == whole.nfev - kept.nfev + (not kept.n_reused)
    old.unlink()  # the new journal holds all that it took
    assert_same_run(least_squares(Decay(), **options | {"reuse": None}), whole)


def test_an_unfinished_run_lends_its_jacobian_and_the_budget_counts_new_runs(old):
    least_squares(Decay(), X0, journal=old, max_evals=4)
    fit = least_squares(Decay(), X0, reuse=old, max_evals=1)
    assert fit.status is Status.MAX_EVALS and fit.history.purpose[4:].tolist() == ["trial"]


def test_minimize_keeps_an_answer_that_holds_and_follows_one_that_does_not(old):
    first = minimize(rosen, [-1.2, 1.0], journal=old, bounds=[(-2, 0.5), (-2, 2)])
    same = minimize(rosen, [-1.2, 1.0], reuse=old, bounds=[(-2, 0.5), (-3, 3)])
    assert (same.nfev, same.fun, same.status) == (0, first.fun, Status.CONVERGED)
    freed = minimize(rosen, [-1.2, 1.0], reuse=old)
    np.testing.assert_allclose(freed.x, [1, 1], atol=1e-3)
    assert freed.nfev < minimize(rosen, [-1.2, 1.0]).nfev


def test_an_exact_fit_is_reused_without_a_cost_to_measure_gains_by(old):
    def line(p):
        return p[0] * np.array([1.0, 2, 4]) - [0.5, 1, 2]

    assert least_squares(line, [0.5], journal=old).cost == 0
    fit = least_squares(line, [0.5], sigma=[1, 1, 2], reuse=old)
    assert fit.success and fit.x == 0.5


def test_a_tighter_tol_is_heeded(old):
    rough = minimize(rosen, [-1.2, 1.0], journal=old, tol=1e-2)
    assert minimize(rosen, [-1.2, 1.0], reuse=old).fun < min(1e-8, rough.fun / 100)


def test_a_moved_limit_is_followed(old):
    def fun(p):
        return Decay()(p), {"top": p["a"] + p["c"]}

    least_squares(fun, X0, output_bounds={"top": (0, 2.28)}, journal=old)
    fit, fresh = (
        least_squares(fun, X0, output_bounds={"top": (0, 2.27)}, reuse=r) for r in (old, None)
    )
    assert fit.active == ["top"] and fit.feasible and fit.nfev <= 8
    assert_same_fit(fit, fresh)


def test_runs_that_lack_an_output_only_say_where_to_start(old):
    first = least_squares(Decay(), X0, journal=old)
    with pytest.warns(RuntimeWarning, match="the same values"):
        fit = least_squares(lambda p: (Decay()(p), {"top": p["a"]}), X0, outputs=True, reuse=old)
    assert fit.n_reused == 0 and fit.nfev <= 8 and fit.outputs["top"] == pytest.approx(first.x[0])


def test_an_optimizer_hands_out_the_check_first(old, path):
    first, fun = least_squares(Decay(), X0, journal=old), Decay()
    options = {"residuals": True, "reuse": old, "journal": path, **DROPPED}
    with Optimizer(X0, **options) as run:
        assert run.ask() == [first.params] and run.result().nfev == 0
    with Optimizer(X0, **options) as run, pytest.raises(JournalError, match="another problem's"):
        run.tell([Decay()(first.params) + 1e-3])
    while not (run := Optimizer(X0, **options)).done:
        with run:
            run.tell(list(map(fun, run.ask())))
    assert len(fun.calls) <= 9
    assert_same_fit(run.result(), least_squares(Decay(), X0, **DROPPED))


def test_what_cannot_be_reused_costs_no_run(old, path, tmp_path):
    minimize(rosen, [1.0, 2.0], journal=old, max_evals=2)
    least_squares(wave, [1.0, 1.0], journal=path, max_evals=2)
    (text := tmp_path / "notes.txt").write_text("no journal\n")
    for options, error, message in [
        ({"reuse": 3}, TypeError, "reuse is 3; it must be the path"),
        ({"reuse": tmp_path / "missing"}, JournalError, "missing, which cannot be read"),
        ({"reuse": tmp_path}, JournalError, "which cannot be read"),
        ({"reuse": text}, JournalError, "is not a dfo_engine journal"),
        ({"reuse": old}, JournalError, "minimize wrote it"),
        ({"reuse": path}, JournalError, "it has 2 parameters, not 3"),
        ({"reuse": path, "journal": path}, JournalError, "which is also the journal"),
    ]:
        with pytest.raises(error, match=message):
            least_squares(fun := Decay(), X0, **options)
        assert not fun.calls


def with_forecast(fun):
    return lambda p: (fun(p), {"late": p["a"] * np.exp(-9 * p["k"]) + p["c"]})


@pytest.mark.parametrize("digits", [17, 5])
@pytest.mark.parametrize("shift", [0, -0.01])
def test_a_forecast_owes_nothing_to_the_moves_of_a_parameter_that_is_now_fixed(digits, shift, old):
    fun = with_forecast(Decay(digits))
    c = least_squares(fun, X0, outputs=True, journal=old).params["c"] + shift
    reused, fresh = (
        least_squares(fun, X0 | {"c": c}, outputs=True, bounds={"c": (c, c)}, reuse=each)
        for each in (old, None)
    )
    widths = [np.ptp(fit.output_interval()["late"]) for fit in (reused, fresh)]
    assert reused.n_reused and widths[0] == pytest.approx(widths[1], rel=0.1)


def test_a_forecast_that_the_earlier_runs_lack_gets_runs_for_its_interval(old):
    least_squares(Decay(), X0, journal=old)
    fun = with_forecast(Decay())
    with pytest.warns(RuntimeWarning, match="so the search starts there"):
        reused, fresh = (least_squares(fun, X0, outputs=True, reuse=each) for each in (old, None))
    widths = [np.ptp(fit.output_interval()["late"]) for fit in (reused, fresh)]
    assert reused.nfev < fresh.nfev and widths[0] == pytest.approx(widths[1], rel=0.05)


def test_a_posterior_learns_nothing_from_runs_that_a_new_equality_rules_out(old):
    least_squares(Decay(), X0, journal=old)
    options = {"constraints": LinearConstraint([1, 0, 1], 2.29, 2.29), "uncertainty": "posterior"}
    reused, fresh = (least_squares(Decay(), X0, reuse=each, **options) for each in (old, None))
    errors = np.abs(reused.interval() - fresh.interval()).max(axis=1)
    assert reused.posterior.reliable and (errors < 0.08 * np.ptp(fresh.interval(), axis=1)).all()
