"""What a method knows of the run that it is part of, and what it can tell that run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from dfo_engine._types import Matrix, Vector
from dfo_engine.fit.losses import Loss
from dfo_engine.methods.earlier import Earlier
from dfo_engine.methods.limits import Limits
from dfo_engine.methods.training_set import TrainingSet

if TYPE_CHECKING:
    from dfo_engine.surrogates.adapter import Model


@dataclass(eq=False)
class Context:
    """The third argument of a method. The built-in methods know no more than this.

    A method sees only the free variables, divided by ``x_scale`` if one was given. It is not told
    the budget, so that a larger one continues the same run.
    """

    #: The lower bounds; -inf where there is none.
    lower: Vector
    #: The upper bounds; inf where there is none.
    upper: Vector
    #: How many points are evaluated at once. With several starts it changes between batches.
    workers: int
    #: The user's ``tol``, or None.
    tol: float | None
    #: The user's ``noise``, or None. A method that measures the noise stores it here.
    noise: float | None
    #: A generator seeded by ``random_state``.
    rng: np.random.Generator
    #: The typical size of each variable; 0 where it is unknown.
    magnitudes: Vector
    #: ``snap(points)`` returns the ``(k, n)`` points as they will really be evaluated.
    snap: Callable[[Matrix], Matrix]
    #: ``resolution(x)`` returns the least step of each variable near `x`; 0 where any will do.
    resolution: Callable[[Vector], Vector]
    #: ``warn(topic, message)`` shows the first message on each topic.
    warn: Callable[[str, str], None]
    #: The run's copy of the regressor, or None. It has ``fit(X, y, G)``, and ``predict(x)`` and
    #: ``gradient(x)`` of one point.
    surrogate: "Model | None"
    #: Whether the user left ``surrogate="auto"``.
    auto_surrogate: bool
    #: What the surrogate learns from, or None: ``add(points, values)``,
    #: ``include(x, fx, gradient)``, and ``arrays()`` for X, y and G.
    training_set: TrainingSet | None
    #: In a fit, ``loss(residuals)`` is the value that a method is sent; otherwise None.
    loss: Loss | None
    #: In a fit, the ``(k, m)`` residuals over sigma of the last batch, NaN where a point failed.
    outputs: Matrix = field(default_factory=lambda: np.empty((0, 0)))
    #: The constraints and the outputs of the last batch; None if there are no constraints.
    limits: Limits | None = None
    #: The name of each variable, for messages.
    names: Sequence[str] = ()
    #: The evaluations of earlier runs, if the method goes on from one of them; otherwise None.
    earlier: Earlier | None = None
    #: What `report` calls, or None if nobody listens.
    listener: Callable[[str, Mapping[str, object]], None] | None = None

    #: The result's ``nit``, which a method with ``counts_iterations = True`` raises.
    iterations: int = 0
    #: How often the surrogate was consulted, for ``surrogate_gain``.
    surrogate_calls: int = 0
    #: How many of its steps succeeded.
    surrogate_successes: int = 0
    #: Under noise, the point and the value that a model takes for the minimum.
    estimate: tuple[Vector, float] | None = None
    #: In a fit or under constraints, the evaluated point to report, set on convergence.
    solution: Vector | None = None
    #: In a fit, the latest ``(m, n)`` Jacobian. With a `solution` it gives the error bars.
    jacobian: Matrix | None = None
    #: An ``(n, n)`` matrix whose product with a step is as long as the error in `jacobian`'s.
    jacobian_error: Matrix | None = None
    #: With a `solution`, the distance along each variable over which the residuals stay straight.
    units: Vector | None = None

    def report(self, event: str, **facts: object) -> None:
        """Say what an iteration did, for the debug log: ``report("step", radius=0.5)``."""
        if self.listener is not None:
            self.listener(event, facts)
