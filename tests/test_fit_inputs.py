"""What a fit makes of missing data, shaped weights and complex residuals."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dfo_engine import JournalError, Optimizer, Status, least_squares, load_journal
from dfo_engine.methods import batch
from dfo_engine.plots import plot_residuals

T = np.linspace(0, 5, 24)
DATA = 4 * np.exp(-0.7 * T) + 0.05 * np.random.default_rng(0).normal(size=len(T))
START = [3.0, 1.0]
GAPS = np.arange(len(T)) % 3 == 0
PATCHY, SIGMA = np.where(GAPS, np.nan, DATA), np.where(GAPS, np.inf, 0.05)


def decay(p, data=DATA, t=T):
    return p[0] * np.exp(-p[1] * t) - data


def without_gaps(**options):
    return least_squares(decay, START, (DATA[~GAPS], T[~GAPS]), sigma=0.05, **options)


def assert_same_fit(fit, other):
    assert fit.success and other.success and fit.dof == other.dof
    assert_allclose(fit.x, other.x, rtol=1e-3)
    assert_allclose(fit.stderr, other.stderr, rtol=0.02)
    assert fit.reduced_chi_square == pytest.approx(other.reduced_chi_square, rel=0.01)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.jsonl"


class TestDataLeftOut:
    @pytest.mark.parametrize(
        ("data", "sigma"),
        [
            (np.where(GAPS, 99, DATA), SIGMA),
            (np.where(GAPS, 99, DATA), np.ma.array(np.full(len(T), 0.05), mask=GAPS)),
            (PATCHY, np.ma.masked_equal(np.where(GAPS, 0, 0.05), 0)),
            (np.where(GAPS, np.inf, DATA), SIGMA.tolist()),
            (np.ma.masked_invalid(PATCHY), SIGMA),
        ],
        ids=["infinite sigma", "masked sigma", "nan data", "infinite data", "masked data"],
    )
    def test_the_fit_is_that_of_the_other_data(self, data, sigma):
        fit = least_squares(decay, START, (data,), sigma=sigma)
        assert_same_fit(fit, without_gaps())
        assert (fit.dof, fit.n_failed, fit.jac.shape) == (14, 0, (24, 2))
        assert_array_equal(fit.left_out, GAPS)
        assert not fit.fun[GAPS].any() and not fit.jac[GAPS].any()

    @pytest.mark.parametrize("loss", ["soft_l1", "cauchy", "l1"])
    def test_robust_error_bars_do_not_count_them(self, loss):
        fit = least_squares(decay, START, (PATCHY,), sigma=SIGMA, loss=loss)
        assert_same_fit(fit, without_gaps(loss=loss))

    def test_the_report_and_the_plot_do_not_count_them(self):
        fit = least_squares(decay, START, (PATCHY,), sigma=SIGMA)
        assert "16 residuals, 14 degrees of freedom; 8 left out" in fit.report()
        ax = plot_residuals(fit)
        assert_array_equal(np.isnan(ax.lines[0].get_ydata()), GAPS)
        assert ax.get_legend_handles_labels()[1] == [f"rms {np.sqrt(2 * fit.cost / 16):.3g}"]

    @pytest.mark.parametrize(("factor", "parts"), [(1, 1), (1 + 1j, 2)])
    def test_a_method_is_sent_zeros_and_told_how_many(self, factor, parts):
        seen = {}

        def method(x, fx, context):
            yield batch([x + 1], "trial")
            seen.update(row=context.outputs[0], count=context.loss.left_out)

        least_squares(lambda p: factor * decay(p, PATCHY), START, sigma=SIGMA, method=method)
        assert seen["count"] == 8 * parts
        assert_array_equal(seen["row"] == 0, np.tile(GAPS, parts))

    def test_a_masked_residual_alone_fails_and_the_message_says_what_to_do(self):
        fit = least_squares(decay, START, (np.ma.masked_invalid(PATCHY),))
        assert fit.status == Status.FAILURES and "infinite or masked sigma" in fit.message

    def test_a_short_failure_is_not_taken_for_a_missing_datum(self):
        assert least_squares(lambda p: [np.nan], START, sigma=SIGMA).status == Status.FAILURES

    def test_outputs_are_still_limited(self):
        options = {"sigma": SIGMA, "output_bounds": (None, 3.5)}
        fit = least_squares(lambda p: (decay(p, PATCHY), p[0]), START, **options)
        assert fit.success and fit.x[0] == pytest.approx(3.5, rel=1e-4) and fit.n_failed == 0

    def test_a_journal_holds_them_as_strict_json(self, path):
        options = {"sigma": SIGMA, "journal": path}
        least_squares(decay, START, (PATCHY,), max_evals=5, **options)
        fit = least_squares(decay, START, (PATCHY,), verify_journal=True, **options)
        for line in path.read_text().splitlines():
            json.loads(line, parse_constant=pytest.fail)
        assert fit.n_from_journal == 5
        assert_same_fit(fit, without_gaps())
        assert load_journal(path).report() == fit.report()

    @pytest.mark.filterwarnings("ignore:The journal was written with other options")
    def test_data_may_be_left_out_on_resuming(self, path):
        least_squares(decay, START, sigma=0.05, journal=path)
        assert_same_fit(least_squares(decay, START, sigma=SIGMA, journal=path), without_gaps())

    @pytest.mark.filterwarnings("ignore:.*evaluation failed", "ignore:The journal was written")
    def test_a_recorded_failure_without_outputs_stays_one(self, path):
        def fun(p):
            return [np.nan if p[0] == 2 else 0.0, p[0] - 2], p[0]

        def method(x, fx, context):
            yield batch([[2.0]], "trial")

        options = {"output_bounds": (None, 9), "method": method, "journal": path}
        least_squares(fun, [1.0], **options)
        fit = least_squares(fun, [1.0], sigma=[np.inf, 1], **options)
        assert fit.history.outcome.tolist() == ["ok", "non-finite"] and fit.x == 1

    @pytest.mark.parametrize(
        ("sigma", "message"),
        [
            (np.inf, "leaves no data"),
            (np.ma.masked_all(len(T)), "leaves no data"),
            (PATCHY, r"sigma\[0\] is nan.*infinite or masked"),
            (-SIGMA, r"sigma\[0\] is -inf"),
        ],
    )
    def test_a_sigma_that_means_nothing_is_refused(self, sigma, message):
        with pytest.raises(ValueError, match=message):
            least_squares(decay, START, sigma=sigma)


class TestShapeOfSigma:
    t = np.arange(1.0, 5)[:, None]
    sigma = np.tile([0.01, 100], (4, 1))

    def table(self, p):
        return self.t * (p[0] - np.array([2, 9]))

    @pytest.mark.parametrize("shape", [(4, 2), (8,), (8, 1), (1, 4, 2)])
    @pytest.mark.parametrize("arrange", [np.asarray, np.ravel])
    def test_one_in_the_order_of_the_residuals_weighs_them(self, shape, arrange):
        fit = least_squares(lambda p: arrange(self.table(p)), [1], sigma=self.sigma.reshape(shape))
        assert fit.x[0] == pytest.approx(2, rel=1e-4)

    def test_masks_in_a_list_of_rows_count(self):
        fit = least_squares(self.table, [1], sigma=[np.ma.array([1, 1], mask=[1, 0])] * 4)
        assert fit.x[0] == pytest.approx(9) and fit.dof == 3

    def test_a_square_one_must_be_a_covariance_matrix(self):
        with pytest.raises(ValueError, match=r"means a covariance matrix.*positive definite"):
            least_squares(self.table, [1], sigma=np.ones((8, 8)))

    @pytest.mark.parametrize(
        ("shape", "advice"), [((2, 4), "Pass sigma.T"), ((2, 2, 2), "the shape of the")]
    )
    def test_another_is_refused(self, shape, advice):
        with pytest.raises(ValueError, match=rf"sigma has shape .* of shape \(4, 2\).*{advice}"):
            least_squares(self.table, [1], sigma=np.ones(shape))

    def test_it_is_refused_with_outputs_and_in_tell(self):
        with pytest.raises(ValueError, match="sigma has shape"):
            least_squares(
                lambda p: (self.table(p), p), [1], sigma=self.sigma.T, output_bounds=(0, 9)
            )
        run = Optimizer([1], residuals=True, sigma=self.sigma.T)
        with pytest.raises(ValueError, match="sigma has shape"):
            run.tell([self.table(x) for x in run.ask()])


def make_impedance():
    """Return a closure, since workers cannot import this module."""
    w = np.geomspace(1, 1e4, len(T))
    errors = np.random.default_rng(1).normal(size=(len(w), 2)) @ [0.05, 0.05j]
    measured = 50 / (1 + 0.01j * w) + errors
    return lambda p: p[0] / (1 + 1j * w * p[1]) - measured


impedance, GUESS = make_impedance(), [30, 0.02]


def in_parts(p):
    return np.concatenate([impedance(p).real, impedance(p).imag])


class TestComplexResiduals:
    @pytest.mark.parametrize("sigma", [None, 0.05, 1 + T, SIGMA, np.arange(1, 49)])
    def test_they_count_as_their_two_parts(self, sigma):
        fit = least_squares(impedance, GUESS, sigma=sigma)
        real = least_squares(in_parts, GUESS, sigma=None if sigma is None else np.resize(sigma, 48))
        assert_allclose(fit.x, [50, 0.01], rtol=0.01)
        assert_array_equal(fit.fun, real.fun)
        assert fit.report() == real.report()

    def test_a_table_of_them_takes_a_table_of_sigma(self):
        sigma = (1 + T).reshape(6, 4)
        fit = least_squares(lambda p: impedance(p).reshape(6, 4), GUESS, sigma=sigma)
        assert_array_equal(fit.x, least_squares(impedance, GUESS, sigma=1 + T).x)

    @pytest.mark.parametrize("evaluator", ["joblib", "dask", "threads"])
    def test_every_evaluator_gives_the_same_run(self, evaluator):
        with ThreadPoolExecutor(2) as threads:
            chosen = threads if evaluator == "threads" else evaluator
            fit = least_squares(impedance, GUESS, evaluator=chosen, workers=2)
        serial = least_squares(in_parts, GUESS, evaluator="serial", workers=2)
        assert_array_equal(fit.history.residuals, serial.history.residuals)

    def test_they_may_be_told(self):
        run = Optimizer(GUESS, residuals=True, sigma=1 + T)
        while not run.done:
            run.tell(np.array([impedance(x) for x in run.ask()]))
        assert_array_equal(run.result().fun, least_squares(impedance, GUESS, sigma=1 + T).fun)

    def test_outputs_may_be_limited(self):
        def fun(p):
            return np.where(GAPS, np.nan, impedance(p)), p[0]

        fit = least_squares(fun, GUESS, sigma=SIGMA, output_bounds=(None, 45))
        assert fit.success and fit.x[0] == pytest.approx(45, rel=1e-4) and fit.dof == 31

    def test_a_journal_resumes_verifies_and_loads(self, path):
        options = {"sigma": SIGMA, "journal": path}
        least_squares(impedance, GUESS, max_evals=5, **options)
        fit = least_squares(impedance, GUESS, verify_journal=True, **options)
        whole = least_squares(impedance, GUESS, sigma=SIGMA)
        assert fit.n_from_journal == 5 and fit.dof == 30
        assert load_journal(path).report() == fit.report() == whole.report()
        with pytest.raises(JournalError, match="differ"):
            least_squares(lambda p: impedance(p).conj(), GUESS, verify_journal=True, **options)

    def test_real_ones_among_them_have_no_imaginary_part(self):
        run = Optimizer([1.0], residuals=True, method=lambda x, fx, context: (yield [x + 1]))
        run.tell([[1 + 2j, 3 + 4j]])
        run.tell([[5, 6]])
        assert run.result().history.residuals.tolist() == [[1, 3, 2, 4], [5, 6, 0, 0]]

    def test_a_real_model_that_turns_complex_fails_there_even_if_that_point_finishes_first(self):
        complex_is_back = threading.Event()

        def fun(p):
            if p[0] < 0:
                threading.Timer(0.3, complex_is_back.set).start()
            else:
                complex_is_back.wait(30)
            return [float(p[0]) ** 0.5 - 2, 0.0]

        with ThreadPoolExecutor(2) as threads, pytest.warns(RuntimeWarning, match="after real"):
            fit = least_squares(fun, [1.0], starts=[[1.0], [-1.0]], evaluator=threads)
        assert fit.x[0] == pytest.approx(4, rel=1e-4) and len(fit.fun) == 2
        assert set(fit.history.outcome[fit.history.x[:, 0] < 0]) == {"error"}
