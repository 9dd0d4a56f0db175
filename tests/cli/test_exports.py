"""The tables of ``--csv`` and the page of ``--html``."""

import csv
import os
import shutil

import numpy as np
import pytest
from matplotlib.figure import Figure

from dfo_engine import load_journal
from dfo_engine.plots import plot_fit

MARKUP = "<img src=x onerror=document.title=1></td></pre><script>document.title=1</script>&lt;$x^$"


def table(directory, name):
    with (directory / f"{name}.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def numbers(rows, *keys):
    return np.array([[float(row[key]) for key in keys] for row in rows])


def renamed(wells, text, settings=""):
    """Return a study with `text` in every name, and in the message of a failure."""
    path = wells(
        settings,
        ('name = "warm"', f"name = '{text}'"),
        ("late =", f"'{text}' ="),
        ("\na = {", f"\n'{text}' = {{"),
        ("-v a={a}", f"-v 'a={{{text}}}'"),
        ("limit=9", "limit=0.302"),
    )
    script = path.with_name("wells.awk")
    script.write_text(script.read_text().replace("diverged", text), "utf-8")
    return path


def test_the_tables_hold_the_results_in_full(cli, wells, tmp_path):
    path, out = wells('uncertainty = "posterior"'), tmp_path / "new" / "tables"
    assert cli("run", path, "--csv", out).code == 0
    fit, ends = load_journal(path.with_suffix(".jsonl")), ("low_95", "high_95")
    parameters = numbers(table(out, "parameters"), "value", "stderr", *ends)
    assert (parameters == np.column_stack([fit.x, fit.stderr, fit.interval()])).all()
    assert (numbers(table(out, "samples"), "k", "a", "b") == fit.posterior.samples).all()
    assert (numbers(table(out, "history"), "k", "a", "b") == fit.history.x).all()
    assert (numbers(table(out, "outputs"), *ends) == fit.output_interval()["warm.late"]).all()
    assert {"topic": "posterior", "sentence": fit.posterior.message} in table(out, "diagnostics")
    cold = [row for row in table(out, "series") if row["experiment"] == "cold"]
    assert [row["position"] for row in cold] == [f"2022-01-{day:02}" for day in range(1, 12)]
    fitted, low, high, sigma = numbers(cold, "fitted", *ends, "sigma").T
    assert fitted == pytest.approx(fit.x[1] * np.exp(-fit.x[0] * np.arange(11)))
    assert ((low < fitted) & (fitted < high) & (sigma == fit.sigma["cold: h B1"])).all()

    assert cli("show", path.with_suffix(".jsonl"), "--csv", tmp_path / "again").code == 0
    for file in out.iterdir():
        assert file.read_bytes() == (tmp_path / "again" / file.name).read_bytes()
    assert cli("run", wells("max_evals = 3"), "--no-journal", "--csv", out).code == 3
    assert not (out / "samples.csv").exists()  # they belong to the earlier fit


@pytest.mark.parametrize("text", ["=1+1", "@SUM(A1)", "+\u03b1", "-x;=1", " =1"])
def test_no_text_becomes_a_formula(cli, wells, tmp_path, text):
    cli("run", renamed(wells, text, "max_evals = 6"), "--csv", tmp_path / "out")
    assert table(tmp_path / "out", "parameters")[1]["parameter"].replace("'", "") == text
    for file in (tmp_path / "out").iterdir():
        for delimiter in ",;":
            rows = list(csv.reader(file.read_text("utf-8-sig").splitlines(), delimiter=delimiter))
            for cell in (cell for row in rows for cell in row if cell.lstrip()[:1] in (*"=+-@",)):
                assert float(cell) < 0


@pytest.mark.parametrize(
    ("flag", "name", "message"),
    [
        ("--csv", "", "would replace"),
        ("--csv", "h.csv", "cannot write tables"),
        ("--html", "h.csv", "ends in .html"),
        ("--html", "nowhere/page.html", "no directory"),
    ],
)
def test_what_could_not_be_saved_is_refused_before_the_run(cli, wells, flag, name, message):
    path = wells()
    path.with_name("series.csv").write_text("my,own\n")
    refused = cli("run", path, flag, path.parent / name)
    assert refused.code == 2 and message in refused.err and not path.with_name("calls").exists()
    assert path.with_name("series.csv").read_text() == "my,own\n"


@pytest.mark.parametrize("limit", [100, -1])
def test_a_scalar_study_is_exported_even_if_it_failed(cli, study, tmp_path, limit):
    page = tmp_path / "page.html"
    cli("run", path := study(limit=limit), "--max-evals", 4)
    assert cli("show", path.with_suffix(".jsonl"), "--csv", tmp_path, "--html", page).code == 0
    assert len(table(tmp_path, "history")) == (4 if limit > 0 else 0)
    assert ("Best parameters" in page.read_text("utf-8")) == (limit > 0)


@pytest.mark.browser
def test_the_page_shows_its_plots_loads_nothing_and_keeps_text_as_text(cli, wells, tmp_path):
    from playwright.sync_api import sync_playwright

    path, file = renamed(wells, MARKUP, 'uncertainty = "posterior"'), tmp_path / "page.html"
    report = cli("run", path, "--html", file, "--json").json()
    program = os.environ.get("CHROMIUM") or shutil.which("chromium")
    assert program, "install Chromium, or set CHROMIUM to its path"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        page, requests, complaints = browser.new_page(offline=True), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.goto(file.as_uri())
        assert (requests, complaints, page.title()) == ([file.as_uri()], [], "wells")
        assert page.locator("script, [onerror]").count() == 0
        cells = page.locator("td, h2").all_text_contents()
        assert {MARKUP, f"Experiment {MARKUP}", f"{MARKUP}.{MARKUP}"} <= set(cells)
        assert report["failures"][0]["cause"] in cells
        assert any(report["posterior"]["message"] in cell for cell in cells)
        images = dict(page.evaluate("[...document.images].map(i => [i.alt, i.naturalWidth])"))
        assert {f"{MARKUP}: h warm B2: data and fit", "Residuals", "Convergence"} <= images.keys()
        assert "The posterior of each parameter and of each pair" in images
        assert min(images.values()) > 300
        page.set_viewport_size({"width": 380, "height": 800})  # a telephone
        assert page.evaluate("document.documentElement.scrollWidth") <= 380


def test_the_start_of_a_changed_study_is_its_own_and_not_that_of_reused_runs(cli, study, tmp_path):
    path = study()
    cli("run", path)
    path.write_text(path.read_text().replace("start = 1.0", "start = 5.0"))
    assert cli("run", path, "--json", "--csv", tmp_path / "out").json()["n_reused"]
    assert numbers(table(tmp_path / "out", "parameters"), "start").ravel().tolist() == [5, 2]


def test_the_plot_of_a_changed_study_draws_its_own_start(cli, wells):
    cli("run", wells("max_evals = 5"))
    path = wells("max_evals = 2", ("a = { start = 1 }", "a = { start = 4 }"))
    cli("run", path)
    ax = plot_fit(load_journal(path.with_suffix(".jsonl")), Figure().add_subplot())
    (start,) = (line for line in ax.lines if line.get_label() == "start")
    assert start.get_ydata()[0] == pytest.approx(2 * 4)
