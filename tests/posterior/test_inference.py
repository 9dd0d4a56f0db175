"""The posterior's generator, driven by hand."""

import numpy as np
import pytest

from dfo_engine.fit.correlation import Block
from dfo_engine.posterior import Calibration, Inference, Posterior
from dfo_engine.space.search_space import SearchSpace

DESIGN = np.vander(np.linspace(0, 1, 12), 2) * 10


def start(workers=1):
    x = np.array([2.0, 1.0])
    calibration = Calibration(
        space=SearchSpace(x, None, None),
        x=x,
        jacobian=DESIGN,
        points=x[None],
        costs=np.zeros(1),
        read=lambda _: (np.zeros(12), np.array([3.0])),
        blocks=[Block(np.arange(12), None)],
    )
    return Inference(calibration, workers)


def finish(inference, between=lambda points: None):
    steps, answer = inference.steps(), None
    while True:
        try:
            points = np.array(steps.send(answer))
        except StopIteration:
            return inference.result()
        between(points)
        answer = (points - [2, 1]) @ DESIGN.T, points.sum(axis=1, keepdims=True)


def test_a_linear_model_gets_its_exact_intervals_and_bands():
    posterior, covariance = finish(start()), np.linalg.inv(DESIGN.T @ DESIGN)
    assert posterior.reliable
    for ends, centres, rows in [
        (posterior.interval(), [2, 1], np.eye(2)),
        (posterior.residual_interval(), np.zeros(12), DESIGN),
        (posterior.output_interval(), [3], np.ones((1, 2))),
    ]:
        errors = np.sqrt(np.diag(rows @ covariance @ rows.T))
        scores = (ends.T - centres) / errors
        assert pytest.approx(np.tile([-1.96, 1.96], (len(rows), 1)), abs=0.15) == scores.T


def test_batches_fill_the_workers_and_an_early_result_changes_nothing():
    inference, early = start(workers=3), []

    def read_result(points):
        assert len(points) % 3 == 0
        early.append(inference.result())

    read, plain = finish(inference, read_result), finish(start(workers=3))
    assert not any(each.reliable for each in early)
    assert "max_evals" in early[0].message
    assert read.to_json() == plain.to_json() == Posterior.from_json(plain.to_json()).to_json()
