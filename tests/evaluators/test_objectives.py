"""Objectives as people write them: with pools, generators and mapped files."""

import mmap
import os
import pickle
import random
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from dfo_engine import evaluation_seed, minimize, scipy_method
from dfo_engine.evaluators import DaskEvaluator, JoblibEvaluator
from dfo_engine.evaluators._objective import Objective
from dfo_engine.evaluators._payload import pack

POOLS = """
import dataclasses, multiprocessing
from concurrent.futures import ProcessPoolExecutor

@dataclasses.dataclass
class Case:
    value: float

def square(case):
    return Case(case.value ** 2)

def fun(x):
    cases = [Case(float(value)) for value in x]
    with multiprocessing.Pool(1) as pool:
        cases = pool.map(square, cases)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        return sum(case.value for case in executor.map(square, cases))

if __name__ == "__main__":
    from dfo_engine import minimize

    for options in ({"workers": 2}, {"timeout": 600}, {"evaluator": "dask"}):
        print(minimize(fun, [1, 2], max_evals=1, **options).fun)
"""


def test_an_objective_may_open_a_pool_over_a_function_of_the_script(tmp_path):
    (tmp_path / "fit.py").write_text(POOLS)
    output = subprocess.check_output([sys.executable, "fit.py"], cwd=tmp_path, text=True)
    assert output.split() == ["17.0"] * 3


def test_each_evaluation_has_its_own_seed_wherever_and_whenever_it_runs(shared_client, tmp_path):
    def seeds(evaluator="serial", max_evals=12, **options):
        options |= {"evaluator": evaluator, "workers": 2, "max_evals": max_evals}
        return list(minimize(lambda x: evaluation_seed(), [1, 2, 3], **options).history.fun)

    expected = seeds()
    assert len(set(expected)) == 12 and 0 < min(expected) < max(expected) < 2**31
    with ThreadPoolExecutor(2) as threads:
        assert [seeds(each) for each in ("joblib", shared_client, threads)] == [expected] * 3
    assert [seeds(max_evals=n, journal=tmp_path / "run.jsonl") for n in (3, 12)][1] == expected
    assert not set(seeds(random_state=1)) & set(expected)
    mapped = scipy_method(lambda x: evaluation_seed(), [1], workers=lambda *a: map(*a), maxfev=1)
    assert mapped.fun == expected[0]
    assert evaluation_seed() != evaluation_seed()


@pytest.mark.parametrize(
    "generator", [np.random.default_rng(0), np.random.RandomState(0), random.Random(0)]
)
def test_a_generator_that_is_copied_gets_a_warning(generator):
    objective = Objective(lambda x: generator.random(), ())
    with pytest.warns(RuntimeWarning, match="draw the same numbers.*evaluation_seed"):
        minimize(objective.fun, [1.0], workers=2, max_evals=1)
    with warnings.catch_warnings(action="error"):
        pack(objective, copies=1)


def test_workers_do_not_share_the_global_generators(tmp_path, outcomes_of):
    def fun(x):
        (tmp_path / str(os.getpid())).touch()
        while len(list(tmp_path.iterdir())) < 2:
            time.sleep(0.01)
        return np.random.random()  # noqa: NPY002

    with JoblibEvaluator(2).open(fun, (), None) as pool:
        assert len({outcome.value for outcome in outcomes_of(pool, [0, 0])}) == 2


@pytest.fixture
def mapped(tmp_path):
    np.save(tmp_path / "field.npy", np.arange(120_000.0).reshape(300, 400))
    return np.load(tmp_path / "field.npy", mmap_mode="r+")


def test_a_memory_map_is_shared_and_never_written(mapped, outcomes_of):
    def fun(x, field):
        total, root = field.sum(), field
        field[0, 0] = -1
        while isinstance(root, np.ndarray):
            root = root.base
        return total if isinstance(root, mmap.mmap) else 0

    with JoblibEvaluator(1).open(fun, (mapped,), None) as pool:
        assert outcomes_of(pool, [0])[0].value == mapped.sum()
    assert mapped[0, 0] == 0


def test_views_of_a_memory_map_travel_by_name(mapped):
    views = (mapped.T, mapped[5::-2, 7:], np.asarray(mapped)[:, 3], mapped.view(np.int32)[9])
    payload = pack(Objective(sum, views))
    assert len(payload) < 2000
    for copy, view in zip(pickle.loads(payload).args, views, strict=True):
        np.testing.assert_array_equal(copy, view, strict=True)


@pytest.mark.skipif(os.name != "posix", reason="deletes a file that is mapped")
def test_a_map_that_its_file_does_not_hold_is_copied(mapped):
    private = np.load(mapped.filename, mmap_mode="c")
    private[1, 1] = -5
    assert pickle.loads(pack(Objective(sum, (private,)))).args[0][1, 1] == -5
    os.unlink(mapped.filename)
    np.save(mapped.filename, np.zeros(mapped.shape))
    np.testing.assert_array_equal(pickle.loads(pack(Objective(sum, (mapped,)))).args[0], mapped)


@pytest.mark.skipif(os.name != "posix", reason="deletes a file that is mapped")
def test_a_dask_worker_without_the_file_gets_a_copy(mapped, shared_client, outcomes_of):
    class Elsewhere:
        """Makes the file vanish for the worker, which unpickles this first."""

        def __reduce__(self):
            return partial(Path(mapped.filename).unlink, missing_ok=True), ()

    args = (Elsewhere(), mapped)
    with DaskEvaluator(shared_client).open(lambda x, _, field: field.sum(), args, None) as pool:
        assert outcomes_of(pool, [0])[0].value == mapped.sum()
