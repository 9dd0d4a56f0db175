import math
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest

from dfo_engine.evaluators import DaskEvaluator, JoblibEvaluator, SerialEvaluator
from dfo_engine.evaluators.resolve import resolve_evaluator

CORES = joblib.cpu_count()


@pytest.mark.parametrize(
    ("given", "kind", "at_once", "width"),
    [
        ((None, None, None), SerialEvaluator, 1, 1),
        ((None, 1, None), SerialEvaluator, 1, 1),
        ((None, np.int64(3), None), JoblibEvaluator, 3, 3),
        ((None, None, 5), JoblibEvaluator, 1, 1),
        (("serial", 8, None), SerialEvaluator, 1, 8),
        (("joblib", None, None), JoblibEvaluator, CORES, CORES),
        (("joblib", -1, None), JoblibEvaluator, CORES, CORES),
        (("dask", None, None), DaskEvaluator, CORES, CORES),
        (("dask", 5, 1.5), DaskEvaluator, 5, 5),
        ((JoblibEvaluator(4), None, None), JoblibEvaluator, 4, 4),
        ((JoblibEvaluator(4), 2, None), JoblibEvaluator, 2, 2),
        ((JoblibEvaluator(4), 9, None), JoblibEvaluator, 4, 9),
        ((DaskEvaluator(workers=3), 9, None), DaskEvaluator, 3, 9),
    ],
)
def test_choice_of_back_end_and_width(given, kind, at_once, width):
    evaluator, planned = resolve_evaluator(*given)
    assert (type(evaluator), evaluator.workers, planned) == (kind, at_once, width)


def test_width_is_that_of_the_users_executor_or_cluster(shared_client):
    with ThreadPoolExecutor(5) as executor:
        assert resolve_evaluator(executor, None, None)[1] == 5
    widths = [resolve_evaluator(shared_client, workers, None)[1] for workers in (None, -1, 3)]
    assert widths == [4, 4, 3]


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        (("ray", None, None), ValueError, "evaluator is 'ray'.*'serial', 'joblib', 'dask'"),
        ((4, None, None), TypeError, "evaluator is 4"),
        ((JoblibEvaluator, None, None), TypeError, "evaluator is"),
        ((None, 0, None), ValueError, "workers is 0.*positive integer"),
        ((None, -2, None), ValueError, "workers is -2"),
        ((None, 2.5, None), TypeError, "workers is 2.5"),
        ((None, True, None), TypeError, "workers is True"),
        ((None, None, 0), ValueError, "timeout is 0.*seconds"),
        ((None, None, math.nan), ValueError, "timeout is nan"),
        ((None, None, "5"), TypeError, "timeout is '5'"),
    ],
)
def test_bad_input_names_the_argument(given, error, message):
    with pytest.raises(error, match=message):
        resolve_evaluator(*given)


def test_dask_evaluator_takes_only_a_client():
    with pytest.raises(TypeError, match=r"client is 4.*workers="):
        DaskEvaluator(4)


@pytest.mark.parametrize("choice", ["serial", ThreadPoolExecutor(1)])
def test_a_time_out_that_cannot_be_enforced_is_refused_before_starting(choice):
    with pytest.raises(ValueError, match=r"timeout is 5.*'joblib' or 'dask'"):
        resolve_evaluator(choice, None, 5, sum)
    evaluator, _ = resolve_evaluator(choice, None, 5)
    with pytest.raises(ValueError, match="timeout is 5"), evaluator.open(sum, (), 5):
        pass


def test_choosing_a_back_end_does_not_import_dask():
    code = """
import sys
from dfo_engine.evaluators.resolve import resolve_evaluator
resolve_evaluator("dask", 2, None)
sys.exit("dask" in sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
