"""A study of several experiments, and the keys that say how uncertain its answer is."""

import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

from dfo_engine import load_journal
from dfo_engine.cli.study import load_study

KNOWN = ('sigma = "estimate"', "sigma = 0.1")
PRIOR = ("0.1, log = true", '0.2, log = true, prior = { mean = 0.2, sd = "3%" }')


def residuals(path, k, a, b):
    t, data = np.arange(11), np.loadtxt(path.with_name("h.csv"), str, delimiter=",", skiprows=1)
    model = [2 * a * np.exp(-k * t), 2 * b * np.exp(-2 * k * t), a * np.exp(-k * t)]
    return np.concatenate(model) - data[:, 3].astype(float)


def test_experiments_share_parameters_and_are_reported_apart(cli, wells):
    path = wells("", KNOWN)
    report = cli("run", path, "--json").json()
    exact = optimize.least_squares(lambda x: residuals(path, *x), [0.3, 3, 1.5], xtol=1e-14).x
    assert list(report["parameters"].values()) == pytest.approx(exact, rel=1e-3)
    series = [(each["experiment"], each["name"]) for each in report["series"]]
    assert series == [("warm", "warm: h B1"), ("warm", "warm: h B2"), ("cold", "cold: h B1")]
    cold = [line for line in path.with_name("calls").read_text().splitlines() if line[-2:] == " 1"]
    assert len(cold) < report["nfev"]  # b does not reach it
    for name in ("warm", "cold"):
        record = Path(report["best_run"], name, "dfo-command.txt").read_text()
        assert f"k = {report['parameters']['k']!r}\n" in record
    shown = cli("show", path.with_suffix(".jsonl")).out
    assert "warm, in all" in shown and shown.count("warm.late") == 1


def test_an_experiments_own_parameter_is_named_after_it(cli, wells):
    own = ("{ heat = 1, b = 0 }", "{ b = 0 }\nparameters = { heat = { start = 3 } }")
    report = cli("run", wells("", KNOWN, own), "--json").json()
    assert report["parameters"]["cold.heat"] == pytest.approx(1, abs=0.01)
    path = wells("starts = [{ cold.heat = 2 }, { 'cold.heat' = 4, a = 5 }]", own)
    assert load_study(path).options["starts"] == [{"cold.heat": 2}, {"cold.heat": 4, "a": 5}]


def test_one_experiment_on_several_workers_keeps_its_best_run(cli, wells):
    path = wells("workers = 3\nmax_evals = 4", KNOWN)
    path.write_text(path.read_text().rpartition("[[experiment]]")[0])
    report = cli("run", path, "--json").json()
    record = Path(report["best_run"], "warm", "dfo-command.txt").read_text()
    assert all(f"{name} = {value!r}\n" in record for name, value in report["parameters"].items())


@pytest.mark.parametrize("uncertainty", ["linear", "posterior"])
def test_sigmas_are_estimated_and_intervals_hold_the_truth(cli, wells, uncertainty):
    path = wells(f'uncertainty = "{uncertainty}"')
    report = cli("run", path, "--json").json()
    assert list(report["sigma"].values()) == pytest.approx([0.02, 0.2, 0.02], rel=0.5)
    intervals = report["interval"] | report["output_interval"]
    for name, truth in {"k": 0.3, "a": 3, "b": 1.5, "warm.late": 6 * np.exp(-4.5)}.items():
        assert np.mean(intervals[name]) == pytest.approx(truth, abs=np.ptp(intervals[name]))
        assert np.ptp(intervals[name]) < 0.3 * truth
    if uncertainty == "posterior":
        assert report["posterior"]["reliable"]
        ends = np.quantile(report["posterior"]["samples"]["k"], [0.025, 0.975])
        assert ends == pytest.approx(intervals["k"], abs=0.1 * np.ptp(ends))
    assert (
        cli("show", path.with_suffix(".jsonl"), "--json").json()["interval"] == report["interval"]
    )


def test_a_prior_pulls_as_one_more_residual(cli, wells):
    path = wells("absolute_sigma = true", KNOWN, PRIOR)
    report = cli("run", path, "--json").json()

    def with_prior(x):
        return [*residuals(path, *x) / 0.1, np.log(x[0] / 0.2) / 0.03]

    exact = optimize.least_squares(with_prior, [0.3, 3, 1.5], xtol=1e-14).x
    assert list(report["parameters"].values()) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("sd", ["0.5", '"25%"'])
def test_without_log_a_prior_is_normal(wells, sd):
    path = wells("", ("a = { start = 1", f"a = {{ start = 1, prior = {{ mean = -2, sd = {sd} }}"))
    assert load_study(path).options["priors"]["a"].cdf(-1.5) == pytest.approx(stats.norm.cdf(1))


def test_a_wrong_model_is_diagnosed_and_autocorrelation_widens_the_intervals(cli, wells):
    fixed = ("a = { start = 1 }", "a = { start = 2.5, bounds = [2.5, 2.5] }")
    plain, correlated = (
        cli("run", wells(settings, KNOWN, fixed), "--json", "--no-journal").json()
        for settings in ("", 'errors = "autocorrelated"')
    )
    assert any("autocorrelated" in each for each in plain["diagnostics"])
    assert correlated["autocorrelation"]["warm: h B1"] > 0.5
    assert np.ptp(correlated["interval"]["k"]) > 1.3 * np.ptp(plain["interval"]["k"])


def test_failures_are_counted_by_cause(cli, wells):
    path = wells("max_evals = 25", KNOWN, ("limit=9", "limit=0.15"))
    report = cli("run", path, "--json").json()
    (failures,) = report["failures"]
    assert failures["count"] == report["n_failed"] > 1
    assert "'warm', awk exited with code 3: diverged at k =" in failures["cause"]
    assert f"{report['n_failed']}  {failures['cause']}" in cli("show", report["journal"]).out


@pytest.mark.parametrize(
    ("settings", "old", "new", "message"),
    [
        ('uncertainty = "bayes"', "", "", '"linear" or "posterior"'),
        ('sigma = "estimate"', "", "", "sigma is for one series"),
        ('errors = "ar1"', "", "", '"independent" or "autocorrelated"'),
        ('uncertainty = "posterior"\nloss = "huber"', "", "", "assumes normal errors"),
        ("", "log = true", "log = true, prior = { mean = 1 }", "prior.sd is missing"),
        ("", "log = true", "log = true, prior = { mean = 1, sd = -1 }", "a positive number"),
        ("", "log = true", "log = true, prior = { mean = 0, sd = 1 }", "must be positive"),
        ("", "log = true", "prior = { mean = 0, sd = '5%' }", "a share of a mean of 0"),
        ("", 'name = "cold"', 'name = "warm"', "has that name too"),
        ("", 'name = "cold"', 'name = "cold"\nworkers = 2', "Move it to the top"),
        ("", "{ heat = 1, b = 0 }", "{ b = 0 }", "{heat} has no value here"),
        ("", "{ heat = 2 }", "{ heta = 2 }", "Did you mean 'heat'"),
        ("", "b = 0 }", "b = 0 }\nparameters.z.start = 1", "parameters.z never reaches"),
        ("", 'case = "cold"', 'case = "cool"', "It holds 'warm', 'cold'"),
        ("", 'unit = "days"', "", "origin needs a unit"),
        ("", 'unit = "days"', 'unit = "months"', '"weeks" or "years"'),
        ("", "2022-01-01", '"01/02/2022"', "dayfirst"),
    ],
)
@pytest.mark.parametrize("command", [["run"], ["check"], ["check", "--sensitivity"]])
def test_a_mistake_costs_no_run(cli, wells, command, settings, old, new, message):
    path = wells(settings, (old, new))
    refused = cli(*command, path)
    assert refused.code == 2 and message in refused.err
    assert sorted(each.name for each in path.parent.iterdir()) == [
        *("h.csv", "wells.awk", "wells.toml")
    ]


def test_the_aquifer_example_goes_from_its_study_to_a_page_with_true_intervals(cli, tmp_path):
    example = Path(__file__).parents[2] / "examples" / "aquifer"
    for name in ("study.toml", "aquifer.py", "case.ini.template", "wells.csv"):
        text = (example / name).read_text().replace('"python3"', f"'{sys.executable}'")
        (tmp_path / name).write_text(text)
    page = tmp_path / "results" / "report.html"
    assert cli("run", tmp_path / "study.toml", "--csv", page.parent, "--html", page).code == 0
    fit = load_journal(tmp_path / "study.jsonl")
    low, high = fit.interval(0.99).T
    truth = np.array([240, 0.002, 900, 1250])
    assert ((low < truth) & (truth < high) & (high < 1.2 * low)).all() and fit.posterior.reliable
    text = page.read_text("utf-8")
    assert all(each in text for each in ("95% interval", "Experiment autumn", "spring.wetland"))
