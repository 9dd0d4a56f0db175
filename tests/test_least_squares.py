"""A fit's interface: residuals through the engine, error bars and the report."""

import pickle
import shutil
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats
from scipy.optimize import curve_fit

from dfo_engine import JournalError, Optimizer, Status, least_squares, load_journal, minimize
from dfo_engine.methods import batch

pytestmark = pytest.mark.filterwarnings("ignore:.*evaluation failed")

T = np.linspace(0, 5, 25)
TRUE, START = np.array([3.0, 0.7]), [1.0, 1.0]
SIGMA = 0.02 + 0.01 * T
SAMPLE = Path(__file__).parent / "journal" / "format-2.jsonl"


def model(t, a, k):
    return a * np.exp(-k * t)


DATA = model(T, *TRUE) + SIGMA * np.random.default_rng(0).normal(size=len(T))


def residuals(x):
    return model(T, *x) - DATA


@pytest.mark.parametrize("evaluator", ["joblib", "dask", "threads"])
def test_every_evaluator_gives_the_serial_run(evaluator):
    t, data = T, DATA

    def fun(x):
        return x[0] * np.exp(-x[1] * t) - data if x[1] <= 1 else np.nan

    serial = least_squares(fun, START, evaluator="serial", workers=2)
    with ThreadPoolExecutor(2) as threads:
        fit = least_squares(
            fun, START, evaluator=threads if evaluator == "threads" else evaluator, workers=2
        )
    assert fit.success
    assert fit.n_failed > 0
    assert_array_equal(fit.history.residuals, serial.history.residuals)


def test_ask_and_tell_is_the_same_fit_and_a_wrong_row_loses_nothing():
    run = Optimizer(START, residuals=True, sigma=SIGMA)
    run.tell([residuals(x) for x in run.ask()])
    with pytest.raises(ValueError, match="24 residuals, after 25"):
        run.tell([residuals(x)[1:] for x in run.ask()])
    while not run.done:
        run.tell(np.array([residuals(x) for x in run.ask()]))
    assert_array_equal(run.result().stderr, least_squares(residuals, START, sigma=SIGMA).stderr)


def test_the_fields_have_scipys_meanings():
    fit = least_squares(residuals, START, sigma=SIGMA)
    a, k = fit.x
    assert_array_equal(fit.fun, residuals(fit.x) / SIGMA)
    assert fit.cost == fit.fun @ fit.fun / 2
    slopes = np.column_stack([model(T, 1, k), -T * model(T, a, k)]) / SIGMA[:, None]
    assert fit.jac == pytest.approx(slopes, rel=1e-5)
    assert_array_equal(fit.history.residuals[0], residuals(START))
    assert_array_equal(pickle.loads(pickle.dumps(fit)).history.residuals, fit.history.residuals)


@pytest.mark.parametrize(
    ("fun", "options", "message"),
    [
        (lambda x: x @ x, {}, "single number 2; a fit needs the vector"),
        (lambda x: np.ones(3 + (x[0] > 1)), {}, "4 residuals, after 3"),
        (residuals, {"sigma": [1, 2]}, "sigma has length 2 but fun returned 25"),
        (residuals, {"sigma": 0}, r"sigma\[0\] is 0"),
        (residuals, {"loss": "l2"}, "choose from 'linear'"),
    ],
)
def test_bad_input_names_its_cause(fun, options, message):
    with pytest.raises(ValueError, match=message):
        least_squares(fun, START, **options)


def test_memory_does_not_grow_with_the_residuals_of_each_evaluation():
    def wander(x, fx, context):
        while True:
            yield context.rng.normal(size=(1, 2))

    tracemalloc.start()
    least_squares(
        lambda x: np.full(50_000, x[0]), START, method=wander, surrogate=None, max_evals=200
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * 50_000 * 8 / 3


def test_a_users_method_gets_all_that_the_built_in_one_uses():
    def newton(x, fx, context):
        points = np.vstack([x, x + 1e-6 * np.eye(len(x))])
        yield batch(points, ["start", "difference", "difference"])
        context.jacobian = (context.outputs[1:] - context.outputs[0]).T / 1e-6
        context.solution = x - np.linalg.lstsq(context.jacobian, context.outputs[0])[0]
        yield context.solution[None]
        context.iterations += 1
        return Status.CONVERGED, "One step is enough."

    newton.evaluates_start = newton.counts_iterations = True
    fit = least_squares(lambda x: x[0] * T + x[1] - DATA, START, method=newton)
    line, covariance = np.polyfit(T, DATA, 1, cov=True)
    assert (fit.nfev, fit.nit, fit.message) == (4, 1, "One step is enough.")
    assert fit.x == pytest.approx(line)
    assert fit.covariance == pytest.approx(covariance, rel=1e-5)


class TestJournal:
    def test_a_resumed_or_loaded_fit_is_the_same(self, tmp_path):
        path, whole = tmp_path / "fit.jsonl", least_squares(residuals, START, sigma=SIGMA)
        least_squares(residuals, START, sigma=SIGMA, journal=path, max_evals=5)
        for fit in (least_squares(residuals, START, sigma=SIGMA, journal=path), load_journal(path)):
            assert_array_equal(fit.history.residuals, whole.history.residuals)
            assert_array_equal(fit.covariance, whole.covariance)

    def test_another_sigma_reweighs_the_record(self, tmp_path):
        least_squares(residuals, START, journal=tmp_path / "fit.jsonl")
        fit = least_squares(residuals, START, sigma=SIGMA, journal=tmp_path / "fit.jsonl")
        assert fit.cost == pytest.approx(least_squares(residuals, START, sigma=SIGMA).cost, 1e-5)
        assert fit.history.fun[0] == pytest.approx(np.sum((residuals(START) / SIGMA) ** 2) / 2)

    def test_the_sample_of_format_2_opens_whole(self, tmp_path):
        fit = load_journal(SAMPLE)
        assert fit.success
        assert fit.x == pytest.approx([1.5, 5 / 6])
        assert fit.stderr == pytest.approx([12**-0.5, (5 / 36) ** 0.5], rel=1e-5)
        assert_array_equal(fit.history.residuals[0], [0, 0, -1])
        with pytest.raises(JournalError, match="least_squares wrote it"):
            minimize(np.sum, START, journal=shutil.copy(SAMPLE, tmp_path))


class TestErrors:
    @pytest.mark.parametrize("absolute", [False, True])
    def test_sigma_scales_them_as_in_curve_fit(self, absolute):
        options = {"sigma": 3 * SIGMA, "absolute_sigma": absolute}
        covariance = curve_fit(model, T, DATA, START, **options)[1]
        fit = least_squares(residuals, START, **options)
        assert fit.covariance == pytest.approx(covariance, rel=2e-3)

    @pytest.mark.parametrize("loss", ["linear", "soft_l1"])
    def test_95_percent_intervals_cover_about_95_percent(self, loss):
        rng, covered = np.random.default_rng(1), []
        for _ in range(150):
            data = model(T, *TRUE) + SIGMA * rng.normal(size=len(T))
            fit = least_squares(
                lambda x, data: model(T, *x) - data, TRUE, (data,), sigma=SIGMA, loss=loss
            )
            covered.append(np.abs(fit.x - TRUE) < 2.069 * fit.stderr)  # Student's t, 23 degrees
        assert 0.91 < np.mean(covered) < 0.985

    @pytest.mark.parametrize(
        ("fun", "options", "reason"),
        [
            (residuals, {"max_evals": 4}, "did not converge"),
            (residuals, {"loss": "max"}, "worst residuals"),
            (residuals, {"method": "quasi-newton"}, "measured no Jacobian"),
            (lambda x: x - 2, {}, "no more residuals than parameters"),
        ],
    )
    def test_the_report_says_why_there_are_none(self, fun, options, reason):
        fit = least_squares(fun, START, **options)
        assert np.isnan(fit.stderr).all()
        assert reason in " ".join(fit.report().split())

    def test_the_report_flags_each_special_parameter(self):
        start = {"a": 1, "<b>": 2, "k": 1, "idle": 5, "c": 1, "one": 1}
        report = least_squares(
            lambda p: residuals([p["a"] * p["<b>"], p["k"] * p["one"]]) + p["c"],
            start,
            bounds={"c": (0.1, 2), "one": (1, 1)},
        ).report()
        rows = {line.split()[0]: line for line in report.splitlines() if line}
        assert rows["a"].endswith("only determined together with <b>")
        assert rows["idle"].endswith("no effect")
        assert rows["c"].endswith("at its lower bound")
        assert rows["one"].endswith("fixed")
        assert float(rows["k"].split()[3]) < 0.1
        assert "&lt;b&gt;" in report._repr_html_()


def test_residuals_whose_squares_underflow_are_no_success_and_sigma_mends_them():
    def tiny(x):
        return 1e-170 * (model(T, *x) - DATA)

    for options in ({}, {"priors": {1: stats.norm(0.7, 0.1)}}):
        fit = least_squares(tiny, START, **options)
        assert (fit.status, fit.nfev) == (Status.STALLED, 1) and "Give a sigma" in fit.message
        assert least_squares(tiny, START, sigma=1e-170, **options).x == pytest.approx(TRUE, 0.05)
    assert least_squares(lambda x: model(T, *x) - model(T, *TRUE), TRUE).success
