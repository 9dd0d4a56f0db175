import math

import numpy as np
import pytest

from dfo_engine import least_squares, minimize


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


def test_a_scalar_run_shows_its_first_value_noise_and_flags(cli, journal):
    start, bounds = {"free": 1, "held": 3, "idle": 1, "set": 2}, {"held": (2, 5), "set": (2, 2)}
    minimize(lambda p: (p["free"] - 3) ** 2 + p["held"], start, bounds=bounds, journal=journal)
    report, text = cli("show", journal, "--json").json(), cli("show", journal).out
    flags = {"free": "", "held": "at its lower bound", "idle": "no effect", "set": "fixed"}
    assert (report["first_fun"], report["flags"]) == (7, flags)
    assert "First value:  7.0" in text and "Noise:" in text
    assert "held = 2.0  # at its lower bound" in text


def test_a_step_that_printed_digits_hide_is_no_sign_of_no_effect(cli, journal):
    def probe(x, fx, context):
        yield x + 1e-7 * np.eye(2)

    minimize(lambda x: round(x @ x, 3), [1.0, 2.0], method=probe, journal=journal)
    assert set(cli("show", journal, "--json").json()["flags"].values()) == {""}


def test_json_has_a_fits_intervals_forecasts_diagnostics_and_samples(cli, journal):
    t = np.linspace(0, 1, 30)
    data = 2 * t + 0.1 * np.sin(9 * t)

    def fun(p):
        return {"level": p["slope"] * t - data}, {"late": 3 * p["slope"]}

    options = {"sigma": "estimate", "uncertainty": "posterior", "outputs": True}
    fit = least_squares(fun, {"slope": 1}, journal=journal, **options)
    report = cli("show", journal, "--json").json()
    assert report["interval"] == {"slope": fit.interval()[0].tolist()}
    assert report["output_interval"] == {"late": fit.output_interval()["late"].tolist()}
    assert report["residual_interval"] == fit.residual_interval().tolist()
    assert report["sigma"] == fit.sigma and report["diagnostics"] == fit.diagnostics != []
    samples = report["posterior"]["samples"]["slope"]
    assert report["posterior"]["reliable"] and 1000 < len(samples) <= 2000
    assert set(samples) <= set(fit.posterior.samples[:, 0])
