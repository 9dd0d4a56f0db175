"""SciPy's (lows, highs) beside one pair a variable."""

import numpy as np
import pytest
import scipy.optimize

from dfo_engine import Optimizer, least_squares, scipy_method

pytestmark = pytest.mark.filterwarnings("error")

INF = np.inf


def read(bounds, x0):
    return Optimizer(x0, bounds=bounds).result().bounds.tolist()


def test_a_fit_in_scipys_form_finds_the_answer():
    t = np.linspace(0, 5, 30)
    data = 4 * np.exp(-0.7 * t)
    bounds = ([0, 0.1], [5, 10])
    fit = least_squares(lambda p: p[0] * np.exp(-p[1] * t) - data, [1, 1], bounds=bounds)
    assert fit.success and fit.x == pytest.approx([4, 0.7], rel=1e-3)


@pytest.mark.parametrize(
    ("bounds", "x0", "expected"),
    [
        ((0, INF), [1], [[0, INF]]),
        (([0], [5]), [1], [[0, 5]]),
        ((0, None), [1, 1], [[0, INF]] * 2),
        (([0, 1], INF), [1, 1], [[0, INF], [1, INF]]),
        ((np.zeros(2), np.array([5, 9])), [1, 1], [[0, 5], [0, 9]]),
        (([0, 0], [INF, INF]), [1, 1], [[0, INF]] * 2),
        (((0, 0), (INF, INF)), [1, 1], [[0, INF]] * 2),
        (([1, 0], [5, 9]), [2, 2], [[1, 5], [0, 9]]),
        (([0, 0, 1], INF), [1, 1, 1], [[0, INF], [0, INF], [1, INF]]),
        ((0, (1, 2, None)), [1, 1, 1], [[0, 1], [0, 2], [0, INF]]),
        ([[0, 0, 1], [2, 3, 4]], [1, 1, 1], [[0, 2], [0, 3], [1, 4]]),
        (np.array([[0, 0, 1], [2, 3, 4]]), [1, 1, 1], [[0, 2], [0, 3], [1, 4]]),
    ],
)
def test_lows_and_highs_are_read_where_nothing_else_fits(bounds, x0, expected):
    assert read(bounds, x0) == expected


@pytest.mark.parametrize(
    ("bounds", "x0", "expected"),
    [
        ([[0, 2], [1, 5]], [0.5, 3], [[0, 2], [1, 5]]),
        (((0, 2), (1, 5)), [0.5, 3], [[0, 2], [1, 5]]),
        (np.array([[0, 2], [1, 5]]), [0.5, 3], [[0, 2], [1, 5]]),
        (([0, 2], [1, 5]), [1.5, 3], [[0, 2], [1, 5]]),
        (([0, 1], [1, 5]), [0.5, 3], [[0, 1], [1, 5]]),
        (([0, None], [1, None]), [0.5, 3], [[0, INF], [1, INF]]),
        ((None, [1, 5]), [0.5, 3], [[-INF, INF], [1, 5]]),
    ],
)
def test_pairs_stay_pairs_without_a_warning(bounds, x0, expected):
    assert read(bounds, x0) == expected


def test_if_both_readings_hold_the_start_pairs_win_with_a_warning():
    with pytest.warns(RuntimeWarning, match=r"Bounds\(\[0.0, 2.0\], \[1.0, 5.0\]\)") as caught:
        assert read(([0, 2], [1, 5]), [0.5, 3]) == [[0, 2], [1, 5]]
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.parametrize(
    ("bounds", "x0"),
    [(((0, 0), (5, 9)), [1, 1]), ([[0, 0], [5, 9]], [1, 1]), (([0, 0], [5, 9]), [7, 1])],
)
def test_pairs_that_clip_the_start_get_a_word_on_the_other_reading(bounds, x0):
    with pytest.warns(RuntimeWarning) as caught:
        assert read(bounds, x0) == [[0, 0], [5, 9]]
    assert "Bounds(" in str(caught[0].message) and "clipped" in str(caught[1].message)


def test_scipys_minimize_always_means_pairs():
    options = {"bounds": ([0, 2], [1, 5]), "method": scipy_method}
    result = scipy.optimize.minimize(lambda x: (x - 9) @ (x - 9), [0.5, 3], **options)
    assert result.x == pytest.approx([2, 5])


@pytest.mark.parametrize(
    ("bounds", "x0", "message"),
    [
        ([(0, 1), (5, 3)], [1, 2], r"bounds\[1\] is \(5.0, 3.0\)"),
        (([0, 0, 7], 5), [1, 1, 1], r"bounds\[2\] is \(7.0, 5.0\)"),
        (([0, 0, 0], [5, 5]), [1, 1, 1], "each of length 3 or one number"),
        ([(0, 1), (2, 3)], [1, 1, 1], "bounds has length 2 but x0 has length 3"),
        (("low", "high"), [1], "bounds is"),
    ],
)
def test_a_mistake_is_not_taken_for_the_other_form(bounds, x0, message):
    with pytest.raises(ValueError, match=message):
        read(bounds, x0)
