"""Each flaw in the data gets its own sentence, and the option that it names silences it."""

import re

import numpy as np
import pytest
from scipy.signal import lfilter

from dfo_engine import least_squares

T = np.linspace(0, 4, 120)
CURVE = 3 * np.exp(-0.7 * T)
WHITE, OTHER = 0.02 * np.random.default_rng(3).normal(size=(2, 120))


def fit_to(errors, unit=1.0, /, **options):
    def fun(p):
        misses = p[0] * np.exp(-p[1] * T) - unit * CURVE
        if isinstance(errors, dict):
            return {name: misses - unit * each for name, each in errors.items()}
        return misses - unit * errors

    return least_squares(fun, [unit, 1.0], **options)


@pytest.mark.parametrize("unit", [1, 1e-11])
@pytest.mark.parametrize(
    ("errors", "words", "remedy"),
    [
        (lfilter([1], [1, -0.8], WHITE), 'errors="autocorrelated"', {"errors": "autocorrelated"}),
        (WHITE * CURVE, "in proportion", {"sigma": CURVE}),
        ({"a": WHITE, "b": 9 * OTHER}, "series 'b'.*sigma=\"estimate\"", {"sigma": "estimate"}),
        (WHITE + 0.3 * (np.arange(120) == 50), "residual 50.*soft_l1", {"loss": "soft_l1"}),
    ],
    ids=["correlation", "trend", "series", "outlier"],
)
def test_a_flaw_has_one_sentence_whose_remedy_works(errors, words, remedy, unit):
    fit = fit_to(errors, unit)
    (sentence,) = fit.diagnostics
    assert re.search(words, sentence) and "error" in sentence
    assert sentence in " ".join(fit.report().split())
    assert fit_to(errors, unit, **remedy).diagnostics == []


@pytest.mark.parametrize(("sigma", "words"), [(0.01, "too narrow"), (0.05, "too wide")])
def test_an_absolute_sigma_is_held_against_the_chi_square(sigma, words):
    (sentence,) = fit_to(WHITE, sigma=sigma, absolute_sigma=True).diagnostics
    assert words in sentence and "absolute_sigma=False" in sentence


@pytest.mark.parametrize(
    ("errors", "options"),
    [
        (WHITE, {"sigma": 0.02, "absolute_sigma": True}),
        ({"a": WHITE, "b": OTHER}, {}),
        (0 * WHITE, {}),
        (WHITE + 9 * (np.arange(120) == 50), {"sigma": np.where(np.arange(120) == 50, np.inf, 1)}),
    ],
    ids=["absolute", "series", "exact", "left out"],
)
def test_sound_data_get_no_sentence(errors, options):
    assert fit_to(errors, **options).diagnostics == []
