"""What a method reports reaches the logger at debug level, and costs nothing otherwise."""

import logging

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, rosen

from dfo_engine import least_squares, minimize


def reporting(x, fx, context):
    reporting.listener = context.listener
    context.report("step", radius=1 / 3, why="100% sure", units=np.array([1.0, 2.0]))
    yield x[None] / 2


def test_events_are_logged_with_their_facts(caplog):
    with caplog.at_level(logging.DEBUG, "dfo_engine"):
        minimize(lambda x: x @ x, [1.0], method=reporting)
    (record,) = caplog.records
    assert record.getMessage() == "step radius=0.333333 why=100% sure units=[1. 2.]"
    assert (record.levelno, record.event, record.facts["radius"]) == (logging.DEBUG, "step", 1 / 3)


def test_each_of_several_searches_has_its_number(caplog):
    with caplog.at_level(logging.DEBUG, "dfo_engine"):
        minimize(lambda x: x @ x, [1.0], method=reporting, starts=[[1.0], [-4.0]])
    assert {"search 0", "search 1"} <= {line.partition(":")[0] for line in caplog.messages}


def test_nobody_listens_above_debug_level(caplog):
    with caplog.at_level(logging.INFO, "dfo_engine"):
        minimize(lambda x: x @ x, [1.0], method=reporting)
    assert reporting.listener is None and not caplog.records


@pytest.mark.parametrize(
    "run",
    [
        lambda: least_squares(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0], 0.1], [-1.2, 2.0]),
        lambda: minimize(rosen, [-1.2, 2.0], constraints=NonlinearConstraint(sum, -9, 1)),
    ],
)
def test_the_trust_region_reports_its_steps_and_why_it_measures(caplog, run):
    with caplog.at_level(logging.DEBUG, "dfo_engine"):
        run()
    steps, jacobians = (
        [record.facts for record in caplog.records if getattr(record, "event", "") == event]
        for event in ("step", "jacobian")
    )
    assert len(steps) > 2 and all(step["radius"] > 0 for step in steps)
    assert any(abs(step["ratio"] - 1) < 0.3 for step in steps)
    assert jacobians[0]["reason"] == "the start" != jacobians[-1]["reason"]
