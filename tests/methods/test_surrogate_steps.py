import numpy as np
import pytest
from scipy.optimize import rosen
from sklearn.dummy import DummyRegressor

from dfo_engine import minimize
from dfo_engine.methods.training_set import TrainingSet
from dfo_engine.surrogates import RBFSurrogate

pytestmark = pytest.mark.filterwarnings("error", "ignore:An evaluation failed")
X0 = [-1.2, 1.0]


def run(surrogate, fun=rosen, max_evals=150, **options):
    options |= {"method": "gradient-descent", "evaluator": "serial", "max_evals": max_evals}
    return minimize(fun, X0, surrogate=surrogate, **options)


class Flat:
    def fit(self, X, y):
        pass

    def predict(self, X):
        return np.zeros(len(X))


class Unfittable(Flat):
    def fit(self, X, y):
        raise np.linalg.LinAlgError("singular")


class Mute(Flat):
    def predict(self, X):
        raise RuntimeError("no answer")


class NotFinite(Flat):
    def predict(self, X):
        return np.full(len(X), np.nan)


@pytest.mark.parametrize(
    ("surrogate", "message"),
    [
        (Unfittable(), r"failed to fit \(LinAlgError: singular\)"),
        (Mute(), "failed to predict"),
        (NotFinite(), "flat or not finite"),
        (DummyRegressor(), "flat"),
    ],
)
def test_a_useless_surrogate_costs_one_warning_and_no_evaluation(surrogate, message):
    with pytest.warns(RuntimeWarning, match=message) as caught:
        result = run(surrogate)
    assert len(caught) == 1 and result.nit > 5 and result.surrogate_gain == 1
    np.testing.assert_array_equal(result.history.x, run(None).history.x)


def test_one_failed_fit_costs_only_its_own_iteration():
    class Late:
        fits = 0

        def fit(self, X, y):
            self.fits += 1
            assert self.fits > 1

        def predict(self, X):
            return rosen(X.T)

    with pytest.warns(RuntimeWarning, match="failed to fit"):
        assert run(Late()).surrogate_gain < 1


def test_the_search_on_a_model_with_a_wrong_gradient_ends():
    class Liar(Flat):
        def gradient(self, X):
            return np.full(X.shape, 1e200)

    assert "surrogate" not in run(Liar(), max_evals=60).history.purpose


def fits_of(**options):
    """Return the result of a run, and the data of each fit of an RBF in it."""
    fits = []

    class Spy(RBFSurrogate):
        def fit(self, X, y, G=None):
            fits.append((X, y, G))
            return super().fit(X, y, G)

    return run(Spy(), **options), fits


def test_a_batched_path_gives_the_serial_iterates_in_fewer_rounds():
    def stop(intermediate_result):
        return intermediate_result.nit == 15

    (serial, one), (wide, other) = (
        fits_of(workers=workers, callback=stop, max_evals=2000) for workers in (1, 4)
    )
    np.testing.assert_equal(one, other)
    steps = [r.history.purpose == "surrogate" for r in (serial, wide)]
    np.testing.assert_array_equal(serial.history.x[~steps[0]], wide.history.x[~steps[1]])
    assert serial.surrogate_gain == wide.surrogate_gain < 1 and len(one) == 15
    assert len(set(wide.history.round[steps[1]])) < steps[0].sum() < steps[1].sum()


def test_fits_get_the_papers_windows_and_no_failed_point():
    def patchy(x):
        return np.nan if int(x[0] * 1e9) % 11 == 3 else rosen(x)

    result, fits = fits_of(fun=patchy, max_evals=300)
    assert result.n_failed > 0
    assert max(len(y) for _, y, _ in fits) == 30
    assert max(np.isfinite(G).all(axis=1).sum() for _, _, G in fits) == 10
    assert all(y.tolist() == [rosen(x) for x in X] for X, y, _ in fits)


def test_the_oldest_point_without_a_kept_gradient_is_evicted():
    data = TrainingSet(1)
    data.include(np.array([-1.0]), -1.0, np.array([7.0]))
    data.add(np.arange(30.0)[:, None], np.arange(30.0))
    X, y, G = data.arrays()
    assert X[:, 0].tolist() == y.tolist() == [-1, *range(11, 30)]
    assert G[0] == 7 and np.isnan(G[1:]).all()


def test_the_oldest_gradient_is_dropped_and_a_new_one_replaces_that_at_its_point():
    data = TrainingSet(1)
    for k in [*range(12), 11]:
        data.include(np.array([float(k)]), float(k), np.array([float(k)]))
    data.include(np.array([11.0]), 11.0, np.array([50.0]))
    data.include(np.array([11.0]), 11.0, np.array([np.nan]))
    np.testing.assert_equal(data.arrays()[2][:, 0], [np.nan, np.nan, *range(2, 11), 50])
