"""The author of a study is not told of Python's arguments."""

import re

import pytest

from dfo_engine._status import Ending
from dfo_engine.cli.wording import reworded
from dfo_engine.methods.trust import endings

PYTHON = re.compile(r"\b(fun|x0|x_scale|x|True|False)\b")


def test_no_ending_of_a_fit_names_an_argument():
    messages = [each.message for each in vars(endings).values() if isinstance(each, Ending)]
    assert any(map(PYTHON.search, messages))
    assert [each for each in map(reworded, messages) if PYTHON.search(each)] == []


@pytest.mark.parametrize(
    "message",
    [
        "sim exited with code 1. End of stderr: Error in fun at line 3; return NaN",
        "The data contradict the prior of x0: the fit lies far out.",
        "level is nan at x = 3 (files kept in /home/fun/fun-runs)",
    ],
)
def test_the_words_of_the_user_and_of_the_program_stay(message):
    assert reworded(message) == message


def test_a_start_that_prints_nan_is_explained_by_every_command(cli, study, tmp_path):
    path, page = study(), tmp_path / "page.html"
    path.with_name("sim.sh").write_text("echo nan")
    checked, ran = cli("check", path), cli("run", path, "--html", page)
    for text in (
        checked.err,
        ran.out,
        re.sub("<img.*", "", page.read_text().partition("<body>")[2]),
    ):
        assert "at the start failed (the program returned nan)" in text
        assert not PYTHON.search(text)


def test_an_outlier_is_named_by_its_position_with_a_remedy_that_a_study_has(cli, wells):
    path = wells()
    data = path.with_name("h.csv")
    data.write_text(re.sub("(cold,2022-01-07,B1),.*", r"\1,3", data.read_text()))
    ran, shown = cli("run", path, "--json"), cli("show", path.with_suffix(".jsonl"), "--json")
    (sentence,) = (each for each in ran.json()["diagnostics"] if "outlier" in each)
    assert "(cold: h B1 at date = 2022-01-07)" in sentence and "Remove its row" in sentence
    assert sentence in shown.json()["diagnostics"] and not PYTHON.search(ran.json()["report"])
