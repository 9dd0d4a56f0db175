"""Settings for the whole suite and for the processes that it starts, and shared fixtures."""

import os

# Test processes share the cores, and spinning BLAS threads would only slow one another down.
# NumPy reads these once, so it is imported after them.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(name, "1")

os.environ["MPLBACKEND"] = "agg"  # no test opens a window

import numpy as np  # noqa: E402
import pytest  # noqa: E402

from dfo_engine import Status  # noqa: E402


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


@pytest.fixture
def visit():
    """Make a method that asks for the given batches, keeps what it is shown, and converges."""

    def make(*batches, ending=Status.CONVERGED, solution=None, **settings):
        def method(x, fx, context):
            method.context, method.seen = context, [context.limits and context.limits.outputs]
            for name, value in settings.items():
                setattr(context.limits, name, np.array(value))
            for points in batches:
                yield np.array(points, dtype=float)
                method.seen.append(context.limits and context.limits.outputs)
            context.solution = None if solution is None else np.array(solution, dtype=float)
            return ending

        return method

    return make
