import numpy as np
import pytest


class Valley:
    """Rosenbrock's function, which lists its calls, and can fail or be interrupted."""

    def __init__(self, fails=lambda x: False, interrupt_at=None):
        self.calls, self.fails, self.interrupt_at = [], fails, interrupt_at

    def __call__(self, x):
        if len(self.calls) == self.interrupt_at:
            raise KeyboardInterrupt
        self.calls.append(tuple(x))
        if self.fails(x):
            raise ArithmeticError("mesh tangled")
        return float(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))


@pytest.fixture
def valley():
    return Valley


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


@pytest.fixture
def assert_same_run():
    def check(one, other):
        for column in ("x", "fun", "round", "purpose", "outcome"):
            np.testing.assert_array_equal(*(getattr(r.history, column) for r in (one, other)))
        for key in sorted(one.keys() - {"history", "n_from_journal"}):
            np.testing.assert_equal(one[key], other[key], key)

    return check
