"""``dfo-engine check --sensitivity``."""

import numpy as np
import pytest

PRIOR = ("log = true", 'log = true, prior = { mean = 0.3, sd = "20%" }')


def calls(path):
    return path.with_name("calls").read_text().splitlines()


def effects(out):
    lines = out.partition("Sensitivity at the start")[2].split("\n\n")[1].splitlines()
    return {line.split()[0]: line.split()[2:] for line in lines[1:]}


def test_one_step_in_each_parameter_shows_which_series_it_moves(cli, wells):
    path = wells('uncertainty = "posterior"\nerrors = "autocorrelated"', PRIOR)
    checked = cli("check", path, "--sensitivity")
    assert checked.code == 0 and "can be told apart" in checked.out
    moved = {name: [each != "-" for each in row] for name, row in effects(checked.out).items()}
    assert moved == {"k": [True] * 3, "a": [True, False, True], "b": [False, True, False]}
    rms = 0.01 * np.sqrt(np.mean(np.exp(-0.2 * np.arange(11))))
    assert float(effects(checked.out)["a"][2]) == pytest.approx(rms, rel=0.01)
    assert len(calls(path)) == 4 + 3  # b does not reach the second experiment
    assert cli("check", path, "--sensitivity").code == 0 and len(calls(path)) == 7
    assert not path.with_suffix(".jsonl").exists()


def test_the_fit_of_experiments_with_a_prior_and_estimated_sigmas_begins_with_the_steps(cli, wells):
    path = wells("max_evals = 12", PRIOR)
    cli("check", path, "--sensitivity")
    assert cli("run", path, "--json").json()["n_reused"] == 4
    assert len(calls(path)) == len(set(calls(path))) > 7


def test_parameters_that_act_as_one_or_not_at_all_are_named(cli, wells):
    more = ("b = { start = 1 }", "b = { start = 1 }\nc = { start = 40 }\nidle = { start = 0 }")
    path = wells("", more, ("-v limit", "-v c={c} -v idle={idle} -v limit"))
    script = path.with_name("wells.awk")
    script.write_text(script.read_text().replace("heat * a *", "heat * a * c *"))
    out = cli("check", path, "--sensitivity").out
    assert "Cannot be told apart: a and c." in out and "No effect: idle." in out


def test_a_step_stays_within_the_bounds_and_a_fixed_parameter_takes_none(cli, wells):
    bounded = ("a = { start = 1 }", "a = { start = 1, bounds = [0, 1] }")
    path = wells("", bounded, ("b = { start = 1 }", "b = { start = 1, bounds = [1, 1] }"))
    assert list(effects(cli("check", path, "--sensitivity").out)) == ["k", "a"]
    assert {float(line.split()[1]) for line in calls(path)} == {1, 0.99}


def test_parameters_that_an_equality_ties_take_one_step_together(cli, wells):
    out = cli("check", wells('constraints = ["a + b = 2"]'), "--sensitivity").out
    assert out.count("a with b") == 1 and "Cannot" not in out and "The 3 evaluations" in out


def test_a_step_that_fails_is_named_and_the_others_are_shown(cli, wells):
    checked = cli("check", wells("", ("limit=9", "limit=0.1")), "--sensitivity")
    assert checked.code == 1 and "diverged at k" in checked.out
    assert effects(checked.out)["k"] == ["failed"] * 3 and effects(checked.out)["a"][1] == "-"


def test_a_start_that_failed_for_a_passing_cause_runs_again(cli, wells):
    path = wells()
    path.with_name("calls").mkdir()  # so that the program cannot write its log
    assert cli("check", path, "--sensitivity").code == 1
    path.with_name("calls").rmdir()
    assert cli("check", path, "--sensitivity").code == 0


def test_a_scalar_study_shows_the_change_of_its_value(cli, study):
    shown = effects(cli("check", study(), "--sensitivity").out)
    assert {name: float(row[0]) for name, row in shown.items()} == {"alpha": -0.0399, "beta": 0.12}


def test_the_steps_under_a_linear_constraint_are_found_again_by_another_process(cli, wells, spawn):
    path = wells('constraints = ["a + b <= 9"]')
    cli("check", path, "--sensitivity")
    made = calls(path)
    assert "4 came from there" in spawn("check", path, "--sensitivity").communicate()[0]
    assert calls(path) == made
