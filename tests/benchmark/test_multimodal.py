"""The problems with several minima, and their preset."""

import numpy as np
import pytest

from dfo_engine.benchmark.multimodal import PROBLEMS
from dfo_engine.benchmark.objective import merit
from dfo_engine.benchmark.peers import RESTARTED_PEERS, load_peer
from dfo_engine.benchmark.rows import STARTS_ROWS
from dfo_engine.benchmark.run import execute
from dfo_engine.benchmark.solvers import engine_solver
from dfo_engine.cli import main

PUBLISHED = {
    "camel": -1.0316,
    "goldstein_price": 3,
    "shubert": -186.7309,
    "eggholder": -959.6407,
    "hartmann3": -3.86278,
    "hartmann6": -3.32237,
    "shekel5": -10.1532,
    "shekel10": -10.5364,
    "schwefel3": -3 * 418.9829,
    "styblinski_tang5": -5 * 39.16617,
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_least_values_are_the_published_ones(name):
    assert PROBLEMS[name].least == pytest.approx(PUBLISHED[name], abs=1e-4)


@pytest.mark.parametrize("name", PROBLEMS)
def test_neither_the_start_nor_the_centre_is_the_minimum(name):
    problem = PROBLEMS[name]
    case = problem.instance(0)
    assert case.contains(case.x0)
    for x in (case.x0, np.mean(case.box, axis=0)):
        assert not merit(case.truth(x)) <= problem.target
    assert not np.array_equal(case.box, problem.instance(1).box)


def run(solver, name, budget):
    labels = {"solver": "it", "problem": name, "variant": "", "seed": 0}
    return execute(solver, PROBLEMS[name].instance(0), 1, budget, **labels)


@pytest.mark.parametrize("peer", STARTS_ROWS["fits"].peers)
def test_each_peer_is_stopped_by_the_minimum_or_by_the_budget(peer):
    name = "camel" if peer in STARTS_ROWS["functions"].peers else "ringing"
    problem, solver = PROBLEMS[name], load_peer(peer, RESTARTED_PEERS)
    found, spent = run(solver, name, 500), run(solver, name, 1)
    assert (found.error, found.n_outside) == (None, 0)
    assert found.progress[-1][0] == found.nfev
    assert found.best <= problem.target < found.progress[-2][2]
    assert spent.nfev == problem.n + 1


def test_a_least_squares_peer_is_restarted_from_a_wrong_minimum():
    target = PROBLEMS["chirp"].target
    assert run(load_peer("trf/log"), "chirp", 500).best > target
    assert run(load_peer("trf/cube/tol=0.1", RESTARTED_PEERS), "chirp", 500).best <= target


def test_dfo_engine_goes_on_to_its_own_end():
    ours = run(engine_solver(starts=4), "camel", 500)
    first = next(at for at, _, value in ours.progress if value <= PROBLEMS["camel"].target)
    assert ours.success and first < ours.nfev


def test_the_command_prints_the_rows_of_both_groups_and_keeps_the_runs(tmp_path, capsys):
    command = ["bench", "starts", "--problems", "camel", "--jobs", "1"]
    command += ["--budget", "15", "--no-figures", "--output", str(tmp_path)]
    command += ["--rows", "evaluations", "rounds", "--peers", "l-bfgs-b/cube"]
    assert main([*command, "--stored-only"]) == 2
    assert main(command) == 0
    printed = capsys.readouterr().out
    header, _, *rows, _ = printed.split("\n\n")[-1].splitlines()[1:]
    assert [row.split()[0] for row in rows] == ["all", "functions", "stencils-1", "stencils-16"]
    assert all(heading in header for heading in ("to target", "to stop", "false successes"))
    assert "l-bfgs-b/cube" in rows[0] and "screened" not in printed
    assert main([*command, "--stored-only"]) == 0
    assert capsys.readouterr().out == printed
