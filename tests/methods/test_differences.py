import numpy as np
import pytest

from dfo_engine import Optimizer
from dfo_engine.methods import forward_difference

SLOPE = np.array([2.0, -3.0])


def plane(x):
    return SLOPE @ x


def measure(fun, x0, h, bounds=None):
    """Return the gradient, and the history of the points that it took."""
    found = []

    def method(x, fx, context):
        found.append((yield from forward_difference(x, fx, h, context)))

    run = Optimizer(x0, method=method, bounds=bounds, surrogate=None)
    while not run.done:
        run.tell(map(fun, run.ask()))
    return found[0], run.result().history


def test_the_stencil_is_one_batch_and_needs_no_context():
    steps = forward_difference([1, 2], 5.0, [0.5, 0.25])
    points = next(steps)
    assert points.tolist() == [[1.5, 2], [1, 2.25]]
    with pytest.raises(StopIteration) as stop:
        steps.send(np.array([x @ x for x in points]))
    assert stop.value.value.tolist() == [2.5, 4.25]


def test_an_interval_lost_in_rounding_is_raised_and_the_real_step_divides():
    gradient, _ = measure(lambda x: x[0] - 1e12, [1e12], 1e-20)
    assert gradient.tolist() == [1.0]


@pytest.mark.parametrize(
    ("limits", "moved"), [((0, 1), 0.75), ((0, 1.125), 0.75), ((0.875, 1), 0.875), ((1, 1.1), 1.1)]
)
def test_the_stencil_takes_the_side_with_room(limits, moved):
    gradient, history = measure(plane, [1, 1], 0.25, [limits, None])
    assert history.x[1:].tolist() == [[moved, 1], [1, 1.25]]
    np.testing.assert_allclose(gradient, SLOPE)


@pytest.mark.parametrize("failures", [1, 2, 3, 4])
def test_a_failed_point_is_retried_on_the_other_side_then_further_out(failures):
    tries = [1.25, 0.75, 1.75, 0.25]
    gradient, history = measure(
        lambda x: np.nan if x[0] in tries[:failures] else plane(x), [1, 1], 0.25
    )
    assert history.x[3:, 0].tolist() == tries[1 : failures + 1]
    np.testing.assert_allclose(gradient, [np.nan if failures == 4 else 2, -3])


def test_a_retry_neither_leaves_the_box_nor_repeats_a_point():
    gradient, history = measure(lambda x: 0 if x[0] == 1 else np.nan, [1], 0.25, [(1, 1.25)])
    assert history.x.tolist() == [[1], [1.25]] and np.isnan(gradient).all()


@pytest.mark.parametrize("h", [0, -1, np.nan, np.inf, [1, 0], [1, 1, 1]])
def test_a_bad_interval_is_named(h):
    with pytest.raises(ValueError, match=r"h is .*positive, finite interval"):
        measure(plane, [1, 1], h)
