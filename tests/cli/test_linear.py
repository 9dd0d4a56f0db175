import numpy as np
import pytest

from dfo_engine.cli.linear import read_linear

INF = np.inf
NAMES = ["a", "e", "web.t", "lambda"]


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("2*a + e <= 1e-3", [([2, 1, 0, 0], -INF, 1e-3)]),
        (" 3 > (a - 1) / 2", [([0.5, 0, 0, 0], -INF, 3.5)]),
        ("web.t = lambda * 2", [([0, 0, 1, -2], 0, 0)]),
        ("\u22121 \u2264 -(a - e)\n \u2264 1.e1", [([-1, 1, 0, 0], -1, 10)]),
        ("a <= e <= 4", [([1, -1, 0, 0], -INF, 0), ([0, 1, 0, 0], -INF, 4)]),
    ],
)
def test_constraints_are_read_as_people_write_them(text, rows):
    read = read_linear(text, NAMES, [])
    assert [(each.A[0].tolist(), each.lb[0], each.ub[0]) for each in read] == rows


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a * e <= 1", "is not linear"),
        ("1 / a <= 1", "is not linear"),
        ("a^2 <= 1", "is not linear"),
        ("abs(a) <= 1", "is not linear"),
        ("a + e", "cannot be read"),
        ("2 a <= 1", r"a \* for each product"),
        ("a <= 0,5", "decimal point"),
        ("a != 1", "cannot be read"),
        ("a <= 1 and e <= 1", "cannot be read"),
        ("a <= True", "cannot be read"),
        ("a / 0 <= 1", "not finite"),
        ("2 <= a <= 1", "crossed limits"),
        ("a - a <= 1", "does not depend on any parameter"),
        ("lamda <= 1", "Did you mean 'lambda'"),
        ("stress <= 1", r"limit it by its bounds in \[outputs\]"),
    ],
)
def test_anything_else_is_refused_with_the_remedy(text, message):
    with pytest.raises(ValueError, match=message):
        read_linear(text, NAMES, ["stress"])
