"""Whether a success is true: peers go on from the answer, and should find little more."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dfo_engine._types import Vector
from dfo_engine.benchmark.peers.view import sizes
from dfo_engine.benchmark.run import Run, Solver, execute
from dfo_engine.benchmark.variants import Instance

CHECK_BUDGET = 30  # simplex gradients; peers solve most problems from afar in half of that


def _around(instance: Instance, answer: Vector) -> Instance:
    """Return the problem in variables that are 1 at `answer`, in the units of a fresh start.

    A peer takes its units from its start, and an answer of 1e-9 would give it none to speak of.
    """
    units = np.maximum(sizes(instance.x0), abs(answer))
    lower, upper = instance.box or (-math.inf, math.inf)

    def to_x(z: Vector) -> Vector:
        return np.clip(answer + units * (z - 1), lower, upper)

    def observe(z: Vector, truth: Any) -> Any:
        return instance.observe(to_x(z), truth)

    return Instance(
        lambda z: instance.truth(to_x(z)),
        np.ones(len(answer)),
        observe,
        instance.box and (1 + (lower - answer) / units, 1 + (upper - answer) / units),
        penalty=instance.penalty,
    )


def checked(run: Run, instance: Instance, peers: Sequence[Solver]) -> Run:
    """Add to a success the lowest value that `peers` reach from its answer, and the noise there."""
    if not (peers and run.success) or run.x is None or run.f_answer is None:
        return run
    reached = run.f_answer
    if reached > instance.target:
        labels = {"solver": "check", "problem": run.problem, "variant": run.variant, "seed": 0}
        x, budget = np.array(run.x), min(run.budget, CHECK_BUDGET)
        restarted = instance.restart(x) if instance.restart else _around(instance, x)
        reached = min(execute(peer, restarted, 1, budget, **labels).best for peer in peers)
    noise = instance.noise(run.f_answer) if run.m is None else _cost_noise(instance, run.x)
    return dataclasses.replace(run, f_continued=reached, noise=noise)


def _cost_noise(instance: Instance, answer: Sequence[float]) -> float:
    """Return how much a fit's cost is off, if its errors at `answer` had signs drawn at random."""
    residuals = instance.truth(x := np.array(answer))
    errors = instance.observe(x, residuals) - residuals
    return math.hypot(*residuals * errors, errors @ errors / 2)
