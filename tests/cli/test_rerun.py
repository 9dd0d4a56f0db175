"""A study that has changed keeps its journal, and pays again only if its simulator has changed."""

import math
import os

import pytest

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the simulator is an sh script")

STUDY = """\
command = ["sh", "model.sh"]
templates = ["case.template"]

[[compare]]
output = { file = "out.dat", column = 2, along = 1 }
data = { file = "measured.csv", column = "level", along = "time" }
sigma = 0.02

[parameters]
a = { start = 1.0 }
k = { start = 2.0, bounds = [0, 10] }
c = { start = 0.31 }
"""
CASE = "a={a} k={k} c={c} gain=1\n"
MODEL = """\
echo >> "$(dirname "$0")/calls"
LC_ALL=C awk 'END { for (t = 0; t <= 6; t += 0.25)
    printf "%g %.8g\\n", t, gain * a * exp(-k * t) + c }' $(cat case) /dev/null > out.dat
"""
LEVELS = (2 * math.exp(-0.4 * j) + 0.3 + 0.02 * math.sin(j * j) for j in range(12))
MEASURED = "time,level\n" + "".join(f"{j / 2},{each:.3f}\n" for j, each in enumerate(LEVELS))
ROW = MEASURED.splitlines(keepends=True)[3]
FILES = {"fit.toml": STUDY, "case.template": CASE, "model.sh": MODEL, "measured.csv": MEASURED}


@pytest.fixture
def edit(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)

    def edit(name, old, new):
        text = (tmp_path / name).read_text()
        assert old in text
        (tmp_path / name).write_text(text.replace(old, new))

    return edit


@pytest.fixture
def run(cli, edit, tmp_path):
    """Run the study, and count the runs of its simulator."""

    def run(*arguments, command="run"):
        (tmp_path / "calls").write_text("")
        ran = cli(command, tmp_path / "fit.toml", *arguments)
        ran.runs = len((tmp_path / "calls").read_text())
        return ran

    return run


def assert_fresh_answer(ran, run):
    fit, fresh = ran.json(), run("--json", "--no-journal").json()
    assert ran.code == 0 and fit["cost"] == pytest.approx(fresh["cost"], rel=2e-3)
    for name, error in fresh["stderr"].items():
        assert fit["stderr"][name] == (error and pytest.approx(error, rel=0.05))


SMALL = {
    "start": ("fit.toml", "start = 1.0", "start = 1.2"),
    "bound": ("fit.toml", "[0, 10]", "[0.82, 10]"),
    "fixed": ("fit.toml", "start = 0.31", "start = 0.3, bounds = [0.3, 0.3]"),
    "sigma": ("fit.toml", "sigma = 0.02", "sigma = 0.05"),
    "dropped row": ("measured.csv", ROW, ""),
    "added row": ("measured.csv", ROW, ROW + "1.25,1.05\n"),
    "corrected row": ("measured.csv", ROW, "1.0,1.23\n"),
}


@pytest.mark.parametrize("change", SMALL.values(), ids=SMALL)
def test_a_small_change_just_works(change, run, edit, tmp_path):
    first, journal = run("--json").json(), (tmp_path / "fit.jsonl").read_bytes()
    edit(*change)
    ran = run("--json")
    assert ran.runs <= 2 * (3 + 1) + 1 and "warning" not in ran.err
    assert ran.json()["n_reused"] + ran.json()["n_from_journal"] == first["nfev"]
    assert any(each.read_bytes().startswith(journal) for each in tmp_path.glob("*.jsonl"))
    again = run()
    assert again.runs == 0 and ("Runs saved:" in again.out or "came from it" in again.out)
    assert_fresh_answer(ran, run)


def test_changes_build_on_each_other_and_no_journal_is_overwritten(run, edit, tmp_path):
    run()
    kept = []
    for change in ("corrected row", "fixed", "start"):
        kept.append((tmp_path / "fit.jsonl").read_bytes())
        edit("measured.csv", "level\n", f"level\n{5.6 + len(kept) / 10},0.32\n")
        edit(*SMALL[change])
        ran = run("--json")
        assert ran.runs <= 9 and f"fit.{len(kept)}.jsonl" in ran.err
    assert [(tmp_path / f"fit.{k}.jsonl").read_bytes() for k in (1, 2, 3)] == kept
    assert_fresh_answer(ran, run)


EDITS = {
    "the template case.template": ("case.template", "gain=1", "gain=2"),
    "the program model.sh": ("model.sh", "gain * a", "2 * a"),
}


@pytest.mark.parametrize("named", EDITS)
@pytest.mark.parametrize("also", [None, "start"])
def test_an_edited_simulator_starts_afresh(named, also, run, edit, tmp_path):
    first, journal = run("--json").json(), (tmp_path / "fit.jsonl").read_bytes()
    for change in filter(None, [EDITS[named], SMALL.get(also)]):
        edit(*change)
    ran = run("--json")
    fit = ran.json()
    assert ran.code == 0 and f"change to {named}" in ran.err and "fit.1.jsonl" in ran.err
    assert fit["parameters"]["a"] == pytest.approx(first["parameters"]["a"] / 2, rel=1e-3)
    assert (fit["n_reused"], fit["n_from_journal"], ran.runs) == (0, 0, fit["nfev"] + 1)
    assert (tmp_path / "fit.1.jsonl").read_bytes() == journal and run().runs == 0


def test_an_edit_that_is_undone_finds_the_earlier_journal(run, edit):
    first, (name, old, new) = run("--json").json(), EDITS["the template case.template"]
    edit(name, old, new)
    run()
    edit(name, new, old)
    ran = run("--json")
    assert (ran.runs, ran.json()["parameters"]) == (2, first["parameters"])


def test_a_harmless_edit_costs_one_run_once(run, edit):
    first = run("--json").json()
    edit("model.sh", "echo", "# counts the runs\necho")
    ran = run("--json", "--quiet")
    assert (ran.runs, ran.json()["parameters"]) == (1, first["parameters"])
    assert ran.err.count("\n") == 1 and "model.sh" in ran.err and run().runs == 0


def test_verify_journal_still_refuses(run, edit, tmp_path):
    run()
    edit(*EDITS["the program model.sh"])
    assert run("--verify-journal").code == 2 and not (tmp_path / "fit.1.jsonl").exists()


def test_a_broken_simulator_loses_no_earlier_runs(run, edit):
    first = run("--json").json()
    edit(*SMALL["dropped row"])
    edit("model.sh", "LC_ALL", "exit 1; LC_ALL")
    assert "could not be verified" in run().err
    edit("model.sh", "exit 1; ", "")
    assert run("--json").json()["n_reused"] == first["nfev"]


def test_a_constant_may_become_a_parameter(run, edit):
    edit("case.template", "{c}", "0.31")
    edit("fit.toml", "c = { start = 0.31 }", "")
    run()
    edit("case.template", "0.31", "{c}")
    edit("fit.toml", "[parameters]", "[parameters]\nc = { start = 0.31 }")
    ran = run("--json")
    assert ran.runs <= 9 and ran.json()["n_reused"]
    assert_fresh_answer(ran, run)


def test_a_row_that_no_run_covers_still_starts_at_the_answer(run, edit):
    run()
    edit("model.sh", "t <= 6", "t <= 8")
    edit("measured.csv", ROW, ROW + "7.5,0.31\n")
    ran = run("--json")
    assert ran.runs < run("--no-journal").runs and ran.json()["n_reused"] == 0
    assert_fresh_answer(ran, run)


def test_the_key_reuse_names_journals_of_other_studies(run, edit, tmp_path):
    first = run("--json", "--journal", tmp_path / "pilot.jsonl").json()
    edit("fit.toml", "templates", 'reuse = "pilot.jsonl"\ntemplates')
    ran = run("--json")
    assert (ran.runs, ran.json()["n_reused"]) == (1, first["nfev"]) and run().runs == 0
    assert run(command="check").runs == 1
    edit("fit.toml", '"pilot.jsonl"', '["pilot.jsonl", "lost.jsonl"]')
    refused = run()
    assert (refused.code, refused.runs) == (2, 0) and "lost.jsonl" in refused.err


@pytest.mark.parametrize("change", [None, "sigma", "corrected row"])
def test_the_long_run_steps_at_once_on_the_runs_of_the_sensitivity_check(change, run, edit):
    assert run("--sensitivity", command="check").runs == 4
    if change:
        edit(*SMALL[change])
    ran = run("--json")
    assert ran.json()["n_reused"] == 4
    assert ran.runs == ran.json()["nfev"] + (change == "corrected row")
    assert ran.json()["nfev"] <= run("--no-journal").runs - 3
    assert_fresh_answer(ran, run)
