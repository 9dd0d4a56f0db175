"""What it takes for fresh runs to bear an emulator out."""

import numpy as np
import pytest

from dfo_engine.posterior.check import Check


@pytest.mark.parametrize(
    ("errors", "variance", "shortfall"),
    [
        ([0.2] * 6, 0.01, None),
        ([0.2] * 5, 0.01, "only 5 fresh runs"),
        ([0.7] * 6, 0.01, "differ from the emulator by 0.7"),
        ([0.0] * 5 + [np.nan], 0.01, "differ from the emulator"),
        ([0.2] * 6, 0.1, "less known than any that were tested"),
    ],
)
def test_enough_runs_must_agree_where_the_samples_are(errors, variance, shortfall):
    check, count = Check(2), len(errors)
    check.record(np.array(errors), np.zeros(count), np.full(count, 0.01), 1.0)
    found = check.shortfall(np.full(500, variance), 1e-6)
    assert found is None if shortfall is None else shortfall in found
