"""dfo-engine bench, as it is typed."""

import sys

import pytest

from dfo_engine.benchmark import read_store
from dfo_engine.cli import main


@pytest.fixture(autouse=True)
def in_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


def bench(line):
    return main(["bench", "--jobs", "1", "--budget", "4", *line.split()])


def figures(tmp_path):
    return {path.stem for path in (tmp_path / "dfo-bench").glob("*.png")}


def table_with(column, printed):
    return next(part for part in printed.split("\n\n") if column in part).splitlines()


def test_own_solver_runs_beside_a_peer_and_is_stored_once(tmp_path, capsys):
    pytest.importorskip("matplotlib")
    (tmp_path / "my_bench_solver.py").write_text("def halve(fun, x0):\n    fun(x0 / 2)\n")
    line = "--solvers my_bench_solver:halve bfgs --problems beale rosenbr --workers n+1"
    assert bench(line) == 0
    first = capsys.readouterr().out
    assert "my_bench_solver:halve" in first
    assert figures(tmp_path) == {"study-data-profile", "study-performance-profile"}
    assert bench(f"{line} --no-figures") == 0
    assert capsys.readouterr().out == first
    assert len(read_store("dfo-bench/store")) == 4


def test_default_preset_has_every_row_and_the_ablation(capsys):
    peers = "--peers l-bfgs-b l-bfgs-b-one-round"
    assert bench(f"default --problems beale {peers} --no-figures") == 0
    header, _, *rows, _ = table_with("its cost", capsys.readouterr().out)[1:]
    assert "no-surrogate" in header
    assert "false successes" in header
    assert len(rows) == 18
    assert not any(run.error or run.n_outside for run in read_store("dfo-bench/store"))


def test_a_peer_without_settings_for_a_row_runs_when_asked_for(capsys):
    line = "default --rows bounded workers-4 --problems beale --peers nelder-mead bfgs --no-figures"
    assert bench(line) == 0
    (row,) = table_with("its cost", capsys.readouterr().out)[3:-1]
    assert {"bounded", "nelder-mead"} <= {*row.split()}


def test_fits_preset_has_every_row_and_the_certified_answers(capsys):
    problems = "--problems DanWood-2 mw-rosenbrock ramp-2"
    assert bench(f"fits {problems} --peers minpack scipy-defaults --no-figures") == 0
    printed = capsys.readouterr().out
    sizes = [row.split()[1] for row in table_with("its cost", printed)[3:-1]]
    assert sizes == ["1", "1", "1", "2", "1", "3", "3"]
    scipys = table_with("certified values", printed)[-2].split()
    assert (scipys[0], *scipys[-3:]) == ("scipy-defaults", "1.00", "1", "1")
    assert not any(run.error or run.n_outside for run in read_store("dfo-bench/store"))


def test_fits_preset_draws_two_figures_a_row(tmp_path):
    pytest.importorskip("matplotlib")
    assert bench("fits --rows nist --problems DanWood-2 --peers trf") == 0
    assert figures(tmp_path) == {"fits-nist", "fits-nist-performance"}


def test_paper_preset_draws_six_figures_and_judges_the_claims(tmp_path, capsys):
    pytest.importorskip("matplotlib")
    assert bench("paper --problems beale") == 0
    assert len(figures(tmp_path)) == 6
    assert "Median gain about 0.3" in capsys.readouterr().out
    assert not any(run.error for run in read_store("dfo-bench/store"))


def test_a_partial_paper_study_reports_whole_sizes_only(capsys):
    line = "paper --figures rbf --no-figures --problems beale helix"
    assert bench(line) == 0
    capsys.readouterr()
    assert bench(f"{line} bard --stored-only --per-problem") == 0
    printed = capsys.readouterr().out
    assert "beale" in printed
    assert "helix" not in printed


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--problems rosenbrock", "rosenbr"),
        ("--solvers simplex", "nelder-mead"),
        ("--solvers nowhere:solve", "cannot be imported"),
        ("--max-n 0", "--max-n is 0"),
        ("--tol 2", "tol is 2"),
        ("--stored-only", "no complete problem"),
        ("paper --variant noisy", "--variant does not apply"),
        ("paper --figures 7", "figures holds '7'"),
        ("fits --problems beale", "not a fit"),
        ("fits --peers bobyqa", "peers holds 'bobyqa'"),
        ("default --problems Rat42-1", "not an OPM problem"),
        ("default --rows fast", "rows holds 'fast'"),
    ],
)
def test_bad_input_is_one_message(line, message, capsys):
    assert bench(f"{line} --no-figures") == 2
    assert message in capsys.readouterr().err


def test_list_names_what_can_be_chosen(capsys):
    assert bench("--list") == 0
    assert {"cobyqa", "noisy", "stencils-8", "kernels", "beale"} <= {
        *capsys.readouterr().out.split()
    }
