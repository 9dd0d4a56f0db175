"""What a search knows: its iterate, its samples, and the size and noise of each output.

The outputs fall into groups that have no unit in common: those that make the cost, which are f or a
fit's residuals, and then each limited one.
"""

from collections import deque
from itertools import compress

import numpy as np
from numpy.linalg import norm

from dfo_engine._resources import require_memory
from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.methods.base import EPS, Steps
from dfo_engine.methods.context import Context
from dfo_engine.methods.trust.estimation.scaling import Scaling
from dfo_engine.methods.trust.merit import Merit
from dfo_engine.methods.trust.points import Point, Stencil
from dfo_engine.methods.trust.sampler import Sampler, is_lost

#: Differences span WIDE units until the noise is known, which outlasts an adaptive solver's error.
#: Then they span at least FINE, which suits exact outputs, and at most COARSE.
FINE, WIDE, COARSE = 1e-7, 1e-4, 0.1
#: A step this short, in units, on a new Jacobian fails only if the outputs are rough.
SHORT = 0.02
#: A change counts at SEEN times the outputs' error, and is clear of rounding at ROUNDING times.
SEEN, ROUNDING = 2.0, 100.0
#: A guess is checked if the evidence is this many times more, or less, than it should be.
LARGE = 30.0
#: A value that is this many times the usual is no sample of the same smooth function.
OUTLIER = 1000.0
# A model learns from this many stencils and as many times n + 1 trials; older ones add little.
_MEMORY = 3
# It keeps up to this many chords where that gives it two rounds of trials.
_CHORDS = 600
# A search holds about this many arrays the size of a Jacobian, beside the kernel's n x n blocks.
_JACOBIANS = 30


def lower_tercile(effects: Matrix) -> Vector:
    """Return that of each column's entries besides 0, if it has several, and otherwise 0."""
    ranked = np.sort(np.where(effects > 0, effects, np.inf), axis=0)
    counts = np.count_nonzero(ranked < np.inf, axis=0)
    return np.where(counts > 1, ranked[(counts - 1) // 3, np.arange(len(counts))], 0.0)


class State:
    """Made before the first evaluation; `open` takes note of the start."""

    here: Point
    #: The value at the start.
    first: float
    merit: Merit
    #: The share of each residual that a robust loss heeds.
    weights: Vector
    #: The standard deviation of each output's error, beyond floating-point rounding.
    noise: Vector
    #: How much each group's slope changes over a unit, as far as a model has seen.
    curvatures: Vector

    def __init__(self, x: Vector, context: Context, tol: float) -> None:
        n, rounds = len(x), min(2 * context.workers, _CHORDS)
        self.context, self.tol, self.scaling = context, tol, Scaling(x, context)
        self.frame, self.sampler = self.scaling.frame(x), Sampler(context)
        self.is_fit = context.loss is not None
        # One number a point teaches less than many residuals do, so more points are kept.
        kept = _MEMORY if self.is_fit else min(max(100 // (n + 1), _MEMORY), 8)
        self.stencils: deque[Stencil] = deque(maxlen=max(kept, rounds // (n + 1)))
        self.points: deque[Point] = deque(maxlen=max(_MEMORY * (n + 1), rounds // 2))
        self.path: deque[Vector] = deque([x], maxlen=4 * n)
        #: The user's noise level for f or the residuals, and where the noise was last looked for.
        self.given_noise = context.noise
        self.checked: Point | None = None
        #: The interval that each variable needed to show an effect, or 0.
        self.least_interval = np.zeros(n)
        #: The units that it took for an effect to stand clear of the noise.
        self.least_unit = np.zeros(n)
        #: For a unit that seemed too long or too short, the evidence when it was last measured.
        self.discrepancies = np.zeros((2, n))
        #: For a unit that a short difference has shortened, the change over that difference.
        self.shortened_by = np.full(n, np.inf)
        #: Whether the next Jacobian puts every unit in doubt.
        self.rechecks_units = False
        #: The variables along which a fit's residuals stayed as they were, and then jumped.
        self.jumps = np.zeros(n, bool)
        #: The variables whose effect has been looked for far beyond their unit.
        self.sought = np.zeros(n, bool)
        #: Those that have proved straight over a long way, and those that wait while they go it.
        self.straight, self.held = np.zeros((2, n), bool)
        # The latest stencil, with each column's size in each group, and with each output's terms.
        self._columns: tuple[Stencil, Matrix] | None = None
        self._terms: tuple[Stencil, Vector] | None = None

    def open(self, start: Point) -> None:
        """Take note of the start, which shows how many outputs there are."""
        context, m = self.context, len(start.outputs)
        limited = 0 if context.limits is None else len(context.limits.low)
        self.merit = Merit.of(context, m - limited)
        self.noise, self.curvatures = np.zeros(m), np.zeros(1 + limited)
        self.noise[: self.count] = context.noise = context.noise or 0.0
        self.first = start.value
        self.recentre(start)

    def require_memory(self) -> None:
        """Refuse a search whose models would not fit."""
        n, m = len(self.here.x), len(self.here.outputs)
        floats = (_JACOBIANS * n + _MEMORY * self.context.workers) * m + _CHORDS * n * n
        require_memory(
            floats, f"A search in {n} variables with {m} outputs", "Use fewer of either."
        )

    @property
    def count(self) -> int:
        """How many outputs make the cost."""
        return self.merit.costed

    @property
    def stencil(self) -> Stencil:
        """The latest stencil."""
        return self.stencils[-1]

    @property
    def noisy(self) -> bool:
        """Whether an output that matters has shown noise."""
        is_open = self.sampler.reference is not None
        return bool(is_open and self.noise.any() and self.norms(self.noise)[self.relevant()].any())

    def move(self, point: Point) -> None:
        """Make an evaluated point the iterate."""
        if not any(kept is self.here for kept in self.points):
            self.points.append(self.here)
        self.recentre(point)
        self.path.append(point.x)
        self.context.iterations += 1

    def inherit_noise(self, level: float, where: Point) -> None:
        """Take the noise in a residual that an earlier search found, unless the user gave one."""
        self.checked = where
        if self.given_noise is None:
            self.noise[: self.count] = self.context.noise = level

    def fallen(self) -> Mask:
        """Return the variables that have fallen far below their scale, from a start besides 0."""
        return (self.scaling.start != 0) & (LARGE * np.abs(self.here.x) < self.scaling.scale)

    def restart(self) -> None:
        """Forget what was measured where the outputs were of another size."""
        self.context.report("restart")
        x, enough = self.here.x, self.misfit() / self.effects()[:, 0] * self.frame.units
        lengths = np.where(x != 0, np.abs(x), enough)
        stale = self.straight | self.fallen() | self.scaling.learned
        self.rescale(stale & (lengths > 0) & (lengths < np.inf), lengths)
        self.stencils.clear()
        self.points.clear()
        self.checked, self.held, self.discrepancies = (
            None,
            np.zeros(len(x), bool),
            0 * self.discrepancies,
        )
        self.noise, self.least_interval = 0 * self.noise, 0 * x
        self.shortened_by[:] = np.inf
        self.noise[: self.count] = self.context.noise = self.given_noise or 0.0

    def rescale(self, chosen: Mask, lengths: Vector) -> None:
        """Give the chosen variables new units."""
        if chosen.any():
            names = compress(self.context.names, chosen)
            self.context.report("units", variables=list(names), lengths=lengths[chosen].tolist())
        self.scaling.assign(chosen, self.here.x, lengths)
        self.frame = self.scaling.frame(self.here.x)

    def take_logarithms(self, chosen: Mask) -> None:
        """Let the chosen variables move by their ratios."""
        self.scaling.take_logarithms(chosen, self.here.x)
        self.frame = self.scaling.frame(self.here.x)

    def sample(
        self, points: Matrix, purpose: str | list[str], *, again: bool = False
    ) -> Steps[list[Point]]:
        """Evaluate points, as `Sampler.sample` does."""
        if self.stencils and self.context.limits is not None:
            self.sampler.usual = (self.norms(self.here.outputs) + self.slopes())[self.is_fit :]
        return self.sampler.sample(points, purpose, again)

    def finest(self, x: Vector) -> Vector:
        """Return the least interval that a grid or rounding allows each variable."""
        return np.maximum(ROUNDING * EPS * np.abs(x), self.context.resolution(x))

    def misfit(self) -> float:
        """Return the size of a fit's residuals."""
        return float(self.norms(self.here.outputs)[0])

    def norms(self, outputs: Matrix) -> Matrix:
        """Return the size of each group, along the last axis. Outliers count as the loss has it."""
        if not self.is_fit:
            return np.abs(outputs)
        own = norm(outputs[..., : self.count] * self.weights, axis=-1, keepdims=True)
        return np.concatenate([own, np.abs(outputs[..., self.count :])], axis=-1)

    def effects(self) -> Matrix:
        """Return how much each variable, a row, changes each group over a unit."""
        if self._columns is None or self._columns[0] is not self.stencil:
            self._columns = self.stencil, self.norms(self.stencil.jacobian.T)
        return self._columns[1] * self.frame.units_at(self.stencil.centre.x)[:, None]

    def slopes(self) -> Vector:
        """Return how much each group's linear model changes over a unit."""
        return np.hypot.reduce(self.effects(), axis=0)

    def sizes(self) -> Vector:
        """Return how much each group changes over a unit; at first, how large it is."""
        if not self.stencils:
            return self.norms(self.here.outputs)
        return np.maximum(self.slopes(), self.curvatures)

    def usual_sizes(self, effects: Matrix | None = None) -> Vector:
        """Return each group's size, or the effect of a weak variable on it if that is more."""
        sizes, scalars = self.norms(self.here.outputs), slice(self.is_fit, None)
        if effects is None:  # f or a limited output may well be 0, which says nothing of its size
            sizes[scalars] = (sizes + self.sizes())[scalars] if self.stencils else np.inf
            effects = self.effects() if self.stencils else np.zeros((1, len(sizes)))
        return np.maximum(sizes, lower_tercile(effects))

    def relevant(self) -> Mask:
        """Return the groups that matter: the cost's, and those within a unit of a limit."""
        merit, limited = self.merit, self.here.outputs[self.count :]
        clear = np.minimum(merit.high - limited, limited - merit.low)
        if not len(clear):
            return np.ones(1, bool)
        return np.append(True, (clear <= self.sizes()[1:]) & ~self.idle_outputs())

    def idle_outputs(self) -> Mask:
        """Return the limited outputs that only noise has moved, such as a balance that holds."""
        return self.sampler.most - self.sampler.least < 2 * LARGE * self.noise[self.count :]

    def rounding(self) -> Vector:
        """Return each output's floating-point error, which its terms' sizes set."""
        terms = np.abs(self.here.outputs)
        if (loss := self.context.loss) is not None and loss.name != "linear":
            terms[: self.count] *= ~is_lost(terms[: self.count], loss)
        if self.stencils:
            x = np.maximum(np.abs(self.here.x), self.frame.units * (not self.is_fit))
            if self._terms is None or self._terms[0] is not self.stencil:
                self._terms = self.stencil, np.abs(self.stencil.jacobian) @ x
            terms += self._terms[1]
        return EPS * terms

    def levels(self) -> Vector:
        """Return the size of each group's whole error."""
        errors = self.rounding() + self.noise  # an outlier's slope counts, and so does its error
        return np.append(
            norm(errors[: self.count]) if self.is_fit else errors[0], errors[self.count :]
        )

    def recentre(self, point: Point) -> None:
        """Measure from `point` from now on."""
        loss, self.here, self.frame = self.context.loss, point, self.scaling.frame(point.x)
        self.weights = np.ones(1) if loss is None else loss.weights(point.outputs[: self.count])
        self.sampler.reference, self._terms = point.outputs, None
        if loss is not None and loss.name != "linear":
            self._columns = None
