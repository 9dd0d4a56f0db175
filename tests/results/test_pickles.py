"""Results that the releases pickled open whole. Each sample is a dict of them."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import dfo_engine
from dfo_engine import Status

pytest.importorskip("numpy", "1.26.1")  # the first to read the arrays that NumPy 2 pickled

HERE = Path(__file__).parent


def load(release):
    return pickle.loads((HERE / f"{release}-release.pickle").read_bytes())


@pytest.mark.parametrize(
    ("release", "kind"),
    [("first", "scalar")]
    + [("second", kind) for kind in ("scalar", "fit", "constrained", "starts", "study")],
)
def test_a_released_result_has_its_history_and_pickles_again(release, kind):
    for result in (old := load(release)[kind], pickle.loads(pickle.dumps(old))):
        history = result.history
        assert isinstance(history, dfo_engine.engine.history.History)
        assert isinstance(result.status, Status)
        assert result.message in repr(result)
        assert len(history.to_dataframe()) == result.nfev
        at_best = (history.x == result.x).all(axis=1)
        assert result.get("cost", result.fun) in history.fun[at_best]


def test_released_fits_keep_their_reports_residuals_and_series():
    old = load("second")
    assert old["fit"].params == pytest.approx({"a": 0.99, "b": 1.04})
    assert "Reduced chi-square" in old["fit"].report()
    assert "<table>" in old["report"]._repr_html_()
    np.testing.assert_allclose(old["fit"].history.residuals[0], [0, 0.9, 2.1, 2.8])
    assert [each.count for each in old["starts"].minima] == [1, 1]
    assert "Minima:" in old["starts"].report()
    assert [each.name for each in old["constrained"].constraints] == ["sum"]
    assert old["study"].series[0].data.tolist() == [2.1, 2.9]


@pytest.mark.parametrize(
    "code",
    [
        "import pickle, sys; pickle.load(open(sys.argv[1], 'rb'))['fit'].report()",
        "import dfo_engine; dfo_engine.engine.history.History",
        "from dfo_engine.engine.history import History",
    ],
)
def test_released_paths_work_in_a_fresh_process(code):
    subprocess.run([sys.executable, "-c", code, HERE / "second-release.pickle"], check=True)
