"""The calibration that the README's first command runs."""

import re
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from dfo_engine import least_squares, minimize

SCRIPT = Path(__file__).parents[1] / "examples" / "lynx_hare.py"
OPTIMUM = 594.7446
example = SimpleNamespace(**runpy.run_path(str(SCRIPT)))
X0 = np.array(list(example.START.values()))


def test_the_script_prints_the_fit_from_parallel_workers():
    command = [sys.executable, SCRIPT, "--workers", "2"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert f"3197.04 at the start, {OPTIMUM}" in printed
    assert re.search(r"H0 +30 +34.9\d +1.58", printed)
    assert re.search(r"Posterior: +Reliable", printed)
    year, best, low, _, high, *_ = printed.splitlines()[-1].split()
    assert year == "1930" and float(best) / 4 < float(low) < float(best) < float(high)


def test_a_fit_is_within_a_thousandth_in_20_evaluations_and_has_stopped_by_45():
    fit = least_squares(example.residuals, example.START, bounds=[(0, None)] * 6)
    assert fit.success
    assert 2 * np.nanmin(fit.history.fun[:20]) < 1.001 * OPTIMUM
    assert fit.nfev <= 45
    assert fit.stderr == pytest.approx([0.035, 0.00164, 0.073, 0.0021, 1.58, 0.59], rel=0.02)


def test_the_default_is_within_a_thousandth_in_under_120_evaluations():
    result = minimize(example.squared_error, X0, bounds=[(0, None)] * 6)
    assert result.success
    assert np.nanmin(result.history.fun[:119]) < 1.001 * OPTIMUM
    assert result.x == pytest.approx([0.48120, 0.024832, 0.92602, 0.027533, 34.914, 3.8619], 1e-3)


@pytest.mark.filterwarnings("ignore:.*evaluation failed")
@pytest.mark.parametrize(
    ("surrogate", "low", "high"), [(None, 600, 606), ("rbf", 594, 596), ("mlp", 594, 596)]
)
def test_the_papers_surrogates_get_ahead_of_its_base_method(surrogate, low, high):
    options = {"method": "gradient-descent", "surrogate": surrogate, "max_evals": 700}
    assert low < 1000 * minimize(example.log_error, np.log(X0), **options).fun < high


def test_several_starts_find_the_fit_and_other_minima_from_a_wide_box(tmp_path):
    command = [sys.executable, SCRIPT.with_name("lynx_hare_minima.py"), tmp_path / "steps.png"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    rows = [line.split() for line in printed.partition("Minima:")[2].splitlines()[2:]]
    assert float(rows[0][0]) == pytest.approx(OPTIMUM, rel=1e-5)
    assert float(rows[1][0]) > 10 * OPTIMUM
    assert sum(int(row[1]) for row in rows) == 16
    assert (tmp_path / "steps.png").stat().st_size
