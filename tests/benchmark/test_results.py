"""Costs, profiles and tables, on runs whose answers are known by hand."""

import math
import pickle
import re
from dataclasses import replace

import numpy as np
import pytest

from dfo_engine.benchmark import (
    Run,
    Study,
    comparison_table,
    load_fit,
    plot_data_profile,
    plot_performance_profile,
    plot_surrogate_gains,
)
from dfo_engine.benchmark.paper import BASE, MLP, MLP_VALUES, claims_table
from dfo_engine.benchmark.report import agrees_with_nist
from dfo_engine.benchmark.results import Criteria


def cells(table):
    """Return the first row of a table by heading."""
    rule, header, _, row = table.splitlines()[:4]
    columns = [slice(*match.span()) for match in re.finditer("=+", rule)]
    return {header[column].strip(): row[column].strip() for column in columns}


def run(solver, problem, *progress, workers=1, gain=None):
    return Run(solver, problem, "smooth", 3, workers, 100, 0, 1.0, progress, 9, 9, 0, 0, gain, None)


def spending(spent, m=None):
    return Study([replace(run(s, "p", (k, k, 0.0)), m=m) for s, k in spent.items()], spent)


STUDY = Study(
    [
        run("a", "p", (8, 8, 1e-5), (40, 40, 0.0), gain=0.5),
        run("b", "p", (4, 4, 1e-3), (16, 16, 1e-6)),
        run("a", "q", (4, 4, 0.5), gain=0.25),
        run("b", "q", (32, 32, 0.0)),
        run("a", "unfinished", (4, 4, 0.0)),
    ],
    ["a", "b"],
)


def test_cost_is_the_first_pass_of_the_test_against_the_best_of_all():
    np.testing.assert_equal(STUDY.costs(), {"a": [2, math.inf], "b": [4, 8]})
    np.testing.assert_equal(STUDY.costs(1e-7), {"a": [10, math.inf], "b": [math.inf, 8]})
    assert STUDY.select(["a"]).solved() == {"a": 2}


def test_mean_cost_is_geometric_and_unsolved_counts_two_budgets():
    assert STUDY.mean_cost() == pytest.approx({"a": math.sqrt(2 * 200), "b": math.sqrt(4 * 8)})


def test_cost_in_rounds_is_in_units_of_a_gradients_rounds():
    study = Study([run("a", "p", (12, 6, 0.0), workers=3)], ["a"])
    assert [study.costs(by=by)["a"][0] for by in ("gradients", "rounds", "cost")] == [3, 6, 3]


def test_nobody_solves_a_problem_on_which_nobody_improves():
    study = Study([run("a", "p", (1, 1, 1.0))], ["a"])
    assert study.solved() == {"a": 0}
    assert len(study.performance_profile()["a"][0]) == 0


def test_profiles():
    np.testing.assert_equal(STUDY.data_profile(), {"a": ([2], [0.5]), "b": ([4, 8], [0.5, 1])})
    np.testing.assert_equal(
        STUDY.performance_profile(), {"a": ([1], [0.5]), "b": ([1, 2], [0.5, 1])}
    )


def test_tables_hold_the_costs():
    assert STUDY.summary().splitlines()[3].split()[:3] == ["a", "20.00", "1/2"]
    assert STUDY.cost_table().splitlines()[4].split() == ["q", "3", "inf", "8.0"]


def test_plots_draw_the_profiles_and_the_gains():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    data, performance, gains = figure.subplots(3)
    line = plot_data_profile(STUDY, ax=data).lines[1]
    assert line.get_xydata().tolist() == [[0, 0], [4, 0.5], [8, 1], [100, 1]]
    assert plot_performance_profile(STUDY, ax=performance).lines[1].get_xdata()[2] == 2
    assert [t.get_text() for t in plot_surrogate_gains(STUDY, gains).get_xticklabels()] == ["a"]


def test_the_legend_names_dfo_engine_and_keeps_clear_of_the_curves():
    figure = pytest.importorskip("matplotlib.figure").Figure(layout="constrained")
    study = spending({"quasi-newton": 4, "bobyqa": 8, "bfgs": 9})
    ax = plot_data_profile(study, ax=figure.subplots(), solvers=["quasi-newton", "bobyqa"])
    figure.draw_without_rendering()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["dfo_engine", "bobyqa"]
    legend = ax.get_legend().get_window_extent()
    assert 0 <= legend.y0 < legend.y1 < ax.xaxis.label.get_window_extent().y0


@pytest.mark.parametrize(("best", "evaluations"), [(1e-4, 8), (1e-6, 12), (0.0, 16)])
def test_a_fit_must_come_within_a_hundredth_of_the_best_cost_or_be_exact(best, evaluations):
    gaps = {4: 2e-4, 8: 9e-7, 12: 9e-9, 16: 9e-11, 20: 0}
    fit = replace(run("a", "p", *((k, k, best + gap) for k, gap in gaps.items())), m=5)
    assert Study([fit], ["a"]).costs(by="rounds")["a"] == [evaluations]


def test_stopping_costs_are_measured_against_the_runs_own_best():
    slow = replace(run("a", "p", (4, 4, 0.6), (8, 8, 0.50001), (12, 12, 0.5)), n_rounds=32)
    study = Study([slow, run("b", "p", (4, 4, 0.0))], ["a", "b"])
    assert study.stopping_costs()["a"] == pytest.approx((2, 8))
    assert cells(comparison_table({"noisy": study}, "a"))["to stop"] == "8.0"
    assert cells(study.summary())["after the answer"] == "75%"


def test_summary_counts_right_answers_and_false_and_denied_successes():
    def claim(problem, reached, **answer):
        return replace(run("a", problem, (4, 4, reached)), x=(0, 0, 0), **answer)

    runs = [
        claim("true", 0.0, success=True, f_answer=0.0, f_continued=0.0),
        claim("false", 0.0, success=True, f_answer=0.5, f_continued=0.0),
        claim("denied", 0.0, success=False, f_answer=0.0),
        claim("missed", 0.5, success=False, f_answer=0.5),
    ]
    targets = {each.problem: 0.1 for each in runs}
    line = cells(Study(runs, ["a"], criteria=Criteria(targets)).summary())
    assert (line["solved"], line["right answers"]) == ("3/4", "2")
    assert (line["false successes"], line["denied successes"]) == ("1 of 2", "1")


def test_a_fits_success_is_judged_by_its_cost_however_bad_its_start():
    claim = replace(run("a", "p", (4, 4, 1e-4)), success=True, f_answer=1e-4, f_continued=5e-5)
    assert Study([claim], ["a"]).false_successes() == {"a": []}
    assert Study([replace(claim, m=9)], ["a"]).false_successes() == {"a": ["p"]}


def test_a_peer_with_a_verdict_is_also_compared_where_both_solve():
    def fit(solver, problem, at, cost, stop):
        reached = run(solver, problem, (at, at, cost))
        return replace(reached, n_rounds=stop, m=5, success=True, x=(0, 0, 0))

    ours = [("p", 10, 0.1, 20), ("q", 40, 0.1, 80), ("r", 3, 0.2, 5)]
    runs = [fit("dfo_engine", *each) for each in ours]
    runs += [fit("dfo-ls", problem, 40, 0.1, 80) for problem in "pqr"]
    table = comparison_table({"nist": Study(runs, ["dfo_engine", "dfo-ls"])}).split("\n\n")[1]
    assert list(cells(table).values())[2:] == [
        "2",
        "20 / 40 = 0.50",
        "40 / 80 = 0.50",
        "20 / 80 = 0.25",
    ]


def test_a_study_pickled_without_criteria_opens():
    old = object.__new__(Study)
    vars(old).update({key: vars(STUDY)[key] for key in ("solvers", "left_out", "problems", "runs")})
    assert pickle.loads(pickle.dumps(old)).select().summary() == STUDY.summary()


def test_comparison_takes_the_cheapest_settings_of_any_peer():
    spent = {"quasi-newton": 12, "no-surrogate": 24, "bobyqa": 40, "cobyqa/units": 16}
    line = comparison_table({"noisy": spending(spent)}).splitlines()[3]
    assert " ".join(line.split()) == "noisy 1 3.0 (1) 2.2 cobyqa/units 4.0 (1) 0.75 6.0 (1) 0.50"


def test_a_row_of_fits_is_not_taken_for_its_namesake():
    study = spending({"dfo_engine": 12, "l-bfgs-b-one-round/units": 16, "trf/one-round": 24}, m=5)
    assert "trf/one-round  6.0 (1)   0.50" in comparison_table({"stencils-1": study})


@pytest.mark.parametrize(
    ("errors_off", "stderr_share", "agrees"),
    [(0.04, 1.01, (True, True)), (0.04, 1.03, (True, False)), (0.06, 1, (False, False))],
)
def test_agreement_with_nist_needs_the_values_and_then_the_errors(errors_off, stderr_share, agrees):
    x, stderr, _ = load_fit("Rat42-1").certified
    answer = replace(run("a", "Rat42-1"), x=x + errors_off * stderr, stderr=stderr_share * stderr)
    assert agrees_with_nist(answer) == agrees
    assert agrees_with_nist(replace(answer, stderr=None)) == (agrees[0], False)


def test_a_claim_that_does_not_hold_is_reported_so():
    study = spending({BASE: 200, MLP_VALUES: 40, MLP: 80})
    lines = claims_table({"mlp": study}).splitlines()[3:6]
    assert [line.split()[-1] for line in lines] == ["yes", "yes", "no"]
    assert "0.800 against 0.900" in lines[2]
