"""The benchmark of intervals, and the long chains that it takes as the truth."""

import numpy as np
import pytest

from dfo_engine.benchmark.posterior.models import MODELS, Model
from dfo_engine.benchmark.posterior.reference import end_error, true_intervals
from dfo_engine.cli import main


def test_the_chains_find_the_exact_intervals_of_a_line():
    model = Model("line", lambda t, a, b: a * t + b, np.arange(6.0), 0.5, [(1, -50, 50)] * 2)
    design = np.vander(model.places, 2)
    errors = 0.5 * np.sqrt(np.linalg.inv(design.T @ design).diagonal())
    best = np.linalg.lstsq(design, model.data, rcond=None)[0]
    ends, _ = true_intervals(model)
    assert end_error(ends, best[:, None] + np.outer(errors, [-1.96, 1.96])) < 0.015


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)
def test_a_model_gives_the_same_residuals_alone_and_in_rows(model):
    truth, start = model.columns[0], model.arguments()["x0"]
    assert model.residuals(np.array([truth, start]))[1] == pytest.approx(model.residuals(start))
    assert 0.3 < np.std(model.residuals(truth)) / model.sigma < 2


def test_the_command_scores_both_kinds_of_interval(tmp_path, capsys):
    options = ["--problems", "enzyme", "--draws", "1", "--output", str(tmp_path)]
    assert main(["bench", "posterior", *options]) == 0
    row = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("enzyme"))
    linear, _, sampled, runs = map(float, row.split()[2:])
    assert sampled < 0.1 < linear and 0 < runs < 30
    assert len(list((tmp_path / "store").glob("*.chains.json"))) == 1
    assert main(["bench", "posterior", "--problems", "enzime"]) != 0
    assert "Did you mean 'enzyme'" in capsys.readouterr().err
