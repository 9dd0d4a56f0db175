"""Intervals and diagnostics over repeated data, in few enough fits to be quick."""

import pytest

from dfo_engine.benchmark.coverage import CASES, score
from dfo_engine.cli import main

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


def test_the_command_prints_a_row_for_each_length(tmp_path, capsys):
    command = ["bench", "coverage", "--jobs", "1", "--no-figures", "--output", str(tmp_path)]
    assert main([*command, "--draws", "1", "--rows", "ar-ignored"]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[3:-1]]
    assert [row[:3] for row in rows] == [["ar-ignored", m, "1"] for m in ("30", "100", "300")]
    assert main([*command, "--rows", "noisy"]) == 2
    assert "choose from sound" in capsys.readouterr().err
