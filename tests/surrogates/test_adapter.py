import threading
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.frozen import FrozenEstimator
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from dfo_engine import minimize
from dfo_engine.surrogates import MLPSurrogate, RBFSurrogate
from dfo_engine.surrogates.adapter import Model

POINT = np.array([0.3, -0.2, 0.0])


class Plain:
    """A user's class that knows nothing of scikit-learn."""

    def __init__(self):
        self.random_state = None
        self.queries = []

    def fit(self, X, y, **options):
        self.options = options

    def predict(self, X):
        self.queries.append(len(X))
        return np.sum(X**3, axis=1, keepdims=True)


def fitted(surrogate, data, seed=0):
    model = Model(surrogate, seed)
    model.fit(*data)
    return model


@pytest.mark.parametrize(
    ("name", "estimator"), [("rbf", RBFSurrogate()), ("mlp", MLPSurrogate(random_state=5))]
)
def test_names_give_the_default_models_trained_on_gradients(name, estimator, window):
    model = fitted(name, window(), seed=5)
    estimator.fit(*window())
    assert model.predict(POINT) == estimator.predict([POINT])[0]
    assert_array_equal(model.gradient(POINT), estimator.gradient([POINT])[0])


@pytest.mark.parametrize(
    "regressor",
    [
        GaussianProcessRegressor(),
        KernelRidge(kernel="rbf", alpha=1e-6),
        make_pipeline(StandardScaler(), PolynomialFeatures(), LinearRegression()),
        make_pipeline(StandardScaler(), RBFSurrogate()),
    ],
    ids=["gp", "ridge", "polynomial", "scaled-rbf"],
)
def test_stock_regressors_are_fitted_on_values_and_differentiated(
    regressor, window, numerical_gradient
):
    X, y, G = window(h=0.3)
    model = fitted(regressor, (X, y, G))
    assert not hasattr(regressor, "n_features_in_")
    regressor.fit(X, y)
    assert model.predict(POINT) == pytest.approx(regressor.predict([POINT])[0])
    expected = numerical_gradient(lambda x: regressor.predict([x])[0], POINT, h=1e-4)
    assert_allclose(model.gradient(POINT), expected, atol=1e-5)


def test_a_plain_class_is_copied_seeded_and_differentiated_in_one_call(window):
    original = Plain()
    model = fitted(original, window(), seed=3)
    assert_allclose(model.gradient(POINT), 3 * POINT**2, atol=1e-9)
    assert vars(model.estimator) == {"random_state": 3, "queries": [6], "options": {}}
    assert vars(original) == vars(Plain())


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_differences_follow_the_scale_of_the_variables(scale, window):
    X, y, G = window()
    model = fitted(Plain(), (X * scale, y, G))
    assert_allclose(model.gradient(POINT * scale)[:2], 3 * (POINT[:2] * scale) ** 2, rtol=1e-6)


def test_a_fit_that_names_G_gets_copies_of_the_data(window):
    class Destructive(Plain):
        def fit(self, X, y, G=None):
            self.slope = G[0].copy()
            for array in (X, y, G):
                array.fill(0)

        def gradient(self, X):
            return [self.slope] * len(X)

    data = window()
    assert_array_equal(fitted(Destructive(), data).gradient(POINT), window()[2][0])
    for array, original in zip(data, window(), strict=True):
        assert_array_equal(array, original)


def test_overrides_in_a_subclass_are_honoured(window):
    class Doubled(RBFSurrogate):
        def predict(self, X):
            return 2 * super().predict(X)

        def gradient(self, X):
            return 2 * super().gradient(X)

    doubled, model = fitted(Doubled(), window()), fitted("rbf", window())
    assert doubled.predict(POINT) == 2 * model.predict(POINT)
    assert_array_equal(doubled.gradient(POINT), 2 * model.gradient(POINT))


@pytest.mark.parametrize(("given", "used"), [(None, 7), (1, 1)])
def test_only_unset_random_states_are_seeded_also_when_nested(given, used):
    pipeline = make_pipeline(StandardScaler(), MLPRegressor(random_state=given))
    assert Model(pipeline, 2**32 + 7).estimator[-1].random_state == used
    assert pipeline[-1].random_state == given


def search():
    ridge = KernelRidge(kernel="rbf")
    return GridSearchCV(ridge, {"alpha": np.logspace(-8, 0, 9)}, cv=KFold(2, shuffle=True))


def test_a_shuffled_splitter_in_a_search_gives_the_same_run_each_time():
    surrogate = search()
    options = {"method": "gradient-descent", "surrogate": surrogate, "max_evals": 40}
    first, second = (minimize(rosen, [-1.2, 1.0], **options).history.x for _ in range(2))
    assert_array_equal(first, second)
    assert surrogate.cv.random_state is None


def test_parts_are_seeded_wherever_they_are_held():
    holder = Plain()
    holder.parts = {"search": search(), "cycle": holder}
    holder.parts["search"].param_grid = [{"step": [MLPRegressor(), MLPRegressor(random_state=1)]}]
    seeded = Model(holder, 7).estimator.parts["search"]
    assert seeded.cv.random_state == 7
    assert [each.random_state for each in seeded.param_grid[0]["step"]] == [7, 1]


def test_a_frozen_part_is_the_users_own_and_is_not_seeded(window):
    reduction = PCA().fit(window()[0])
    Model(make_pipeline(FrozenEstimator(reduction), LinearRegression()), 7)
    assert reduction.random_state is None


@pytest.mark.parametrize("warm_start", [None, False])
@pytest.mark.parametrize("nested", [False, True])
def test_successive_network_fits_start_warm_unless_told_not_to(warm_start, nested, window):
    original = MLPSurrogate(max_iter=10, warm_start=warm_start)
    model = fitted(make_pipeline(original) if nested else original, window())
    network = model.estimator[-1] if nested else model.estimator
    first = network.loss_
    model.fit(*window())
    assert (network.loss_ < first) == (warm_start is None)
    assert original.warm_start is warm_start


def test_a_regressors_warnings_do_not_flood(window):
    class Talkative(Plain):
        def fit(self, X, y):
            warnings.warn("not converged", ConvergenceWarning, stacklevel=1)
            warnings.warn(f"odd value {y[0]}", UserWarning, stacklevel=1)

    model = Model(Talkative(), 0)
    with pytest.warns(UserWarning, match="odd value") as caught:
        for seed in range(3):
            model.fit(*window(seed=seed))
    assert len(caught) == 1


def test_a_failing_fit_raises_its_own_exception(window):
    class Failing(Plain):
        def fit(self, X, y):
            raise np.linalg.LinAlgError("singular")

    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        fitted(Failing(), window())


def test_output_of_the_wrong_size_is_explained(window):
    class Wide(Plain):
        def predict(self, X):
            return X

    with pytest.raises(ValueError, match=r"predict returned shape \(1, 3\)"):
        fitted(Wide(), window()).predict(POINT)


@pytest.mark.parametrize(
    ("surrogate", "error", "message"),
    [
        ("gp", ValueError, 'surrogate is \'gp\'; choose from None, "auto", "rbf", "mlp", or a'),
        (KernelRidge, TypeError, r"pass an instance, such as KernelRidge\(\)"),
        (StandardScaler(), TypeError, "has no predict method"),
        (3, TypeError, "has no fit or predict method"),
        (RBFSurrogate("linear"), ValueError, "kernel is 'linear'"),
    ],
)
def test_unusable_surrogates_are_refused_at_once(surrogate, error, message):
    with pytest.raises(error, match=message):
        Model(surrogate, 0)


def test_a_surrogate_that_cannot_be_copied_is_refused():
    surrogate = Plain()
    surrogate.lock = threading.Lock()
    with pytest.raises(TypeError, match="a Plain, cannot be copied"):
        Model(surrogate, 0)


@pytest.mark.parametrize("surrogate", ["rbf", "mlp", KernelRidge()])
def test_a_dimension_that_cannot_fit_is_refused_before_any_fit(surrogate):
    model = Model(surrogate, 0)
    model.check_size(100)
    with pytest.raises(ValueError, match=r"500000 variables needs .* GB .* surrogate=None"):
        model.check_size(500_000)
