"""One start of a method: its generator, checked and translated to the user's units."""

import copy
import inspect
import logging
import reprlib
import sys
from collections.abc import Generator, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dfo_engine._options import Options
from dfo_engine._resources import one_blas_thread, require_memory
from dfo_engine._status import Ending, Status
from dfo_engine._types import Matrix, Vector
from dfo_engine._warn import warn
from dfo_engine.fit.losses import Loss
from dfo_engine.methods import GaussNewton, GradientDescent, QuasiNewton
from dfo_engine.methods.base import Method, Steps, evaluate
from dfo_engine.methods.context import Context
from dfo_engine.methods.limits import Limits
from dfo_engine.methods.training_set import TrainingSet
from dfo_engine.space.constraints import Constraints
from dfo_engine.space.search_space import LinearView, SearchSpace

_METHODS = {
    "quasi-newton": QuasiNewton,
    "gradient-descent": GradientDescent,
    "gauss-newton": GaussNewton,
}
# A built-in method holds about this many arrays the size of a stencil at once.
_MATRICES = 12
# Up to this many variables BLAS uses one thread anyway, so limiting it would only cost time.
_SMALL = 30
# A streak of failures must outlast a whole stencil, its retry and a line search ...
_SPARE_FAILURES = 30
# ... and this many rounds, since one wide batch can lie wholly in a forbidden region.
_FAILED_ROUNDS = 10

_LOG = logging.getLogger("dfo_engine")


def failure_streak(n: int, workers: int) -> int:
    """Return how many failures in a row end a search."""
    return max(2 * n + _SPARE_FAILURES, _FAILED_ROUNDS * workers)


class Request(NamedTuple):
    """A batch that a method asks for."""

    points: Matrix
    purposes: Sequence[str]
    #: Whether several searches have made it, each of which answers for its own repeats.
    is_shared: bool = False


class Runner:
    """Drives a method's generator. Making one checks the method and the surrogate."""

    def __init__(
        self,
        space: SearchSpace,
        options: Options,
        workers: int,
        loss: Loss | None,
        constraints: Constraints | None = None,
    ) -> None:
        self.space, self._workers, self._loss = space, workers, loss
        method, surrogate = options.method, options.surrogate
        if method is None:
            method = "quasi-newton" if loss is None else "gauss-newton"
        self.method = _read_method(method)
        self._built_in = isinstance(self.method, Method)
        self._constraints = constraints if constraints is not None and constraints.binds else None
        if self._constraints is not None and isinstance(self.method, GradientDescent):
            raise ValueError(
                "method is 'gradient-descent', which takes bounds and no other constraints. Leave "
                "method out, or add a penalty to fun."
            )
        self._auto = isinstance(surrogate, str) and surrogate == "auto"
        if self._auto:
            surrogate = getattr(self.method, "auto_surrogate", "rbf")
        self._surrogate = surrogate
        self._tol, self._noise, self.seed = options.tol, options.noise, options.random_state
        #: What begins each of its lines in the log.
        self._label = ""
        self._stream: int | list[int] = self.seed
        self._warned: set[str] = set()
        self._warnings: list[str] = []
        self.start(None)

    def start(
        self,
        known: tuple[Vector, float] | None,
        outputs: Vector | None = None,
        limited: Vector | None = None,
    ) -> None:
        """Begin afresh: from x0, or from a `known` point, with its residuals and limited values."""
        space, n = self.space, int(self.space.free.sum())
        if self._built_in:
            floats = _MATRICES * n * max(n, self._workers)
            require_memory(
                floats, f"The method in {n} variables", "Use fewer variables or workers."
            )
        self._limit_threads = one_blas_thread if self._built_in and n > _SMALL else nullcontext
        model = None
        if self._surrogate is not None:
            from dfo_engine.surrogates.adapter import Model  # scikit-learn is slow to import

            model = Model(self._surrogate, self.seed)
            if self._built_in or not self._auto:  # a user's method may never fit it
                model.check_size(n)
        self.context = Context(
            lower=space.to_method(space.lower),
            upper=space.to_method(space.upper),
            workers=self._workers,
            tol=self._tol,
            noise=self._noise,
            rng=np.random.default_rng(self._stream),
            magnitudes=space.magnitudes(),
            snap=space.snap,
            resolution=space.resolution,
            warn=self._hold_warning,
            surrogate=model,
            auto_surrogate=self._auto,
            training_set=None if model is None else TrainingSet(n),
            loss=self._loss,
            listener=partial(_log, self._label) if _LOG.isEnabledFor(logging.DEBUG) else None,
            names=[space.names.of(j) for j in np.flatnonzero(space.free).tolist()],
        )
        if outputs is not None:
            self.context.outputs = outputs[None]
        if self._constraints is not None:
            linear = None if space.polytope is None else LinearView(space, space.polytope)
            self.context.limits = Limits(np.empty(0), np.empty(0), np.empty((0, 0)), linear)
            self._show(
                np.empty((0, len(self._constraints.low))) if limited is None else limited[None]
            )
        x, fx = (space.x0, None) if known is None else known
        self._steps = _run(self.method, space.to_method(x), fx, self.context)
        self._answered = -1 if known is None else 0

    def fork(
        self, space: SearchSpace, workers: int, number: int, *, default_method: bool = False
    ) -> "Runner":
        """Return the runner of the `number`th search, which has yet to `start`.

        It has random numbers of its own, and repeats no warning that another has given.
        """
        other = copy.copy(self)
        other.space, other._workers = space, workers
        other._stream = [self.seed, number] if number else self.seed
        other._label = "comparing minima: " if default_method else f"search {number}: "
        if default_method:
            other.method = QuasiNewton() if self._loss is None else GaussNewton()
            other._built_in, other._auto, other._surrogate = True, True, None
        return other

    def centred(self, x: Vector, workers: int | None = None) -> "Runner":
        """Return a runner, yet to `start`, whose variables map back to the user's `x` exactly."""
        other, space = copy.copy(self), copy.copy(self.space)
        space.x0, other.space, other._workers = x, space, workers or self._workers
        return other

    def close(self) -> None:
        """End the method's generator."""
        self._steps.close()

    @property
    def iterations(self) -> int:
        """How many iterations are complete; each batch is one unless the method counts them."""
        if getattr(self.method, "counts_iterations", False):
            return self.context.iterations
        return max(self._answered, 0)

    @property
    def surrogate_gain(self) -> float:
        """The paper's eta(S), where S is the successful surrogate steps an iteration."""
        context = self.context
        steps = context.surrogate_successes / max(context.iterations, context.surrogate_calls, 1)
        return (1 + steps / (2 * (len(context.lower) + 1))) / (1 + steps)

    def send(
        self, values: Vector | None, outputs: Matrix | None = None, limited: Matrix | None = None
    ) -> Request | Ending:
        """Give the method its last batch, and return what it wants next.

        A fit has rows of residuals as `outputs`, and `limited` has rows of `Constraints.values`.
        """
        self._answered += values is not None
        if outputs is not None:
            self.context.outputs = outputs
        if limited is not None:
            self._show(limited)
        try:
            # Methods test for overflow and NaN themselves.
            with np.errstate(all="ignore"), self._limit_threads():
                asked = self._steps.send(values)  # type: ignore[arg-type]
                while np.shape(asked)[:1] == (0,):
                    self.context.outputs = self.context.outputs[:0]
                    if (limits := self.context.limits) is not None:
                        limits.outputs = limits.outputs[:0]
                    asked = self._steps.send(np.empty(0))
                answer = self._request(asked)
        except StopIteration as stop:
            answer = _ending(stop.value)
        while self._warnings:
            warn(self._warnings.pop(0))
        return answer

    def _show(self, limited: Matrix) -> None:
        """Hand the method the measured values; linear rows that nothing can meet count as such."""
        constraints, limits = self._constraints, self.context.limits
        if constraints is not None and limits is not None:
            p = len(constraints.low) if limits.linear is None else constraints.p
            limits.low, limits.high = constraints.low[:p].copy(), constraints.high[:p].copy()
            limits.outputs = limited[:, :p]

    def _hold_warning(self, topic: str, message: str) -> None:
        """Keep a warning until the method has yielded, where it may safely become an error."""
        if topic not in self._warned:
            self._warned.add(topic)
            self._warnings.append(message)

    def _request(self, asked: Any) -> Request | Ending:
        points, n = np.asarray(asked, dtype=np.float64), len(self.context.lower)
        if points.ndim != 2 or points.shape[1] != n:
            raise ValueError(
                f"method yielded an array of shape {points.shape}; it must yield (k, {n}) arrays. "
                "For one point, use fx = yield from evaluate(x)."
            )
        full = self.space.to_user(points)
        if not np.isfinite(full).all():
            if self._built_in:
                return Ending(Status.STALLED, "Stalled: the next step overflows; rescale x or fun.")
            raise ValueError("method yielded a point with a NaN or infinite entry.")
        purpose = getattr(asked, "purpose", "trial")
        return Request(full, [purpose] * len(full) if isinstance(purpose, str) else purpose)


def _run(method: Any, x: Vector, fx: float | None, context: Context) -> Steps[Any]:
    if fx is None and not (len(x) and getattr(method, "evaluates_start", False)):
        fx = yield from evaluate(x, "start")
    if not len(x):
        return Ending(Status.CONVERGED, "Converged: the bounds fix every variable.")
    steps = method(x, fx, context)
    if not isinstance(steps, Generator):
        raise TypeError(
            f"method returned {reprlib.repr(steps)}; it must be a generator that yields points."
        )
    return (yield from steps)


def _log(label: str, event: str, facts: Mapping[str, object]) -> None:
    def shown(value: object) -> str:
        if isinstance(value, np.ndarray):
            return np.array2string(value, precision=4, threshold=12, max_line_width=sys.maxsize)
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    text = " ".join([event, *(f"{name}={shown(value)}" for name, value in facts.items())])
    _LOG.debug("%s%s", label, text, extra={"event": event, "facts": dict(facts)})


def _ending(returned: Any) -> Ending:
    if isinstance(returned, tuple) and len(returned) == 2 and isinstance(returned[0], Status):
        return Ending(returned[0], str(returned[1]))
    if isinstance(returned, Status):
        return Ending(returned, f"The method ended with the status {returned.name}.")
    return Ending(Status.METHOD_ENDED, "The method ended without a status.")


def _read_method(method: Any) -> Any:
    if isinstance(method, str) and method in _METHODS:
        return _METHODS[method]()
    if isinstance(method, type):
        raise TypeError(f"method is a class; pass an instance, {method.__name__}().")
    if isinstance(method, Generator):
        raise TypeError("method is a running generator; pass the function, without calling it.")
    if not callable(method):
        raise ValueError(
            f"method is {method!r}; choose {', '.join(map(repr, _METHODS))}, a method object or "
            "a generator function."
        )
    try:
        inspect.signature(method).bind(None, None, None)
    except TypeError:
        raise TypeError("method must take three arguments: (x, fx, context).") from None
    return method
