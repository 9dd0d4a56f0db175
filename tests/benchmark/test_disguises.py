"""The disguise benchmark's own machinery: its twins, its limits and its judge."""

import dataclasses

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import OptimizeResult

from dfo_engine.benchmark import read_store
from dfo_engine.benchmark.disguises import (
    FORMS,
    LIMITS,
    cost_ratio,
    draw,
    minimize_squares,
    report,
    run_disguises,
)
from dfo_engine.benchmark.fits.curves import CURVES
from dfo_engine.cli import main


@pytest.fixture(scope="module")
def draws():
    return [draw(seed) for seed in range(104)]


def claim(x, success=True):
    return OptimizeResult(x=x, success=success)


def stay(fun, x0, **options):
    fun(x0)
    return claim(x0)


def test_a_run_of_seeds_holds_every_combination(draws):
    assert len({(d.curve, d.limit, d.ones) for d in draws}) == len(CURVES) * len(LIMITS) * 2


def test_twins_are_the_same_fit(draws):
    for case in draws:
        for point in case.plain.x0, case.best:
            twin = case.twin.residuals(case.to_twin(point)) / case.scale
            assert twin == pytest.approx(case.plain.residuals(point), abs=1e-8)


def test_a_moved_origin_is_the_same_formula_on_a_moved_axis(draws):
    for case in (d for d in draws if d.curve in ("gaussian", "line")):
        curve, origin = CURVES[case.curve], max(case.origin.max(), -case.shear.min())
        moved = curve.formula(curve.axis + origin, *case.to_twin(case.best) / case.units)
        assert origin >= 10
        assert moved == pytest.approx(case.plain.model(case.best), abs=1e-8)


def test_amplitudes_are_the_linear_parameters_and_start_at_one_in_odd_draws(draws):
    for case in draws:
        linear = np.array([kind in "ai" for kind in CURVES[case.curve].kinds])
        doubled = case.plain.model(np.where(linear, 2, 1) * case.best)
        assert doubled == pytest.approx(2 * case.plain.model(case.best))
        fair = case.to_twin(case.plain.x0)
        assert (case.twin.x0 == np.where(linear & case.ones, 1, fair)).all()


def test_fair_starts_are_fair_to_scipy(draws):
    for case in draws:
        fit = scipy.optimize.least_squares(case.plain.residuals, case.plain.x0)
        assert case.verdict(fit, "plain") == "right", case.seed


def test_the_limit_that_is_passed_holds_the_start_and_the_answer_but_not_everything(draws):
    def holds(fun, x0, x, bounds=None, constraints=None, output_bounds=None):
        if bounds is not None:
            return ((bounds.lb < x) & (x < bounds.ub)).all()
        if output_bounds is not None:
            return output_bounds[0][0] < fun(x)[1][0] < output_bounds[0][1]
        values = constraints.A @ x if hasattr(constraints, "A") else constraints.fun(x)
        return (values < constraints.ub).all()

    for case in draws:
        answer = case.to_twin(case.best)
        linear = np.array([kind in "ai" for kind in CURVES[case.curve].kinds])
        far = answer + linear * 1e40
        for x, inside in (case.twin.x0, True), (answer, True), (far, False):
            assert case.solve(fitter=holds, x=x) == case.within_limit(x) == inside, case.seed


def test_judge_tells_right_answers_from_false_successes_and_failures(draws):
    for case in draws:
        answer = case.to_twin(case.best)
        assert case.verdict(claim(answer)) == "right"
        assert case.verdict(claim(answer, success=False)) == "failure"
        assert case.verdict(claim(case.twin.x0)) == "false success", case.seed
        assert case.verdict(claim(answer * np.nan)) == "false success"


def test_judge_knows_another_minimum():
    case = draw(list(CURVES).index("lorentzian-dip"))
    shoulder = [-0.5, 4.6, 1.4, 3.1]  # a peak beside the dip
    other = scipy.optimize.least_squares(case.plain.residuals, shoulder)
    assert other.cost > 2 * case.plain.fun(case.best)
    assert case.verdict(claim(case.to_twin(other.x))) == "other minimum"


def test_judge_knows_a_minimum_on_the_limit_from_a_point_beside_it():
    case = draw(10773)  # a sine that has slipped many periods, along a valley that the limit cuts
    on_limit = np.array([2.84327, -601.69, 0.959781, 0.298923])
    assert case.within_limit(case.to_twin(on_limit))
    assert not case.within_limit(case.to_twin(on_limit - [0, 0.01, 0, 0]))
    assert case.verdict(claim(case.to_twin(on_limit))) == "other minimum"
    assert case.verdict(claim(case.to_twin(on_limit)), "unlimited") == "false success"
    assert case.verdict(claim(case.to_twin(on_limit * [0.5, 1, 1, 1]))) == "false success"


def test_cost_ratio_is_geometric_and_leaves_out_wrong_answers():
    trials = run_disguises(range(3), stay)
    for trial, nfev in zip(trials, (2, 8, 1000), strict=True):
        trial.runs["disguised"] = dataclasses.replace(trial.runs["disguised"], nfev=nfev)
    for trial in trials[:2]:
        trial.verdicts.update(dict.fromkeys(FORMS, "right"))
    assert cost_ratio(trials) == pytest.approx(4)


def test_false_successes_are_given_as_a_share_of_all_starts():
    lines = report(run_disguises(range(7, 11), stay))[0].splitlines()
    (line,) = (line for line in lines if line.startswith("unlimited, all starts"))
    assert line.split()[3:8] == ["4", "0", "(0.0%)", "4", "(100.0%)"]


def test_a_limit_that_moves_the_answer_is_noticed():
    def swayed(fun, x0, bounds=None, max_evals=None):
        return stay(fun, x0 if bounds is None else 1.01 * x0)

    assert not run_disguises([0], stay)[0].limit_changed_answer
    (trial,) = run_disguises([0], swayed)
    assert trial.limit_unreached and trial.limit_changed_answer


def test_a_limit_that_the_free_run_crosses_is_left_out_of_its_table():
    trials = run_disguises([0], lambda fun, x0, **options: stay(fun, 1e9 * x0))
    assert not trials[0].limit_unreached
    assert report(trials)[0].splitlines()[-2].split()[:2] == ["all", "0"]


@pytest.mark.parametrize("seed", [0, 2, 4, 6])
def test_minimize_takes_each_kind_of_limit(seed):
    case = draw(seed)
    result = case.solve(fitter=minimize_squares, max_evals=10)
    assert result.fun == pytest.approx(2 * case.twin.fun(result.x), rel=1e-9, abs=0)


def test_command_reports_and_stores_each_run_once(tmp_path, capsys):
    line = ["bench", "disguises", "--draws", "2", "--seed", "6", "--jobs", "1", "--budget", "10"]
    line += ["--output", str(tmp_path)]
    assert main([*line, "--stored-only"]) == 2
    assert main(line) == 0
    first = capsys.readouterr().out
    assert "disguised, amplitudes of 1" in first
    assert main([*line, "--stored-only"]) == 0
    assert capsys.readouterr().out == first
    runs = read_store(tmp_path / "store")
    assert sorted((r.seed, r.variant) for r in runs) == [
        (s, f) for s in (6, 7) for f in sorted(FORMS)
    ]
    assert not any(run.error for run in runs)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("disguises --draws 0", "--draws is 0"),
        ("disguises --seed -1", "seed is -1"),
        ("disguises --solvers trf", "least_squares, minimize"),
        ("disguises --max-n 3", "--max-n does not apply"),
        ("fits --draws 3", "`dfo-engine bench disguises`"),
    ],
)
def test_bad_input_is_one_message(line, message, capsys):
    assert main(["bench", *line.split()]) == 2
    assert message in capsys.readouterr().err
