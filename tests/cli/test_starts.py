"""A study with several starts, and its journal."""

import pytest

from dfo_engine import load_journal
from dfo_engine.plots import plot_waterfall

STUDY = """
command = ["awk", "-v", "a={a}", "-f", "wells.awk"]
env = {{ LC_ALL = "C" }}
starts = {starts}

[parameters]
a = {{ start = 1.5, bounds = [{low}, 3], scale = 0.1 }}
"""


@pytest.fixture
def wells(study):
    def wells(starts, low=-3):
        path = study()
        path.with_name("wells.awk").write_text('BEGIN { printf "%.17g\\n", (a * a - 4) ^ 2 + a }')
        path.write_text(STUDY.format(a="{a}", starts=starts, low=low))
        return path

    return wells


@pytest.mark.parametrize("starts", ["4", "[{ a = 1.5 }, { a = -1 }, [2.5], [-2.5]]"])
def test_run_and_show_list_the_minima(cli, wells, starts, tmp_path):
    path = wells(starts)
    ran = cli("run", path, "--json")
    minima = ran.json()["minima"]
    assert ran.code == 0 and sum(each["count"] for each in minima) == 4
    assert [each["parameters"]["a"] for each in minima] == pytest.approx([-2.0305, 1.968], abs=1e-3)
    journal = path.with_suffix(".jsonl")
    assert cli("show", journal, "--json").json()["searches"] == ran.json()["searches"]
    shown = cli("show", journal, "--plot", tmp_path / "run.svg").out
    assert "Minima:" in shown and "1.968" in shown and "Of 4 starts" in shown
    assert "searches, best first" in (tmp_path / "run.svg").read_text()
    steps = [line.get_ydata() for line in plot_waterfall(load_journal(journal)).lines[::2]]
    assert [(len(y), y[0]) for y in steps] == [(each["count"], each["fun"]) for each in minima]


@pytest.mark.parametrize(
    ("starts", "low", "words"),
    [("4", "-inf", "Give finite bounds"), ('"many"', -3, "a number of searches")],
)
def test_starts_that_cannot_be_used_are_bad_input(cli, wells, starts, low, words):
    ran = cli("run", wells(starts, low))
    assert ran.code == 2 and words in ran.err
