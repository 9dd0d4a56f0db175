import os
import shutil
from pathlib import Path

import pytest

from dfo_engine import load_journal

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the simulator is an awk script")

STUDY = """\
command = ["awk", "-f", "model.awk"]
templates = ["model.awk.template"]
{settings}
[[compare]]
output = {{ file = "out.dat", column = 2, along = 1 }}
data = {{ file = "measured.csv", column = "level", along = "time" }}
sigma = 0.5

[parameters]
a = {{ start = 1.0, bounds = [0, 10] }}
b = {{ start = 1e-2, log = true }}
"""
MODEL = """\
BEGIN {
    a = {a}; b = {b}
    for (t = 0; t <= 4; t++) printf "%d %.17g\\n", t, a + b * t > "out.dat"
}
"""
# By linear regression, a = 1.08 and b = 1.98.
MEASURED = "Time;Level\n0;1,1\n1;2,9\n1,5;\n2;5,2\n3;7,1\n4;8,9\n"


@pytest.fixture
def study(tmp_path):
    def study(settings=""):
        (tmp_path / "model.awk.template").write_text(MODEL)
        (tmp_path / "measured.csv").write_text(MEASURED)
        (tmp_path / "fit.toml").write_text(STUDY.format(settings=settings))
        return tmp_path / "fit.toml"

    return study


def test_a_study_fits_reports_and_keeps_its_best_run(cli, study):
    path = study()
    ran = cli("run", path, "--json")
    report = ran.json()
    assert ran.code == 0 and "1 of 6 measurements" in ran.err
    assert report["parameters"] == pytest.approx({"a": 1.08, "b": 1.98}, abs=0.01)
    errors = {"a": (0.068 / 3 * 0.6) ** 0.5, "b": (0.068 / 3 / 10) ** 0.5}  # though b has log
    assert report["stderr"] == pytest.approx(errors, rel=0.01)
    (series,) = report["series"]
    assert (series["name"], series["n"], series["n_missing"]) == ("level", 5, 1)
    assert series["sum_of_squares"] == pytest.approx(2 * report["cost"])
    assert report["cost"] == pytest.approx(0.068 / 0.25 / 2, rel=1e-2)
    assert f"b = {report['parameters']['b']!r}" in Path(report["best_run"], "model.awk").read_text()
    assert not path.with_name("fit-runs").exists()

    journal, picture = path.with_suffix(".jsonl"), path.with_name("fit.svg")
    assert cli("show", journal, "--json").json() == report | {"n_from_journal": report["nfev"]}
    shown = cli("show", journal, "--plot", picture).out
    assert report["report"] in shown and report["best_run"] in shown
    assert all(
        f"<!-- {word} -->" in picture.read_text("utf-8") for word in ("data", "fit", "bound")
    )


@pytest.mark.parametrize("settings", ["workers = 2", "keep = true\nloss = 'soft_l1'"])
def test_the_best_run_is_kept_across_sittings(cli, study, settings):
    path = study(settings)
    for budget in (2, 7, 7):
        report = cli("run", path, "--json", "--max-evals", budget).json()
        record = Path(report["best_run"], "dfo-command.txt").read_text()
        assert all(
            f"{name} = {value!r}\n" in record for name, value in report["parameters"].items()
        )


def test_a_directory_of_the_users_own_is_not_replaced(cli, study):
    path = study()
    path.with_name("fit-best").mkdir()
    path.with_name("fit-best").joinpath("notes").touch()
    assert cli("run", path, "--json", "--max-evals", 1).json()["best_run"] is None
    assert os.listdir(path.with_name("fit-best")) == ["notes"]


def test_check_shows_inputs_readings_and_misfit_and_leaves_the_journal_alone(cli, study):
    path = study()
    checked = cli("check", path)
    lines = [line.split() for line in checked.out.splitlines()]
    assert checked.code == 0 and "     2      a = 1.0; b = 0.01\n" in checked.out
    assert "level: 5 rows from out.dat, lines 1 to 5" in checked.out
    assert ["4", "8.9", "1.04", "0.5", "-15.72"] in lines
    assert ["level", "5", "1", "4.892", "478.716"] in lines
    assert path.with_name("fit-check").joinpath("out.dat").exists()
    assert not path.with_suffix(".jsonl").exists()


def test_check_shows_the_inputs_of_a_start_that_fails(cli, study):
    path = study()
    path.with_name("measured.csv").write_text(MEASURED + "5;11\n")
    checked = cli("check", path)
    assert checked.code == 1 and "a = 1.0" in checked.out and "data at 5" in checked.err


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("measured.csv", "5,2", "5,2?", "measured.csv, line 5: '5,2?'"),
        ("model.awk.template", "{b}", "{b:3.2f}", "needs 4 characters"),
        ("fit.toml", "1e-2", "0", "parameters.b.start is 0, which has no logarithm"),
        ("fit.toml", "sigma = 0.5", "workers = 2", "workers stands below [[compare]]"),
        ("fit.toml", "[[compare]]", "pattern = 'f'\n[[compare]]", "would go unused"),
        ("fit.toml", "[[compare]]", "loss = 'hubre'\n[[compare]]", "loss is 'hubre'"),
        ("fit.toml", "measured.csv", r"data\new.csv", "single quotes"),
    ],
)
def test_a_mistake_costs_no_run(cli, study, name, old, new, message):
    path = study()
    path.with_name(name).write_text(path.with_name(name).read_text().replace(old, new))
    refused = cli("run", path)
    assert refused.code == 2 and message in refused.err
    assert len(list(path.parent.iterdir())) == 3


def test_a_plot_that_could_not_be_saved_is_refused_before_the_run(cli, study):
    path = study()
    assert cli("run", path, "--plot", path.with_name("fit.doc")).code == 2
    assert not path.with_suffix(".jsonl").exists()


@pytest.mark.skipif(
    not shutil.which("ngspice"), reason="ngspice is not installed; on Debian, apt install ngspice"
)
def test_the_diode_example_finds_its_true_parameters_with_ngspice(cli, tmp_path):
    example = Path(__file__).parents[2] / "examples" / "diode"
    for name in ("study.toml", "diode.cir.template", "measured.csv"):
        shutil.copy(example / name, tmp_path)
    assert cli("run", tmp_path / "study.toml").code == 0
    fit = load_journal(tmp_path / "study.jsonl")
    assert fit.params == pytest.approx({"IS": 2.52e-12, "N": 1.35, "RS": 0.568}, rel=0.01, abs=0)
    assert fit.nfev < 70
    assert (abs(fit.x - [2.52e-12, 1.35, 0.568]) < 3 * fit.stderr).all()
    assert f"N={fit.params['N']!r} " in (tmp_path / "study-best" / "diode.cir").read_text()
