"""The problems with several minima, and their study."""

import numpy as np
import pytest

from dfo_engine.benchmark.multimodal.peers import PEERS
from dfo_engine.benchmark.multimodal.report import PROBLEMS
from dfo_engine.benchmark.multimodal.study import execute
from dfo_engine.benchmark.objective import merit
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
    case = problem.case(0)
    assert ((case.lower <= case.x0) & (case.x0 <= case.upper)).all()
    for x in (case.x0, (case.lower + case.upper) / 2):
        assert not merit(case.fun(x)) <= problem.target
    assert not np.array_equal(case.lower, problem.case(1).lower)


@pytest.mark.parametrize("peer", PEERS)
def test_each_peer_is_stopped_by_the_minimum_or_by_the_budget(peer):
    found, spent = (execute(peer, PEERS[peer], PROBLEMS["camel"], 0, b) for b in (500, 1))
    assert found.error is None and found.progress[0][0] == found.nfev
    assert (spent.nfev, spent.progress) == (3, ())


def test_the_command_prints_both_tables_and_keeps_the_runs(tmp_path, capsys):
    command = ["bench", "starts", "--problems", "camel", "--peers", "l-bfgs-b", "--jobs", "1"]
    command += ["--output", str(tmp_path)]
    assert main([*command, "--stored-only"]) == 2
    assert main(command) == 0
    printed = capsys.readouterr().out
    assert "starts=16" in printed and "16 starts on 16(n + 1)" in printed
    assert main([*command, "--stored-only"]) == 0
    assert capsys.readouterr().out == printed
