import cloudpickle
import numpy as np
import pytest
import scipy.optimize

from dfo_engine.benchmark.fits import fit_names, load_fit
from dfo_engine.benchmark.fits.variants import FIT_VARIANTS

# n, m, the sum of squares and |sum(sin(r))| at each start, as Moré and Wild publish them in
# data/testout.dat of https://github.com/POptUS/BenDFO.
MORE_WILD = """
9 45 72 38.9810; 9 45 1125 25.8910; 7 35 1.16542e7 3.01738e-2; 7 35 1.16859e9 9.02594e-2;
7 35 4.98920e6 1.75299; 7 35 5.00936e8 1.29603; 2 2 24.2 1.76010; 2 2 1.79577e6 0.573708;
3 3 2500 0.262375; 3 3 10600 1.15637; 4 4 215 0.519619; 4 4 1.61540e6 5.99763e-3;
2 2 400.5 1.58307; 2 2 1.54575e8 8.42386e-2; 3 15 41.6817 11.4814; 3 15 1306.23 1.17771;
4 11 5.31317e-3 6.34876e-3; 3 16 1.69361e9 2.31469; 6 31 16.4308 11.0835; 6 31 2.32337e6 3.62974;
9 31 26.9042 0.502304; 9 31 8.15888e6 2.29489; 12 31 73.6782 0.524893; 12 31 2.05938e7 1.53377;
3 10 1031.15 0.236456; 2 10 4171.31 3.19960; 4 20 7.92669e6 0.366264; 4 20 3.08106e11 1.62342;
6 6 4.64282e-2 0.156529; 7 7 3.37706e-2 0.173325; 8 8 3.86177e-2 6.89787e-2;
9 9 2.88830e-2 9.43605e-2; 10 10 3.37633e-2 5.48911e-3; 11 11 2.67406e-2 3.01591e-2;
10 10 273.248 5.50892; 5 33 16.1741 13.0040; 11 65 2.09342 1.96037; 11 65 199.685 30.9177;
8 8 904 0.764733; 10 12 1356 1.14710; 11 14 1582 1.33828; 12 16 1808 1.52947; 5 5 56.5 2.76567;
6 6 70.5625 3.33723; 8 8 98.6875 4.48035; 5 5 2.53908e9 0.832656; 5 5 6.87380e12 1.06850;
8 8 3.36796e9 1.93919; 10 10 3.73513e9 0.893730; 12 12 3.99107e9 1.95876;
12 12 1.13001e13 1.33103; 8 8 9.38567 0.821472; 8 8 3.36582e10 0.215289
"""
# The least sums of squares in Moré, Garbow and Hillstrom (1981), which test more than the start.
MINIMA = {
    "linear-full-rank": 36,
    "helical-valley": 0,
    "freudenstein-roth": 48.9842,
    "bard": 8.21487e-3,
    "watson-6": 2.28767e-3,
    "watson-9": 1.39976e-6,
    "jennrich-sampson": 124.362,
    "brown-dennis": 85822.2,
    "chebyquad-8": 3.51687e-3,
    "osborne-2": 4.01377e-2,
}


def seen(name, variant, x):
    instance = FIT_VARIANTS[variant](load_fit(name), 0)
    return instance.observe(x, instance.truth(x))


def test_more_wild_problems_have_the_published_values_at_their_starts():
    for name, line in zip(fit_names("more-wild"), MORE_WILD.split(";"), strict=True):
        fit = load_fit(name)
        r = fit.residuals(fit.x0)
        found = [fit.n, len(r), r @ r, abs(np.sin(r).sum())]
        assert found == pytest.approx([float(word) for word in line.split()], rel=1e-5), name


@pytest.mark.parametrize("name", MINIMA)
def test_more_wild_problems_have_the_published_minima(name):
    fit = load_fit(f"mw-{name}")
    result = scipy.optimize.least_squares(fit.residuals, fit.x0, ftol=1e-12, gtol=1e-12)
    assert 2 * result.cost == pytest.approx(MINIMA[name], rel=1e-5)


@pytest.mark.parametrize("name", fit_names("nist")[::2])
def test_nist_models_give_the_certified_misfit_and_errors(name):
    fit = load_fit(name)
    x, stderr, sum_of_squares = fit.certified
    assert 2 * fit.fun(x) == pytest.approx(sum_of_squares, rel=1e-8, abs=1e-19)
    columns = [fit.residuals(x + h) - fit.residuals(x - h) for h in np.diag(1e-6 * x)]
    spread = np.linalg.norm(np.linalg.pinv(np.transpose(columns) / 2e-6), axis=1) * abs(x)
    variance = sum_of_squares / (len(fit.data) - fit.n)
    assert spread * variance**0.5 == pytest.approx(stderr, rel=1e-3)


@pytest.mark.parametrize("name", fit_names("ode")[1::2])
def test_calibrations_fit_their_data_to_the_noise(name):
    fit = load_fit(name)
    bounds = fit.box or (-np.inf, np.inf)
    result = scipy.optimize.least_squares(
        fit.residuals, fit.x0, bounds=bounds, x_scale="jac", diff_step=1e-5, ftol=1e-3
    )
    assert 0.4 < 2 * result.cost / (len(fit.data) - fit.n) < 2
    assert fit.fun(fit.x0) > 10 * result.cost


def test_a_solver_that_gives_up_returns_nan_for_every_output():
    fit = load_fit("spring-1")
    residuals = fit.residuals([0, 1, -50, 0, 10, 0])  # a spring that pushes, and blows up
    assert residuals.shape == fit.data.shape
    assert np.isnan(residuals).all()


def test_outputs_are_printed_before_the_data_are_subtracted():
    fit = load_fit("Misra1a-1")
    outputs = seen("Misra1a-1", "4-digits", fit.x0) + fit.data
    assert outputs[:2] == pytest.approx([3.865, 5.712], abs=1e-12)


def test_the_loose_solver_is_near_the_truth_but_not_on_it():
    fit = load_fit("neuron-2")
    error = fit.sigma * (seen("neuron-2", "loose-solver", fit.x0) - fit.residuals(fit.x0))
    assert 1e-4 < abs(error).max() < 0.2
    with pytest.raises(ValueError, match="'Misra1a-1' has no loose_model"):
        seen("Misra1a-1", "loose-solver", fit.x0)


def test_a_seed_moves_the_start_within_the_bounds():
    fit = load_fit("fermenter-1")
    starts = [FIT_VARIANTS["smooth"](fit, seed).x0 for seed in (0, 1, 1, 2)]
    assert np.array_equal(starts[0], fit.x0)
    assert np.array_equal(starts[1], starts[2])
    assert len({tuple(start) for start in starts}) == 3
    assert np.array(starts) == pytest.approx(np.tile(fit.x0, (4, 1)), rel=0.1)


@pytest.mark.parametrize("name", ["Rat42-1", "mw-meyer", "drug-1"])
def test_a_fit_is_a_fresh_copy_that_can_be_sent_to_a_worker(name):
    fit = cloudpickle.loads(cloudpickle.dumps(load_fit(name)))
    load_fit(name).data[:] = 0
    assert fit.fun(fit.x0) == load_fit(name).fun(fit.x0)


def test_unknown_names_get_a_hint():
    with pytest.raises(ValueError, match="Did you mean 'Misra1a-"):
        load_fit("Misra1a")
    with pytest.raises(ValueError, match="collection is 'odes'; choose from nist"):
        fit_names("odes")
