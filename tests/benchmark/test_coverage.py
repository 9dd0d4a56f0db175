"""Intervals and diagnostics over repeated data, in few enough fits to be quick."""

import pytest

from dfo_engine.benchmark.coverage import CASES, report, score

SEEDS = range(24)


@pytest.mark.parametrize("name", ["ar", "series"])
def test_an_error_model_restores_the_coverage_that_is_lost_without_it(name):
    modelled, ignored = (score(CASES[each], 100, SEEDS) for each in (name, f"{name}-ignored"))
    assert min(modelled.parameters, modelled.curve, modelled.forecasts) >= 0.85
    assert not modelled.failed and modelled.warned < 0.15 and ignored.warned == 1
    assert name == "series" or ignored.parameters < 0.6


def test_sound_fits_are_seldom_warned_of():
    sound = score(CASES["sound-absolute"], 30, range(48))
    assert sound.warned < 0.1 and 0.88 < sound.forecasts < 1


def test_an_unknown_case_is_refused():
    with pytest.raises(ValueError, match="choose from sound"):
        report(["noisy"], SEEDS)
