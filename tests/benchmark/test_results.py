"""Costs, profiles and tables, on runs whose answers are known by hand."""

import math

import numpy as np
import pytest

from dfo_engine.benchmark import (
    Run,
    Study,
    comparison_table,
    plot_data_profile,
    plot_performance_profile,
    plot_surrogate_gains,
)
from dfo_engine.benchmark.paper import BASE, MLP, MLP_VALUES, claims_table


def run(solver, problem, *progress, workers=1, gain=None):
    return Run(solver, problem, "smooth", 3, workers, 100, 0, 1.0, progress, 9, 9, 0, 0, gain, None)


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


def test_comparison_takes_the_cheapest_peer_unless_the_row_names_one():
    spent = {"quasi-newton": 12, "no-surrogate": 24, "l-bfgs-b": 40, "bobyqa": 16}
    spent["l-bfgs-b-one-round"] = 20
    study = Study([run(solver, "p", (k, k, 0.0)) for solver, k in spent.items()], spent)
    noisy, rounds = comparison_table({"noisy": study, "workers-4": study}).splitlines()[3:5]
    assert " ".join(noisy.split()) == "noisy 1 3.0 (1) bobyqa 4.0 (1) 0.75 0.70 no 6.0 (1) 0.50"
    assert "l-bfgs-b 10.0 (1) 0.30 0.70 yes" in " ".join(rounds.split())


def test_a_claim_that_does_not_hold_is_reported_so():
    spent = {BASE: 200, MLP_VALUES: 40, MLP: 80}
    study = Study([run(solver, "p", (k, k, 0.0)) for solver, k in spent.items()], spent)
    lines = claims_table({"mlp": study}).splitlines()[3:6]
    assert [line.split()[-1] for line in lines] == ["yes", "yes", "no"]
    assert "0.800 against 0.900" in lines[2]
