"""The example that sizes a structure."""

import re
import runpy
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[1] / "examples" / "truss.py"
# The truss has two local minima; SciPy's SLSQP finds each from some uniform start.
MASSES = (5060.85, 5076.67)


def test_the_script_finds_a_lightest_truss_within_its_limits(capsys):
    result = runpy.run_path(str(SCRIPT), run_name="__main__")["result"]
    assert result.success and any(result.fun == pytest.approx(each, abs=0.1) for each in MASSES)
    assert abs(result.outputs["stress"]).max() < 25_000.1
    assert re.search(r"deflection\[0\] +2(\.0+\d+)? +-2 to 2 +active", capsys.readouterr().out)
