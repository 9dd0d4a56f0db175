import numpy as np
import pytest
from scipy.optimize import rosen

from dfo_engine import Optimizer, Status, minimize
from dfo_engine.methods import evaluate, forward_difference, surrogate_steps

pytestmark = pytest.mark.filterwarnings("error")
X0 = [-1.2, 1.0, 0.5]


@pytest.fixture
def at_stencil():
    run = Optimizer(X0, method="gradient-descent", surrogate=None)
    run.tell(rosen(X0))  # a lone number answers a lone point
    return run


@pytest.mark.parametrize("workers", [1, 3, 8])
@pytest.mark.parametrize("method", ["quasi-newton", "gradient-descent"])
def test_ask_and_tell_make_the_same_run_as_minimize(method, workers, assert_same_run):
    options = {"method": method, "workers": workers, "max_evals": 50}
    run = Optimizer(X0, **options)
    while not run.done:
        run.tell(rosen(x) for x in run.ask())
    assert_same_run(run.result(), minimize(rosen, X0, evaluator="serial", **options))


def test_asking_twice_gives_copies_of_the_same_points(at_stencil):
    first = at_stencil.ask()
    kept = first.copy()
    first[:] = 0
    np.testing.assert_array_equal(at_stencil.ask(), kept)
    assert type(first) is np.ndarray and first.shape == (3, 3)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1.0, 2.0], "tell got 2 values for 3 points; pass one value for each row"),
        (1.0, "tell got 1 values for 3 points"),
        ([1.0, None, 3.0], r"values\[1\] of tell is None.*NaN"),
        (np.ones((3, 2)), r"values\[0\] of tell is an array of shape \(2,\)"),
        ({0: 1.0, 1: 2.0, 2: 3.0}, "tell got a dict; pass a list"),
        ((len(k) for k in range(3)), "has no len"),
    ],
)
def test_a_wrong_tell_changes_nothing(at_stencil, values, message):
    points = at_stencil.ask()
    with pytest.raises((ValueError, TypeError), match=message):
        at_stencil.tell(values)
    np.testing.assert_array_equal(at_stencil.ask(), points)
    at_stencil.tell(np.array([[rosen(x)] for x in points]))
    assert at_stencil.result().nfev == 4


def test_a_told_nan_is_a_failure(at_stencil):
    at_stencil.tell([1.0, np.nan, -np.inf])
    result = at_stencil.result()
    assert list(result.history.outcome) == ["ok", "ok", "non-finite", "non-finite"]
    assert (result.n_failed, result.fun) == (2, 1.0) and len(at_stencil.ask()) == 2


def test_a_result_before_the_end_is_a_snapshot(at_stencil):
    early = at_stencil.result()
    at_stencil.tell([1.0, 2.0, 3.0])
    assert early.status is None and not early.success
    assert early.nfev == len(early.history.x) == len(early.history.fun) == 1
    assert Optimizer(X0).result().history.x.shape == (0, 3)


def test_a_run_that_has_ended_says_so(at_stencil):
    with at_stencil as run:
        pass
    assert run.done and run.result().status is Status.INTERRUPTED
    for call in (run.ask, lambda: run.tell([1.0])):
        with pytest.raises(RuntimeError, match="after the run ended"):
            call()


def descent(x, fx, context):
    while True:
        g = yield from forward_difference(x, fx, 1e-7, context)
        if np.linalg.norm(g) < 1e-4:
            return Status.CONVERGED
        x = x - g / 40
        fx = yield from evaluate(x)
        x, fx = yield from surrogate_steps(x, fx, 40, context)


def test_a_users_generator_gains_from_the_public_steps():
    def ellipse(x):
        return (x[0] - 1) ** 2 + 10 * (x[1] - 2) ** 2

    plain, helped = (minimize(ellipse, [3, 3], method=descent, surrogate=s) for s in (None, "auto"))
    assert plain.success and helped.success and helped.nfev < plain.nfev
    assert helped.surrogate_gain < plain.surrogate_gain == 1
    assert set(helped.history.purpose) == {"start", "difference", "trial", "surrogate"}


def test_a_users_generator_may_yield_plain_arrays_and_simply_end():
    def scan(x, fx, context):
        assert (fx, context.workers, context.tol, context.noise) == (1, 2, 0.5, 0.25)
        assert (yield np.empty((0, 1))).shape == (0,)
        points = np.array([[2.0], [0.5], [3.0]])
        assert (yield points).tolist() == [2, 0.5, 3]
        points[:] = 9  # the history has its own copy

    options = {"evaluator": "serial", "workers": 2, "tol": 0.5, "noise": 0.25}
    result = minimize(lambda x: x[0], 1, method=scan, **options)
    assert result.status is Status.METHOD_ENDED and not result.success and result.x == [0.5]
    assert result.history.round.tolist() == [1, 2, 2, 3] and result.n_rounds == 3


def test_random_state_seeds_a_method():
    def wander(x, fx, context):
        yield context.rng.normal(size=(1, 2))

    def point(seed):
        return minimize(rosen, [0, 0], method=wander, random_state=seed).history.x[1].tolist()

    assert point(1) == point(1) != point(2) and point(None) != point(None)
    for kind in (np.random.default_rng, np.random.RandomState):
        assert point(kind(1)) == point(kind(1)) != point(kind(2))


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda x, fx, context: (yield x), r"shape \(3,\); it must yield \(k, 3\) arrays"),
        (lambda x, fx, context: (yield [x * np.nan]), "NaN or infinite"),
        (lambda x, fx, context: x, "it must be a generator"),
        (lambda x, fx, context: surrogate_steps(x, fx, -1.0, context), "sigma is -1.0"),
    ],
)
def test_a_faulty_generator_is_explained_and_loses_nothing(method, message):
    with pytest.raises((ValueError, TypeError), match=message) as caught:
        minimize(rosen, X0, method=method)
    assert caught.value.result.fun == rosen(X0)
