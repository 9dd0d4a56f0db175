import math
import sys

import pytest

from dfo_engine import minimize


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "run.jsonl"


@pytest.mark.parametrize("offset", [0, -5])
def test_the_summary_gives_the_best_point_and_a_chart(cli, journal, offset):
    result = minimize(lambda x: x @ x + offset, [1.0, 2.0], journal=journal, max_evals=20)
    shown = cli("show", journal)
    assert shown.code == 0 and f"x1 = {float(result.x[1])!r}" in shown.out
    rows = [line.partition("|")[2] for line in shown.out.splitlines() if " |" in line]
    assert rows[0].startswith("*") and rows[-1].endswith("*")
    report = cli("show", journal, "--json").json()
    assert (report["fun"], report["nfev"]) == (result.fun, result.nfev)


def test_plots_are_saved(cli, journal, tmp_path):
    minimize(lambda x: x @ x, [1.0, 2.0], journal=journal, max_evals=10)
    assert cli("show", journal, "--plot", tmp_path / "run.svg", "--by", "rounds").code == 0
    assert "rounds" in (tmp_path / "run.svg").read_text("utf-8")
    refused = cli("show", journal, "--plot", tmp_path / "run.doc")
    assert refused.code == 2 and "run.doc" in refused.err


def test_without_matplotlib_the_extra_is_named(cli, journal, tmp_path, monkeypatch):
    minimize(lambda x: x @ x, [1.0], journal=journal, max_evals=2)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    shown = cli("show", journal, "--plot", tmp_path / "run.png")
    assert shown.code == 1 and "'plot' extra" in shown.err and "Best value" in shown.out


def test_a_journal_without_a_value_gives_null(cli, journal):
    minimize(lambda x: math.nan, [1.0], journal=journal)
    report = cli("show", journal, "--json").json()
    assert report["fun"] is None and report["parameters"] is None
    assert "none" in cli("show", journal).out


def test_what_is_no_journal_is_refused(cli, journal):
    assert cli("show", journal).code == 2
    journal.write_text("time,value\n1,2\n")
    refused = cli("show", journal)
    assert refused.code == 2 and "run.jsonl" in refused.err
