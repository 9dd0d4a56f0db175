"""What a method knows of the run that it is part of."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from dfo_engine._types import Vector
from dfo_engine.methods.training_set import TrainingSet

if TYPE_CHECKING:
    from dfo_engine.surrogates.adapter import Model


@dataclass(eq=False)
class Context:
    """The third argument of a method.

    A method sees only the free variables, divided by ``x_scale`` if one was given. It is not told
    the budget, so that a larger one continues the same run.
    """

    #: The lower bounds; -inf where there is none.
    lower: Vector
    #: The upper bounds; inf where there is none.
    upper: Vector
    #: How many points are evaluated at once.
    workers: int
    #: The user's ``tol``, or None.
    tol: float | None
    #: The user's ``noise``, or None. A method that measures the noise stores it here.
    noise: float | None
    #: A generator seeded by ``random_state``.
    rng: np.random.Generator

    # The rest is shared by the built-in steps and the engine.
    _magnitudes: Vector
    _model: "Model | None"
    _auto_surrogate: bool
    _data: TrainingSet | None
    _iterations: int = 0
    _surrogate_calls: int = 0
    _surrogate_successes: int = 0
    #: Messages by topic. The engine shows each topic's first, since methods never print.
    _warnings: dict[str, str] = field(default_factory=dict)

    def _surrogate_gain(self) -> float:
        """Return the paper's eta(S), where S is the successful surrogate steps an iteration."""
        steps = self._surrogate_successes / max(self._iterations, self._surrogate_calls, 1)
        return (1 + steps / (2 * (len(self.lower) + 1))) / (1 + steps)
