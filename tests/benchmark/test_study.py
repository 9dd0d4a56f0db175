"""Counting, budgets, errors and interruption in run_study."""

import math
import os
import pickle
import signal
import sys
from functools import partial

import numpy as np
import pytest
import scipy.optimize

import dfo_engine
from dfo_engine.benchmark import (
    FitProblem,
    Problem,
    engine_solver,
    load_fit,
    load_problem,
    read_store,
    run_study,
)

BOWL = Problem("bowl", lambda x: float(x @ x), np.array([3.0, 4.0]))


def only_run(solver, problem=BOWL, **options):
    return run_study({"it": solver}, [problem], **options).runs["it", problem.name]


def test_a_call_is_one_round_and_a_batch_is_ceil_k_over_p():
    def solver(fun, x0):
        fun(x0)
        fun.batch([x0 / k for k in range(2, 7)])
        fun(x0 / 10)

    run = only_run(solver, workers=2)
    assert [step[:2] for step in run.progress] == list(
        zip(range(1, 8), [1, 2, 2, 3, 3, 4, 5], strict=True)
    )


@pytest.mark.parametrize(
    ("workers", "rounds", "count"), [(1, 15, 1), (2, 10, 2), ("n+1", 5, 3), ("4(n+1)", 5, 12)]
)
def test_budget_stops_even_a_solver_that_catches_exceptions(workers, rounds, count):
    def greedy(fun, x0):
        for _ in range(1000):
            try:
                fun.batch([x0] * 24)
            except Exception:
                continue

    run = only_run(greedy, budget=5, workers=workers)
    assert (run.n_rounds, run.nfev, run.error) == (rounds, rounds * count, None)


def test_points_outside_the_box_are_not_progress():
    def trespasser(fun, x0, bounds):
        fun(x0)
        fun(np.zeros(2))

    study = run_study([trespasser, "bfgs"], [BOWL], variant="bounded")
    run = study.runs["trespasser", "bowl"]
    assert (run.best, run.n_outside) == (25.0, 1)
    assert study.left_out == ["bfgs"]
    assert "outside the bounds" in study.summary()


def test_progress_is_judged_on_the_true_value():
    seen = []
    run = only_run(lambda fun, x0: seen.append(fun(x0 / 5)), variant="noisy")
    assert run.best == pytest.approx(1.0, rel=1e-15)
    assert abs(seen[0] - 1) > 1e-9


def test_a_failed_point_is_not_progress():
    def solver(fun, x0):
        next(k for k in range(2, 300) if math.isnan(fun(x0 / k)))

    run = only_run(solver, variant="failing")
    assert run.progress[-1][0] == run.nfev - 1


def test_a_solver_that_raises_keeps_what_it_reached_and_is_reported():
    def fragile(fun, x0):
        fun(x0 / 5)
        raise ArithmeticError("singular")

    with pytest.warns(RuntimeWarning, match="fragile on bowl: ArithmeticError: singular"):
        study = run_study([fragile], [BOWL])
    assert study.solved() == {"fragile": 1}
    assert "singular" in study.summary()


def test_a_solver_cannot_spoil_the_start_for_the_next():
    def vandal(fun, x0):
        x0[:] = 0

    study = run_study({"vandal": vandal, "next": lambda fun, x0: fun(x0)}, [BOWL])
    assert study.runs["next", "bowl"].progress == ((1, 1, 25.0),)


def test_the_counted_objective_refuses_to_leave_its_process():
    with pytest.warns(RuntimeWarning, match="fun.batch"):
        only_run(lambda fun, x0: pickle.dumps(fun))


def test_scipy_minimize_is_a_solver_as_it_stands():
    run = only_run(partial(scipy.optimize.minimize, method="Powell"))
    assert run.best < 1e-10


@pytest.mark.skipif(sys.platform == "win32", reason="sends itself a POSIX signal")
@pytest.mark.parametrize("swallow", [False, True])
def test_ctrl_c_ends_the_study_and_stores_no_partial_run(tmp_path, swallow):
    def solver(fun, x0):
        fun(x0)
        try:
            if len(x0) == 3:
                os.kill(os.getpid(), signal.SIGINT)
                fun(x0)
        except KeyboardInterrupt:
            if not swallow:
                raise

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run_study([solver], [Problem("big", BOWL.fun, np.ones(3)), BOWL], store=tmp_path)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert [run.problem for run in read_store(tmp_path)] == ["bowl"]


def test_processes_give_the_serial_results_for_lambdas_too():
    shrink = 0.5
    solvers = {"a": lambda fun, x0: fun(x0 * shrink), "b": "l-bfgs-b"}
    serial, parallel = (
        run_study(solvers, ["beale", BOWL], variant="noisy", n_jobs=n_jobs) for n_jobs in (1, 2)
    )
    assert [(key, run.progress) for key, run in parallel.runs.items()] == [
        (key, run.progress) for key, run in serial.runs.items()
    ]


@pytest.mark.parametrize("workers", [1, 3])
def test_engine_solver_counts_as_minimize_does(workers):
    problem, options = load_problem("beale"), {"method": "gradient-descent", "surrogate": "rbf"}
    run = only_run(engine_solver(**options), problem, budget=10, workers=workers)
    result = dfo_engine.minimize(
        problem.fun, problem.x0, max_evals=run.nfev, workers=workers, evaluator="serial", **options
    )
    assert (run.nfev, run.n_rounds, run.best) == (result.nfev, result.n_rounds, result.fun)
    assert 0 < run.surrogate_gain <= 1
    direct = only_run(partial(dfo_engine.minimize, **options), problem, budget=10, workers=workers)
    assert direct.progress == run.progress


def test_engine_solver_counts_a_fit_as_least_squares_does():
    fit = load_fit("Rat42-2")
    run = only_run("dfo_engine", fit)
    result = dfo_engine.least_squares(fit.residuals, fit.x0, max_evals=400)
    assert (run.nfev, run.m, run.success) == (result.nfev, 9, result.success)
    assert (run.x, run.f_answer) == (tuple(result.x), pytest.approx(result.cost))


def test_a_minimiser_is_given_the_cost_of_a_fit():
    fit = load_fit("Rat42-2")
    alone = only_run("quasi-newton", Problem("cost", fit.fun, fit.x0), budget=5)
    assert only_run("quasi-newton", fit, budget=5).progress == alone.progress


def test_a_fit_is_judged_on_its_true_cost_and_fails_as_a_vector():
    fit, seen = FitProblem("mine", lambda x: x * math.sqrt(x[0]), np.ones(2)), []
    run = only_run(lambda fun, x0: seen.extend(fun.batch([x0 / 3, -x0])), fit, variant="4-digits")
    np.testing.assert_equal(seen, [[0.1925, 0.1925], [math.nan, math.nan]])
    assert run.best == pytest.approx(1 / 27, rel=1e-12)


def test_a_fit_takes_lists_and_one_bound_for_all():
    fit = FitProblem("mine", np.exp, [2, 3], [1, 9], box=(1, np.inf))
    assert only_run("trf/log", fit).best == pytest.approx((np.e - 1) ** 2 / 2)


def test_engine_solver_refuses_what_the_study_sets():
    with pytest.raises(TypeError, match="'max_evals'"):
        engine_solver(max_evals=10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solvers": ["lbfgs"]}, "known names"),
        ({"solvers": []}, "solvers is empty"),
        ({"solvers": [lambda f, x: 0, lambda f, x: 1]}, "pass a dict"),
        ({"problems": []}, "problems is empty"),
        ({"problems": ["beale", "beale"]}, "twice"),
        ({"problems": [Problem("nan", lambda x: math.nan, np.ones(1))]}, "finite start"),
        ({"variant": "loud"}, "variant is 'loud'"),
        ({"variant": "4-digits"}, "for these problems, choose from smooth, scaled"),
        ({"problems": ["beale", "Rat42-1"]}, "run them apart"),
        ({"problems": [FitProblem("sum", np.sum, np.ones(2))]}, "must be a vector"),
        ({"problems": [FitProblem("out", np.exp, np.ones(2), box=(2, 3))]}, "outside its box"),
        ({"solvers": ["scipy-defaults/units"]}, "takes no settings"),
        ({"problems": ["drug-1"]}, "takes bounds"),
        ({"variant": "bounded"}, "takes bounds"),
        ({"budget": 0}, "budget is 0"),
        ({"workers": "2n"}, "workers is '2n'"),
        ({"stored_only": True}, "store is None"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        run_study(**{"solvers": ["bfgs"], "problems": ["beale"], **options})
