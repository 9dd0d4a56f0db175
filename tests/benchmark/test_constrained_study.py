import dataclasses
import re

import numpy as np
import pytest
from scipy.optimize import OptimizeResult

from dfo_engine.benchmark import read_store
from dfo_engine.benchmark.comparison import compare
from dfo_engine.benchmark.constrained import PROBLEMS
from dfo_engine.benchmark.constrained.variants import Posed
from dfo_engine.benchmark.presets import PRESETS
from dfo_engine.cli import main


def study(solver, problem, row="exact", **options):
    chosen = [PROBLEMS[problem] if isinstance(problem, str) else problem]
    return compare(PRESETS["constraints"], {"it": solver}, chosen, rows=[row], peers=[], **options)[
        row
    ]


def claiming(*points):
    def solver(fun, x0):
        fun.batch(points)
        return OptimizeResult(x=points[-1], success=True)

    return solver


def test_solved_needs_both_feasibility_and_the_optimum():
    # The least x1^2 / 100 + x2^2 with x1 x2 >= 25 is 5, and the gap is 0.96.
    best = np.sqrt([250, 2.5])
    infeasible, high, close = best * (1 - 1e-6), best * (1 + 2e-5), best * (1 - 1e-7)
    result = study(claiming(infeasible, high, close), "hs18")
    assert result.costs()["it"] == [3 / 3]
    assert result.false_successes() == {"it": []}


def test_a_point_outside_the_box_is_not_a_solution():
    assert study(claiming([1.9, 0]), "hs21").solved() == {"it": 0}


@pytest.mark.parametrize(
    ("problem", "answer", "false"),
    [
        ("hs18", np.sqrt([250, 2.5]) * 0.9999, True),  # infeasible
        ("hs18", [10, 2.5], True),  # feasible, and no minimum
        ("hs20", [-0.5, np.sqrt(0.75)], False),  # a local minimum
    ],
)
def test_a_success_is_false_if_it_is_infeasible_or_a_peer_gains(problem, answer, false):
    result = study(claiming(answer), problem)
    assert result.solved() == {"it": 0}
    assert result.false_successes() == {"it": [problem] * false}
    assert result.select().false_successes() == result.false_successes()


@pytest.mark.parametrize(
    "peer", ["slsqp", "slsqp/central/slope", "cobyla", "cobyqa", "nlopt-cobyla"]
)
@pytest.mark.parametrize("settings", ["", "/units/scaled"])
def test_peers_solve_and_pay_once_for_a_point(peer, settings, monkeypatch):
    if peer == "cobyla":
        pytest.importorskip("scipy", "1.16", reason="its COBYLA takes no equalities before that")
    points, observe = [], Posed.observe

    def watched(self, x, error):
        points.append(x.tobytes())
        return observe(self, x, error)

    monkeypatch.setattr(Posed, "observe", watched)
    result = study(peer + settings, "hs14")
    run = result.runs["it", "hs14"]
    assert result.solved() == {"it": 1}
    assert run.nfev == len(set(points)) == run.progress[-1][0]


def test_one_round_slsqp_takes_each_trial_with_its_stencil():
    run = study("slsqp/one-round", "hs71", "stencils-1").runs["it", "hs71"]
    assert run.n_rounds > 2
    assert run.nfev > 4 * run.n_rounds


@pytest.mark.parametrize(("row", "measured"), [("exact", 1), ("all-outputs", 2)])
def test_a_linear_constraint_is_either_told_or_measured(row, measured):
    given = {}

    def solver(fun, x0, output_bounds, constraints):
        given.update(seen=fun(x0), limits=output_bounds, linear=constraints)

    study(solver, "hs14", row)
    assert len(given["seen"]) - 1 == len(given["limits"]) == measured
    assert (given["linear"] is None) == (row == "all-outputs")


@pytest.mark.parametrize(("row", "at_zero"), [("noisy", 0), ("noisy-limits", 1e-3)])
def test_noise_is_relative_and_repeats_at_a_point(row, at_zero):
    problem = dataclasses.replace(PROBLEMS["hs6"], formula=lambda a, b: (50, [0]))
    posed = Posed(problem, row, 0)
    points = np.random.default_rng(0).random((400, 2))
    seen = np.array([posed.observe(x, 0) for x in points])
    np.testing.assert_allclose(seen.std(axis=0), [0.05, at_zero], rtol=0.15)
    np.testing.assert_array_equal(posed.observe(points[0], 0), seen[0])


def test_command_runs_each_row_once_and_reports(tmp_path, capsys):
    line = (
        f"bench constraints --jobs 1 --budget 8 --problems hs14 --peers slsqp --output {tmp_path}"
    )
    assert main([*line.split(), "--no-figures", "--per-problem"]) == 0
    printed, runs = capsys.readouterr().out, read_store(tmp_path / "store")
    assert sum(run.solver == "dfo_engine" for run in runs) == len(PRESETS["constraints"].rows)
    assert not any(run.error for run in runs)
    assert "at the answer" in printed
    assert "false successes" in printed
    assert main([*line.split(), "--rows", "exact"]) == 0
    assert read_store(tmp_path / "store") == runs
    assert (tmp_path / "constraints-exact.png").exists()


@pytest.mark.parametrize("option", ["--problems", "--rows", "--peers", "--solvers"])
def test_an_unknown_name_is_refused_with_the_choices(option, tmp_path, capsys):
    assert main(["bench", "constraints", option, "hs1", "--output", str(tmp_path)]) != 0
    assert re.search("holds 'hs1'; (choose from|the known names)", capsys.readouterr().err)
